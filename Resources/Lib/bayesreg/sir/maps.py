"""The warped scan and the Jacobian determinant, on the fixed scan's own grid."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from bayesreg.align.pair import Pair, field_taps
from bayesreg.fields.jacobian import jacobian_determinant, node_volumes
from bayesreg.io.background import background_of
from bayesreg.kernels.separable import filter_axes
from bayesreg.kernels.warp import warp_together
from bayesreg.prepare.scan import Scan
from bayesreg.sir.starting import MAX_DETAIL_VOXELS
from bayesreg.spatial import Grid, Transform, Volume, resample
from bayesreg.spatial.orientation import from_ras, ras_grid, to_ras


def maps_by_points(fixed: Grid, moving: Volume, transform: Transform) -> tuple[Volume, Volume]:
    """For any transform, and in little memory."""
    warped = resample(moving, fixed, transform, outside=background_of(moving.data))
    return replace(warped, warnings=()), jacobian_determinant(transform, fixed)


def fits_field(fixed: Grid, moving: Volume) -> bool:
    """Whether `maps_of_field` serves. It holds several copies of both scans, and interpolates any moving one."""
    return (
        max(fixed.size, moving.grid.size) <= MAX_DETAIL_VOXELS and type(moving) is Volume and moving.data.dtype != bool
    )


def maps_of_field(fixed: Grid, moving: Volume, pair: Pair, field: Tensor) -> tuple[Volume, Volume]:
    """The same for a field before the pair's affine map, and faster, since its spline is taken axis by axis."""
    grid, ordered = ras_grid(fixed), to_ras(moving)
    scan = Scan(torch.from_numpy(np.require(ordered.data, np.float32, "W")).to(field.device), ordered.grid)
    readers = pair.reader(scan.readable, scan.grid, grid), replace(pair.reader(*scan.extent(), grid), nearest=True)
    values, inside = warp_together(readers, field, None, (None, None))
    warped = values.masked_fill_(inside == 0, background_of(moving.data)).cpu().numpy()

    bordered = grid.subgrid((-1, -1, -1), np.add(grid.shape, 2))  # So that every difference is a central one.
    volumes = node_volumes(filter_axes(field, field_taps(pair.grid, bordered)), grid.spacing / pair.grid.spacing)
    jacobian = (volumes[1:-1, 1:-1, 1:-1] * float(np.linalg.det(pair.affine.matrix))).cpu().numpy()
    return (
        replace(moving, data=from_ras(warped, fixed), grid=fixed, warnings=()),
        Volume(from_ras(jacobian, fixed), fixed, "Jacobian determinant"),
    )
