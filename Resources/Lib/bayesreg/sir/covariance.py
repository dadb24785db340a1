"""From a 3x3 covariance at every node to a structured Gaussian over whole fields.

Smooth random columns `R` carry most of it, because rough samples fold. `L` adds the rest as a separable first-order
autoregression.
"""

import math

import numpy as np
import torch
from torch import Tensor

from bayesreg.align.pair import Pair, field_taps
from bayesreg.fields.jacobian import volume_change
from bayesreg.kernels.noise import normal_noise
from bayesreg.kernels.separable import filter_axes, smooth
from bayesreg.kernels.spline import NODE_STEP, halved, linear_upsampling
from bayesreg.kernels.stencil import LINKS, OFFSETS
from bayesreg.kernels.taps import Banded
from bayesreg.sir.proposal import Proposal, SparseCholesky
from bayesreg.spatial import Grid

RANK = 25
_COLUMN_WIDTH = 1.7  # Of the columns' Gaussian smoothing, in their own nodes.
_ROUGH_SHARE = 0.22  # Of the standard deviation, carried by L when there is also an R.
_CORRELATION = 0.8  # Between neighbouring nodes under L.
_MAX_LINK = 0.3
_COLUMN_STREAM = -1


def structured_proposal(covariance: Tensor, form: str, seed: int, rank: int = RANK) -> Proposal:
    """A proposal of that form about zero, from a covariance (X, Y, Z, 3, 3) in working voxels squared."""
    spread = covariance.diagonal(dim1=-2, dim2=-1).sqrt().movedim(-1, 0)
    correlation = torch.stack([covariance[..., a, b] / (spread[a] * spread[b]) for a, b in LINKS])
    low_rank = None
    if form.startswith("L"):
        root = torch.linalg.cholesky(covariance[::2, ::2, ::2]).permute(3, 4, 0, 1, 2)
        columns = smooth_noise((rank, 3), halved(spread.shape[1:]), _COLUMN_WIDTH, seed, _COLUMN_STREAM, root.device)
        low_rank = torch.einsum("abxyz,rbxyz->raxyz", root, columns * math.sqrt(1 - _ROUGH_SHARE**2))
        spread = spread * _ROUGH_SHARE
    factor = _autoregression(spread, correlation) if form.endswith("C") else SparseCholesky(spread)
    return Proposal(covariance.new_zeros(spread.shape), factor, low_rank)


def smooth_noise(
    count: tuple[int, int], shape: tuple[int, ...], width: float, seed: int, stream: int, device: torch.device
) -> Tensor:
    """Random fields (*count, *shape), smooth over `width` nodes, whose squares add up to 1 along the first axis."""
    reach = math.ceil(2 * width)
    distances = (np.arange(size)[:, None] - np.arange(-reach, size + reach) for size in shape)
    taps = [Banded(np.exp(-0.5 * (d / width) ** 2) * (np.abs(d) <= 3.5 * width)) for d in distances]
    sources = (*count, *(axis.inputs for axis in taps))
    columns = filter_axes(normal_noise(seed, stream, math.prod(sources), device).view(sources), taps)
    return columns / columns.square().sum(0).sqrt()


def headroom(pair: Pair, mean: Tensor, coarse: Grid) -> Tensor:
    """Below 1 where the mean already squeezes the image so hard that a full-sized perturbation would fold it."""
    rows = [filter_axes(mean, field_taps(pair.grid, coarse, slope_axis=axis)) / NODE_STEP for axis in range(3)]
    return room_to_move(volume_change(rows))


def room_to_move(volumes: Tensor) -> Tensor:
    """`headroom`, a factor of the variance, from the mean's Jacobian determinant on the proposal's nodes."""
    return smooth((volumes / 0.5).clamp(0.1, 1), 1.5) ** 2


def on_every_node(offsets: Proposal, mean: Tensor) -> Proposal:
    """A proposal of offsets on every second node, as one about `mean` on all of them.

    `R` and the variance are kept; the rough part of a draw becomes finer.
    """
    coarse = offsets.factor
    taps = linear_upsampling(tuple(coarse.scale.shape[1:]), tuple(mean.shape[1:]))
    spread = coarse.scale if coarse.neighbours is None else coarse.scale * _built_up(coarse.scale).sqrt()
    spread = filter_axes(spread, taps)
    factor = SparseCholesky(spread) if coarse.neighbours is None else _autoregression(spread, torch.zeros_like(spread))
    return Proposal(mean, factor, offsets.columns() if offsets.rank else None)


def _autoregression(spread: Tensor, correlation: Tensor) -> SparseCholesky:
    """The factor whose draws have about that spread, and about that correlation between channels.

    Its stencil is the product of `1 - rho * shift` along the three axes, which is stable for `rho < 1`.
    """
    rho = _CORRELATION
    weights = [0.0 if min(offset) < 0 else (-rho) ** sum(offset) for offset in OFFSETS]
    variance = _built_up(spread)
    links = correlation.clamp(-_MAX_LINK, _MAX_LINK)
    # A linked channel passes through the stencil twice, which adds (1 + rho^2)^3 link^2 to the variance.
    added = (1 + rho**2) ** 3 * torch.stack([links[0] ** 2 + links[1] ** 2, links[2] ** 2, torch.zeros_like(links[0])])
    neighbours = spread.new_tensor(weights).view(1, 13, 1, 1, 1).repeat(3, 1, 1, 1, 1)
    return SparseCholesky(spread / (variance * (1 + added)).sqrt(), neighbours, -links / variance)


def _built_up(like: Tensor) -> Tensor:
    """The autoregression's variance under unit noise. It has yet to build up at the far ends, where a solve starts."""
    x, y, z = ((_CORRELATION ** (2 * torch.arange(size).to(like))).cumsum(0).flip(0) for size in like.shape[1:])
    return x[:, None, None] * y[:, None] * z
