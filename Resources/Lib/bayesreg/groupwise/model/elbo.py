"""The weighted evidence lower bound that trains the model (equations 5, 10 and 20, and appendix G)."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from bayesreg.fields.operations import exponential, resize, smooth, warp
from bayesreg.groupwise.model.categorical import geometric_mean, gumbel_rao, intrinsic_distance
from bayesreg.groupwise.model.network import GroupModel
from bayesreg.groupwise.model.velocity import velocity_divergence
from bayesreg.kernels.ncc import local_correlation

CORRELATION_SIGMA = 2.0  # the spread of a box of 7 voxels
CORRELATION_FLOOR = 0.01**2  # the variance below which a window counts as flat


@dataclass(frozen=True)
class LossWeights:
    """Weights of the terms, each a mean over voxels and images. The defaults are the paper's for CD on BraTS."""

    reconstruction: float = 120.0
    correlation: float = 60.0
    structure: float = 60.0
    velocity: float = 8.0
    coarse_reconstruction: float = 0.0
    """Not in the paper: coarse levels reconstruct the averaged image too, which keeps their maps informative."""
    dissimilarity: float = 15.0
    """Of a learned baseline, whose only other term is ``velocity``. The paper gives no value."""


def weighted_terms(terms: dict[str, Tensor], weights: LossWeights) -> dict[str, Tensor]:
    """The terms, and their weighted sum as ``loss``."""
    return {"loss": torch.stack([getattr(weights, name) * term for name, term in terms.items()]).sum(), **terms}


def negative_elbo(
    model: GroupModel, images: Tensor, modalities: Sequence[int], weights: LossWeights, *, aligned: bool = False
) -> dict[str, Tensor]:
    """The weighted sum, as ``loss``, and its unweighted terms, for groups ``[N, B, 1, *shape]``.

    ``aligned`` says that the velocities are known to be zero, which leaves one pass of the auto-encoder.
    """
    rows, squarings = images.flatten(0, 1), model.architecture.squarings
    log_maps = model.encode(images, modalities)
    terms, warped, velocity = {}, rows, None
    if not aligned:
        velocity, posteriors = model.sample_velocities(log_maps)
        # Averaged over components and axes as well as voxels: the scale that the paper's weights assume.
        terms["velocity"] = torch.stack(
            [velocity_divergence(*q).mean() / (q.mean[0].numel() * q.mean.shape[1]) for q in posteriors]
        ).mean()
        warped = warp(rows, exponential(velocity, squarings))
        log_maps = model.encode(warped.view_as(images), modalities)
    with torch.autocast(images.device.type, enabled=False):
        terms["structure"] = torch.stack([intrinsic_distance(level).mean() for level in log_maps]).mean()
        anatomy = [gumbel_rao(geometric_mean(level)) for level in log_maps]
        *coarse, decoded = (image.flatten(0, 1) for image in model.decode(anatomy, modalities))
        if velocity is not None:
            decoded = warp(decoded, exponential(-velocity, squarings))
        terms["reconstruction"] = (decoded - rows).abs().mean()
        if weights.correlation:
            window = partial(smooth, sigma=CORRELATION_SIGMA)
            terms["correlation"] = 1 - local_correlation(decoded, rows, window, CORRELATION_FLOOR).mean()
        if weights.coarse_reconstruction and coarse:
            errors = [(image - resize(warped.detach(), image.shape[2:])).abs().mean() for image in coarse]
            terms["coarse_reconstruction"] = torch.stack(errors).mean()
    return weighted_terms(terms, weights)
