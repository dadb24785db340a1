"""Sharing work out among threads."""

import threading
import time

import pytest
import torch

from bayesreg.kernels.runtime import map_in_threads, side_by_side, thread_count, twins_only

PATIENCE_SECONDS = 30


@pytest.fixture(autouse=True)
def _four_threads(on_threads):
    with on_threads(4):
        yield


def test_items_run_at_once_keep_their_order_and_share_the_threads():
    meeting = threading.Barrier(2, timeout=PATIENCE_SECONDS)

    def work(number):
        meeting.wait()
        found = thread_count(), torch.is_grad_enabled()
        meeting.wait()
        return found, map_in_threads(lambda other: 10 * number + other, range(3))

    with torch.no_grad():
        assert map_in_threads(work, (1, 2)) == [((2, False), [10, 11, 12]), ((2, False), [20, 21, 22])]
    assert thread_count() == 4


def test_the_last_item_gets_the_threads_of_those_that_have_ended():
    def work(waits):
        deadline = time.monotonic() + PATIENCE_SECONDS
        while waits and thread_count() < 4 and time.monotonic() < deadline:
            time.sleep(0.001)
        return thread_count()

    assert map_in_threads(work, (False, True))[1] == 4


@pytest.mark.parametrize("on_caller", [True, False])
def test_a_failure_on_any_thread_reaches_the_caller_once_all_have_stopped(on_caller):
    caller, meeting, running = threading.current_thread(), threading.Barrier(2, timeout=PATIENCE_SECONDS), []

    def work(_):
        running.append(None)
        meeting.wait()
        if (threading.current_thread() is caller) == on_caller:
            running.pop()
            raise IndexError("its own")
        time.sleep(0.05)
        running.pop()

    with pytest.raises(IndexError, match="its own"):
        map_in_threads(work, range(2))
    assert not running
    assert thread_count() == 4


def test_only_the_caller_ticks_and_a_tick_can_cancel():
    tickers, done = set(), []

    def tick(fraction):
        tickers.add(threading.current_thread())
        if fraction > 0.1:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        map_in_threads(lambda number: done.append(time.sleep(0.002)), range(2000), tick)
    assert tickers == {threading.current_thread()}
    assert len(done) < 2000


def test_tasks_of_another_device_run_in_turn():
    with twins_only():
        found = side_by_side(lambda _: time.sleep(0.01) or threading.current_thread(), range(4), torch.zeros(1))
    assert set(found) == {threading.current_thread()}
