"""Grids, volumes, points and transforms in physical space: millimetres, RAS."""

from bayesreg.spatial.grid import Grid
from bayesreg.spatial.points import Points
from bayesreg.spatial.resampling import resample
from bayesreg.spatial.transforms import (
    AffineTransform,
    CompositeTransform,
    DisplacementField,
    SplineField,
    Transform,
)
from bayesreg.spatial.volume import LabelMap, Volume

__all__ = [
    "AffineTransform",
    "CompositeTransform",
    "DisplacementField",
    "Grid",
    "LabelMap",
    "Points",
    "SplineField",
    "Transform",
    "Volume",
    "resample",
]
