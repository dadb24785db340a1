"""From tensors on the working pyramid to volumes and transforms in millimetres."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from bayesreg.groupwise.fields import exponential, gradient, resize_vectors
from bayesreg.spatial import DisplacementField, Grid, Volume


def grid_of(values: Tensor, working: Grid) -> Grid:
    """The grid of a field ``[N, C, *shape]`` that covers the working box."""
    shape = np.array([*values.shape[2:], 1][:3])
    step = working.shape / shape
    return working.subgrid((step - 1) / 2, shape, step)


def as_volume(values: Tensor, working: Grid, name: str) -> Volume:
    """A field ``[1, 1, *shape]`` on its own grid."""
    grid = grid_of(values, working)
    return Volume(values.cpu().numpy().reshape(grid.shape), grid, name)


def flow_of(velocity: Tensor, working: Grid) -> DisplacementField:
    """The exponential of one velocity ``[1, D, *shape]``; its negative gives the inverse.

    Beyond the working box the velocity fades out gently. ITK stops a field dead at its edge, which would tear there.
    """
    dimensions = velocity.shape[1]
    at_faces = max(float(velocity.select(axis, end).abs().max()) for axis in range(2, velocity.ndim) for end in (0, -1))
    margin = math.ceil(2 * at_faces) + 1
    faded = functional.pad(velocity, [margin] * 2 * dimensions, mode="replicate")
    for axis, size in enumerate(faded.shape[2:]):
        index = torch.arange(size, device=velocity.device)
        faded *= (torch.minimum(index, size - 1 - index) / margin).clamp(max=1).view(-1, *[1] * (dimensions - 1 - axis))
    grid = grid_of(velocity, working).subgrid(
        [-margin] * dimensions + [0] * (3 - dimensions), [*faded.shape[2:], 1][:3]
    )
    vectors = exponential(faded)[0].movedim(0, -1).cpu() @ torch.tensor(grid.affine[:3, :dimensions].T).float()
    return DisplacementField(vectors.numpy().reshape(*grid.shape, 3), grid)


def folding_percent(velocity: Tensor, shape: Sequence[int]) -> float:
    """The share of a grid's voxels where the flow of one velocity ``[1, D, *nodes]`` has no positive Jacobian."""
    slopes = gradient(resize_vectors(exponential(velocity), shape))
    for axis, slope in enumerate(slopes):
        slope[0, axis] += 1
    if len(slopes) == 2:
        determinant = slopes[0][0, 0] * slopes[1][0, 1] - slopes[0][0, 1] * slopes[1][0, 0]
    else:
        determinant = (slopes[0][0] * torch.linalg.cross(slopes[1][0], slopes[2][0], dim=0)).sum(0)
    return 100 * float((determinant <= 0).float().mean())
