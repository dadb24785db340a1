"""The similarities by name, and telling like contrasts from unlike ones."""

import torch
from torch import Tensor

from bayesreg.kernels.information import MutualInformation
from bayesreg.kernels.ncc import LocalNCC, box_mean

Similarity = LocalNCC | MutualInformation
SIMILARITIES = ("ncc", "mi")
NCC_RADIUS = 2


def make_similarity(name: str, fixed: Tensor, weight: Tensor) -> Similarity:
    if name == "ncc":
        return LocalNCC(fixed, weight, NCC_RADIUS)
    # Few voxels cannot fill many bins.
    return MutualInformation(fixed, weight, bins=int(min(48, max(12, float(weight.sum()) ** (1 / 3)))))


def detail_correlation(fixed: Tensor, warped: Tensor, weight: Tensor, radius: int = 2) -> float:
    """The signed correlation of the two images' fine detail, which a bias field does not change."""
    first, second = (weight.sqrt() * (image - box_mean(image, radius)) for image in (fixed, warped))
    return float((first * second).sum() / (torch.linalg.norm(first) * torch.linalg.norm(second)).clamp(min=1e-12))
