"""The losses of Structured SIR (section 3.1) and of its variational baseline, in nats per voxel."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from bayesreg.align.pair import Pair as ScanPair
from bayesreg.kernels.ncc import LocalNCC
from bayesreg.kernels.spline import NODE_STEP, lattice_shape, upsample, upsampling
from bayesreg.kernels.warp import Warp
from bayesreg.prepare.scan import Scan
from bayesreg.sir.candidates import Candidates
from bayesreg.sir.network.architecture import Prediction
from bayesreg.sir.proposal import Proposal
from bayesreg.sir.target import LIKELIHOOD_WEIGHT, PRIOR_WEIGHT, Density
from bayesreg.sir.target import Target as RegistrationTarget
from bayesreg.sir.weights import effective_sample_size, resample_indices, tempered_weights
from bayesreg.spatial import AffineTransform, Grid
from bayesreg.training.config import require_at_least
from bayesreg.training.coverage import coverage_loss
from bayesreg.training.pairs import Pair
from bayesreg.training.supervision import folding_loss, overlap_loss

_DRAFT_SHARE = 0.4  # of the label loss, for a backbone's earlier estimates
# The defaults of release 0.1, which a run that began under them keeps.
_FORMER_DEFAULTS = {
    "similarity_weight": 5.0,
    "window": 9,
    "mean_prior_weight": 0.5,
    "sample_prior_weight": 0.25,
    "off_diagonal_weight": 0.01,
}


@dataclass(frozen=True)
class ObjectiveSettings:
    """The `[objective]` table. docs/training.md describes each key."""

    inference: Literal["sir", "variational", "mean", "labels"] = "sir"
    similarity_weight: float = LIKELIHOOD_WEIGHT
    window: int | None = None
    mean_prior_weight: float = 0.1
    sample_prior_weight: float = PRIOR_WEIGHT
    off_diagonal_weight: float = 0.002
    label_weight: float = 0.0
    folding_weight: float = 0.0
    candidates: int = 48
    kept: int = 2
    temperature: float = 2.0
    spread_momentum: float = 0.9

    def __post_init__(self) -> None:
        require_at_least(0, self, *(name for name in vars(self) if name.endswith("_weight")))
        require_at_least(0, self, "temperature", "kept", strictly=True)
        require_at_least(2, self, "candidates")
        if self.window is not None and (self.window < 3 or self.window % 2 == 0):
            raise ValueError(f"'window' must be odd and at least 3, not {self.window}.")
        if not 0 <= self.spread_momentum < 1:
            raise ValueError(f"'spread_momentum' must lie from 0 to below 1, not {self.spread_momentum}.")
        if self.draws and self.sample_prior_weight == 0:
            raise ValueError("'sample_prior_weight' must be above 0, or the covariance would grow without bound.")

    @property
    def draws(self) -> bool:
        """Whether the loss is taken on draws from the proposal, and not on its mean."""
        return self.inference in ("sir", "variational")

    def resuming(self, saved: Mapping[str, Any]) -> ObjectiveSettings:
        """With the former default of each key that is at its default here, and was at that one in the saved run."""
        defaults = ObjectiveSettings()
        kept: dict[str, Any] = {
            key: former
            for key, former in _FORMER_DEFAULTS.items()
            if saved.get(key) == former and getattr(self, key) == getattr(defaults, key)
        }
        return replace(self, **kept)


@dataclass(frozen=True, eq=False)
class Target:
    """One training pair under the density of `sir.target`, in nats per voxel.

    By default that is the very posterior that `register` resamples under; `mean` says, as it does there, which
    voxels have left the moving image. With `settings.window` the correlation is over cubes, and all voxels count.
    """

    pair: Pair
    settings: ObjectiveSettings
    mean: Tensor | None = None

    @cached_property
    def density(self) -> Density:
        fixed, moving, settings = self.pair.fixed, self.pair.moving, self.settings
        shape = tuple(fixed.shape)
        if settings.window is not None:
            warp = Warp(moving, np.eye(4), upsampling(lattice_shape(shape), shape))
            correlation = LocalNCC(fixed, torch.ones_like(fixed), settings.window // 2)
            return Density(warp, correlation, settings.similarity_weight, settings.sample_prior_weight * self._share)
        grid = Grid(shape, np.eye(4))
        scans = ScanPair(Scan(fixed, grid), Scan(moving, grid), AffineTransform())
        mean = scans.zero_field() if self.mean is None else self.mean.detach()
        weights = {"likelihood_weight": settings.similarity_weight, "prior_weight": settings.sample_prior_weight}
        return RegistrationTarget(scans, "ncc", mean, step=1, **weights)

    def similarity(self, field: Tensor) -> Tensor:
        """The squared local correlation, averaged over a field's voxels and over any batch. Differentiable."""
        return self.density.similarity(field.reshape(-1, *field.shape[-4:])).mean() / self.pair.fixed.numel()

    def roughness(self, field: Tensor) -> Tensor:
        """The squared strain, averaged likewise. Differentiable."""
        return Density.squared_strain(field).mean() * (self._share / self.pair.fixed.numel())

    def log_density(self, field: Tensor) -> float:
        """Of the whole field. On the compiled path, with no gradient."""
        return self.density(field)

    @torch.no_grad()
    def log_weights(self, proposal: Proposal, seed: int, count: int) -> Tensor:
        """The first pass (equation 5), for the candidates numbered from 0."""
        return Candidates(proposal, seed).log_weights(self.density, count)

    @property
    def _share(self) -> float:
        """With `window` the strain is a mean over the nodes, which reach a little beyond the image."""
        if self.settings.window is None:
            return 1.0
        return self.pair.fixed.numel() / (NODE_STEP**3 * math.prod(lattice_shape(self.pair.fixed.shape)))


def candidate_noise(proposal: Proposal, seed: int, numbers: Sequence[int]) -> tuple[Tensor, Tensor]:
    """`e_R` and `e_C` of these candidates. Only their numbers need keeping between the two passes."""
    return Candidates(proposal, seed).noises(numbers)


def training_loss(
    prediction: Prediction, target: Target, running_spread: Tensor, seed: int
) -> tuple[Tensor, dict[str, float]]:
    """The loss, and its terms for the log. SIR updates `running_spread` in place."""
    settings, pair, mean = target.settings, target.pair, prediction.mean
    terms = {"mean_roughness": (settings.mean_prior_weight, target.roughness(mean))}
    figures: dict[str, float] = {}
    fields = mean[None]
    if prediction.spread is not None:
        terms["label_surprise"] = 1.0, coverage_loss(mean, prediction.spread, pair, seed)
    elif settings.draws:
        proposal = prediction.proposal()
        numbers = list(range(settings.kept))
        if settings.inference == "sir":
            numbers, figures = _resample(proposal, target, running_spread, seed)
        noise = candidate_noise(proposal, seed, numbers)
        fields = proposal.draw(*noise)
        terms["log_proposal"] = 1.0, proposal.log_density_of_draws(*noise).mean() / pair.fixed.numel()
        if prediction.neighbours is not None and prediction.links is not None:
            squares = prediction.neighbours.square().sum() + prediction.links.square().sum()
            terms["off_diagonals"] = settings.off_diagonal_weight, squares / mean[0].numel()
    terms["sample_roughness"] = settings.sample_prior_weight, target.roughness(fields)
    if settings.similarity_weight:
        terms["dissimilarity"] = settings.similarity_weight, 1 - target.similarity(fields)
    if settings.folding_weight:
        terms["folding"] = settings.folding_weight, folding_loss(mean)
    if settings.label_weight:
        labels = pair.labels()
        terms["label_mismatch"] = settings.label_weight, overlap_loss(upsample(mean, pair.fixed.shape), *labels)
        if prediction.drafts:
            drafts = torch.stack([overlap_loss(draft, *labels, NODE_STEP) for draft in prediction.drafts])
            terms["draft_mismatch"] = _DRAFT_SHARE * settings.label_weight, drafts.mean()
    loss = torch.stack([weight * value.float() for weight, value in terms.values()]).sum()
    values = torch.stack([value.detach().float() for _, value in terms.values()]).tolist()  # one read of the device
    return loss, dict(zip(terms, values, strict=True)) | figures


def _resample(
    proposal: Proposal, target: Target, running_spread: Tensor, seed: int
) -> tuple[list[int], dict[str, float]]:
    settings = target.settings
    log_weights = target.log_weights(proposal, seed, settings.candidates)
    spread = float(log_weights.std())
    if not np.isfinite(spread):
        raise FloatingPointError("The log-weights are not finite.")
    before = float(running_spread)
    momentum = settings.spread_momentum if before > 0 else 0.0
    after = momentum * before + (1 - momentum) * spread
    running_spread.fill_(after)
    weights = tempered_weights(log_weights, settings.temperature, after)
    figures = {"log_weight_spread": spread, "effective_candidates": effective_sample_size(weights)}
    return resample_indices(weights, settings.kept, seed), figures
