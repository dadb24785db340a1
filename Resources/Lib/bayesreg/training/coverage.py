"""Teaching a network how far its mean errs: by how likely its spread makes the true labels."""

from __future__ import annotations

import torch
from torch import Tensor

from bayesreg.kernels.separable import filter_axes
from bayesreg.kernels.spline import NODE_STEP, linear_upsampling, upsample
from bayesreg.kernels.warp import identity_grid
from bayesreg.sir.network.local_spread import NARROWEST, WIDEST
from bayesreg.training.augmentation import read_nearest
from bayesreg.training.pairs import Pair

_SCALES, _DRAWS_A_SCALE = 6, 12
_STRAY_SHARE = 0.02  # Of voxels, which have no counterpart nearby and must not widen the spread without end.


def coverage_loss(mean: Tensor, spread: Tensor, pair: Pair, seed: int) -> Tensor:
    """Minus the log probability of the fixed labels, in nats a voxel, if each point errs by a round Gaussian.

    `spread` is that Gaussian's standard deviation on every second node of `mean`, in voxels. The score is proper, so
    it is lowest for a spread that is calibrated. One set of offsets of all sizes is tried at every node, and each is
    weighed by its density under the node's own spread.
    """
    fixed_labels, moving_labels = pair.labels()
    every = (slice(None, None, NODE_STEP),) * 3
    truth = fixed_labels[every]
    points = (identity_grid(fixed_labels.shape, mean) + upsample(mean.detach(), fixed_labels.shape))[(..., *every)]
    spread = filter_axes(spread, linear_upsampling(tuple(spread.shape), tuple(truth.shape)))
    # Near the border an offset would read beyond the labels.
    last = points.new_tensor(moving_labels.shape).view(3, 1, 1, 1) - 1
    counted = ((points >= 2 * WIDEST) & (points <= last - 2 * WIDEST)).all(0).nonzero(as_tuple=True)
    offsets, log_density = (part.to(mean.device) for part in _offsets(seed))
    found = read_nearest(moving_labels, points.movedim(0, -1)[counted].T[..., None] + offsets.T[:, None])
    weights = (-0.5 * offsets.square().sum(1) / spread[counted][:, None].square() - log_density).softmax(1)
    probability = (weights * (found == truth[counted][:, None])).sum(1)
    return -(_STRAY_SHARE + (1 - _STRAY_SHARE) * probability).log().sum() / max(len(probability), 1)


def _offsets(seed: int) -> tuple[Tensor, Tensor]:
    """Draws (n, 3) from a mixture of Gaussians that spans every spread, and their log density up to a constant."""
    scales = NARROWEST * (WIDEST / NARROWEST) ** torch.linspace(0, 1, _SCALES)
    noise = torch.randn(_SCALES, _DRAWS_A_SCALE, 3, generator=torch.Generator().manual_seed(seed))
    offsets = (noise * scales[:, None, None]).flatten(0, 1)
    return offsets, (-0.5 * offsets.square().sum(1, keepdim=True) / scales**2 - 3 * scales.log()).logsumexp(1)
