"""Putting sheared or unevenly spaced voxels on a grid that every output format can hold."""

from __future__ import annotations

import numpy as np

from bayesreg.io.stored import StoredImage
from bayesreg.limits import check_voxels
from bayesreg.spatial import Grid, Volume, resample

_NEGLIGIBLE_VOXELS = 0.1


def is_right_angled(grid: Grid) -> bool:
    """Whether ITK accepts the grid's axes as orthogonal."""
    return bool(np.allclose(grid.directions @ grid.directions.T, np.eye(3), rtol=0, atol=1e-4))


def regular_grid(stored: StoredImage) -> Grid:
    """The file's own grid if it is even and right-angled, or else one that is and that covers it."""
    return _straightened(stored, _evened(stored))[0]


def regularise(stored: StoredImage, data: np.ndarray, *, outside: float) -> Volume:
    """`data` on `regular_grid(stored)`: floats by linear interpolation, other types by the nearest voxel."""
    nearest = data.dtype.kind != "f"
    even = _evened(stored)
    if stored.slice_positions is not None:
        data = _interpolate_slices(data, stored.slice_positions, even.shape[2], nearest)
    grid, moved = _straightened(stored, even)
    if not moved:
        return Volume(np.ascontiguousarray(data), grid)
    cosines = np.abs(even.directions.T @ even.directions - np.eye(3))
    stored.warn(
        f"has tilted slices or sheared axes ({np.degrees(np.arcsin(cosines.max())):.2g} degrees). It was "
        "resampled to a right-angled grid at the same physical position."
    )
    return resample(Volume(data, even), grid, nearest=nearest, outside=outside)


def _evened(stored: StoredImage) -> Grid:
    if stored.slice_positions is None:
        return stored.grid
    shape = (*stored.shape[:2], round(stored.slice_positions[-1]) + 1)
    check_voxels(shape, stored.path)
    return Grid(shape, stored.affine)


def _straightened(stored: StoredImage, grid: Grid) -> tuple[Grid, bool]:
    """A right-angled grid with the same slice planes, and whether the voxels move noticeably."""
    if is_right_angled(grid):
        return grid, False
    axes, triangle = np.linalg.qr(grid.affine[:3, :3])
    affine = grid.affine.copy()
    affine[:3, :3] = axes * np.diag(triangle)
    upright = Grid(grid.shape, affine)
    if upright.matches(grid, _NEGLIGIBLE_VOXELS):
        return upright, False
    corners = upright.to_index(grid.corners())
    start, stop = np.floor(corners.min(axis=0) + 1e-3), np.ceil(corners.max(axis=0) - 1e-3)
    shape = (stop - start + 1).astype(int)
    check_voxels(shape.tolist(), stored.path)
    return upright.subgrid(start, shape), True


def _interpolate_slices(data: np.ndarray, positions: np.ndarray, count: int, nearest: bool) -> np.ndarray:
    even = np.empty((*data.shape[:2], count), data.dtype, order="F")
    for index, place in enumerate(np.interp(np.arange(count), positions, np.arange(len(positions)))):
        below = min(int(place), len(positions) - 2)
        weight = float(place - below)
        if nearest:
            even[..., index] = data[..., below + round(weight)]
        else:
            even[..., index] = (1 - weight) * data[..., below] + weight * data[..., below + 1]
    return even
