"""A backbone that encodes both images alike, then warps and corrects from coarse to fine."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import nn
from torch.nn import functional

from bayesreg.fields.operations import warp
from bayesreg.kernels.convolution import Convolution
from bayesreg.sir.network.backbone import (
    Backbone,
    BackboneOutput,
    Residual,
    activate,
    channels_last,
    double_resolution,
)

_CUE_GROUPS = 4
_CUE_CHANNELS = 4 * _CUE_GROUPS


class WarpingPyramid(Backbone):
    """`widths` and `iterations` give the channels and corrections at half resolution, a quarter...

    A level's corrections share their weights. Each is handed the Demons step between the two
    images' learned features, so the network starts out near a registration algorithm and needs
    thousands of training steps where a U-Net needs tens of thousands.
    """

    def __init__(self, widths: Sequence[int], iterations: Sequence[int]) -> None:
        super().__init__(2 * widths[0], 2 * widths[1], stride=2 ** len(widths), bias=True)
        self.iterations = tuple(iterations)
        self.encoders = nn.ModuleList(
            nn.Sequential(Convolution(a, b, 3, stride=2), Residual(b)) for a, b in pairwise([1, *widths])
        )
        self.correctors = nn.ModuleList(_Corrector(width) for width in widths)
        self.carry = nn.ModuleList(Convolution(coarse, fine, 1) for fine, coarse in pairwise(widths))

    def forward(self, fixed: torch.Tensor, moving: torch.Tensor) -> BackboneOutput:
        field, drafts, outputs = self._descend(fixed, moving, 0)
        return BackboneOutput(2 * field, [2 * draft for draft in drafts], outputs[-1], outputs[-2])

    def rough_mean(self, fixed: torch.Tensor, moving: torch.Tensor) -> torch.Tensor:
        """Without the corrections at half resolution, which are most of the work."""
        return 4 * double_resolution(self._descend(fixed, moving, 1)[0])

    def _descend(
        self, fixed: torch.Tensor, moving: torch.Tensor, finest: int
    ) -> tuple[torch.Tensor, list[torch.Tensor], list[torch.Tensor]]:
        """The field at level `finest`, the earlier levels' fields on its nodes, and each level's features."""
        features = channels_last(4 * torch.cat([fixed, moving]) - 2)
        levels = []
        for encoder in self.encoders:
            features = encoder(features)
            levels.append(features)

        batch = len(fixed)
        state = torch.zeros_like(features[:batch])
        field = fixed.new_zeros(batch, 3, *features.shape[2:])  # in nodes of the current level
        drafts: list[torch.Tensor] = []
        outputs = []
        for level in reversed(range(finest, len(levels))):
            if level < len(levels) - 1:
                if self.training:
                    drafts.append(field)
                    drafts = [2 * double_resolution(draft) for draft in drafts]
                field = _smooth(2 * double_resolution(field))
                state = double_resolution(self.carry[level](state))
            field, state = self.correctors[level](levels[level], field, state, self.iterations[level])
            outputs.append(torch.cat([state, levels[level][:batch]], 1))
        return field, drafts, outputs


class _Corrector(nn.Module):
    """One level's repeated correction of the field."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.describe = Convolution(width, width // 2, 1)
        self.context = Convolution(width, width, 1)
        self.gather = Convolution(width // 2 + _CUE_CHANNELS + 3, width, 1)
        self.body = nn.Sequential(Residual(width), Residual(width), Residual(width))
        self.step = Convolution(width, 3, 1, bias=False)
        nn.init.normal_(self.step.weight, std=1e-3)

    def forward(
        self, features: torch.Tensor, field: torch.Tensor, state: torch.Tensor, iterations: int
    ) -> tuple[torch.Tensor, torch.Tensor]:
        fixed, moving = self.describe(activate(features)).float().contiguous().chunk(2)
        context = self.context(features[: len(field)])
        for _ in range(iterations):
            warped = warp(moving, field)
            roughness = 8 * (_smooth(field) - field)
            evidence = torch.cat([fixed - warped, _demons_cues(fixed, warped), roughness], 1)
            state = self.body(self.gather(channels_last(evidence)) + context + state / 2)
            step = self.step(state).float().contiguous()
            field = step + warp(field, step)
        return field, state


def _demons_cues(fixed: torch.Tensor, warped: torch.Tensor) -> torch.Tensor:
    """For each group of channels, the Demons step (3 maps) and the relative mismatch (1)."""

    def per_group(product: torch.Tensor) -> torch.Tensor:
        return product.unflatten(1, (_CUE_GROUPS, -1)).sum(2)

    difference = fixed - warped
    slopes = [(after - before) / 4 for before, after in _neighbours(fixed + warped)]
    mismatch = per_group(difference * difference)
    energy = mismatch + per_group(sum((s * s for s in slopes[1:]), slopes[0] * slopes[0])) + 1e-2
    gain = 4 / energy
    steps = [per_group(difference * slope) * gain for slope in slopes]
    return torch.cat([*steps, mismatch / energy], 1)


def _neighbours(maps: torch.Tensor) -> list[tuple[torch.Tensor, torch.Tensor]]:
    """Along each axis, the values one node before and one node after; edges repeat."""
    padded = functional.pad(maps, (1,) * 6, mode="replicate")
    inner = slice(1, -1)
    return [
        (padded[..., :-2, inner, inner], padded[..., 2:, inner, inner]),
        (padded[..., inner, :-2, inner], padded[..., inner, 2:, inner]),
        (padded[..., inner, inner, :-2], padded[..., inner, inner, 2:]),
    ]


def _smooth(field: torch.Tensor) -> torch.Tensor:
    return sum((before + after for before, after in _neighbours(field)), 2 * field) / 8
