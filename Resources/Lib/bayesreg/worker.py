"""Runs one task of the engine in a process of its own: ``python -m bayesreg.worker JOB_FOLDER``.

The caller writes ``job.json``, reads ``events.jsonl`` as it grows, and creates ``cancel`` to stop the task.
Files carry all of this because a pipe cannot be polled on Windows and does not outlive a launcher.

A task is a function ``task(output: Path, progress: ProgressCallback, **arguments) -> None`` that writes its
files into ``output``, which does not exist yet. A job names it as ``"package.module:function"``.

``python -m bayesreg.worker JOB_FOLDER OWNER TASK`` stands by: it rehearses that task, and waits for ``job.json``.

Slicer's own process imports this module for the file names, so it loads nothing heavy.
"""

from __future__ import annotations

import importlib
import json
import os
import shutil
import sys
import threading
import time
import traceback
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from bayesreg.errors import BayesRegError, Cancelled, is_out_of_memory
from bayesreg.process import tune_process
from bayesreg.progress import showing_compilation

FORMAT_VERSION = 1
JOB_FILE = "job.json"
EVENTS_FILE = "events.jsonl"
CANCEL_FILE = "cancel"
OUTPUT_FOLDER = "out"

_REHEARSAL_FOLDER = "rehearsal"
_WAIT_SECONDS = 0.05
_NO_ROOM_FOR_EVENTS = 28  # The exit code when not even the failure can be written down.
_UNUSABLE_GPU = ("no kernel image", "cuda error", "cudnn", "nvidia driver")
# Windows reports a library that fails to load as an OSError, as it does a file that cannot be written.
_UNLOADABLE_LIBRARY = (".dll", "dll load failed", "dynamic link library")
_SMALLER_JOB = "Close other programs, or crop or resample the scans with the Crop Volume module, and try again."


def write_job(folder: Path, task: str, arguments: Mapping[str, Any]) -> None:
    """Describe a job in `folder`. Arguments are JSON values or paths. The worker ends when this process does."""
    job = {"format_version": FORMAT_VERSION, "task": task, "arguments": dict(arguments), "owner": os.getpid()}
    draft = folder / f"{JOB_FILE}.part"  # A worker that stands by starts as soon as the name exists.
    draft.write_text(json.dumps(job, default=os.fspath), encoding="ascii")
    draft.replace(folder / JOB_FILE)


def stand_by(folder: Path, owner: int, rehearsal: str) -> None:
    """Return when `folder` has a job. Until then run the task `rehearsal` once, which the job cuts short."""

    def progress(stage: str, fraction: float) -> None:
        if (folder / JOB_FILE).exists():
            raise Cancelled

    threading.Thread(target=_exit_with_owner, args=(owner, folder), daemon=True).start()
    with suppress(Exception):  # The job will meet any fault that matters, and explain it.
        _task(rehearsal)(folder / _REHEARSAL_FOLDER, progress)
    while not (folder / JOB_FILE).exists():
        time.sleep(_WAIT_SECONDS)


def run_job(folder: Path) -> int:
    """Run the job in `folder`, end its events with "done", "cancelled" or "failed", and return an exit code."""

    def emit(event: str, **fields: object) -> None:
        with (folder / EVENTS_FILE).open("a", encoding="ascii") as events:
            events.write(json.dumps({"event": event, **fields}) + "\n")

    def progress(stage: str, fraction: float) -> None:
        if (folder / CANCEL_FILE).exists():
            raise Cancelled
        emit("progress", stage=stage, fraction=float(fraction))

    emit("started", pid=os.getpid())
    try:
        job = json.loads((folder / JOB_FILE).read_text(encoding="ascii"))
        if job["format_version"] > FORMAT_VERSION:
            raise BayesRegError("The job comes from a newer version of the extension. Restart Slicer.")
        threading.Thread(target=_exit_with_owner, args=(job["owner"], folder), daemon=True).start()
        progress("Starting", 0.0)
        with showing_compilation(progress) as report:
            _task(job["task"])(folder / OUTPUT_FOLDER, report, **job["arguments"])
    except Cancelled:
        emit("cancelled")
        return 1
    except Exception as error:
        traceback.print_exc()
        sys.stderr.flush()
        emit("failed", message=explain(error))
        return 2
    emit("done")
    return 0


def explain(error: Exception) -> str:
    """What went wrong and what to do about it, for someone who does not read tracebacks."""
    if isinstance(error, BayesRegError):
        return str(error)
    text = str(error).lower()
    if is_out_of_memory(error):
        if "cuda" in text:
            return "The graphics card ran out of memory. Set the device to CPU under Advanced, and try again."
        return f"The computer ran out of memory. {_SMALLER_JOB}"
    if any(sign in text for sign in _UNUSABLE_GPU):
        return (
            "The installed PyTorch cannot use this graphics card. Set the device to CPU under Advanced, "
            "or install a matching PyTorch in the PyTorch Utils module."
        )
    if isinstance(error, OSError | ImportError) and any(sign in text for sign in _UNLOADABLE_LIBRARY):
        return (
            f"Windows could not load a library of PyTorch or another package ({error}). Install Microsoft's "
            "Visual C++ Redistributable, or reinstall PyTorch in the PyTorch Utils module, and restart Slicer."
        )
    if isinstance(error, ImportError):
        return f"A Python package is missing or damaged ({error}). Uninstall it; the next run installs it again."
    if isinstance(error, OSError) and error.strerror:
        return (
            f"A file could not be read or written ({error}). Check the free disk space, or choose a temporary "
            "folder with a short path in Slicer's application settings, under Modules."
        )
    return f"The computation failed unexpectedly ({type(error).__name__}: {error}). Please report it with the details."


def explain_silent_exit(code: int) -> str:
    """The message for a worker that ended without a last event."""
    if code == _NO_ROOM_FOR_EVENTS:
        return "The disk of Slicer's temporary folder is full. Free some space, and try again."
    return (
        f"The computation was stopped from outside (exit code {code}), "
        f"most often because the computer ran out of memory. {_SMALLER_JOB}"
    )


def _task(name: str) -> Callable[..., None]:
    module, function = name.split(":")
    task: Callable[..., None] = getattr(importlib.import_module(module), function)
    return task


def _exit_with_owner(owner: int, folder: Path) -> None:
    """If Slicer crashes, leave neither a busy process nor copies of the scans behind."""
    if sys.platform == "win32":
        import _winapi

        _winapi.WaitForSingleObject(_winapi.OpenProcess(_winapi.SYNCHRONIZE, False, owner), _winapi.INFINITE)
    else:
        try:
            while True:
                os.kill(owner, 0)  # signal 0 only asks whether the process exists
                time.sleep(0.5)
        except OSError:
            pass
    shutil.rmtree(folder, ignore_errors=True)
    os._exit(1)


if __name__ == "__main__":
    tune_process()
    if len(sys.argv) > 2:
        stand_by(Path(sys.argv[1]), int(sys.argv[2]), sys.argv[3])
    try:
        sys.exit(run_job(Path(sys.argv[1])))
    except OSError:
        os._exit(_NO_ROOM_FOR_EVENTS)
