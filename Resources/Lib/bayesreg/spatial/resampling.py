"""Resampling volumes through a transform, with the same result as ITK."""

from dataclasses import replace
from typing import TypeVar

import numpy as np

from bayesreg.errors import InputError
from bayesreg.kernels.lookup import linear_lookup, nearest_offsets
from bayesreg.kernels.runtime import map_in_threads, run_in_threads
from bayesreg.spatial.grid import Grid
from bayesreg.spatial.transforms import Transform
from bayesreg.spatial.volume import LabelMap, Volume

AnyVolume = TypeVar("AnyVolume", bound=Volume)


def values_at(volume: Volume, points: np.ndarray, *, nearest: bool = False, outside: float = 0.0) -> np.ndarray:
    """The volume at RAS points (..., 3): float32 by linear interpolation, or the nearest voxel in its own type."""
    flat = np.require(points, np.float64, ("C", "W")).reshape(-1, 3)
    volume = volume if nearest else _in_memory_order(volume)  # A flip would change which way a tie is rounded.
    matrix = volume.grid.inverse_affine
    if nearest:
        offsets = np.empty(len(flat), np.int64)
        run_in_threads(nearest_offsets, len(flat), volume.grid.shape, matrix, flat, offsets)
        values = volume.data.reshape(-1)[offsets]
        values[offsets < 0] = outside
    else:
        values = np.full((len(flat), 1), outside, np.float32)
        run_in_threads(
            linear_lookup, len(flat), np.require(volume.data, np.float32, ("C", "W"))[..., None], matrix, flat, values
        )
    return values.reshape(points.shape[:-1])


def _in_memory_order(volume: Volume) -> Volume:
    """The same volume with its axes as they lie in memory, so that a large one is read without a copy."""
    if volume.data.flags.c_contiguous:
        return volume
    strides = np.array(volume.data.strides)
    order, signs = np.argsort(-np.abs(strides)), np.where(strides < 0, -1, 1)
    data = np.flip(volume.data, tuple(np.flatnonzero(signs < 0))).transpose(order)
    indices = np.eye(4)
    indices[:3, :3], indices[:3, 3] = np.diag(signs)[:, order], (signs < 0) * (np.array(volume.grid.shape) - 1)
    return Volume(data, Grid(data.shape, volume.grid.affine @ indices))


def resample(
    volume: AnyVolume,
    like: Grid | Volume,
    transform: Transform | None = None,
    *,
    nearest: bool = False,
    outside: float = 0.0,
) -> AnyVolume:
    """The volume on another grid. Label maps and masks always take the nearest voxel.

    `transform` maps points of `like` to the volume; `outside` fills the voxels that land outside it.
    """
    grid = like.grid if isinstance(like, Volume) else like
    nearest = nearest or isinstance(volume, LabelMap) or volume.data.dtype == bool
    source = replace(volume, data=np.require(volume.data, volume.data.dtype if nearest else np.float32, ("C", "W")))
    if transform is None and grid.matches(volume.grid, 1e-6):
        return replace(source, data=source.data.copy(), grid=grid)
    data = np.empty(grid.shape, source.data.dtype)

    def fill(piece: tuple[slice, Grid]) -> None:
        planes, slab = piece
        points = slab.points() if transform is None else transform(slab.points())
        data[planes] = values_at(source, points, nearest=nearest, outside=outside)

    map_in_threads(fill, grid.slabs(150_000))
    return replace(volume, data=data, grid=grid)


def mask_on(mask: Volume, volume: Volume) -> np.ndarray:
    """Which of a volume's voxels lie inside a mask that may be on any grid."""
    inside = resample(Volume(mask.data != 0, mask.grid, mask.name), volume.grid).data
    if not inside.any():
        raise InputError(f"{mask.name}: the mask covers no voxel of {volume.name}. Check that they belong together.")
    return inside
