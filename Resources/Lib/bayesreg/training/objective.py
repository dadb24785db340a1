"""The losses of Structured SIR (section 3.1) and of its variational baseline, in nats per voxel."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from bayesreg.kernels.diffusion import diffusion_energy, diffusion_energy_twin
from bayesreg.kernels.ncc import LocalNCC
from bayesreg.kernels.spline import NODE_STEP, lattice_shape, upsample, upsampling
from bayesreg.kernels.warp import Warp
from bayesreg.sir.candidates import Candidates
from bayesreg.sir.network.architecture import Prediction
from bayesreg.sir.proposal import Proposal
from bayesreg.sir.weights import effective_sample_size, resample_indices, tempered_weights
from bayesreg.training.config import require_at_least
from bayesreg.training.pairs import Pair
from bayesreg.training.supervision import folding_loss, overlap_loss

_DRAFT_SHARE = 0.4  # of the label loss, for a backbone's earlier estimates


@dataclass(frozen=True)
class ObjectiveSettings:
    """The `[objective]` table. docs/training.md describes each key."""

    inference: Literal["sir", "variational", "mean"] = "sir"
    similarity_weight: float = 5.0
    window: int = 9
    mean_prior_weight: float = 0.5
    sample_prior_weight: float = 0.25
    off_diagonal_weight: float = 0.01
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
        if self.window < 3 or self.window % 2 == 0:
            raise ValueError(f"'window' must be odd and at least 3, not {self.window}.")
        if not 0 <= self.spread_momentum < 1:
            raise ValueError(f"'spread_momentum' must lie from 0 to below 1, not {self.spread_momentum}.")
        if self.inference != "mean" and self.sample_prior_weight == 0:
            raise ValueError("'sample_prior_weight' must be above 0, or the covariance would grow without bound.")


@dataclass(frozen=True, eq=False)
class Target:
    """One pair's unnormalised posterior: the NCC likelihood (equation 7) and the diffusion prior (equation 8)."""

    pair: Pair
    settings: ObjectiveSettings

    @cached_property
    def _ncc(self) -> LocalNCC:
        return LocalNCC(self.pair.fixed, torch.ones_like(self.pair.fixed), self.settings.window // 2)

    @cached_property
    def _warp(self) -> Warp:
        shape = tuple(self.pair.fixed.shape)
        return Warp(self.pair.moving, np.eye(4), upsampling(lattice_shape(shape), shape))

    def similarity(self, field: Tensor) -> Tensor:
        """The mean squared local correlation. Differentiable."""
        return self._ncc.value_twin(self._warp.twin(field)) / self.pair.fixed.numel()

    def log_density(self, field: Tensor) -> float:
        """On the compiled path, with no gradient."""
        roughness = self.pair.fixed.numel() * _per_voxel(field) * diffusion_energy(field)
        fit = self._ncc.value(self._warp(field))
        return self.settings.similarity_weight * fit - self.settings.sample_prior_weight * roughness

    @torch.no_grad()
    def log_weights(self, proposal: Proposal, seed: int, count: int) -> Tensor:
        """The first pass (equation 5), for the candidates numbered from 0."""
        return Candidates(proposal, seed).log_weights(self.log_density, count)


def candidate_noise(proposal: Proposal, seed: int, numbers: Sequence[int]) -> tuple[Tensor, Tensor]:
    """`e_R` and `e_C` of these candidates. Only their numbers need keeping between the two passes."""
    low_rank_noise, noise = zip(*map(Candidates(proposal, seed).noise, numbers), strict=True)
    return torch.stack(low_rank_noise), torch.stack(noise)


def training_loss(
    prediction: Prediction, target: Target, running_spread: Tensor, seed: int
) -> tuple[Tensor, dict[str, float]]:
    """The loss, and its terms for the log. SIR updates `running_spread` in place."""
    settings, pair, mean = target.settings, target.pair, prediction.mean
    terms = {"mean_roughness": (settings.mean_prior_weight, _per_voxel(mean) * diffusion_energy_twin(mean))}
    figures: dict[str, float] = {}
    fields = mean[None]
    if settings.inference != "mean":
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
    terms["sample_roughness"] = settings.sample_prior_weight, _per_voxel(mean) * diffusion_energy_twin(fields).mean()
    if settings.similarity_weight:
        similarity = torch.stack([target.similarity(field) for field in fields]).mean()
        terms["dissimilarity"] = settings.similarity_weight, 1 - similarity
    if settings.folding_weight:
        terms["folding"] = settings.folding_weight, folding_loss(mean)
    if settings.label_weight:
        labels = pair.labels()
        terms["label_mismatch"] = settings.label_weight, overlap_loss(upsample(mean, pair.fixed.shape), *labels)
        if prediction.drafts:
            drafts = torch.stack([overlap_loss(draft, *labels, NODE_STEP) for draft in prediction.drafts])
            terms["draft_mismatch"] = _DRAFT_SHARE * settings.label_weight, drafts.mean()
    loss = torch.stack([weight * value.float() for weight, value in terms.values()]).sum()
    return loss, {name: value.item() for name, (_, value) in terms.items()} | figures


def _resample(
    proposal: Proposal, target: Target, running_spread: Tensor, seed: int
) -> tuple[list[int], dict[str, float]]:
    settings = target.settings
    log_weights = target.log_weights(proposal, seed, settings.candidates)
    spread = float(log_weights.std())
    if not np.isfinite(spread):
        raise FloatingPointError("The log-weights are not finite.")
    momentum = settings.spread_momentum if running_spread > 0 else 0.0
    running_spread.mul_(momentum).add_((1 - momentum) * spread)
    weights = tempered_weights(log_weights, settings.temperature, float(running_spread))
    figures = {"log_weight_spread": spread, "effective_candidates": effective_sample_size(weights)}
    return resample_indices(weights, settings.kept, seed), figures


def _per_voxel(field: Tensor) -> float:
    """Turns a sum of squared differences between nodes into the mean squared gradient."""
    return 1 / (NODE_STEP**2 * field[0].numel())
