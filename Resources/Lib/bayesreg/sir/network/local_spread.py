"""A covariance from one predicted map: how far the mean lies from the truth at each place.

The head reads the images as the mean has aligned them, not the backbone's features, so it still applies when the
backbone is fine-tuned. The map scales the smooth random fields of `sir.covariance`.
"""

from __future__ import annotations

from functools import partial

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from bayesreg.fields.jacobian import node_volumes
from bayesreg.kernels.convolution import Convolution, channels_last
from bayesreg.kernels.ncc import box_mean, local_correlation
from bayesreg.kernels.separable import smooth
from bayesreg.kernels.spline import NODE_STEP, upsampling
from bayesreg.kernels.warp import Warp
from bayesreg.sir.covariance import room_to_move, structured_proposal
from bayesreg.sir.network.backbone import Residual, activate
from bayesreg.sir.proposal import Proposal

# Of the standard deviation along each axis, in voxels. Narrower moves no label, and wider samples fold.
NARROWEST, WIDEST = 0.15, 2.5
_WINDOW_RADIUS = 2
_DETAIL_NODES = 2.0  # What the mean holds below this width is its fine detail.
_CUES = 8


class SpreadHead(nn.Module):
    """A U-Net of two levels, at a quarter and an eighth of the resolution, each with `width` channels."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.quarter = nn.Sequential(Convolution(_CUES, width, 3, 2), Residual(width))
        self.eighth = nn.Sequential(Convolution(width, width, 3, 2), Residual(width), Residual(width))
        self.out = nn.Sequential(Residual(width), nn.LeakyReLU(0.2), Convolution(width, 1, 1))

    def forward(self, fixed: Tensor, moving: Tensor, mean: Tensor) -> Tensor:
        """The standard deviation (1, 1, ...) on every second node of `mean`, for images whose sides are 4 n + 1."""
        features = self.quarter(channels_last(_cues(fixed, moving, mean.detach().float().contiguous())[None]))
        context = functional.interpolate(
            self.eighth(activate(features)), features.shape[2:], mode="trilinear", align_corners=True
        )
        features = features + context
        share: Tensor = self.out(features).float().sigmoid()
        return NARROWEST * (WIDEST / NARROWEST) ** share


@torch.no_grad()
def _cues(fixed: Tensor, moving: Tensor, mean: Tensor) -> Tensor:
    """On the nodes, each scaled to about 1: both images, their match, and how hard the mean has worked."""
    with torch.autocast("cuda" if fixed.is_cuda else "cpu", enabled=False):  # Positions need more than 8 bits.
        moving = functional.pad(moving[None], (0, 1) * 3, "replicate")[0]  # A single slice cannot be interpolated.
        warped = Warp(moving, np.eye(4), upsampling(tuple(mean.shape[1:]), tuple(fixed.shape)))(mean)
        correlation = local_correlation(fixed, warped, partial(box_mean, radius=_WINDOW_RADIUS))
        images = torch.stack([4 * fixed - 2, 4 * warped - 2, 8 * (fixed - warped).abs(), 2 * correlation - 1])
        on_nodes = box_mean(images, 1)[:, ::NODE_STEP, ::NODE_STEP, ::NODE_STEP]
        detail = mean - smooth(mean, _DETAIL_NODES)
        return torch.cat([on_nodes, 2 * detail.abs(), 2 * (node_volumes(mean / NODE_STEP)[None] - 1)])


def offset_proposal(mean: Tensor, spread: Tensor, form: str, rank: int, seed: int) -> Proposal:
    """A proposal about zero on every second node of `mean`, with that standard deviation where it folds nothing."""
    variance = spread.square() * room_to_move(node_volumes(mean / NODE_STEP)[::2, ::2, ::2])
    return structured_proposal(variance[..., None, None] * torch.eye(3, device=mean.device), form, seed, rank)
