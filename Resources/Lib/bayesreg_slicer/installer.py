"""Finds out which of the engine's packages Slicer lacks, asks, and plans their installation.

The commands run in the background as the first steps of a job. ``PyTorchUtilsLogic.installTorch`` and
``slicer.util.pip_install`` run the same commands, but hold up the caller, cannot be cancelled, and the former
imports torch into Slicer's process.
"""

from __future__ import annotations

import importlib.metadata
import platform
import sys
from dataclasses import dataclass
from pathlib import Path

import slicer
from packaging.requirements import Requirement

from bayesreg.errors import Cancelled

TORCH = "torch>=2.2"
REQUIREMENTS = (TORCH, "numba>=0.62", "nibabel>=5.2", "safetensors>=0.4", "matplotlib>=3.8", "Jinja2>=3.1")
SLICERS_OWN = ("numpy", "scipy", "SimpleITK", "vtk", "pillow", "pydicom")


@dataclass(frozen=True)
class Step:
    """One ``python -m`` command of an installation."""

    title: str
    command: tuple[str, ...]


@dataclass(frozen=True)
class Installation:
    steps: tuple[Step, ...] = ()
    needs_restart: bool = False


def installed_version(name: str) -> str | None:
    """Read from the package's metadata, so that nothing is imported."""
    try:
        return importlib.metadata.version(name)
    except importlib.metadata.PackageNotFoundError:
        return None


def missing_requirements() -> list[str]:
    return [text for text in (*REQUIREMENTS, *_platform_limits()) if not _is_met(Requirement(text))]


def plan_installation(folder: Path) -> Installation:
    """The steps that Slicer's Python needs, if any. Asks first, and raises `Cancelled` if the user declines."""
    missing = missing_requirements()
    if not missing:
        return Installation()
    replaces_numpy = "numpy<2" in missing
    if not slicer.util.confirmOkCancelDisplay(_question(missing, replaces_numpy), "Install Python packages"):
        raise Cancelled("Nothing was installed, so nothing was computed. Try again when you are ready to install.")

    constraints = folder / "constraints.txt"
    constraints.write_text("\n".join(_constraints(missing)) + "\n", encoding="ascii")
    options = ("--constraint", str(constraints), "--prefer-binary", "--no-input")
    steps = []
    if TORCH in missing:
        steps.append(Step("Preparing to install PyTorch", ("pip", "install", "light-the-torch>=0.8", *options)))
        steps.append(Step("Installing PyTorch", ("light_the_torch", *_torch_arguments(), *options)))
    if others := [text for text in missing if text != TORCH]:
        steps.append(Step("Installing Python packages", ("pip", "install", *others, *options)))
    return Installation(tuple(steps), needs_restart=replaces_numpy)


def _is_met(requirement: Requirement) -> bool:
    version = installed_version(requirement.name)
    return version is not None and requirement.specifier.contains(version, prereleases=True)


def _platform_limits() -> tuple[str, ...]:
    """Slicer for macOS is an Intel program, where torch ends at 2.2, which needs numpy 1, and numba at 0.62."""
    return ("numpy<2", "numba<0.63") if (sys.platform, platform.machine()) == ("darwin", "x86_64") else ()


def _constraints(missing: list[str]) -> list[str]:
    replaced = {Requirement(text).name for text in missing}
    versions = {name: installed_version(name) for name in (*SLICERS_OWN, "torch") if name not in replaced}
    return [*(f"{name}=={version}" for name, version in versions.items() if version), *_platform_limits()]


def _torch_arguments() -> list[str]:
    """The PyTorch extension knows which releases work on this system; light-the-torch then picks the backend."""
    versions = str(Requirement(TORCH).specifier)
    try:
        from PyTorchUtils import PyTorchUtilsLogic

        return list(PyTorchUtilsLogic._getPipInstallArguments(None, versions))
    except (ImportError, AttributeError):  # a source checkout does not bring that extension with it
        return ["install", TORCH]


def _question(missing: list[str], replaces_numpy: bool) -> str:
    names = ", ".join(dict.fromkeys(Requirement(text).name for text in missing))
    sentences = [f"This module needs Python packages that Slicer does not have yet: {names}."]
    if TORCH in missing:
        sentences.append("PyTorch is a download of up to 4 GB, and can take several minutes.")
    if replaces_numpy:
        sentences.append("On macOS, PyTorch needs an older NumPy than Slicer's, and Slicer must then be restarted.")
    else:
        sentences.append("Slicer's own packages stay as they are.")
    return " ".join(sentences) + "\n\nDownload and install them now?"
