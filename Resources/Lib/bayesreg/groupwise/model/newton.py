"""Applying a registration module again and again, under a smoothness prior on the whole velocity.

The Demons force is one Gauss-Newton step on the maps' squared difference, taken at each voxel alone and with one
noise level for the image. Here the same equations are solved for all voxels together, so that edges also move the flat
regions between them, and the noise is estimated locally, so that what only one contrast shows counts for little.
"""

import torch
from torch import Tensor

from bayesreg.fields.operations import resize_vectors, smooth
from bayesreg.groupwise.iterative.prior import SmoothnessPrior
from bayesreg.groupwise.model.velocity import DemonsModule, RegistrationModule
from bayesreg.kernels.normal_equations import normal_equations

# These were chosen on known motions of a training subject's slices.
MEMBRANE, BENDING = 0.12, 2.2
MOMENTUM = 0.5
_DETAIL_SIGMA = 0.7  # In voxels: about the blur of a voxel's own width and one linear interpolation.
_NOISE_WINDOW = 2.0  # A Gaussian's sigma, in the level's voxels.
_NOISE_FLOOR = 0.5  # Of the image's mean squared difference.
_LEAST_NOISE = 1e-6  # Identical maps would otherwise be infinitely sure.


def sharpened(maps: Tensor, gain: float) -> Tensor:
    """Maps with ``gain`` times their finest detail added. They still sum to one, but may leave the range 0 to 1."""
    return torch.lerp(maps, smooth(maps, _DETAIL_SIGMA), -gain)


def newton_step(
    module: RegistrationModule, prior: SmoothnessPrior, velocity: Tensor, own: Tensor, common: Tensor, coverage: Tensor
) -> Tensor:
    """What to add to ``velocity``, ``[N, D, *nodes]``, which has warped the maps ``own``, ``[N, K, *shape]``.

    A module other than Demons proposes its own move, which is believed as far as the maps have edges to show it.
    """
    nodes, difference = velocity.shape[2:], own - common
    spacing = own.shape[2] // nodes[0]
    squared = difference.square().sum(1, keepdim=True) * coverage
    floor = _NOISE_FLOOR * squared.mean(tuple(range(2, own.ndim)), keepdim=True) + _LEAST_NOISE
    precision = coverage / (smooth(squared, _NOISE_WINDOW) + floor)
    slope, curvature = _summed_over_classes(0.5 * (own + common), difference * precision, precision, spacing)
    if not isinstance(module, DemonsModule):
        slope = -(curvature * resize_vectors(module.mean(own, common), nodes)[:, None]).sum(2)
    step = prior.step(velocity, slope, curvature)
    # The equations are linear in the move, which holds for about one voxel.
    return step / (spacing * step.square().sum(1, keepdim=True).sqrt()).clamp(min=1)


def _summed_over_classes(maps: Tensor, pulls: Tensor, precision: Tensor, spacing: int) -> tuple[Tensor, Tensor]:
    slopes, curvatures = [], []
    for classes, own_pulls, weight in zip(maps, pulls, precision[:, 0], strict=True):
        terms = [normal_equations(*pair, weight, spacing) for pair in zip(classes, own_pulls, strict=True)]
        slopes.append(torch.stack([slope for slope, _ in terms]).sum(0))
        curvatures.append(torch.stack([curvature for _, curvature in terms]).sum(0))
    return torch.stack(slopes), torch.stack(curvatures)
