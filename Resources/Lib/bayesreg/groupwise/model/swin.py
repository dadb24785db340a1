"""Swin transformer blocks (Liu et al. 2021) in 2D and 3D, which TransMorph and PIViT are built from."""

import math

import torch
from torch import Tensor, nn
from torch.nn import functional

_MLP_RATIO = 4  # As in Swin, TransMorph and PIViT.


def windows_of(tokens: Tensor, size: int) -> Tensor:
    """Tokens ``[N, *shape, C]`` as ``[N, *blocks, size^D, C]``: whole squares or cubes, each in reading order."""
    axes = tokens.ndim - 2
    cut = tokens.reshape(len(tokens), *(n for side in tokens.shape[1:-1] for n in (side // size, size)), -1)
    return cut.permute(0, *range(1, 2 * axes, 2), *range(2, 2 * axes + 1, 2), -1).flatten(axes + 1, -2)


def _joined(windows: Tensor, size: int) -> Tensor:
    """The inverse of `windows_of`."""
    blocks, axes = windows.shape[1:-2], windows.ndim - 3
    order = (axis for first in range(1, axes + 1) for axis in (first, first + axes))
    tokens = windows.unflatten(-2, [size] * axes).permute(0, *order, -1)
    return tokens.reshape(len(windows), *(count * size for count in blocks), -1)


class WindowAttention(nn.Module):
    """Self-attention within windows, with a learnt bias for each offset between two tokens."""

    offsets: Tensor

    def __init__(self, dimensions: int, channels: int, heads: int, window: int, *, shifted: bool) -> None:
        super().__init__()
        self.heads, self.window, self.shift = heads, window, window // 2 if shifted else 0
        self.project, self.mix = nn.Linear(channels, 3 * channels), nn.Linear(channels, channels)
        self.offset_bias = nn.Parameter(torch.zeros(heads, (2 * window - 1) ** dimensions))
        places = torch.cartesian_prod(*[torch.arange(window)] * dimensions)
        digits = places[:, None] - places + window - 1
        self.register_buffer("offsets", digits @ (2 * window - 1) ** torch.arange(dimensions), persistent=False)

    def forward(self, tokens: Tensor) -> Tensor:
        """``[N, *shape, C]`` of any shape. Padding that no token attends to shifts the windows and fills the last."""
        shape = tokens.shape[1:-1]
        padding = [0, 0, *(n for side in reversed(shape) for n in (self.shift, -(side + self.shift) % self.window))]
        windows = windows_of(functional.pad(self.project(tokens), padding), self.window)
        query, key, value = windows.flatten(1, -3).unflatten(-1, (3, self.heads, -1)).permute(3, 0, 1, 4, 2, 5)
        absent = functional.pad(tokens.new_zeros(1, *shape, 1), padding, value=-math.inf)
        bias = self.offset_bias[:, self.offsets] + windows_of(absent, self.window).reshape(
            -1, 1, 1, self.window ** len(shape)
        )
        attended = functional.scaled_dot_product_attention(query, key, value, bias.to(query))
        joined = _joined(attended.transpose(2, 3).reshape(*windows.shape[:-1], -1), self.window)
        mixed: Tensor = self.mix(joined[(slice(None), *(slice(self.shift, self.shift + side) for side in shape))])
        return mixed


class SwinStage(nn.Module):
    """Transformer blocks on ``[N, C, *shape]``. Every second one shifts its windows by half their size."""

    def __init__(self, dimensions: int, channels: int, *, depth: int, heads: int, window: int) -> None:
        super().__init__()
        self.residuals = nn.ModuleList()
        for block in range(depth):
            attention = WindowAttention(dimensions, channels, heads, window, shifted=block % 2 == 1)
            hidden = _MLP_RATIO * channels
            perceptron = nn.Linear(channels, hidden), nn.GELU(), nn.Linear(hidden, channels)
            self.residuals.append(nn.Sequential(nn.LayerNorm(channels), attention))
            self.residuals.append(nn.Sequential(nn.LayerNorm(channels), *perceptron))

    def forward(self, features: Tensor) -> Tensor:
        tokens = features.movedim(1, -1)
        for residual in self.residuals:
            tokens = tokens + residual(tokens)
        return tokens.movedim(-1, 1)
