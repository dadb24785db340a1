"""The similarities of intensities, by name. `terms` adds the self-similarity descriptors."""

import numpy as np
from torch import Tensor

from bayesreg.kernels.information import MutualInformation
from bayesreg.kernels.ncc import LocalNCC
from bayesreg.kernels.runtime import steady_sum

Similarity = LocalNCC | MutualInformation
SIMILARITIES = ("ncc", "mi", "mind")
NCC_RADIUS = 2
_WINDOW_RADIUS, _WINDOW_SIGMA = 3, 1.8  # Voxels; about as wide as a cube of 5, and rounder.
EDGES = "edges"
"""Local correlation in the smallest window. That holds one edge, so it serves any two contrasts without bias."""
_EDGE_SIGMA = 0.55


def make_similarity(name: str, fixed: Tensor, weight: Tensor, reach: np.ndarray | None = None) -> Similarity:
    """`reach` narrows the window of local correlation along each axis, so that it is round in millimetres."""
    if name == EDGES:
        return LocalNCC(fixed, weight, 1, _EDGE_SIGMA * (np.ones(3) if reach is None else reach))
    if name == "ncc" and reach is None:
        return LocalNCC(fixed, weight, NCC_RADIUS)
    if name == "ncc" and reach is not None:
        return LocalNCC(fixed, weight, _WINDOW_RADIUS, _WINDOW_SIGMA * reach)
    # Few voxels cannot fill many bins.
    return MutualInformation(fixed, weight, bins=int(min(48, max(12, steady_sum(weight) ** (1 / 3)))))
