"""Compiling loops with numba, and running them on several threads.

Loops release the GIL and run on one pool of Python threads. numba's own `parallel=True` compiles several times
more slowly, and its OpenMP runtime clashes with torch's on macOS.
"""

from __future__ import annotations

import math
import os
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, nullcontext, suppress
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cache
from itertools import pairwise
from typing import TYPE_CHECKING, Any, TypeVar, cast

import numba
from llvmlite.binding import get_host_cpu_features
from numba.core import event

from bayesreg.progress import Tick, announce_compilation, no_tick

if TYPE_CHECKING:
    from torch import Tensor

Function = TypeVar("Function", bound=Callable[..., Any])
Item = TypeVar("Item")
Result = TypeVar("Result")

# All of fastmath but the promises that no value is NaN or infinite.
_FASTMATH = {"nsz", "arcp", "contract", "afn", "reassoc"}
_SHARED_VOXELS = 100_000  # A light loop passes over fewer in about the time that another thread takes to wake.
_thread = threading.local()
_twins_only = ContextVar("twins_only", default=False)


class _Announcer(event.Listener):
    def on_start(self, started: event.Event) -> None:
        if started.data["dispatcher"].py_func.__module__.startswith("bayesreg."):
            announce_compilation()

    def on_end(self, ended: event.Event) -> None:
        """Nothing: a stage keeps its remark, since it compiles several loops in a row."""


event.register("numba:compile", _Announcer())


def compiled(function: Function) -> Function:
    """Compile on first use. The result is cached beside the source, or in the user's cache if that is read-only."""
    loop = numba.njit(nogil=True, fastmath=_FASTMATH, error_model="numpy")(function)
    with suppress(RuntimeError):  # Nowhere to write: compile in every process rather than fail.
        loop.enable_caching()
    return cast(Function, loop)


def inlined(function: Function) -> Function:
    """A small helper that is compiled into the loops that call it."""
    return cast(Function, numba.njit(nogil=True, fastmath=_FASTMATH, error_model="numpy", forceinline=True)(function))


def use_compiled(*tensors: Tensor) -> bool:
    """Whether these tensors can take the compiled path."""
    import torch

    tracked = torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors)
    plain = all(tensor.is_cpu and tensor.dtype == torch.float32 for tensor in tensors)
    return plain and not tracked and not _twins_only.get()


@contextmanager
def twins_only() -> Iterator[None]:
    """Make this thread take the path that a GPU takes, for tests and benchmarks."""
    token = _twins_only.set(True)
    try:
        yield
    finally:
        _twins_only.reset(token)


def as_array(tensor: Tensor) -> Any:
    """The C-ordered numpy view of a CPU tensor."""
    return (tensor.detach() if tensor.requires_grad else tensor).contiguous().numpy()


def steady_sum(values: Tensor) -> float:
    """The sum of all values. torch's own rounds differently on each number of threads."""
    return float(as_array(values).sum(dtype=float) if values.is_cpu else values.sum())


def cpu_has_bfloat16() -> bool:
    """Whether convolutions gain from that type. Where it is emulated they are far slower."""
    try:
        return bool(get_host_cpu_features().get("avx512bf16"))
    except RuntimeError:  # LLVM cannot tell on some systems.
        return False


def thread_count() -> int:
    """torch's thread count once it is loaded, so `torch.set_num_threads` and OMP_NUM_THREADS govern both.

    An item of `map_in_threads` has only its share of them, which grows as the other items end.
    """
    if (team := getattr(_thread, "team", None)) is not None:
        return max(1, int(team.threads) // len(team.members))
    if "torch" in sys.modules and hasattr(sys.modules["torch"], "get_num_threads"):
        return int(sys.modules["torch"].get_num_threads())
    requested = os.environ.get("OMP_NUM_THREADS", "")
    if requested.isdigit():
        return max(1, int(requested))
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def _pool(threads: int, process: int) -> ThreadPoolExecutor:
    """One pool for each process, since threads do not survive a fork."""
    return ThreadPoolExecutor(threads, thread_name_prefix="bayesreg-kernel")


@dataclass(frozen=True)
class _Team:
    """The threads of one `map_in_threads`. `members` has an entry for each that has not yet run out of items."""

    pool: ThreadPoolExecutor
    threads: int
    members: list[None]


def map_in_threads(function: Callable[[Item], Result], items: Iterable[Item], tick: Tick = no_tick) -> list[Result]:
    """`map`, in order, on this thread and the pool's. Only this thread calls `tick`, before each item that it takes."""
    work, threads, outer = list(items), thread_count(), getattr(_thread, "team", None)
    if threads == 1 or len(work) < 2:
        return _in_turn(function, work, tick)
    team = _Team(outer.pool if outer else _pool(threads, os.getpid()), threads, [None] * min(threads, len(work)))
    waiting, results = deque(enumerate(work)), dict[int, Result]()
    torch = sys.modules.get("torch")
    untracked = torch is not None and hasattr(torch, "no_grad") and not torch.is_grad_enabled()

    def take_items(tick: Tick, former: _Team | None) -> None:
        _thread.team = team
        try:
            for number, item in _drained(waiting):
                tick(number / len(work))
                results[number] = function(item)
        finally:
            _thread.team = former
            team.members.pop()
            waiting.clear()  # After a failure the others stop too.

    def help_out() -> None:
        with sys.modules["torch"].no_grad() if untracked else nullcontext():  # It holds for one thread only.
            take_items(no_tick, None)

    helpers = [team.pool.submit(help_out) for _ in team.members[1:]]
    try:
        take_items(tick, outer)
    finally:
        # A helper that has not woken by now is not waited for, so short work costs little more than on one thread.
        failures = [helper.exception() for helper in helpers if not helper.cancel()]
    for failure in filter(None, failures):
        raise failure
    return [results[number] for number in range(len(work))]


def _in_turn(function: Callable[[Item], Result], items: Sequence[Item], tick: Tick) -> list[Result]:
    results = []
    for number, item in enumerate(items):
        tick(number / len(items))
        results.append(function(item))
    return results


def _drained(queue: deque[Item]) -> Iterator[Item]:
    """The items that no other thread takes first."""
    with suppress(IndexError):
        while True:
            yield queue.popleft()


def side_by_side(
    function: Callable[[Item], Result], items: Sequence[Item], like: Tensor, tick: Tick = no_tick
) -> list[Result]:
    """`map` of long tasks on tensors such as `like`: one task to a thread on a CPU, and in turn on another device.

    That keeps the cores busier than sharing out each short loop of one task.
    """
    return (map_in_threads if use_compiled(like) else _in_turn)(function, items, tick)


def run_in_threads(
    loop: Callable[..., Result], count: int, *arguments: Any, pieces: int = 0, voxels: float = math.inf
) -> list[Result]:
    """Call `loop(*arguments, start, stop)` over pieces of `range(count)`, and return what each piece returned.

    There is one piece a thread unless `pieces` says otherwise. Fix `pieces` where the results are summed, so that
    the sum does not depend on the number of threads. A light loop gives its `voxels`, since few are not worth sharing.
    """
    pieces = max(1, min(count, pieces or (1 if voxels < _SHARED_VOXELS else thread_count())))
    if pieces == 1:
        return [loop(*arguments, 0, count)]
    edges = [count * piece // pieces for piece in range(pieces + 1)]
    return map_in_threads(lambda span: loop(*arguments, *span), pairwise(edges))
