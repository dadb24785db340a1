"""The worker that is started while the user is still choosing inputs."""

import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
import slicer

from bayesreg_slicer import installer, standby
from phantoms import make_grid, phantom
from SlicerHarness.checks import add_volume, assert_nothing_left_behind, job_processes
from SlicerHarness.user import User


def open_panel(application, module="GPResample", minutes=5):
    application.userSettings().setValue(standby.MINUTES_SETTING, minutes)
    return User(application, module)


def assert_a_worker_runs():
    """Linux lists a new process's command a moment late. No event is handled meanwhile, so no timer ends it."""
    deadline = time.monotonic() + 30
    while not job_processes():
        assert time.monotonic() < deadline, "No worker was started"
        time.sleep(0.01)


def wait_for_rehearsal(application):
    """Returns the worker's folder."""
    assert_a_worker_runs()
    (folder,) = Path(application.temporaryPath).glob("br*")
    application.run_until(lambda: (folder / "rehearsal" / "summary.json").exists() or not job_processes(), 300)
    assert (folder / "rehearsal" / "summary.json").exists()
    return folder


def apply_to_phantoms(user):
    scan, _ = phantom(make_grid(scale=2))
    user.choose("fixedSelector", add_volume(scan, "Fixed"))
    user.choose("movingSelector", add_volume(scan, "Moving"))
    user.click("applyButton")


def test_apply_uses_the_worker_that_has_rehearsed_and_another_follows(application):
    user = open_panel(application, "StructSIR")
    folder, ready = wait_for_rehearsal(application), job_processes()
    apply_to_phantoms(user)
    assert job_processes() == ready
    user.wait()
    assert user.status.startswith("Finished.")
    assert not folder.exists()
    assert_a_worker_runs()
    user.panel.cleanup()
    assert_nothing_left_behind()


def test_a_worker_that_died_while_it_waited_is_replaced(application):
    user = open_panel(application, "StructSIR")
    assert_a_worker_runs()
    (launcher,) = (pid for pid in job_processes() if os.getpgid(pid) == pid)
    os.killpg(launcher, signal.SIGKILL)
    application.run_until(lambda: not job_processes(), 30)
    apply_to_phantoms(user)
    user.wait()
    assert user.status.startswith("Finished.")


@pytest.mark.parametrize("module", ["GroupwiseBayes", "GPResample"])
def test_the_other_modules_rehearse_too(application, module):
    open_panel(application, module)
    wait_for_rehearsal(application)


def test_an_idle_worker_ends(application):
    open_panel(application, minutes=0.01)
    assert_a_worker_runs()
    assert_nothing_left_behind()


def test_nothing_starts_before_the_packages_are_installed(application, monkeypatch):
    monkeypatch.setattr(installer, "missing_requirements", lambda: ["torch"])
    open_panel(application)
    assert not list(Path(slicer.app.temporaryPath).glob("br*"))


def test_a_waiting_worker_ends_with_its_slicer(tmp_path):
    owner = subprocess.Popen([sys.executable, "-c", "input()"], stdin=subprocess.PIPE)
    waiting = subprocess.Popen([sys.executable, "-m", "bayesreg.worker", tmp_path, str(owner.pid), "no.such:task"])
    try:
        owner.communicate(b"\n")
        assert waiting.wait(60) == 1
    finally:
        waiting.kill()
    assert not tmp_path.exists()
