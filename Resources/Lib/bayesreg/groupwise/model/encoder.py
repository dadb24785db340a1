"""The Attention U-Net that turns an image of any known modality into structural maps (section 4.1)."""

from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn import functional

from bayesreg.groupwise.model.layers import ConvolutionBlock, ModalityNorm, convolution


class Encoder(nn.Module):
    """What the model needs of an encoder; subclass it to put another in the Attention U-Net's place."""

    def forward(self, images: Tensor, modalities: Sequence[int]) -> list[Tensor]:
        """Logits ``[N, K, *shape]`` of each level, coarsest first, each twice the size of the one before."""
        raise NotImplementedError

    def appearance(self, level: int) -> ModalityNorm:
        """The normalisation that removes a modality's appearance at a level; the decoder inverts it."""
        raise NotImplementedError


class _GatedMerge(nn.Module):
    """Upsample, weigh the skip connection by additive attention, and merge the two."""

    def __init__(self, dimensions: int, coarse: int, fine: int) -> None:
        super().__init__()
        self.narrow = convolution(dimensions, coarse, fine, 1)
        self.key = convolution(dimensions, fine, fine, 1, bias=False)
        self.attention = convolution(dimensions, fine, 1, 1)
        self.block = ConvolutionBlock(dimensions, 2 * fine, fine, 1)

    def forward(self, coarse: Tensor, skip: Tensor) -> Tensor:
        query = functional.interpolate(self.narrow(coarse), scale_factor=2.0).to(skip)
        gate = self.attention((query + self.key(skip)).relu()).sigmoid()
        return self.block.forward(torch.cat([query, skip * gate], 1), [0] * len(skip))


class AttentionUNet(Encoder):
    """Convolutions are shared by all modalities; the contracting path normalises each modality apart."""

    def __init__(
        self, dimensions: int, widths: Sequence[int], classes: Sequence[int], modalities: int, channels: int = 1
    ) -> None:
        """``widths`` and ``classes`` run from the coarsest level to the finest; ``channels`` are the input's."""
        super().__init__()
        self.pool = nn.AvgPool2d(2) if dimensions == 2 else nn.AvgPool3d(2)
        self.down = nn.ModuleList(
            ConvolutionBlock(dimensions, inputs, width, modalities)
            for inputs, width in zip([*widths[1:], channels], widths, strict=True)
        )
        self.up = nn.ModuleList(_GatedMerge(dimensions, a, b) for a, b in pairwise(widths))
        self.heads = nn.ModuleList(convolution(dimensions, w, k, 1) for w, k in zip(widths, classes, strict=True))

    def forward(self, images: Tensor, modalities: Sequence[int]) -> list[Tensor]:
        skips: list[Tensor] = []
        for block in reversed(self.down):
            skips.append(block(self.pool(skips[-1].float()) if skips else images, modalities))
        levels = [skips.pop()]
        for merge in self.up:
            levels.append(merge(levels[-1], skips.pop()))
        return [head(features) for head, features in zip(self.heads, levels, strict=True)]

    def appearance(self, level: int) -> ModalityNorm:
        block = self.down[level]
        assert isinstance(block, ConvolutionBlock)
        return block.second_norm
