"""The network that predicts a proposal: a backbone, and the heads of the covariance (section 3.3)."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from bayesreg.kernels.convolution import Convolution
from bayesreg.kernels.spline import halved, lattice_shape
from bayesreg.kernels.stencil import LINKS, OFFSETS
from bayesreg.sir.candidates import Candidates
from bayesreg.sir.covariance import on_every_node
from bayesreg.sir.network.backbone import Backbone
from bayesreg.sir.network.local_spread import SpreadHead, offset_proposal
from bayesreg.sir.network.pyramid import WarpingPyramid
from bayesreg.sir.network.unet import UNet
from bayesreg.sir.proposal import FORMS, Proposal, SparseCholesky

_INITIAL_SCALE = 0.3  # voxels
_LOW_RANK_GAIN = 0.1  # the columns' variances add up, so each must move more slowly than the mean
_MAX_ROW_SUM = 0.99


@dataclass(frozen=True)
class Architecture:
    """The `[network]` table; the defaults are the paper's."""

    backbone: str = "unet"
    widths: tuple[int, ...] = (16, 24, 24, 24)
    iterations: tuple[int, ...] = ()
    form: Literal["D", "C", "LD", "LC"] = "LC"
    rank: int = 25
    covariance: Literal["free", "local"] = "free"

    def __post_init__(self) -> None:
        if self.backbone not in BACKBONES:
            raise ValueError(f"'backbone' must be one of {', '.join(BACKBONES)}, not {self.backbone!r}.")
        if self.form not in FORMS or self.rank < 1:
            raise ValueError(f"'form' must be one of {', '.join(FORMS)}, and 'rank' at least 1.")
        if self.covariance not in ("free", "local"):
            raise ValueError(f"'covariance' must be 'free' or 'local', not {self.covariance!r}.")
        if len(self.widths) < 3 or min(self.widths) < 1:
            raise ValueError("'widths' must give a positive number of channels for each of at least 3 levels.")
        if self.backbone == "pyramid":
            if len(self.iterations) != len(self.widths) or min(self.iterations) < 1:
                raise ValueError("a pyramid needs a positive number of 'iterations' for each of its 'widths'.")
            if any(width % 8 for width in self.widths):
                raise ValueError("a pyramid's 'widths' must be multiples of 8.")


BACKBONES: dict[str, Callable[[Architecture], Backbone]] = {
    "unet": lambda architecture: UNet(architecture.widths),
    "pyramid": lambda architecture: WarpingPyramid(architecture.widths, architecture.iterations),
}


class Prediction(NamedTuple):
    """Plain values, as mixed precision and data parallelism need them."""

    mean: Tensor
    drafts: list[Tensor]
    scale: Tensor | None = None
    neighbours: Tensor | None = None
    links: Tensor | None = None
    low_rank: Tensor | None = None
    # A local covariance has these in place of the four above.
    spread: Tensor | None = None
    form: str = "LC"
    rank: int = 0

    def proposal(self) -> Proposal:
        """Over whole fields."""
        found = self.candidates(0)
        return found.proposal if found.base is None else on_every_node(found.proposal, found.base)

    def candidates(self, seed: int) -> Candidates:
        """A local covariance stays on every second node, where a draw costs an eighth."""
        if self.spread is not None:
            return Candidates(offset_proposal(self.mean, self.spread, self.form, self.rank, seed), seed, self.mean)
        assert self.scale is not None
        factor = SparseCholesky(self.scale, self.neighbours, self.links)
        return Candidates(Proposal(self.mean, factor, self.low_rank), seed)


class ProposalNetwork(nn.Module):
    """Maps a fixed and a moving image (N0, N1, N2), of any one size, to the parts of a proposal."""

    log_weight_spread: Tensor  # the running standard deviation of section 4.2; 0 until SIR has trained

    def __init__(self, architecture: Architecture) -> None:
        super().__init__()
        self.architecture = architecture
        self.backbone = backbone = BACKBONES[architecture.backbone](architecture)
        self.sparse = architecture.form.endswith("C")
        maps = 3 + self.sparse * (3 * len(OFFSETS) + len(LINKS))
        fine, coarse = architecture.widths[:2]
        self.heads = nn.ModuleDict()
        if architecture.covariance == "local":
            self.heads["spread"] = SpreadHead(coarse)
        else:
            self.heads["factor"] = _head(backbone.half_channels, fine, maps, backbone.bias, 1e-3)
            if architecture.form.startswith("L"):
                columns = 3 * architecture.rank
                self.heads["low_rank"] = _head(backbone.quarter_channels, coarse, columns, backbone.bias, 2e-2)
        self.register_buffer("log_weight_spread", torch.zeros(()))

    def forward(self, fixed: Tensor, moving: Tensor, covariance: bool = True) -> Prediction:
        nodes, fixed, moving = lattice_shape(fixed.shape), self._padded(fixed), self._padded(moving)
        found = self.backbone(fixed, moving)
        mean, *drafts = (_crop(field, nodes) for field in (found.mean, *found.drafts))
        if not covariance:
            return Prediction(mean, drafts)
        if "spread" in self.heads:
            spread = self.heads["spread"](fixed[0, 0], moving[0, 0], found.mean[0])
            form, rank = self.architecture.form, self.architecture.rank
            return Prediction(mean, drafts, spread=_crop(spread, halved(nodes))[0], form=form, rank=rank)

        maps = _crop(self.heads["factor"](found.half), nodes)
        scale = 1 / functional.softplus(maps[:3] + math.log(math.expm1(1 / _INITIAL_SCALE)))
        neighbours, links = _bounded_rows(maps[3:]) if self.sparse else (None, None)
        low_rank = None
        if "low_rank" in self.heads:
            columns = _crop(self.heads["low_rank"](found.quarter), halved(nodes))
            low_rank = _LOW_RANK_GAIN * columns.unflatten(0, (-1, 3))
        return Prediction(mean, drafts, scale, neighbours, links, low_rank)

    def rough_mean(self, fixed: Tensor, moving: Tensor) -> Tensor:
        return _crop(self.backbone.rough_mean(self._padded(fixed), self._padded(moving)), lattice_shape(fixed.shape))

    def _padded(self, image: Tensor) -> Tensor:
        padding = [side for size in reversed(image.shape) for side in (0, (1 - size) % self.backbone.stride)]
        return functional.pad(image[None, None], padding, "replicate")


def _head(channels: int, hidden: int, maps: int, bias: bool, initial_std: float) -> nn.Module:
    last = Convolution(hidden, maps, 1, bias=bias)
    for parameter in last.parameters():
        nn.init.normal_(parameter, std=initial_std)
    return nn.Sequential(Convolution(channels, hidden, 3, bias=bias), nn.LeakyReLU(0.2), last)


def _crop(maps: Tensor, shape: tuple[int, ...]) -> Tensor:
    return maps[0, :, : shape[0], : shape[1], : shape[2]].float().contiguous()


def _bounded_rows(maps: Tensor) -> tuple[Tensor, Tensor]:
    """Off-diagonals whose absolute sum in each row stays below the diagonal, so that a solve cannot blow up.

    Small values pass unchanged, as they do in the paper, which has no such bound.
    """
    neighbours, links = maps[: -len(LINKS)].unflatten(0, (3, -1)), maps[-len(LINKS) :]
    rows = torch.tensor([row for row, _ in LINKS], device=maps.device)
    row_sums = neighbours.abs().sum(1).index_add(0, rows, links.abs())
    shrink = _MAX_ROW_SUM * torch.rsqrt(1 + row_sums.square())
    return neighbours * shrink[:, None], links * shrink[rows]
