"""A field in working voxels as a transform in millimetres."""

import numpy as np
from torch import Tensor

from bayesreg.kernels.spline import NODE_STEP
from bayesreg.spatial import Grid, SplineField

_SPARE_NODES = 3  # ITK evaluates a B-spline only from its second node inwards.


def field_transform(field: Tensor, working: Grid, cover: Grid) -> SplineField:
    """The same B-spline, with its edge coefficients repeated until it holds everywhere on `cover`."""
    corners = working.to_index(cover.corners()) / NODE_STEP
    before = np.maximum(np.ceil(-corners.min(0)), 0).astype(int) + _SPARE_NODES
    after = np.maximum(np.ceil(corners.max(0)) + 1 - field.shape[1:], 0).astype(int) + _SPARE_NODES
    vectors = (field.movedim(0, -1) @ field.new_tensor(working.affine[:3, :3].T.copy())).cpu().numpy()
    padded = np.pad(vectors, (*zip(before, after, strict=True), (0, 0)), "edge")
    return SplineField(padded, working.subgrid(-NODE_STEP * before, padded.shape[:3], NODE_STEP))
