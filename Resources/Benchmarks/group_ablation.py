"""The benchmark of groupwise.py that leaves out one part of the default at a time, on the tuning groups."""

import math
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
from group_motions import CONTRASTS, CONTROLS_MM, VOXEL_MM, write_group
from group_runs import print_header, print_row
from group_subjects import pairwise_dice, read_set

from bayesreg import GroupSettings, Volume, register_group
from bayesreg.groupwise.bayes import levels
from bayesreg.spatial import resample

SETS = ("brains", "abdomen_mr", "hippocampus")
_SHADING = 0.2  # The logarithm of the gain at the end of a ramp, as a surface coil gives.
_NO_STRUCTURE = {name: (*scale[:2], 0.0, *scale[3:]) for name, scale in levels._SCALES.items()}
# The constants of bayesreg.groupwise that each variant replaces, and its settings.
VARIANTS: dict[str, tuple[dict[str, Any], dict[str, Any]]] = {
    "The default": ({}, {}),
    "No sharpening": ({"bayes.levels._SHARPENING": 0.0}, {}),
    "No structural maps": ({"bayes.levels._SCALES": _NO_STRUCTURE}, {"freedom": "deformable"}),
    "No gain for each scan": ({"bayes.bound._SHADING_PRIOR": math.inf}, {}),
    "No wide scale": ({"bayes.fit._LARGE_MOTION": math.inf}, {}),
    "No finer grid": ({"solving.FINEST_VOXEL": 1.0}, {}),
    "No trial of the start": ({"start._PLAUSIBLE": math.inf}, {}),
    "`--smoothness 1`": ({}, {"smoothness": 1.0}),
}


def _shaded(image: Volume, number: int) -> Volume:
    """Each scan has its ramp along another direction."""
    axis, sign = number % 3, 1 - 2 * (number // 3)
    ramp = np.linspace(-sign, sign, image.grid.shape[axis]).reshape([-1 if a == axis else 1 for a in range(3)])
    return replace(image, data=(image.data * np.exp(_SHADING * ramp)).astype(np.float32))


def compare(data: Path, scratch: Path) -> None:
    known = [write_group(data, mm, 100 + mm, scratch / str(mm), "patient07")[0] for mm in CONTROLS_MM]
    shaded = [replace(known[1], images=[_shaded(image, n) for n, image in enumerate(known[1].images)])]
    people = [read_set(data, name, scratch, tuning=True) for name in SETS]

    def cells(settings: GroupSettings) -> Iterator[float]:
        for groups in (known, shaded):
            results = ((each, register_group(each.images, settings, modalities=CONTRASTS)) for each in groups)
            indices = [each.check([*map(found.transform, range(len(found)))]).index_mm for each, found in results]
            yield float(np.mean(indices)) / VOXEL_MM
        for images, labels in people:
            found = register_group(images, settings)
            yield pairwise_dice([resample(own, found.grid, found.transform(n)) for n, own in enumerate(labels)])

    print_header("Variant", "Warping index", "With shading", *(f"Dice, {name}" for name in SETS))
    for name, (constants, settings) in VARIANTS.items():
        with ExitStack() as replaced:
            for constant, value in constants.items():
                replaced.enter_context(patch(f"bayesreg.groupwise.{constant}", value))
            print_row(name, *(f"{cell:.3f}" for cell in cells(GroupSettings(**settings))))
