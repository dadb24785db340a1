"""The similarities by name."""

from torch import Tensor

from bayesreg.kernels.information import MutualInformation
from bayesreg.kernels.ncc import LocalNCC

Similarity = LocalNCC | MutualInformation
SIMILARITIES = ("ncc", "mi")
NCC_RADIUS = 2


def make_similarity(name: str, fixed: Tensor, weight: Tensor) -> Similarity:
    if name == "ncc":
        return LocalNCC(fixed, weight, NCC_RADIUS)
    # Few voxels cannot fill many bins.
    return MutualInformation(fixed, weight, bins=int(min(48, max(12, float(weight.sum()) ** (1 / 3)))))
