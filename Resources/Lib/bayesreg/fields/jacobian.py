"""Local volume change: compiled for a transform in mm, and its torch twin for a field in voxels."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from bayesreg.fields.operations import gradient
from bayesreg.kernels.inversion import determinants
from bayesreg.kernels.runtime import as_array, map_in_threads, run_in_threads, use_compiled
from bayesreg.kernels.volumes import volume_planes
from bayesreg.spatial.grid import Grid
from bayesreg.spatial.transforms import AffineTransform, CompositeTransform, Transform
from bayesreg.spatial.volume import Volume


def jacobian_determinant(transform: Transform, grid: Grid) -> Volume:
    """The volume in the moving image of a unit of volume at each voxel. It is not positive at a fold."""
    data, scale = np.empty(grid.shape, np.float32), 1 / float(np.linalg.det(grid.affine[:3, :3]))
    steps = CompositeTransform((transform,)).steps
    if steps and isinstance(steps[-1], AffineTransform):  # It scales every volume alike.
        transform, scale = CompositeTransform(steps[:-1]), scale * float(np.linalg.det(steps[-1].matrix[:3, :3]))

    def fill(piece: tuple[slice, Grid]) -> None:
        planes, slab = piece
        padded = slab.subgrid((-1, -1, -1), np.add(slab.shape, 2))
        determinants(transform(padded.points()), scale, data[planes])

    map_in_threads(fill, grid.slabs(12 * grid.shape[1] * grid.shape[2]))
    return Volume(data, grid, "Jacobian determinant")


def volume_change(slopes: Sequence[Tensor]) -> Tensor:
    """`det(I + du/dx)`, from the derivatives (D, *shape) of a displacement along its 2 or 3 axes. Differentiable."""
    identity = torch.eye(len(slopes), device=slopes[0].device).view(len(slopes), -1, *[1] * len(slopes))
    a, b, *c = (slope + axis for slope, axis in zip(slopes, identity, strict=True))
    return (a * torch.linalg.cross(b, c[0], dim=0)).sum(0) if c else a[0] * b[1] - a[1] * b[0]


def node_volumes(displacement: Tensor, node_steps: float | np.ndarray = 1.0) -> Tensor:
    """The Jacobian determinant at every node of a 2D or 3D displacement (D, *shape), with nodes `node_steps` apart."""
    steps = np.ones(len(displacement)) * node_steps
    if len(displacement) == 3 and use_compiled(displacement):
        out = torch.empty(displacement.shape[1:])
        run_in_threads(volume_planes, len(out), as_array(displacement), steps, out.numpy(), voxels=out.numel())
        return out
    in_steps = displacement / displacement.new_tensor(steps).view(-1, *[1] * len(steps))
    return volume_change([slope[0] for slope in gradient(in_steps[None])])


def folding_percent(displacement: Tensor) -> float:
    """The share of voxels, from 0 to 100, that a displacement (D, *shape) in voxels turns inside out."""
    return 100 * float((node_volumes(displacement) <= 0).float().mean())
