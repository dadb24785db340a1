"""Choosing the grid that an optimisation runs on."""

import numpy as np

from bayesreg.align.scan import Scan
from bayesreg.spatial import Grid

MAX_WORKING_VOXELS = 8_000_000
_MARGIN_VOXELS = 6
_OUTLINE_VOXELS = 1_000_000


def even_spacing(grid: Grid, max_voxels: float = np.inf) -> float:
    """The side of a cube of the voxel's volume, or larger to stay within `max_voxels`. A single slice counts as 2D."""
    spacing = grid.spacing[np.array(grid.shape) > 1] if grid.size > 1 else grid.spacing
    return float((spacing.prod() * max(1.0, grid.size / max_voxels)) ** (1 / len(spacing)))


def with_even_spacing(grid: Grid, spacing: float) -> Grid:
    """The grid's own voxels if they are within 5% of `spacing`, and otherwise the same box in cubes of that size."""
    wanted = np.where(np.array(grid.shape) > 1, spacing, grid.spacing)
    return grid if np.allclose(grid.spacing, wanted, rtol=0.05) else grid.with_spacing(wanted)


def foreground_box(scan: Scan) -> Grid:
    """The scan's own voxels around its foreground."""
    outline = scan.no_finer_than(even_spacing(scan.grid, _OUTLINE_VOXELS))
    filled = outline.foreground.cpu().numpy()
    if not filled.any():
        return scan.grid
    ends = np.array([np.flatnonzero(filled.any(tuple({0, 1, 2} - {axis})))[[0, -1]] for axis in range(3)]).T
    first, last = scan.grid.to_index(outline.grid.to_world(ends))
    margin = _MARGIN_VOXELS * even_spacing(scan.grid, MAX_WORKING_VOXELS) / scan.grid.spacing
    start = np.maximum(np.floor(first - margin + 1e-3), 0)
    stop = np.minimum(np.ceil(last + margin - 1e-3) + 1, scan.grid.shape)
    return scan.grid.subgrid(start, (stop - start).astype(int))


def working_grid(fixed: Scan, *, spacing: float | None = None, max_voxels: int = MAX_WORKING_VOXELS) -> Grid:
    """Cubic voxels along the fixed image's axes, around its foreground."""
    box = foreground_box(fixed)
    return with_even_spacing(box, spacing or even_spacing(box, max_voxels))
