"""What either way of registering a group produces."""

import math
from dataclasses import dataclass

import torch

from bayesreg.fields.operations import exponential, warp
from bayesreg.groupwise.iterative.similarity import Group
from bayesreg.groupwise.stacks import Stack, mean_of


@dataclass(frozen=True)
class Velocities:
    """Stationary velocities that sum to zero over the group, each in the voxels of its own grid."""

    levels: list[Stack]
    """What each level added, coarsest first."""
    total: Stack
    variance: Stack
    """Of the total, summed over its components: ``[N, 1, *shape]`` on its grid, in squared voxels."""

    @classmethod
    def at_rest(cls, group: Group, node_step: int) -> "Velocities":
        """No deformation."""
        store, nodes = group.images.store, [size // node_step for size in group.shape]
        zeros = store.stack(torch.zeros(len(rows), len(nodes), *nodes, device=store.device) for rows in store.chunks)
        return cls([zeros], zeros, store.stack(chunk[:, :1] for chunk in zeros))


def warp_group(values: Stack, velocities: Stack) -> Stack:
    """Each image's ``values`` in the common space. The velocities may lie on another level's grid."""
    return values.store.stack(
        warp(chunk, exponential(velocity)) for chunk, velocity in zip(values, velocities, strict=True)
    )


def root_mean_square(group: Group, vectors: Stack) -> float:
    """The length of the group's vectors over its tissue, in their own unit."""
    return math.sqrt(group.tissue_mean(mean_of(chunk.square().sum(1, keepdim=True) for chunk in vectors)))
