"""The benchmark of groupwise.py that leaves out one part of the default at a time, on the tuning groups."""

import math
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
from group_motions import CONTRASTS, CONTROLS_MM, VOXEL_MM, write_group
from group_runs import print_header, print_row
from group_subjects import pairwise_dice, read_set

from bayesreg import GroupSettings, LabelMap, Volume, read_image, register_group
from bayesreg.evaluation.known_groups import KnownGroup, make_group
from bayesreg.groupwise.bayes import levels
from bayesreg.spatial import resample

SETS = ("brains", "abdomen_mr", "hippocampus")
_SHADING = 0.2  # The logarithm of the gain at the end of a ramp, as a surface coil gives.
_NOISE = 0.08  # Of the tissue's mean, as in a quick clinical scan.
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


def _repeats(data: Path) -> KnownGroup:
    """One T1 under four motions, each with its own noise."""
    t1, random = read_image(data / "contrasts/patient07/t1.nii.gz"), np.random.default_rng(0)
    group, sigma = (
        make_group([t1] * 4, t1, control_mm=20, voxel_mm=VOXEL_MM, seed=0),
        _NOISE * t1.data[t1.data > 0].mean(),
    )
    noisy = [np.abs(random.normal(image.data, sigma)).astype(np.float32) for image in group.images]
    return replace(group, images=[replace(image, data=new) for image, new in zip(group.images, noisy, strict=True)])


def _dice(images: Sequence[Path], labels: Sequence[LabelMap], settings: GroupSettings) -> float:
    found = register_group(images, settings)
    return pairwise_dice([resample(own, found.grid, found.transform(n)) for n, own in enumerate(labels)])


def compare(data: Path, scratch: Path) -> None:
    known = [write_group(data, mm, 100 + mm, scratch / str(mm), "patient07")[0] for mm in CONTROLS_MM]
    shaded = [replace(known[1], images=[_shaded(image, n) for n, image in enumerate(known[1].images)])]
    people = [read_set(data, name, scratch, tuning=True) for name in SETS]
    abdomens, organs = people[SETS.index("abdomen_mr")]
    pairs = [(abdomens[first : first + 2], organs[first : first + 2]) for first in range(0, len(abdomens), 2)]

    def cells(settings: GroupSettings) -> Iterator[float]:
        for groups, names in ((known, CONTRASTS), (shaded, CONTRASTS), ([_repeats(data)], ["t1"] * 4)):
            results = ((each, register_group(each.images, settings, modalities=names)) for each in groups)
            indices = [each.check([*map(found.transform, range(len(found)))]).index_mm for each, found in results]
            yield float(np.mean(indices)) / VOXEL_MM
        yield from (_dice(*group, settings) for group in people)
        yield float(np.mean([_dice(*pair, settings) for pair in pairs]))

    print_header("Variant", "Warping index", "With shading", "One contrast", *SETS, "Pairs of abdomens")
    for name, (constants, settings) in VARIANTS.items():
        with ExitStack() as replaced:
            for constant, value in constants.items():
                replaced.enter_context(patch(f"bayesreg.groupwise.{constant}", value))
            print_row(name, *(f"{cell:.3f}" for cell in cells(GroupSettings(**settings))))
