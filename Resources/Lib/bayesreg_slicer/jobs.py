"""A task of the engine, run in a worker process and watched from a timer."""

from __future__ import annotations

import contextlib
import json
import logging
import re
import shutil
import time
import traceback
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, ClassVar, Generic, TypeVar, cast

import qt
import slicer

from bayesreg import worker
from bayesreg.errors import BayesRegError, Cancelled
from bayesreg_slicer import installer, standby
from bayesreg_slicer.errors import JobError
from bayesreg_slicer.process import LOG_FILE, GrowingFile, PythonProcess, make_job_folder
from bayesreg_slicer.scene import all_or_nothing

T = TypeVar("T")

_POLL_MILLISECONDS = 100
_CANCEL_GRACE_SECONDS = 2.0
_LAST_EVENTS = ("done", "cancelled", "failed")
_DETAIL_LINES = 100  # of the log, in a failure's details
_LONGEST_REMARK = 80  # characters of pip's output that fit beside a step's title
_BYTE_COUNT = re.compile(r"Progress (\d+) of (\d+)")  # pip's raw progress bar


class Job(Generic[T]):
    """A running computation. Slicer stays responsive, and the scene changes only if it succeeds.

    `stage` and `fraction` say how far it is, and `log` holds its stages and all that its processes printed.
    Once it is `done`, `error` holds the reason for a failure, or None.
    """

    _installing: ClassVar[Job[Any] | None] = None  # the modules share one Python, so they install one at a time

    def __init__(
        self,
        task: str | None,
        prepare: Callable[[Path], Mapping[str, Any]],
        load: Callable[[Path], T],
        *,
        confirm: bool = True,
        keep_files: bool = False,
    ) -> None:
        """Start `task`, named as in `bayesreg.worker`, after installing what it needs. With no task, only install.

        `prepare` writes the inputs into a folder and returns the task's arguments. `load` reads the task's output
        folder into the scene and returns the result. Both are deleted afterwards, unless `keep_files` is set.
        """
        self.stage = "Starting"
        self.fraction = 0.0
        self.log: list[str] = []
        self.done = False
        self.error: BayesRegError | None = None
        self._task, self._load, self._keep_files = task, load, keep_files
        self._result: T | None = None
        self._progress_callbacks: list[Callable[[str, float], object]] = []
        self._done_callbacks: list[Callable[[Job[T]], object]] = []
        self._step: installer.Step | None = None
        self._remark = self._noted = ""
        self._stop_reason = ""
        self._worker_pid: int | None = None
        self._last_event: dict[str, Any] | None = None
        self._kill_time: float | None = None
        self._polling = False

        if Job._installing is not None:
            raise JobError("Python packages are being installed for another computation. Wait until that has ended.")
        installer.require_loaded_numpy()
        missing = installer.missing_requirements()
        if missing and confirm:
            installer.ask(missing)
        if missing or task is None:  # A worker holds on to libraries that an installation may replace.
            standby.dismiss()
        self._ready = standby.take()
        self._folder = make_job_folder() if self._ready is None else self._ready.folder
        self._events = GrowingFile(self._folder / worker.EVENTS_FILE)
        self._steps = installer.steps(missing, self._folder)
        self._observer = 0
        try:
            if task is not None:
                worker.write_job(self._folder, task, prepare(self._folder))
            self._start_next_process()
        except BaseException as error:
            if self._ready is not None:
                self._ready.process.kill()
            shutil.rmtree(self._folder, ignore_errors=True)
            if isinstance(error, OSError | MemoryError):
                raise JobError(worker.explain(error)) from error
            raise
        if self.done:
            return
        self._observer = slicer.mrmlScene.AddObserver(slicer.vtkMRMLScene.StartCloseEvent, self._on_scene_close)
        qt.QTimer.singleShot(_POLL_MILLISECONDS, self._on_timer)

    @classmethod
    def is_installing(cls) -> bool:
        """Whether any module's job is installing packages."""
        return cls._installing is not None

    def on_progress(self, callback: Callable[[str, float], object]) -> None:
        """Call ``callback(stage, fraction)`` as the job advances."""
        self._progress_callbacks.append(callback)

    def on_done(self, callback: Callable[[Job[T]], object]) -> None:
        """Call ``callback(job)`` when the job ends in any way, or now if it has."""
        if self.done:
            callback(self)
        else:
            self._done_callbacks.append(callback)

    def wait(self) -> T:
        """Return the result when it is there, or raise the error. The window keeps responding meanwhile."""
        try:
            while not self.done:
                slicer.app.processEvents()
                self._poll()
                time.sleep(0.02)
        except KeyboardInterrupt:
            self.shut_down()
            raise
        if self.error is not None:
            raise self.error
        return cast(T, self._result)

    def cancel(self) -> None:
        """Ask the job to stop. It is ended by force if it has not within two seconds."""
        if self._step is not None:
            self.abort("The installation was cancelled. Slicer's packages are unchanged.")
        elif not self.done and self._kill_time is None:
            self._kill_time = time.monotonic() + _CANCEL_GRACE_SECONDS
            with contextlib.suppress(OSError):  # on a full disk, the force will do
                (self._folder / worker.CANCEL_FILE).touch()
            self._report("Cancelling", self.fraction)

    def abort(self, reason: str = "Cancelled. The scene is unchanged.") -> None:
        """End the job by force, now. If pip is changing Slicer's Python, end it when pip has finished."""
        if self.done:
            return
        if self._step is not None and self._step.changes_slicer:
            self._stop_reason = "Cancelled. The packages are installed, and nothing was computed."
            self._report("Finishing the installation, which is not safe to interrupt", 0.0)
        else:
            self._read_events()
            self._process.kill(self._worker_pid)
            self._finish(Cancelled(reason))

    def shut_down(self) -> None:
        """Abort, and return only when nothing runs any more. For when no timer will fire again."""
        self.abort()
        if not self.done:
            self._process.wait()
            self._poll()

    def _on_timer(self) -> None:
        self._poll()
        if not self.done:
            qt.QTimer.singleShot(_POLL_MILLISECONDS, self._on_timer)

    def _on_scene_close(self, *_: object) -> None:
        self.abort("Cancelled, because the scene was closed.")

    def _start_next_process(self) -> None:
        self._step, self._remark, log = next(self._steps, None), "", self._folder / LOG_FILE
        if self._step is not None:
            self._process = PythonProcess(self._step.command, log, self._step.folder)
            Job._installing = self
            self._report(self._step.title, 0.0)
            return
        Job._installing = None
        installer.require_loaded_numpy()
        if self._stop_reason:
            raise Cancelled(self._stop_reason)
        if self._task is None:
            self._finish(None)
        else:
            command = "bayesreg.worker", str(self._folder)
            self._process = PythonProcess(command, log) if self._ready is None else self._ready.process
            self._report("Starting", 0.0)

    def _poll(self) -> None:
        if self.done or self._polling:  # loading a result may process events, and so fire the timer
            return
        self._polling = True
        try:
            if self._step is not None:
                self._poll_installation(self._step)
            else:
                self._poll_worker()
        except Exception as error:
            if self._step is not None and self._step.changes_slicer:
                self._process.wait()
            elif self._process.exit_code() is None:
                self._process.kill(self._worker_pid)
            if not isinstance(error, BayesRegError):
                error = JobError(worker.explain(error), traceback.format_exc())
            self._finish(error)
        finally:
            self._polling = False

    def _poll_installation(self, step: installer.Step) -> None:
        code, lines = self._process.exit_code(), self._process.new_lines()
        fraction, count = 0.0, ""
        for line in filter(None, map(str.strip, lines)):
            if counted := _BYTE_COUNT.fullmatch(line):
                done, total = map(int, counted.groups())
                fraction, count = done / total if total else 0.0, f", {done / 1e6:.0f} MB so far"
            else:
                self.log.append(line)
                self._remark, fraction, count = line[:_LONGEST_REMARK], 0.0, ""
        if code is None:
            if lines and not self._stop_reason:
                self._announce(f"{step.title}: {self._remark}{count}", fraction)
        elif code != 0:
            raise JobError(installer.explain_failure(step, self._details()), self._details())
        else:
            self._start_next_process()

    def _poll_worker(self) -> None:
        code = self._process.exit_code()  # before the events, so that an exit never hides the last of them
        if printed := self._process.new_lines():
            self.log += printed
            self._announce(self.stage, self.fraction)
        self._read_events()
        if self.done:  # a progress callback ended the job
            return
        if code is None:
            if self._kill_time is not None and time.monotonic() > self._kill_time:
                self.abort()
            return
        if self._last_event is None:
            self._process.kill(self._worker_pid)  # it may be the launcher alone that died
        if self._kill_time is not None:
            raise Cancelled("Cancelled. The scene is unchanged.")
        if self._last_event is None:
            raise JobError(worker.explain_silent_exit(code), self._details())
        if self._last_event["event"] != "done":
            raise JobError(self._last_event.get("message", "The worker stopped early."), self._details())
        with all_or_nothing():
            self._result = self._load(self._folder / worker.OUTPUT_FOLDER)
        self.fraction = 1.0
        self._finish(None)

    def _read_events(self) -> None:
        progress = None
        for event in map(json.loads, self._events.new_lines()):
            if event["event"] == "started":
                self._worker_pid = event["pid"]
            elif event["event"] in _LAST_EVENTS:
                self._last_event = event
            elif self._kill_time is None:
                progress = event
                self._note(event["stage"])
        if progress is not None:
            self._report(progress["stage"], progress["fraction"])

    def _details(self) -> str:
        return "\n".join(self.log[-_DETAIL_LINES:])

    def _note(self, stage: str) -> None:
        if stage != self._noted:
            self._noted = stage
            self.log.append(f"{time.strftime('%H:%M:%S')} {stage}")

    def _report(self, stage: str, fraction: float) -> None:
        self._note(stage)
        self._announce(stage, fraction)

    def _announce(self, stage: str, fraction: float) -> None:
        self.stage, self.fraction = stage, fraction
        for callback in self._progress_callbacks:
            _call(callback, stage, fraction)

    def _finish(self, error: BayesRegError | None) -> None:
        if self.done:
            return
        self.done, self.error = True, error
        if Job._installing is self:
            Job._installing = None
        if self._observer:
            slicer.mrmlScene.RemoveObserver(self._observer)
        self._note("Finished" if error is None else str(error))
        if self._keep_files:
            self._note(f"The temporary files, with copies of the scans, are kept in {self._folder}")
        else:
            shutil.rmtree(self._folder, ignore_errors=True)
        for callback in self._done_callbacks:
            _call(callback, self)


def _call(callback: Callable[..., object], *arguments: object) -> None:
    """A fault in a script's callback must not cost the result."""
    try:
        callback(*arguments)
    except Exception:
        logging.exception("A job's callback failed")
