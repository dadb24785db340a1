"""Categorical structural maps: their means, the intrinsic distance, and differentiable samples.

Maps are ``[..., K, *shape]`` log-probabilities. A group stacks its images on the first axis: ``[N, B, K, *shape]``.
"""

import math

import torch
from torch import Tensor

SMALLEST_PROBABILITY = 1e-6


def logarithm(probabilities: Tensor) -> Tensor:
    """A logarithm that stays finite where interpolation or half precision has left a zero."""
    return (probabilities + SMALLEST_PROBABILITY).log()


def geometric_mean(log_maps: Tensor) -> Tensor:
    """The posterior of the common anatomy, ``[B, K, *shape]`` (equations 11 and 15)."""
    return log_maps.mean(0).log_softmax(1)


def arithmetic_mean(log_maps: Tensor) -> Tensor:
    """The prior of the common anatomy, a mixture of the single views (equation 12)."""
    return log_maps.logsumexp(0) - math.log(len(log_maps))


def divergence(log_first: Tensor, log_second: Tensor) -> Tensor:
    """KL(first || second) at each voxel, for maps ``[B, K, *shape]`` (equation 16)."""
    return (log_first.exp() * (log_first - log_second)).sum(1)


def intrinsic_distance(log_maps: Tensor) -> Tensor:
    """The mean divergence from the geometric mean to each view, at each voxel (equation 13).

    That mean is minus the logarithm of the geometric mean's normalising constant (equation 29).
    """
    return -log_maps.mean(0).logsumexp(1)


def gumbel_rao(log_map: Tensor, *, draws: int = 3, temperature: float = 1.0) -> Tensor:
    """A one-hot sample of ``[B, K, *shape]`` whose gradient is the Gumbel-Rao estimator (equation 18).

    With ``draws=1`` the gradient is distributed as that of straight-through Gumbel-softmax (equation 17).
    """
    with torch.no_grad():
        probabilities = log_map.exp()
        threshold = torch.rand_like(log_map[:, :1])
        chosen = (probabilities.cumsum(1) < threshold).sum(1, keepdim=True).clamp(max=log_map.shape[1] - 1)
        one_hot = torch.zeros_like(log_map).scatter_(1, chosen, 1.0)
        # Gumbel-perturbed logits given their argmax: a race of exponential clocks that the chosen class wins.
        clocks = -torch.rand(draws, *log_map.shape, device=log_map.device).clamp(1e-10, 1 - 1e-7).log()
        winner = (clocks * one_hot).sum(2, keepdim=True)
        perturbed = -(winner + (1 - one_hot) * clocks / probabilities.clamp(min=1e-20)).log()
    relaxed = ((perturbed + (log_map - log_map.detach())) / temperature).softmax(2).mean(0)
    return one_hot + (relaxed - relaxed.detach())
