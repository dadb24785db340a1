"""A process of Slicer's Python that can be polled, and ended together with all that it started."""

from __future__ import annotations

import contextlib
import os
import shutil
import signal
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path

import slicer

from bayesreg import worker
from bayesreg_slicer.errors import JobError

LIBRARY_FOLDER = Path(__file__).resolve().parent.parent
LOG_FILE = "log.txt"
_LOG_TAIL_BYTES = 8000


def make_job_folder() -> Path:
    try:
        return Path(tempfile.mkdtemp(prefix="br", dir=slicer.app.temporaryPath)).resolve()  # short, for Windows
    except OSError as error:
        raise JobError(worker.explain(error)) from error


class GrowingFile:
    """A text file that another process is writing."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._position = 0

    def new_lines(self, *, unfinished_too: bool = False) -> list[str]:
        """The lines that have been added since the last call."""
        if not self._path.is_file():
            return []
        with self._path.open("rb") as file:
            file.seek(self._position)
            added = file.read()
        if not unfinished_too:
            added = added[: added.rfind(b"\n") + 1]
        self._position += len(added)
        return added.decode("utf-8", errors="replace").splitlines()


class PythonProcess:
    """``PythonSlicer -m MODULE ARGUMENT...``, with its output in the file `log`.

    ``-m`` looks in `folder` first, so by default the engine is this extension's own copy.
    """

    def __init__(self, module_and_arguments: Sequence[str], log: Path, folder: Path = LIBRARY_FOLDER) -> None:
        launcher = shutil.which("PythonSlicer")
        if launcher is None:
            raise JobError("Slicer's Python program, PythonSlicer, was not found. Reinstall Slicer.")
        self._log, self._output = log, GrowingFile(log)
        with log.open("wb") as output:
            self._launcher = subprocess.Popen(
                [launcher, "-m", *module_and_arguments],
                cwd=folder,
                env={**os.environ, "PYTHONUNBUFFERED": "1", "PYTHONIOENCODING": "utf-8"},
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=subprocess.STDOUT,
                start_new_session=True,
                creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
            )

    def exit_code(self) -> int | None:
        """None while it runs."""
        return self._launcher.poll()

    def new_lines(self) -> list[str]:
        """What it has printed since the last call."""
        return self._output.new_lines(unfinished_too=self.exit_code() is not None)

    def log_tail(self) -> str:
        return self._log.read_bytes()[-_LOG_TAIL_BYTES:].decode("utf-8", errors="replace")

    def wait(self) -> None:
        self._launcher.wait()

    def kill(self, interpreter_pid: int | None = None) -> None:
        """End it now. PythonSlicer is only a launcher, whose interpreter would outlive it."""
        if sys.platform == "win32":
            pids = [self._launcher.pid] if self.exit_code() is None else []
            for pid in pids + ([interpreter_pid] if interpreter_pid else []):
                command = ["taskkill", "/F", "/T", "/PID", str(pid)]
                subprocess.run(command, capture_output=True, check=False, creationflags=subprocess.CREATE_NO_WINDOW)
        else:
            with contextlib.suppress(ProcessLookupError, PermissionError):
                os.killpg(self._launcher.pid, signal.SIGKILL)
            if interpreter_pid:
                with contextlib.suppress(ProcessLookupError, PermissionError):
                    os.kill(interpreter_pid, signal.SIGKILL)
        self._launcher.wait()
