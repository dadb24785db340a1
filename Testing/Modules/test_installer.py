"""The installer, with a recording launcher in place of pip: nothing is downloaded."""

import os
import platform
import shlex
import shutil
import sys
import types

import pytest
from packaging.requirements import Requirement

from bayesreg_slicer import installer
from phantoms import make_grid, phantom
from SlicerHarness import faults
from SlicerHarness.checks import add_volume, assert_nothing_left_behind, scene_state
from SlicerHarness.user import User

FRESH_SLICER = {"numpy": "2.0.2", "scipy": "1.13.1", "SimpleITK": "2.5.2", "vtk": "9.5.2", "pillow": "11.2.1"}


@pytest.fixture
def user(application, monkeypatch):
    monkeypatch.setattr(installer, "installed_version", FRESH_SLICER.get)
    faults.substitute(monkeypatch, "run_long")
    user = User(application, "StructSIR")
    scan, _ = phantom(make_grid(scale=2))
    user.choose("fixedSelector", add_volume(scan, "Fixed"))
    user.choose("movingSelector", add_volume(scan, "Moving"))
    return user


@pytest.fixture
def pip(tmp_path, monkeypatch):
    """Records each installation command and its constraints, then runs the shell line in `behaviour`."""
    files = types.SimpleNamespace(**{name: tmp_path / name for name in ("commands", "constraints", "behaviour")})
    files.behaviour.write_text("exit 0")
    launcher = tmp_path / "PythonSlicer"
    launcher.write_text(
        f"""#!/bin/sh
        [ "$2" = bayesreg.worker ] && exec {shlex.quote(shutil.which("PythonSlicer"))} "$@"
        echo "$@" >> {files.commands}
        for word in "$@"; do [ "$last" = --constraint ] && cp "$word" {files.constraints}; last=$word; done
        . {files.behaviour}
        """
    )
    launcher.chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path), prepend=os.pathsep)
    return files


def test_a_refused_installation_changes_nothing(user, pip):
    before, dialogs = scene_state(), user.application.dialogs
    assert not dialogs.questions  # opening the panel asks nothing
    dialogs.agree = False
    user.click("applyButton")

    assert "torch, numba, nibabel" in dialogs.questions[0].text
    assert user.status.startswith("Nothing was installed")
    assert not pip.commands.exists()
    assert scene_state() == before
    assert user.ui.applyButton.enabled
    assert_nothing_left_behind()


def test_an_accepted_installation_pins_slicers_packages_and_then_runs_the_job(user, pip, monkeypatch):
    def arguments(backend, versions):
        assert backend is None
        return ["install", f"torch{versions},!=2.13.*", "torchvision"]

    extension = types.SimpleNamespace(PyTorchUtilsLogic=types.SimpleNamespace(_getPipInstallArguments=arguments))
    monkeypatch.setitem(sys.modules, "PyTorchUtils", extension)
    user.click("applyButton")
    user.application.run_until(lambda: user.status == "Working...")

    first, second, third = pip.commands.read_text().splitlines()
    assert first.startswith("-m pip install light-the-torch")
    assert second.startswith("-m light_the_torch install torch>=2.2,!=2.13.* torchvision --constraint")
    assert third.startswith("-m pip install numba")
    assert all("--constraint" in line and "numpy" not in line and "SimpleITK" not in line for line in (first, third))
    assert set(pip.constraints.read_text().split()) == {f"{name}=={version}" for name, version in FRESH_SLICER.items()}


def test_a_failed_installation_shows_pips_words(user, pip):
    pip.behaviour.write_text("echo 'No matching distribution'; exit 1")
    user.click("applyButton")
    user.wait()
    (shown,) = user.application.dialogs.errors
    assert "Check the internet connection" in shown.text
    assert "No matching distribution" in shown.details
    assert_nothing_left_behind()


def test_an_installation_can_be_cancelled(user, pip):
    pip.behaviour.write_text("sleep 3600")
    user.click("applyButton")
    assert user.status == "Preparing to install PyTorch..."
    user.click("cancelButton")
    assert user.status.startswith("The installation was cancelled")
    assert_nothing_left_behind()


def test_macos_gets_an_older_numpy_and_a_restart(user, pip, monkeypatch):
    monkeypatch.setattr(installer, "sys", types.SimpleNamespace(platform="darwin"))
    monkeypatch.setattr(platform, "machine", lambda: "x86_64")
    user.click("applyButton")
    user.wait()
    assert "older NumPy" in user.application.dialogs.questions[0].text
    assert [line for line in pip.constraints.read_text().split() if line.startswith("numpy")] == ["numpy<2"]
    assert "restart Slicer" in user.status


def test_the_versions_are_those_that_the_engine_declares():
    import importlib.metadata

    declared = {str(Requirement(text)) for text in importlib.metadata.requires("bayesreg")}
    assert set(installer.REQUIREMENTS) <= declared
    assert installer.missing_requirements() == []
