"""A process of Slicer's Python that can be polled, and ended together with all that it started."""

from __future__ import annotations

import contextlib
import os
import shutil
import signal
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path

from bayesreg_slicer.errors import JobError

LIBRARY_FOLDER = Path(__file__).resolve().parent.parent
_LOG_TAIL_BYTES = 8000


class PythonProcess:
    """``PythonSlicer -m MODULE ARGUMENT...``, with its output in the file `log`."""

    def __init__(self, module_and_arguments: Sequence[str], log: Path) -> None:
        launcher = shutil.which("PythonSlicer")
        if launcher is None:
            raise JobError("Slicer's Python program, PythonSlicer, was not found. Reinstall Slicer.")
        self._log = log
        with log.open("wb") as output:
            self._launcher = subprocess.Popen(
                [launcher, "-m", *module_and_arguments],
                cwd=LIBRARY_FOLDER,  # -m looks here first, so the engine is this extension's own copy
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

    def log_tail(self) -> str:
        return self._log.read_bytes()[-_LOG_TAIL_BYTES:].decode("utf-8", errors="replace")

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
