"""Importance weights, their tempering, and resampling (sections 3.1 and 4.2)."""

import numpy as np
import torch
from torch import Tensor


def tempered_weights(log_weights: Tensor, temperature: float | None, spread: float | None = None) -> Tensor:
    """Normalised weights, after scaling the log-weights by `temperature / spread`.

    `spread` is their standard deviation unless a running mean of it is given. With no temperature the weights are
    exact. Tempering keeps about `exp(-temperature**2)` of the candidates effective; it does not give the exact
    posterior.
    """
    log_weights = log_weights.double()
    if temperature is not None and len(log_weights) > 1:
        spread = float(log_weights.std()) if spread is None else spread
        log_weights = (log_weights - log_weights.mean()) * (temperature / max(spread, 1e-12))
    return torch.softmax(log_weights, 0)


def effective_sample_size(weights: Tensor) -> float:
    return float(1 / weights.square().sum())


def resample_indices(weights: Tensor, count: int, seed: int) -> list[int]:
    """Multinomial resampling: `count` candidates, with replacement."""
    return np.random.default_rng(seed).choice(len(weights), count, p=weights.cpu().numpy()).tolist()
