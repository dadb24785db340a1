"""Local volume change."""

import numpy as np

from bayesreg.kernels.inversion import determinants
from bayesreg.kernels.runtime import map_in_threads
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
