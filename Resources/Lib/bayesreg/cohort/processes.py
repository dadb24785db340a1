"""Small pairs side by side, one to a core. A small pair gains next to nothing from a second thread."""

from __future__ import annotations

import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool

from bayesreg import io
from bayesreg.cohort.pairs import Case
from bayesreg.cohort.runner import Batch
from bayesreg.errors import BayesRegError
from bayesreg.kernels.runtime import thread_count

_SMALL_VOXELS = 1_000_000  # Such a pair needs under 1 GB, which a core can be expected to have.
_LEAST_CASES = 4  # For each process, which takes as long to start as two small pairs take to register.
_batch: Batch | None = None  # In a process of the pool.


def side_by_side(batch: Batch, cases: Sequence[Case], jobs: int | None) -> tuple[list[Case], int]:
    """The cases to run in processes of their own, and how many processes. With no `jobs`, the small cases on a CPU.

    A case that is finished, or was tried in vain, is left to the main process.
    """
    folder = batch.folder
    fresh = [case for case in cases if not case.problem and folder.note(case.name) is None]
    fresh = [case for case in fresh if batch.overwrite or not (folder.path / case.name).exists()]
    if jobs is None:
        if min(thread_count(), len(fresh) // _LEAST_CASES) < 2 or not _is_on_cpu(batch):
            return [], 1
        fresh = [case for case in fresh if _is_small(case)]
        jobs = min(thread_count(), len(fresh) // _LEAST_CASES)
    jobs = min(jobs, len(fresh))
    return (fresh, jobs) if jobs > 1 else ([], 1)


def run_side_by_side(
    batch: Batch, cases: Sequence[Case], jobs: int, set_up: Callable[[], None]
) -> Iterator[tuple[Case, str, str]]:
    """Each case as it ends, with what `Batch.run` returned. Every process calls `set_up` first."""
    if not cases:
        return
    arguments = batch, max(1, thread_count() // jobs), set_up
    others = set(multiprocessing.active_children())
    pool = ProcessPoolExecutor(jobs, multiprocessing.get_context("spawn"), _start, arguments)
    try:
        running = {pool.submit(_run, case): case for case in cases}
        for ended in as_completed(running):
            yield running[ended], *ended.result()
    except BrokenProcessPool as error:
        raise BayesRegError(
            "A process of the batch was killed, as happens when memory runs out. The finished cases are kept. "
            "Run the command again with --jobs 1."
        ) from error
    except BaseException:
        for process in set(multiprocessing.active_children()) - others:  # Or Ctrl+C would wait for their cases.
            process.terminate()
        raise
    finally:
        pool.shutdown(cancel_futures=True)


def _is_on_cpu(batch: Batch) -> bool:
    if (device := getattr(batch.settings, "device", "cpu")) != "auto":
        return device == "cpu"
    from bayesreg.devices import resolve_device

    return resolve_device(device).type == "cpu"


def _is_small(case: Case) -> bool:
    try:
        return all(io.read_grid(case.files[role]).size <= _SMALL_VOXELS for role in ("fixed", "moving"))
    except (BayesRegError, OSError):  # Running it will tell the cause.
        return False


def _start(batch: Batch, threads: int, set_up: Callable[[], None]) -> None:
    global _batch
    _batch, os.environ["OMP_NUM_THREADS"] = batch, str(threads)
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The main process ends this one.
    set_up()
    if "torch" in sys.modules:  # Loaded with the settings, before the variable was set.
        sys.modules["torch"].set_num_threads(threads)
    threading.Thread(target=_exit_with_parent, daemon=True).start()


def _exit_with_parent() -> None:
    if (parent := multiprocessing.parent_process()) is not None:
        parent.join()
        os._exit(1)


def _run(case: Case) -> tuple[str, str]:
    assert _batch is not None
    return _batch.run(case)
