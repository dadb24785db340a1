"""What either way of registering a group produces."""

from dataclasses import dataclass

import torch

from bayesreg.fields.operations import exponential, warp
from bayesreg.groupwise.stacks import Stack


@dataclass(frozen=True)
class Velocities:
    """Stationary velocities that sum to zero over the group, each in the voxels of its own grid."""

    levels: list[Stack]
    """What each level added, coarsest first."""
    total: Stack
    variance: Stack
    """Of the total, summed over its components: ``[N, 1, *shape]`` on its grid, in squared voxels."""

    @classmethod
    def at_rest(cls, images: Stack, node_step: int) -> "Velocities":
        """No deformation."""
        store, nodes = images.store, [size // node_step for size in images.image(0).shape[2:]]
        zeros = store.stack(torch.zeros(len(rows), len(nodes), *nodes, device=store.device) for rows in store.chunks)
        return cls([zeros], zeros, store.stack(chunk[:, :1] for chunk in zeros))


def warp_group(values: Stack, velocities: Stack) -> Stack:
    """Each image's ``values`` in the common space. The velocities may lie on another level's grid."""
    return values.store.stack(
        warp(chunk, exponential(velocity)) for chunk, velocity in zip(values, velocities, strict=True)
    )
