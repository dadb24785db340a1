"""Preparing two scans for comparison: common intensity units, coarse levels, equal blur, and the voxels to compare."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import convolve1d, maximum_filter

from bayesreg.errors import InputError
from bayesreg.gp.interpolants import Interpolant, make_interpolant
from bayesreg.gp.poses import is_flat
from bayesreg.gp.prior import along_axes, axis_kernel, moments
from bayesreg.gp.settings import InterpolationSettings, RigidSettings
from bayesreg.spatial import Grid, Volume

_COARSE_VOXELS_ACROSS = (24, 48)
_COARSE_SAMPLES = (4000, 12_000)


@dataclass(frozen=True, eq=False)
class Samples:
    """Voxels of the fixed image. Each lies at `centre + radius * arm` in RAS, and the arms' RMS length is 1."""

    arms: np.ndarray
    values: np.ndarray
    centre: np.ndarray
    radius: float
    grid: Grid

    @property
    def points(self) -> np.ndarray:
        return self.centre + self.radius * self.arms


def require_registrable(fixed: Volume, moving: Volume) -> None:
    for image in (fixed, moving):
        if sorted(image.grid.shape)[1] < 8:
            raise InputError(f"{image.name} has only {image.grid.shape} voxels. Registration needs at least 8 x 8.")
    if is_flat(moving.grid) and not is_flat(fixed.grid):
        raise InputError(f"{moving.name} is one slice and {fixed.name} a volume. Make the slice the fixed image.")


def standardised(image: Volume) -> Volume:
    """The image with its background near 0 and a variance of 1, and stray extreme voxels reined in."""
    moments(image)
    low, high = np.percentile(image.data.ravel()[:: 1 + 2 * (image.grid.size // 400_000)].astype(float), (0.1, 99.9))
    data = np.subtract(image.data, low, dtype=np.float32)
    if high > low:
        np.clip(data, low - high, 2 * (high - low), out=data)
    data /= data.std(dtype=np.float64)
    return Volume(data, image.grid, image.name)


def level_sizes(fixed: Grid, moving: Grid) -> list[float]:
    """The voxel sizes of the coarse levels in mm, coarsest first."""
    extent = min(float((grid.spacing * grid.shape).max()) for grid in (fixed, moving))
    return [extent / across for across in _COARSE_VOXELS_ACROSS]


def coarsened(image: Volume, size: float) -> Volume:
    """The image smoothed and resampled to voxels of about `size` mm, along the axes that are finer than that."""
    shape = np.array(image.grid.shape)
    counts = np.clip(np.round(shape * image.grid.spacing / size), np.minimum(shape, 4), shape).astype(int)
    step = (shape - 1 + 1e-9) / (counts - 1 + 1e-9)
    matrices = []
    for axis in range(3):
        width = 0.5 * step[axis] if step[axis] > 1 else 0.1
        weights = axis_kernel(np.arange(counts[axis]) * step[axis], np.arange(shape[axis]), width)
        weights[weights < 1e-6] = 0
        matrices.append(weights / weights.sum(1, keepdims=True))
    return Volume(along_axes(image.data, matrices), image.grid.subgrid((0, 0, 0), counts, step), image.name)


def equally_blurred(fixed: Volume, moving: Volume, pose: np.ndarray) -> tuple[Volume, Volume]:
    """Each scan averaged over as much as the other's voxels are longer than its own.

    An axial and a sagittal scan then differ by their sampling alone, which is what the variance describes.
    """
    fixed_voxel, moving_voxel = pose[:3, :3] @ _voxel_edges(fixed.grid), _voxel_edges(moving.grid)
    excess = moving_voxel @ moving_voxel.T - fixed_voxel @ fixed_voxel.T
    return _blurred(fixed, pose[:3, :3].T @ excess @ pose[:3, :3]), _blurred(moving, -excess)


def _voxel_edges(grid: Grid) -> np.ndarray:
    return grid.affine[:3, :3] * (np.array(grid.shape) > 1)


def _blurred(image: Volume, excess: np.ndarray) -> Volume:
    """Apply a box filter along each axis for the positive part of `excess`, a matrix of squared widths in RAS."""
    values, vectors = np.linalg.eigh(excess)
    in_voxels = image.grid.inverse_affine[:3, :3] @ vectors
    data = image.data
    for axis, width in enumerate(np.sqrt(1 + in_voxels**2 @ np.maximum(values, 0))):
        if width > 1.05:
            reach = int(np.ceil(width / 2 - 0.5))
            box = np.clip(width / 2 + 0.5 - np.abs(np.arange(-reach, reach + 1)), 0, 1)
            data = convolve1d(data, box / box.sum(), axis, mode="nearest")
    return replace(image, data=data)


def sampled(image: Volume, limit: int, seed: int) -> Samples:
    """At most `limit` voxels from the bright part of the image and a rim of three voxels around it."""
    spacing = image.grid.spacing
    rim = np.maximum(np.round(3 * spacing[np.array(image.grid.shape) > 1].min() / spacing), 1).astype(int)
    chosen = np.flatnonzero(maximum_filter(image.data > min(image.data.mean(), 1.0), 2 * rim + 1))
    if len(chosen) < 64:
        chosen = np.arange(image.grid.size)
    if len(chosen) > limit:
        chosen = np.sort(np.random.default_rng(seed).choice(chosen, limit, replace=False, shuffle=False))
    points = image.grid.to_world(np.transpose(np.unravel_index(chosen, image.grid.shape)))
    centre = points.mean(0)
    radius = float(np.sqrt(points.var(0).sum()))
    return Samples((points - centre) / radius, image.data.ravel()[chosen].astype(float), centre, radius, image.grid)


def coarse_samples(fixed: Volume, sizes: list[float], seed: int) -> list[Samples]:
    return [sampled(coarsened(fixed, size), limit, seed) for size, limit in zip(sizes, _COARSE_SAMPLES, strict=True)]


def fine_samples(fixed: Volume, settings: RigidSettings) -> Samples:
    return sampled(fixed, fixed.grid.size if settings.similarity == "full" else settings.max_samples, settings.seed)


def coarse_interpolants(moving: Volume, sizes: list[float], interpolator: str) -> list[Interpolant]:
    """Each level's Gaussian process has a length scale of one of that level's voxels."""
    levels = [coarsened(moving, size) for size in sizes]
    lengths = [float(level.grid.spacing[np.array(level.grid.shape) > 1].max()) for level in levels]
    return [
        make_interpolant(level, InterpolationSettings(interpolator=interpolator, length_scale=length))
        for level, length in zip(levels, lengths, strict=True)
    ]
