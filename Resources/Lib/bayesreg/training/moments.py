"""An affine alignment of two FreeSurfer label maps in closed form, for data sets with no images."""

from __future__ import annotations

import numpy as np
import torch
from scipy import linalg

from bayesreg.errors import InputError
from bayesreg.spatial import AffineTransform, LabelMap
from bayesreg.training.synthesis import brain_structures

_MIN_STRUCTURES = 4


def align_moments(fixed: LabelMap, moving: LabelMap) -> AffineTransform:
    """Match the brains' centroids and covariances, turned so that their structures' centroids agree best."""
    (fixed_centre, fixed_axes, fixed_parts), (moving_centre, moving_axes, moving_parts) = map(_moments, (fixed, moving))
    shared = sorted(fixed_parts.keys() & moving_parts.keys())
    if len(shared) < _MIN_STRUCTURES:
        raise InputError(f"{moving.name} shares too few structures with {fixed.name}. Use whole-brain label maps.")
    turn, _ = linalg.orthogonal_procrustes([fixed_parts[k] for k in shared], [moving_parts[k] for k in shared])
    matrix = np.eye(4)
    matrix[:3, :3] = moving_axes @ turn.T @ np.linalg.inv(fixed_axes)
    matrix[:3, 3] = moving_centre - matrix[:3, :3] @ fixed_centre
    return AffineTransform(matrix)


def _moments(labels: LabelMap) -> tuple[np.ndarray, np.ndarray, dict[int, np.ndarray]]:
    """The brain's centroid, the root of its covariance, and each structure's whitened centroid."""
    structures = brain_structures(torch.from_numpy(labels.data[::2, ::2, ::2].astype(np.int64))).numpy()
    members = structures[structures > 0]
    if len(np.unique(members)) < _MIN_STRUCTURES:
        raise InputError(f"{labels.name} holds too few brain structures. Use label maps in FreeSurfer's numbering.")
    points = labels.grid.to_world(2 * np.argwhere(structures))
    centre, axes = points.mean(0), np.real(linalg.sqrtm(np.cov(points.T)))
    parts = {int(k): np.linalg.solve(axes, points[members == k].mean(0) - centre) for k in np.unique(members)}
    return centre, axes, parts
