"""A search over whole displacements, which finds large motion that gradient steps would miss.

Each block of voxels tries every displacement in a box, and the choices are then drawn together by the coupled convex
scheme of Heinrich et al. (WBIR 2014).
"""

from dataclasses import dataclass

import numpy as np
from torch import Tensor

from bayesreg.align.pair import Pair
from bayesreg.align.terms import descriptor_margin, descriptors_of
from bayesreg.kernels.matching import block_costs
from bayesreg.kernels.minima import cheapest
from bayesreg.kernels.separable import filter_axes, smooth
from bayesreg.kernels.taps import Banded, linear_taps
from bayesreg.kernels.warp import per_axis
from bayesreg.prepare.pyramid import axis_positions

_RADIUS = 7  # The largest displacement, in the level's finest voxels.
_BLOCK = 3  # A block's side, in the same voxels.
_COST_SIGMA, _FIELD_SIGMA = 0.7, 1.0  # Smoothing, in blocks.
_COUPLINGS = (0.002, 0.006, 0.02, 0.06, 0.2, 0.6, 2.0)  # Cost per squared voxel away from the neighbours' choice.


@dataclass(frozen=True, eq=False)
class CostVolume:
    """`costs` (n, X, Y, Z) of each of the displacements `choices` (n, 3), for every block.

    Lengths, as of `block_voxels`, are in the level's finest voxels; `to_working` makes them working voxels.
    """

    costs: Tensor
    choices: Tensor
    block_voxels: np.ndarray
    to_working: Tensor
    to_nodes: list[Banded]
    to_blocks: list[Banded]

    def on_nodes(self, vectors: Tensor) -> Tensor:
        return filter_axes(vectors, self.to_nodes) * self.to_working

    def on_blocks(self, field: Tensor) -> Tensor:
        return filter_axes(field, self.to_blocks) / self.to_working

    @property
    def closeness(self) -> np.ndarray:
        """Turns a width in blocks along the finest axis into blocks along each axis."""
        return np.asarray(_BLOCK / self.block_voxels)


def cost_volume(pair: Pair, step: int, node_step: int) -> CostVolume:
    """At the level `step`, about the affine map, for fields on nodes `node_step` apart."""
    level, reach, margin = pair.level_grid(step), pair.reach(step), descriptor_margin(pair, step)
    radii = np.minimum(np.ceil(_RADIUS * reach - 1e-3).astype(int), margin)
    shifts = np.indices(2 * radii + 1).reshape(3, -1).T - radii
    shifts = shifts[np.linalg.norm(shifts / np.maximum(radii, 1), axis=1) <= 1.1]
    block = np.maximum(np.round(_BLOCK * reach), 1).astype(int)
    if step not in pair.block_costs:
        weight = pair.weight(pair.zero_field(node_step), step, node_step)
        sums = block_costs(*descriptors_of(pair, step), weight, block, shifts + margin)
        pair.block_costs[step] = sums.movedim(-1, 0).contiguous().div_(float(block.prod()))
    costs = pair.block_costs[step]
    blocks, nodes = level.subgrid((block - 1) / 2, costs.shape[1:], block), pair.node_grid(node_step)
    return CostVolume(
        costs,
        costs.new_tensor(shifts / reach),
        block / reach,
        per_axis(reach * level.spacing / pair.grid.spacing, costs),
        list(map(linear_taps, axis_positions(blocks, nodes), blocks.shape)),
        list(map(linear_taps, axis_positions(nodes, blocks), nodes.shape)),
    )


def search_displacements(pair: Pair, step: int, node_step: int) -> Tensor:
    """A rough field on nodes `node_step` apart, found at the level `step`."""
    volume = cost_volume(pair, step, node_step)
    costs = smooth(volume.costs, _COST_SIGMA * volume.closeness).flatten(1)
    choices, found = volume.choices, costs.new_zeros(3, *volume.costs.shape[1:])
    for coupling in _COUPLINGS:
        best = cheapest(costs, choices, found.flatten(1), coupling)
        found = smooth(choices[best].T.reshape(found.shape).contiguous(), _FIELD_SIGMA * volume.closeness)
    return volume.on_nodes(found)
