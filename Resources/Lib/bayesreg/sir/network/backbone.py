"""What every backbone gives the heads, and the layers that backbones share."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import nn
from torch.nn import functional

from bayesreg.kernels.convolution import Convolution
from bayesreg.kernels.convolution import channels_last as channels_last


class BackboneOutput(NamedTuple):
    """A backbone maps two (B, 1, N0, N1, N2) images to this.

    The images' sizes are one more than a multiple of the backbone's `stride`, so that node n of each
    level sits on node 2n of the level above.
    """

    mean: torch.Tensor  # (B, 3, ...) at half resolution, in image voxels
    drafts: list[torch.Tensor]  # earlier estimates of the mean, alike in shape and unit
    half: torch.Tensor  # features at half resolution
    quarter: torch.Tensor  # features at quarter resolution


class Backbone(nn.Module):
    """What the heads need to know: the features' channels, the coarsest level's stride, and whether to use biases."""

    def __init__(self, half_channels: int, quarter_channels: int, *, stride: int, bias: bool) -> None:
        super().__init__()
        self.half_channels, self.quarter_channels = half_channels, quarter_channels
        self.stride, self.bias = stride, bias

    def rough_mean(self, fixed: torch.Tensor, moving: torch.Tensor) -> torch.Tensor:
        """A mean that is good enough to refine. A backbone may save work by leaving out its finest detail."""
        found: BackboneOutput = self(fixed, moving)
        return found.mean


class Residual(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.convolution = Convolution(width, width, 3)

    def forward(self, features: torch.Tensor) -> torch.Tensor:
        result: torch.Tensor = features + self.convolution(activate(features))
        return result


def activate(features: torch.Tensor) -> torch.Tensor:
    return functional.leaky_relu(features, 0.2)


def double_resolution(features: torch.Tensor) -> torch.Tensor:
    """Linear interpolation from n nodes to 2n - 1 along each axis."""
    size = [2 * nodes - 1 for nodes in features.shape[2:]]
    return functional.interpolate(features, size, mode="trilinear", align_corners=True)
