"""TransMorph (Chen et al. 2022) as the encoder: Swin stages going down, convolutions coming up (section 5.7)."""

import math
from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor, nn

from bayesreg.fields.operations import resize
from bayesreg.groupwise.model.encoder import Encoder
from bayesreg.groupwise.model.layers import ConvolutionBlock, ModalityNorm, convolution
from bayesreg.groupwise.model.swin import SwinStage, windows_of

CONVOLVED_LEVELS = 2  # Patches are four voxels wide, so the two finer levels are convolutions of the image.
_STAGES = (
    (2, 4),
    (2, 4),
    (4, 8),
    (2, 8),
)  # TransMorph's depths and heads, finest first. Further stages are as the last.


class _Stage(nn.Module):
    """Merges each block of ``step`` voxels a side into one token, and transforms the tokens."""

    def __init__(self, dimensions: int, inputs: int, outputs: int, number: int, window: int) -> None:
        super().__init__()
        self.step = 2 if number else 1 << CONVOLVED_LEVELS
        merged = inputs * self.step**dimensions
        layers = (nn.LayerNorm(merged), nn.Linear(merged, outputs, bias=False))
        self.embed = nn.Sequential(*layers if number else (nn.Linear(merged, outputs), nn.LayerNorm(outputs)))
        depth, heads = _STAGES[min(number, len(_STAGES) - 1)]
        self.blocks = SwinStage(dimensions, outputs, depth=depth, heads=math.gcd(heads, outputs), window=window)

    def forward(self, features: Tensor) -> Tensor:
        tokens = self.embed(windows_of(features.movedim(1, -1), self.step).flatten(-2))
        return self.blocks.forward(tokens.movedim(-1, 1))


class TransMorphEncoder(Encoder):
    """All weights are shared by the modalities, but each level's features are normalised for each modality apart."""

    def __init__(
        self, dimensions: int, widths: Sequence[int], classes: Sequence[int], modalities: int, *, window: int
    ) -> None:
        """``widths`` and ``classes`` run from the coarsest level to the finest; ``window`` is counted in tokens."""
        super().__init__()
        rising = widths[::-1]
        # Two rounds, where TransMorph has one: these levels have no other layer that can undo a contrast.
        self.convolved = nn.ModuleList(
            ConvolutionBlock(dimensions, 1, w, modalities) for w in rising[:CONVOLVED_LEVELS]
        )
        self.stages = nn.ModuleList(
            _Stage(dimensions, inputs, outputs, number, window)
            for number, (inputs, outputs) in enumerate(pairwise([1, *rising[CONVOLVED_LEVELS:]]))
        )
        self.norms = nn.ModuleList(ModalityNorm(dimensions, width, modalities) for width in widths[:-CONVOLVED_LEVELS])
        self.up = nn.ModuleList(ConvolutionBlock(dimensions, a + b, b, 1) for a, b in pairwise(widths))
        self.heads = nn.ModuleList(convolution(dimensions, w, k, 1) for w, k in zip(widths, classes, strict=True))

    def forward(self, images: Tensor, modalities: Sequence[int]) -> list[Tensor]:
        skips = []
        for halvings, layer in enumerate(self.convolved):
            skips.append(layer(resize(images, [side >> halvings for side in images.shape[2:]]), modalities))
        for number, stage in enumerate(self.stages):
            skips.append(self.norms[-1 - number](stage(skips[-1] if number else images), modalities))
        levels = [skips.pop()]
        for block in self.up:
            skip = skips.pop()
            merged = torch.cat([resize(levels[-1].float(), skip.shape[2:]).to(skip), skip], 1)
            levels.append(block(merged, [0] * len(skip)))
        return [head(features) for head, features in zip(self.heads, levels, strict=True)]

    def appearance(self, level: int) -> ModalityNorm:
        halvings = len(self.heads) - 1 - level
        norm = self.convolved[halvings].second_norm if halvings < CONVOLVED_LEVELS else self.norms[level]
        assert isinstance(norm, ModalityNorm)
        return norm
