"""Two scans and their affine alignment, seen at any resolution.

A field is a tensor (3, X, Y, Z) of cubic B-spline coefficients in voxels of the working grid. The moving image is read
at `affine(x + field(x))`. A level's voxels lie `step` times, and its nodes `node_step` times, the fixed scan's finest
spacing apart. Along an axis that is coarser already, as across thick slices, they stay as they are.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from bayesreg.align.landmarks import REACH, LandmarkPull, Landmarks
from bayesreg.align.similarity import NCC_RADIUS, Similarity, make_similarity
from bayesreg.kernels.ncc import box_mean
from bayesreg.kernels.separable import filter_axes
from bayesreg.kernels.spline import NODE_STEP, lattice_shape
from bayesreg.kernels.taps import Banded, linear_taps, spline_taps
from bayesreg.kernels.warp import Warp, identity_grid, per_axis, without_displacement
from bayesreg.prepare.pyramid import axis_positions, finest_spacing
from bayesreg.prepare.scan import Scan
from bayesreg.spatial import AffineTransform, Grid

_SAME_SPACING = 1.1  # Spacings within this factor count as equal, so that an axis is not resampled for nothing.


def coarsened(grid: Grid, step: float | np.ndarray) -> Grid:
    """Every `step`-th voxel, as far as is needed to cover the grid."""
    return grid.subgrid((0, 0, 0), lattice_shape(grid.shape, step), step)


def field_taps(
    working: Grid, target: Grid, node_step: float | np.ndarray = NODE_STEP, slope_axis: int = -1
) -> list[Banded]:
    """Taps that evaluate a field on any grid with the working grid's axes; or its slope, per node, along one axis."""
    steps = np.ones(3) * node_step
    axes = zip(axis_positions(working, target), steps, lattice_shape(working.shape, steps), strict=True)
    return [
        spline_taps(positions / step, nodes, derivative=axis == slope_axis)
        for axis, (positions, step, nodes) in enumerate(axes)
    ]


def read_through(values: Tensor, grid: Grid, matrix: np.ndarray, target: Grid, *, nearest: bool = False) -> Tensor:
    """`values` on `grid`, read at each voxel of `target` through an affine matrix in RAS."""
    voxels = grid.inverse_affine @ matrix @ target.affine
    return Warp(values, voxels, without_displacement(target.shape), nearest=nearest)(values.new_zeros(3, 1, 1, 1))


@dataclass(frozen=True, eq=False)
class Pair:
    """`moving` lies on its own grid. The working grid is `working` if that is given, and otherwise that of `fixed`."""

    fixed: Scan
    moving: Scan
    affine: AffineTransform
    working: Grid | None = None
    _shrunk: dict[int, tuple[Scan, Scan]] = field(default_factory=dict, repr=False)
    landmarks: Landmarks | None = None
    descriptors: dict[int, tuple[Tensor, Tensor]] = field(default_factory=dict, init=False, repr=False)
    """The self-similarity descriptors of each level that has been asked for."""
    block_costs: dict[int, Tensor] = field(default_factory=dict, init=False, repr=False)
    """Likewise the costs of the discrete search."""

    @property
    def grid(self) -> Grid:
        return self.working or self.fixed.grid

    @property
    def spacing(self) -> float:
        """The fixed scan's finest spacing in mm, which is the unit of `step` and `node_step`."""
        return finest_spacing(self.fixed.grid)

    def level_grid(self, step: int) -> Grid:
        factors = step * self.spacing / self.fixed.grid.spacing
        return coarsened(self.fixed.grid, np.where(factors > _SAME_SPACING, factors, 1))

    def reach(self, step: int) -> np.ndarray:
        """How many of a level's voxels, along each axis, make up its finest spacing: 1, or less across thick slices."""
        return np.minimum(step * self.spacing / self.level_grid(step).spacing, 1)

    def node_steps(self, node_step: int) -> np.ndarray:
        """Working voxels between nodes along each axis."""
        wanted = np.maximum(node_step * self.spacing / self.grid.spacing, NODE_STEP)
        return np.full(3, float(NODE_STEP)) if node_step == NODE_STEP else wanted

    def node_grid(self, node_step: int = NODE_STEP) -> Grid:
        return coarsened(self.grid, self.node_steps(node_step))

    def zero_field(self, node_step: int = NODE_STEP) -> Tensor:
        return self.fixed.image.new_zeros(3, *self.node_grid(node_step).shape)

    def on_nodes(self, coefficients: Tensor, node_step: int, new_step: int) -> Tensor:
        """A field on nodes `node_step` apart, interpolated to nodes `new_step` apart."""
        if node_step == new_step:
            return coefficients
        positions = axis_positions(self.node_grid(node_step), self.node_grid(new_step))
        return filter_axes(coefficients, list(map(linear_taps, positions, coefficients.shape[-3:])))

    def scans(self, step: int) -> tuple[Scan, Scan]:
        """Both scans at one level."""
        if step not in self._shrunk:
            self._shrunk[step] = self.fixed.on(self.level_grid(step)), self.moving.no_finer_than(step * self.spacing)
        return self._shrunk[step]

    def reader(self, values: Tensor, grid: Grid, target: Grid, node_step: int = NODE_STEP) -> Warp:
        """The warp that reads moving-space `values` on `grid` at each voxel of `target`, given a field."""
        matrix = grid.inverse_affine @ self.affine.matrix @ target.affine
        taps = field_taps(self.grid, target, self.node_steps(node_step))
        return Warp(values, matrix, taps, self.grid.spacing / target.spacing)

    def warp(self, step: int = 1, node_step: int = NODE_STEP) -> Warp:
        fixed, moving = self.scans(step)
        return self.reader(moving.readable, moving.grid, fixed.grid, node_step)

    def overlap(self, coefficients: Tensor, step: int, node_step: int = NODE_STEP) -> Tensor:
        """1 at the fixed voxels for which the moving image is known."""
        known = self.reader(*self.scans(max(step, 2))[1].known, self.scans(step)[0].grid, node_step)
        return replace(known, nearest=True)(coefficients)

    def weight(self, coefficients: Tensor, step: int = 1, node_step: int = NODE_STEP) -> Tensor:
        """How much each voxel of a level counts: the fixed foreground and its rim, where both scans have data."""
        fixed = self.scans(step)[0]
        weight = (box_mean(fixed.foreground.float(), NCC_RADIUS) > 0) * self.overlap(coefficients, step, node_step)
        return weight if fixed.mask is None else weight * fixed.mask

    def similarity(self, name: str, coefficients: Tensor, step: int = 1, node_step: int = NODE_STEP) -> Similarity:
        """A similarity of intensities over the voxels that count under that field."""
        weight = self.weight(coefficients, step, node_step)
        return make_similarity(name, self.scans(step)[0].image, weight, self.reach(step))

    def landmark_pull(self, start: Tensor, node_step: int = NODE_STEP, reach: float = REACH) -> LandmarkPull | None:
        if self.landmarks is None:
            return None
        return LandmarkPull(self.landmarks, self.affine.matrix, self.grid, self.node_grid(node_step), start, reach)

    def with_affine(self, matrix: np.ndarray) -> Pair:
        """The same scans from another start."""
        return replace(self, affine=AffineTransform(matrix))

    def rebased(self, coefficients: Tensor, matrix: np.ndarray, node_step: int = NODE_STEP) -> Tensor:
        """The field that does here what `coefficients` does before the affine `matrix`."""
        change = coefficients.new_tensor(
            self.grid.inverse_affine @ np.linalg.solve(self.affine.matrix, matrix) @ self.grid.affine
        )
        nodes = identity_grid(coefficients.shape[1:], coefficients) * per_axis(self.node_steps(node_step), change)
        return torch.tensordot(change[:3, :3], nodes + coefficients, 1) + change[:3, 3].view(3, 1, 1, 1) - nodes

    @cached_property
    def swapped(self) -> Pair:
        """The scans with their roles exchanged, on the same grids. Its fields are the inverses of this pair's."""
        moving, grid = self.scans(1)[1], self.fixed.grid
        image = read_through(moving.readable, moving.grid, self.affine.matrix, grid)
        known = read_through(*moving.known, self.affine.matrix, grid, nearest=True)
        landmarks = self.landmarks and self.landmarks.swapped(self.affine.matrix)
        return Pair(Scan(image, grid, known), self.fixed, AffineTransform(), self.working, landmarks=landmarks)
