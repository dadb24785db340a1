"""From a proposal to the posterior: weigh the candidates, and resample them (equation 5)."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from bayesreg.errors import InputError
from bayesreg.progress import Tick
from bayesreg.sir.candidates import Candidates
from bayesreg.sir.fitting import Fit
from bayesreg.sir.posterior import Posterior
from bayesreg.sir.screening import screened_log_weights, worth_screening
from bayesreg.sir.solvers import CholespyFactor
from bayesreg.sir.target import Target
from bayesreg.sir.weights import effective_sample_size, resample_indices, tempered_weights
from bayesreg.spatial import Grid, Transform

_SCREEN_ABOVE_VOXELS = 300_000  # Larger working grids weigh whole candidates at half resolution.


def sample_posterior(fitted: Fit, fixed: Grid, placement: Transform, tick: Tick) -> tuple[Posterior, float]:
    """The posterior, and the effective number of its candidates. `placement` follows the deformation.

    Each mode is resampled on its own, in proportion to its share. A tempered weight is mostly made by the rest of the
    scan, so it could not weigh two matches of one small part.
    """
    settings, log_weights = fitted.settings, _log_weights(fitted, tick)
    if not np.isfinite(log_weights.numpy()).all():
        raise InputError(
            f"The proposal of checkpoint {settings.checkpoint} is not finite on these scans. Try checkpoint none."
        )
    modes, samples = len(fitted.shares), settings.counts[1]
    counts = np.maximum(np.round(np.multiply(fitted.shares, samples)), 1).astype(int)
    counts[0] += samples - counts.sum()
    weights, chosen = torch.zeros_like(log_weights), []
    for mode, count in enumerate(counts.tolist()):
        own = tempered_weights(log_weights[mode::modes], settings.temperature)
        weights[mode::modes] = own * count / samples
        drawn = resample_indices(own, count, settings.seed + mode)
        chosen += [(place / count, mode + modes * index) for place, index in enumerate(drawn)]
    numbers = tuple(number for _, number in sorted(chosen))  # So that the first few samples show every mode.
    posterior = Posterior(fitted.candidates, numbers, log_weights, fitted.pair.grid, fixed, placement)
    return posterior, effective_sample_size(weights)


def _log_weights(fitted: Fit, tick: Tick) -> Tensor:
    """Screening needs tempering, which looks only at how the candidates rank. A solver serves only whole candidates."""
    candidates, settings, pair, count = fitted.candidates, fitted.settings, fitted.pair, fitted.settings.counts[0]
    if isinstance(candidates, Candidates):
        if settings.solver == "cholespy":
            proposal = candidates.proposal
            factor = CholespyFactor(proposal.factor.scale, proposal.factor.neighbours, proposal.factor.links)
            candidates = replace(candidates, proposal=replace(proposal, factor=factor))
        elif settings.screening and settings.temperature is not None and worth_screening(pair, candidates, count):
            return screened_log_weights(pair, fitted.intensity_similarity, candidates, count, tick)
    step = 2 if settings.screening and pair.fixed.grid.size > _SCREEN_ABOVE_VOXELS else 1
    target = Target(pair, fitted.intensity_similarity, candidates.mean, step)
    return candidates.log_weights(target, count, tick)
