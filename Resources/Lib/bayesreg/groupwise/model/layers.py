"""Layers shared by the encoder, the decoder and the registration modules."""

from collections.abc import Sequence
from itertools import groupby

import torch
from torch import Tensor, nn
from torch.nn import functional

SLOPE = 0.2


def convolution(dimensions: int, inputs: int, outputs: int, size: int, *, bias: bool = True) -> nn.Conv2d | nn.Conv3d:
    """A convolution that keeps the grid."""
    kind = nn.Conv2d if dimensions == 2 else nn.Conv3d
    return kind(inputs, outputs, size, padding=size // 2, bias=bias)


def constant_start(layer: nn.Module, value: float) -> nn.Module:
    """The convolution ``layer``, set to put out ``value`` everywhere until it has learnt."""
    nn.init.zeros_(layer.get_parameter("weight"))
    nn.init.constant_(layer.get_parameter("bias"), value)
    return layer


class ModalityNorm(nn.Module):
    """Batch normalisation with its own statistics, scale and shift for each modality."""

    def __init__(self, dimensions: int, channels: int, modalities: int) -> None:
        super().__init__()
        kind = nn.BatchNorm2d if dimensions == 2 else nn.BatchNorm3d
        self.norms = nn.ModuleList(kind(channels, momentum=0.05) for _ in range(modalities))

    def forward(self, features: Tensor, modalities: Sequence[int]) -> Tensor:
        """Normalise ``[N, C, *shape]``; ``modalities`` has one index for each of the N rows."""
        runs = [(modality, len(list(rows))) for modality, rows in groupby(modalities)]
        parts = features.split([count for _, count in runs])
        normalised = [self.norms[modality](part) for (modality, _), part in zip(runs, parts, strict=True)]
        return torch.cat(normalised) if len(normalised) > 1 else normalised[0]

    def inverse(self, features: Tensor, modalities: Sequence[int]) -> Tensor:
        """Undo the normalisation under the running statistics, which gives features a modality's appearance."""
        scale, shift, mean, variance = (
            torch.stack([getattr(self.norms[modality], name) for modality in modalities])
            for name in ("weight", "bias", "running_mean", "running_var")
        )
        # The scale may pass through zero while it learns to invert a contrast; its reciprocal must stay bounded.
        gain = (variance + 1e-5).sqrt() * scale / (scale**2 + 1e-3)
        spread = (*gain.shape, *[1] * (features.ndim - 2))
        return torch.addcmul((mean - shift * gain).view(spread).to(features), features, gain.view(spread).to(features))


class ConvolutionBlock(nn.Module):
    """Two rounds of convolution, normalisation and leaky ReLU."""

    def __init__(self, dimensions: int, inputs: int, outputs: int, modalities: int) -> None:
        super().__init__()
        self.first = convolution(dimensions, inputs, outputs, 3, bias=False)
        self.first_norm = ModalityNorm(dimensions, outputs, modalities)
        self.second = convolution(dimensions, outputs, outputs, 3, bias=False)
        self.second_norm = ModalityNorm(dimensions, outputs, modalities)

    def forward(self, features: Tensor, modalities: Sequence[int]) -> Tensor:
        features = functional.leaky_relu(self.first_norm(self.first(features), modalities), SLOPE, inplace=True)
        return functional.leaky_relu(self.second_norm(self.second(features), modalities), SLOPE, inplace=True)
