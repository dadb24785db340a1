"""Undoing transforms: exactly at given points, or everywhere as another transform."""

import numpy as np
from scipy import ndimage

from bayesreg.kernels.inversion import invert_spline
from bayesreg.kernels.runtime import map_in_threads, run_in_threads
from bayesreg.spatial.grid import Grid
from bayesreg.spatial.transforms import AffineTransform, CompositeTransform, DisplacementField, SplineField, Transform


def spline_through(displacements: np.ndarray, grid: Grid) -> SplineField:
    """The cubic B-spline that has these displacements (*grid.shape, 3) at the grid's nodes."""
    parts = map_in_threads(
        lambda axis: ndimage.spline_filter(displacements[..., axis], 3, np.float32, "nearest"), range(3)
    )
    return SplineField(np.stack(parts, -1), grid)


def _as_spline(field: DisplacementField | SplineField) -> SplineField:
    if isinstance(field, SplineField):
        return field
    padded = field.grid.subgrid((-2, -2, -2), np.add(field.grid.shape, 4))
    return spline_through(np.pad(field.vectors, ((2, 2), (2, 2), (2, 2), (0, 0)), "edge"), padded)


def _spline_preimages(spline: SplineField, targets: np.ndarray) -> np.ndarray:
    """For targets (rows, n, 3) whose neighbours in a row lie near each other."""
    coefficients = spline.vectors @ spline.grid.inverse_affine[:3, :3].T.astype(np.float32)
    indices = AffineTransform(spline.grid.inverse_affine)(targets)
    run_in_threads(invert_spline, len(indices), coefficients, indices, indices, pieces=16)
    return AffineTransform(spline.grid.affine)(indices)


def preimages(transform: Transform, points: np.ndarray) -> np.ndarray:
    """The points (n, 3) that the transform maps to `points`, by Newton's method."""
    for step in reversed(CompositeTransform((transform,)).steps):
        if isinstance(step, AffineTransform):
            points = step.inverse()(points)
        else:
            assert isinstance(step, DisplacementField | SplineField)
            points = _spline_preimages(_as_spline(step), points[:, None])[:, 0]
    return points


def invert(transform: Transform) -> CompositeTransform:
    """The inverse, step by step. A field becomes a B-spline on nodes as dense as its own."""
    steps: list[Transform] = []
    for step in reversed(CompositeTransform((transform,)).steps):
        if isinstance(step, AffineTransform):
            steps.append(step.inverse())
            continue
        assert isinstance(step, DisplacementField | SplineField)
        spline = _as_spline(step)
        nodes = _range_of(spline)
        targets = nodes.points().reshape(-1, nodes.shape[2], 3)
        steps.append(spline_through((_spline_preimages(spline, targets) - targets).reshape(*nodes.shape, 3), nodes))
    return CompositeTransform(tuple(steps))


def _range_of(spline: SplineField) -> Grid:
    """The spline's lattice, grown to hold everywhere that its faces are moved to."""
    to_nodes, shape = spline.grid.inverse_affine[:3, :3], np.array(spline.grid.shape)
    before = np.ceil([max(0, -(spline.vectors.take(0, axis) @ to_nodes[axis]).min()) for axis in range(3)])
    after = np.ceil([max(0, (spline.vectors.take(-1, axis) @ to_nodes[axis]).max()) for axis in range(3)])
    return spline.grid.subgrid(-before, (shape + before + after).astype(int))
