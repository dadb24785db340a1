"""Turning arrays so that their axes run nearest to right, anterior and superior, with no interpolation."""

from dataclasses import replace
from itertools import permutations

import numpy as np

from bayesreg.spatial.grid import Grid
from bayesreg.spatial.resampling import AnyVolume


def _ras_axes(grid: Grid) -> tuple[np.ndarray, tuple[int, ...]]:
    """The array axis that serves as each of R, A and S, and which of those three run backwards."""
    closeness = np.abs(grid.directions)
    order = np.array(max(permutations(range(3)), key=lambda axes: closeness[range(3), axes].sum()))
    return order, tuple(axis for axis in range(3) if grid.directions[axis, order[axis]] < 0)


def ras_grid(grid: Grid) -> Grid:
    """The same voxels, indexed in nearest-RAS order."""
    order, backwards = _ras_axes(grid)
    shape = np.array(grid.shape)[order]
    flipped = np.isin(range(3), backwards)
    return Grid(tuple(shape), grid.affine[:, [*order, 3]]).subgrid(flipped * (shape - 1), shape, 1 - 2 * flipped)


def to_ras(volume: AnyVolume) -> AnyVolume:
    order, backwards = _ras_axes(volume.grid)
    data = np.ascontiguousarray(np.flip(volume.data.transpose(order), backwards))
    return replace(volume, data=data, grid=ras_grid(volume.grid))


def from_ras(data: np.ndarray, grid: Grid) -> np.ndarray:
    """A view of an array on `ras_grid(grid)` as `grid` indexes it."""
    order, backwards = _ras_axes(grid)
    return np.flip(data, backwards).transpose(np.argsort(order))
