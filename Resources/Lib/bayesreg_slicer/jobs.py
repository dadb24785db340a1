"""A task of the engine, run in a worker process and watched from a timer."""

from __future__ import annotations

import json
import logging
import shutil
import tempfile
import time
import traceback
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, Generic, TypeVar, cast

import qt
import slicer

from bayesreg import worker
from bayesreg.errors import BayesRegError, Cancelled
from bayesreg_slicer import installer
from bayesreg_slicer.errors import JobError
from bayesreg_slicer.process import PythonProcess
from bayesreg_slicer.scene import all_or_nothing

T = TypeVar("T")

_POLL_MILLISECONDS = 100
_CANCEL_GRACE_SECONDS = 2.0
_LAST_EVENTS = ("done", "cancelled", "failed")


class Job(Generic[T]):
    """A running computation. Slicer stays responsive, and the scene changes only if it succeeds.

    `stage` and `fraction` say how far it is. Once it is `done`, `error` holds the reason for a failure, or None.
    """

    def __init__(self, task: str, prepare: Callable[[Path], Mapping[str, Any]], load: Callable[[Path], T]) -> None:
        """Start `task`, named as in `bayesreg.worker`, after installing what it needs.

        `prepare` writes the inputs into a folder and returns the task's arguments. `load` reads the task's output
        folder into the scene and returns the result. Both folders are deleted afterwards.
        """
        self.stage = "Starting"
        self.fraction = 0.0
        self.done = False
        self.error: BayesRegError | None = None
        self._load = load
        self._result: T | None = None
        self._progress_callbacks: list[Callable[[str, float], object]] = []
        self._done_callbacks: list[Callable[[Job[T]], object]] = []
        self._step: installer.Step | None = None
        self._worker_pid: int | None = None
        self._last_event: dict[str, Any] | None = None
        self._events_read = 0
        self._kill_time: float | None = None
        self._polling = False

        self._folder = _make_folder()
        try:
            self._installation = installer.plan_installation(self._folder)
            self._steps = list(self._installation.steps)
            worker.write_job(self._folder, task, prepare(self._folder))
            self._start_next_process()
        except BaseException:
            shutil.rmtree(self._folder, ignore_errors=True)
            raise
        self._observer = slicer.mrmlScene.AddObserver(slicer.vtkMRMLScene.StartCloseEvent, self._on_scene_close)
        qt.QTimer.singleShot(_POLL_MILLISECONDS, self._on_timer)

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
            self.abort()
            raise
        if self.error is not None:
            raise self.error
        return cast(T, self._result)

    def cancel(self) -> None:
        """Ask the job to stop. It is ended by force if it has not within two seconds."""
        if self._step is not None:
            self.abort("The installation was cancelled. It carries on from there next time.")
        elif not self.done and self._kill_time is None:
            self._kill_time = time.monotonic() + _CANCEL_GRACE_SECONDS
            (self._folder / worker.CANCEL_FILE).touch()
            self._report("Cancelling", self.fraction)

    def abort(self, reason: str = "Cancelled. The scene is unchanged.") -> None:
        """End the job by force, now."""
        if not self.done:
            self._read_events()
            self._process.kill(self._worker_pid)
            self._finish(Cancelled(reason))

    def _on_timer(self) -> None:
        self._poll()
        if not self.done:
            qt.QTimer.singleShot(_POLL_MILLISECONDS, self._on_timer)

    def _on_scene_close(self, *_: object) -> None:
        self.abort("Cancelled, because the scene was closed.")

    def _start_next_process(self) -> None:
        self._step = self._steps.pop(0) if self._steps else None
        command = self._step.command if self._step else ("bayesreg.worker", str(self._folder))
        self._process = PythonProcess(command, self._folder / "log.txt")
        self._report(self._step.title if self._step else "Starting", 0.0)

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
            if self._process.exit_code() is None:
                self._process.kill(self._worker_pid)
            if not isinstance(error, BayesRegError):
                error = JobError(worker.explain(error), traceback.format_exc())
            self._finish(error)
        finally:
            self._polling = False

    def _poll_installation(self, step: installer.Step) -> None:
        code = self._process.exit_code()
        if code is None:
            return
        if code != 0:
            message = f"{step.title} failed. Check the internet connection and the free disk space, and try again."
            raise JobError(message, self._process.log_tail())
        if not self._steps and self._installation.needs_restart:
            raise Cancelled("The packages are installed. Save your work, restart Slicer, and try again.")
        self._start_next_process()

    def _poll_worker(self) -> None:
        code = self._process.exit_code()  # before the events, so that an exit never hides the last of them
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
            raise JobError(worker.explain_silent_exit(code), self._process.log_tail())
        if self._last_event["event"] != "done":
            raise JobError(self._last_event.get("message", "The worker stopped early."), self._process.log_tail())
        with all_or_nothing():
            self._result = self._load(self._folder / worker.OUTPUT_FOLDER)
        self.fraction = 1.0
        self._finish(None)

    def _read_events(self) -> None:
        path = self._folder / worker.EVENTS_FILE
        if not path.exists():
            return
        with path.open("rb") as file:
            file.seek(self._events_read)
            whole_lines, newline, _ = file.read().rpartition(b"\n")
        self._events_read += len(whole_lines) + len(newline)
        progress = None
        for event in map(json.loads, whole_lines.splitlines()):
            if event["event"] == "started":
                self._worker_pid = event["pid"]
            elif event["event"] in _LAST_EVENTS:
                self._last_event = event
            else:
                progress = event
        if progress is not None and self._kill_time is None:
            self._report(progress["stage"], progress["fraction"])

    def _report(self, stage: str, fraction: float) -> None:
        self.stage, self.fraction = stage, fraction
        for callback in self._progress_callbacks:
            _call(callback, stage, fraction)

    def _finish(self, error: BayesRegError | None) -> None:
        if self.done:
            return
        self.done, self.error = True, error
        slicer.mrmlScene.RemoveObserver(self._observer)
        shutil.rmtree(self._folder, ignore_errors=True)
        for callback in self._done_callbacks:
            _call(callback, self)


def _make_folder() -> Path:
    try:
        return Path(tempfile.mkdtemp(prefix="br", dir=slicer.app.temporaryPath)).resolve()  # short, for Windows
    except OSError as error:
        raise JobError(worker.explain(error)) from error


def _call(callback: Callable[..., object], *arguments: object) -> None:
    """A fault in a script's callback must not cost the result."""
    try:
        callback(*arguments)
    except Exception:
        logging.exception("A job's callback failed")
