"""Progress reports, cancellation and stage timings."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

ProgressCallback = Callable[[str, float], None]
"""Receives the stage's name and the share of the whole job done, 0 to 1. It cancels by raising `Cancelled`."""

Tick = Callable[[float], None]
"""Receives the share of one stage that is done, 0 to 1."""


def no_tick(fraction: float) -> None:
    """The tick for callers that want no progress."""


def part_of(tick: Tick, start: float, end: float) -> Tick:
    """A tick whose 0 to 1 covers `start` to `end` of another."""
    return lambda fraction: tick(start + fraction * (end - start))


class Progress:
    """Splits a job into named stages, reports them to a callback and records their seconds."""

    def __init__(self, callback: ProgressCallback | None = None) -> None:
        self._callback = callback
        self._done = 0.0
        self.seconds: dict[str, float] = {}

    @contextmanager
    def stage(self, name: str, until: float) -> Iterator[Tick]:
        """Run a stage that ends when the share `until` of the job is done."""

        def report(fraction: float) -> None:
            if self._callback is not None:
                self._callback(name, fraction)

        tick = part_of(report, self._done, until)
        started = time.perf_counter()
        tick(0.0)
        yield tick
        self.seconds[name] = round(self.seconds.get(name, 0.0) + time.perf_counter() - started, 3)
        self._done = until
        tick(1.0)
