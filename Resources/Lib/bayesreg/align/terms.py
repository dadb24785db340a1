"""The terms that a deformation is fitted to. Each gives, for a field, a force and a match at every voxel of a level."""

from __future__ import annotations

import numpy as np
from torch import Tensor

from bayesreg.align.pair import Pair, field_taps, read_through
from bayesreg.kernels.descriptors import describe
from bayesreg.kernels.force import force
from bayesreg.kernels.matching import compare
from bayesreg.kernels.separable import filter_axes
from bayesreg.kernels.warp import per_axis

DESCRIPTOR_MARGIN = 8
"""The moving descriptors reach this many of a level's finest voxels beyond the fixed grid."""


class IntensityTerm:
    """Local correlation or mutual information, over the voxels that count under `field`."""

    def __init__(self, pair: Pair, name: str, field: Tensor, step: int, node_step: int) -> None:
        self._warp, self._similarity = pair.warp(step, node_step), pair.similarity(name, field, step, node_step)
        self._warped, self._pull = field.new_zeros(self._warp.shape), field.new_zeros(3, *self._warp.shape)

    def pull(self, field: Tensor) -> Tensor:
        """The force (3, X, Y, Z) per voxel of the level. The next call overwrites it."""
        region = self._similarity.region
        self._warped = self._warp(field, region.outer, self._warped)
        self._pull = force(self._similarity.derivative(self._warped)[1], self._warped, region.inner, self._pull)
        return self._pull

    def match(self, field: Tensor) -> Tensor:
        """Each voxel's weighted share of the similarity; higher is better."""
        return self._similarity.pointwise(self._warp(field))


def descriptor_margin(pair: Pair, step: int) -> np.ndarray:
    """Voxels of the level along each axis; none across a single slice."""
    return np.ceil(DESCRIPTOR_MARGIN * pair.reach(step)).astype(int) * pair.grid.long_axes


def descriptors_of(pair: Pair, step: int) -> tuple[Tensor, Tensor]:
    """Of the fixed scan, and of the moving one after the affine map, since a descriptor turns with its image."""
    if step not in pair.descriptors:
        (fixed, moving), margin, reach = pair.scans(step), descriptor_margin(pair, step), pair.reach(step)
        wider = fixed.grid.subgrid(-margin, fixed.grid.shape + 2 * margin)
        aligned = read_through(moving.readable, moving.grid, pair.affine.matrix, wider)
        pair.descriptors[step] = describe(fixed.image, reach), describe(aligned, reach)
    return pair.descriptors[step]


class DescriptorTerm:
    """The squared distance between self-similarity descriptors."""

    def __init__(self, pair: Pair, field: Tensor, step: int, node_step: int) -> None:
        grid = pair.level_grid(step)
        self._descriptors, self._weight = descriptors_of(pair, step), pair.weight(field, step, node_step)
        self._taps = field_taps(pair.grid, grid, pair.node_steps(node_step))
        self._scale = per_axis(pair.grid.spacing / grid.spacing, field)
        self._into_margin = np.column_stack([np.eye(3), descriptor_margin(pair, step)])
        self._moves, self._pull = field.new_empty(3, *grid.shape), field.new_zeros(3, *grid.shape)

    def pull(self, field: Tensor) -> Tensor:
        return self._compare(field, force=True, out=self._pull)

    def match(self, field: Tensor) -> Tensor:
        return -self._compare(field, force=False)[0]

    def _compare(self, field: Tensor, *, force: bool, out: Tensor | None = None) -> Tensor:
        moves = filter_axes(field * self._scale, self._taps, out=self._moves)
        return compare(*self._descriptors, moves, self._weight, force=force, matrix=self._into_margin, out=out)


Term = IntensityTerm | DescriptorTerm


def make_terms(pair: Pair, names: str, field: Tensor, step: int, node_step: int) -> list[Term]:
    """`names` is one similarity, or several joined by `+`."""
    return [
        DescriptorTerm(pair, field, step, node_step)
        if name == "mind"
        else IntensityTerm(pair, name, field, step, node_step)
        for name in names.split("+")
    ]
