"""Local volume change."""

import numpy as np

from bayesreg.kernels.inversion import determinants
from bayesreg.kernels.runtime import run_in_threads
from bayesreg.spatial.grid import Grid
from bayesreg.spatial.transforms import Transform
from bayesreg.spatial.volume import Volume


def jacobian_determinant(transform: Transform, grid: Grid) -> Volume:
    """The volume in the moving image of a unit of volume at each voxel. It is not positive at a fold."""
    data, scale = np.empty(grid.shape, np.float32), 1 / float(np.linalg.det(grid.affine[:3, :3]))
    for planes, slab in grid.slabs(max(1_000_000, 16 * grid.shape[1] * grid.shape[2])):
        padded = slab.subgrid((-1, -1, -1), np.add(slab.shape, 2))
        run_in_threads(determinants, slab.shape[0], transform(padded.points()), scale, data[planes])
    return Volume(data, grid, "Jacobian determinant")
