"""The decoders of PIViT (Ma et al. 2023) as the networks of a registration module (section 5.7)."""

from torch import nn

from bayesreg.groupwise.model.layers import SLOPE, constant_start, convolution
from bayesreg.groupwise.model.swin import SwinStage

CONVOLVED_LEVELS = 2  # The finest levels, where motion is short and attention dear.


def pivit_head(dimensions: int, classes: int, width: int, start: float, *, window: int | None) -> nn.Sequential:
    """From two stacked maps to a vector field that starts as the constant ``start``.

    With a ``window``, in voxels, it is the long-range correlation decoder: a pair of Swin blocks comes first.
    """
    head = nn.Sequential()
    if window is not None:
        head.append(SwinStage(dimensions, 2 * classes, depth=2, heads=1, window=window))
    head.extend([convolution(dimensions, 2 * classes, width, 3), nn.LeakyReLU(SLOPE)])
    return head.append(constant_start(convolution(dimensions, width, dimensions, 3), start))
