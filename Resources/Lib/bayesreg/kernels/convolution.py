"""A 3D convolution that is as fast on one small image as on a batch.

On a CPU torch hands a lone image of a patch's size to its reference loop, not to oneDNN, and trains up to ten
times slower for it.
"""

from __future__ import annotations

from itertools import product
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

_ONES = (1, 1, 1)


class Convolution(nn.Conv3d):
    """`nn.Conv3d` of size 1 or 3, padded to keep the grid. Its stored weights are those of `nn.Conv3d`."""

    def __init__(self, inputs: int, outputs: int, size: int, stride: int = 1, *, bias: bool = True) -> None:
        super().__init__(inputs, outputs, size, stride, padding=size // 2, bias=bias)

    def forward(self, input: Tensor) -> Tensor:
        plain = input.is_cpu and input.dtype == torch.float32 and not _is_autocasting()
        if not (plain and torch.backends.mkldnn.is_available()):
            return super().forward(input)
        if self.stride == _ONES and self.kernel_size == _ONES:
            return functional.linear(input.movedim(1, -1), self.weight.flatten(1), self.bias).movedim(-1, 1)
        if self.stride == _ONES:
            found: Tensor = _ThreeTaps.apply(channels_last(input), self.weight, self.bias)
            return found
        return channels_last(super().forward(input.contiguous().to_mkldnn()).to_dense())


def channels_last(features: Tensor) -> Tensor:
    """The memory layout in which 3D convolutions are fastest."""
    return features.contiguous(memory_format=torch.channels_last_3d)


def _is_autocasting() -> bool:
    """Found by trying, since torch 2.2 and later releases have no call for this in common."""
    one = torch.ones(1, 1, device="cpu")
    return (one @ one).dtype != one.dtype


class _ThreeTaps(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, features: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
        ctx.save_for_backward(features, weight)
        return _convolve(features, weight, bias)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        (features, weight), gradient, wanted = ctx.saved_tensors, channels_last(gradients[0]), ctx.needs_input_grad
        return (
            _convolve(gradient, weight.transpose(0, 1).flip(2, 3, 4), None) if wanted[0] else None,
            _weight_gradient(features, gradient) if wanted[1] else None,
            gradient.sum((0, 2, 3, 4)) if wanted[2] else None,
        )


def _convolve(features: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
    return torch.mkldnn_convolution(features, channels_last(weight), bias, _ONES, _ONES, _ONES, 1)


def _weight_gradient(features: Tensor, gradient: Tensor) -> Tensor:
    """One matrix product for each tap: in a padded list of voxels, a tap is a fixed number of rows away."""
    sources, targets = (functional.pad(t.movedim(1, -1), (0, 0, *[1] * 6)).flatten(0, 3) for t in (features, gradient))
    row = features.shape[4] + 2
    plane = row * (features.shape[3] + 2)
    centre = plane + row + 1
    inner = targets[centre:-centre].T
    starts = (i * plane + j * row + k for i, j, k in product(range(3), repeat=3))
    return torch.stack([inner @ sources[start : start + inner.shape[1]] for start in starts], -1).unflatten(
        -1, (3, 3, 3)
    )
