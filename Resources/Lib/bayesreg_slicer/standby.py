"""A worker that is started before its job, and loads and compiles while the user is still choosing inputs.

It runs one job and ends like any other worker, so no memory or fault outlives a job. The modules share one.
"""

from __future__ import annotations

import contextlib
import os
import shutil
from dataclasses import dataclass
from pathlib import Path

import qt
import slicer

from bayesreg_slicer import installer
from bayesreg_slicer.errors import JobError
from bayesreg_slicer.process import LOG_FILE, PythonProcess, make_job_folder

MINUTES_SETTING = "BayesianRegistration/StandbyMinutes"
_MINUTES = 5.0  # Long enough to look at a result and correct it.


@dataclass(frozen=True, eq=False)
class Standby:
    rehearsal: str
    folder: Path
    process: PythonProcess


_waiting: Standby | None = None


def start(rehearsal: str) -> None:
    """Have a worker run this task of `bayesreg.rehearsals`, and wait. If none can start, a job starts its own."""
    global _waiting
    if _waiting is not None and _waiting.rehearsal == rehearsal and _waiting.process.exit_code() is None:
        return
    dismiss()
    minutes = _minutes()
    if not rehearsal or minutes <= 0 or installer.missing_requirements():
        return
    with contextlib.suppress(JobError):
        folder = make_job_folder()
        try:
            command = "bayesreg.worker", str(folder), str(os.getpid()), rehearsal
            _waiting = started = Standby(rehearsal, folder, PythonProcess(command, folder / LOG_FILE))
        except (JobError, OSError):
            shutil.rmtree(folder, ignore_errors=True)
        else:
            qt.QTimer.singleShot(round(60_000 * minutes), lambda: dismiss() if _waiting is started else None)


def take() -> Standby | None:
    """The waiting worker, if it still lives. It starts on the job that is written into its folder."""
    global _waiting
    if _waiting is not None and (_waiting.process.exit_code() is not None or not _waiting.folder.is_dir()):
        dismiss()
    taken, _waiting = _waiting, None
    return taken


def dismiss() -> None:
    global _waiting
    ended, _waiting = _waiting, None
    if ended is not None:
        ended.process.kill()
        shutil.rmtree(ended.folder, ignore_errors=True)


def _minutes() -> float:
    """At most a day, which Qt's timer can count."""
    try:
        return max(0.0, min(float(slicer.app.userSettings().value(MINUTES_SETTING)), 24 * 60.0))
    except (TypeError, ValueError):
        return _MINUTES
