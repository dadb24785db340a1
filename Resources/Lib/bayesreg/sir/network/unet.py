"""The paper's backbone (section 3.3): a U-Net with no bias terms."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import nn

from bayesreg.kernels.convolution import Convolution
from bayesreg.sir.network.backbone import (
    Backbone,
    BackboneOutput,
    activate,
    channels_last,
    double_resolution,
)


class UNet(Backbone):
    """`widths` gives the channels at full resolution, at half, and so on."""

    def __init__(self, widths: Sequence[int]) -> None:
        super().__init__(widths[1], widths[2], stride=2 ** (len(widths) - 1), bias=False)
        self.stem = _convolution(2, widths[0])
        self.down = nn.ModuleList(_convolution(a, b, stride=2) for a, b in pairwise(widths))
        self.across = nn.ModuleList(_convolution(width, width) for width in widths[1:])
        # The decoder stops at half resolution, where the proposal lives.
        self.up = nn.ModuleList(_convolution(a + b, a) for a, b in pairwise(widths[1:]))
        self.mean_hidden = _convolution(widths[1], widths[1])
        self.mean_out = _convolution(widths[1], 3)
        nn.init.normal_(self.mean_out.weight, std=1e-4)

    def forward(self, fixed: torch.Tensor, moving: torch.Tensor) -> BackboneOutput:
        features = activate(self.stem(channels_last(torch.cat([fixed, moving], 1))))
        levels = []
        for down, across in zip(self.down, self.across, strict=True):
            features = activate(across(activate(down(features))))
            levels.append(features)
        for level in reversed(range(len(self.up))):
            joined = torch.cat([levels[level], double_resolution(levels[level + 1])], 1)
            levels[level] = activate(self.up[level](joined))
        mean = self.mean_out(activate(self.mean_hidden(levels[0]))).float()
        return BackboneOutput(mean, [], levels[0], levels[1])


def _convolution(inputs: int, outputs: int, stride: int = 1) -> nn.Conv3d:
    layer = Convolution(inputs, outputs, 3, stride, bias=False)
    nn.init.kaiming_normal_(layer.weight, a=0.2)
    return layer
