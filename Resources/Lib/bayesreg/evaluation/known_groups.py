"""Groups whose true motions are known: co-registered scans, each bent by its own random B-spline."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage, special

from bayesreg.errors import InputError, require_range
from bayesreg.evaluation.motion import GroupCheck
from bayesreg.io.background import background_of
from bayesreg.spatial import Grid, SplineField, Transform, Volume, resample
from bayesreg.spatial.orientation import ras_grid
from bayesreg.spatial.resampling import mask_on, values_at

_REACH = 0.65  # Of the control spacing. At 10 to 20 mm, groups then start as far apart as the paper's BraTS groups.
_BLUR_VARIANCE = 0.125  # Squared new voxels: it tames aliasing, and leaves the detail that a scan of that size has.
_BLUR_KEPT = 0.99  # The share of the kernel's weight that is kept, as by ITK's DiscreteGaussian.
_MARGIN = 0.625  # Voxels from the outer centres to the spline's edge, as ITK's BSplineTransformInitializer leaves.
_SCORED_POINTS = 5000  # The index then varies by about 0.3% with the choice of points, at any size of scan.


@dataclass(frozen=True, eq=False)
class KnownGroup:
    """`images[n]` shows at each point the anatomy that lies at `motions[n](point)`. `points` are scored, in RAS."""

    images: list[Volume]
    motions: list[Transform]
    points: np.ndarray

    def check(self, found: Sequence[Transform], expected_errors: Sequence[Volume] = ()) -> GroupCheck:
        """Score transforms from a common space to each image, and any maps of their expected error in that space.

        The points are taken as they lie, so the common space must be about where the images are.
        """
        if len(found) != len(self.images) or len(expected_errors) not in (0, len(found)):
            raise InputError(
                f"The group has {len(self.images)} images, but there are {len(found)} transforms and "
                f"{len(expected_errors)} maps of expected error. Give one for each image, in its order."
            )
        landed = np.stack([true(own(self.points)) for own, true in zip(found, self.motions, strict=True)])
        stated = [values_at(each, self.points) for each in expected_errors]
        return GroupCheck(landed, np.stack(stated) if stated else None)


def make_group(
    volumes: Sequence[Volume], region: Volume, *, control_mm: float, voxel_mm: float, seed: int
) -> KnownGroup:
    """Bend co-registered 3D `volumes` onto cubic voxels over the first one's box, each by its own `random_motion`.

    Results are scored where `region`, on any grid, is not zero.
    """
    if len(volumes) < 2:
        raise InputError(f"A group needs at least two volumes, not {len(volumes)}.")
    box = volumes[0].grid
    lengths = box.spacing * box.shape
    require_range("voxel_mm", voxel_mm, 0.001, float(lengths.min()) / 2)
    require_range("control_mm", control_mm, voxel_mm, float(lengths.max()))
    grid = box.subgrid((0, 0, 0), (lengths / voxel_mm + 1e-6).astype(int), voxel_mm / box.spacing)
    random = np.random.default_rng(seed)
    motions: list[Transform] = [random_motion(grid, control_mm, random) for _ in volumes]
    images = [
        resample(_blurred(volume, _BLUR_VARIANCE * voxel_mm**2), grid, motion, outside=background_of(volume.data))
        for volume, motion in zip(volumes, motions, strict=True)
    ]
    inside = np.argwhere(mask_on(region, images[0]).T)[:, ::-1]
    # The same points for every seed, so that groups differ in their motions alone.
    scored = np.random.default_rng(0).choice(inside, min(_SCORED_POINTS, len(inside)), replace=False)
    return KnownGroup(images, motions, grid.to_world(scored))


def random_motion(grid: Grid, control_mm: float, random: np.random.Generator) -> SplineField:
    """A cubic B-spline over a grid, whose controls lie about `control_mm` apart and move uniformly at random.

    It is laid out and drawn in ITK's order, so SimpleITK can repeat it, and the grid's order of axes plays no part.
    """
    ras = ras_grid(grid)
    last = np.array(ras.shape) - 1
    lps = ras.subgrid(last * (1, 1, 0), ras.shape, (-1, -1, 1))
    cells = np.maximum(np.round(lps.spacing * lps.shape / control_mm), 1).astype(int)
    step = (last + 2 * _MARGIN) / cells
    controls = lps.subgrid(-_MARGIN - step, cells + 3, step)
    moves = control_mm * random.uniform(-_REACH, _REACH, (3, *controls.shape[::-1]))
    return SplineField(moves.T * (-1, -1, 1), controls)


def _blurred(volume: Volume, variance_mm2: float) -> Volume:
    """By the discrete Gaussian, which keeps its variance where a sampled one is too narrow to."""
    data = volume.data.astype(np.float32)
    for axis, variance in enumerate(variance_mm2 / volume.grid.spacing**2):
        radius = 1
        while (kernel := special.ive(np.arange(-radius, radius + 1), variance)).sum() < _BLUR_KEPT:
            radius += 1
        data = ndimage.correlate1d(data, kernel / kernel.sum(), axis, mode="nearest")
    return replace(volume, data=data)
