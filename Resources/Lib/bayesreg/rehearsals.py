"""Each method run once on two tiny scans, so that its libraries are loaded and its loops compiled before real work.

These are tasks as `bayesreg.worker` runs them. Each imports only its own method.
"""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import Any

import bayesreg
from bayesreg.bundled import demo_files
from bayesreg.progress import ProgressCallback
from bayesreg.running import read_inputs

_STEP = 3  # Every third voxel of the demo pair, which leaves about 30 along each axis.


def pairwise(output: Path, progress: ProgressCallback) -> None:
    settings = bayesreg.RegistrationSettings(candidates=8, samples=4, device="cpu")
    bayesreg.register(settings=settings, progress=progress, **_tiny_demo()).save(output, report=False)


def groupwise(output: Path, progress: ProgressCallback) -> None:
    demo, settings = _tiny_demo(), bayesreg.GroupSettings(device="cpu")
    bayesreg.register_group([demo["fixed"], demo["moving"]], settings, progress=progress).save(output, report=False)


def rigid(output: Path, progress: ProgressCallback) -> None:
    demo = _tiny_demo()
    bayesreg.register_rigid(demo["fixed"], demo["moving"], progress=progress).save(output, report=False)


def _tiny_demo() -> dict[str, Any]:
    tiny = {}
    for role, volume in read_inputs(demo_files()).items():
        data = volume.data[::_STEP, ::_STEP, ::_STEP].copy()
        tiny[role] = replace(volume, data=data, grid=volume.grid.subgrid((0, 0, 0), data.shape, _STEP))
    return tiny
