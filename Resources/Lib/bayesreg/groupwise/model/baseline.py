"""The paper's learned baselines, APE-Att and CTE-Att: a network from a whole group to its velocities (section 5.2)."""

from collections.abc import Sequence

import torch
from torch import Tensor

from bayesreg.fields.operations import exponential, resize_vectors, warp
from bayesreg.groupwise.intensities import TISSUE_THRESHOLD
from bayesreg.groupwise.model.elbo import LossWeights, weighted_terms
from bayesreg.groupwise.model.encoder import AttentionUNet
from bayesreg.groupwise.model.layers import constant_start
from bayesreg.groupwise.model.network import Architecture, GroupNetwork
from bayesreg.groupwise.model.velocity import PRIOR_PRECISION

# A batch of patches has too few voxels for the iterative methods' 40 bins.
_BINS = 16
_TOP = 1.2  # The last bin's intensity, of which tissue has a mean of one half.


class BaselineModel(GroupNetwork):
    """An Attention U-Net whose input channels are the images, so it takes one make-up of group only."""

    def __init__(self, architecture: Architecture) -> None:
        super().__init__(architecture)
        self.modalities = sorted([*range(len(architecture.modalities))] * architecture.baseline_repeats)
        """The modality of each input channel."""
        outputs = [len(self.modalities) * architecture.dimensions] * len(architecture.widths)
        encoder = AttentionUNet(architecture.dimensions, architecture.widths, outputs, 1, len(self.modalities))
        for head in encoder.heads:
            constant_start(head, 0.0)
        self.encoder = encoder

    def forward(self, images: Tensor) -> list[Tensor]:
        """What each level adds to the velocities of groups ``[N, B, 1, *shape]``: ``[N * B, D, *its shape]``."""
        levels = self.encoder(images[:, :, 0].transpose(0, 1), [0] * images.shape[1])
        by_image = (level.float().unflatten(1, (len(images), -1)).transpose(0, 1) for level in levels)
        return [(level - level.mean(0)).flatten(0, 1) for level in by_image]


def total_velocity(levels: Sequence[Tensor]) -> Tensor:
    """The sum of all levels, on the finest one's grid."""
    return torch.stack([resize_vectors(level, levels[-1].shape[2:]) for level in levels]).sum(0)


def _memberships(values: Tensor) -> Tensor:
    """Each value's share in each bin, ``[..., bins]``, under a Parzen window of half a bin."""
    position = (values * ((_BINS - 1) / _TOP)).clamp(0, _BINS - 1)
    return (-2 * (position[..., None] - torch.arange(_BINS, device=values.device)).square()).softmax(-1)


def _mutual_information(joint: Tensor) -> Tensor:
    """In nats, of tables of probabilities ``[..., bins, bins]``."""
    joint = joint + 1e-8
    return (joint * (joint / (joint.sum(-1, keepdim=True) * joint.sum(-2, keepdim=True))).log()).sum((-1, -2))


def pairwise_information(samples: Tensor) -> Tensor:
    """APE: the mean mutual information of all pairs of rows of ``[N, voxels]``."""
    bins = _memberships(samples)
    first, second = torch.triu_indices(len(samples), len(samples), 1, device=samples.device)
    return _mutual_information(torch.einsum("ivb,jvc->ijbc", bins, bins)[first, second] / samples.shape[1]).mean()


def template_information(samples: Tensor) -> Tensor:
    """CTE as the iterative method has it: each row's information about the others' first principal component."""
    with torch.no_grad():
        tissue = (samples.mean(0) > TISSUE_THRESHOLD) + 1e-6
        weights = torch.linalg.eigh(torch.cov(samples, correction=0, aweights=tissue))[1][:, -1:]
        weights = weights / weights.abs().sum() * torch.where(weights.sum() < 0, -1, 1)
    parts = weights * (samples - (weights < 0).float())
    templates = (parts.sum(0) - parts) / (1 - weights.abs()).clamp(min=1e-3)
    return _mutual_information(_memberships(samples).mT @ _memberships(templates) / samples.shape[1]).mean()


def baseline_loss(model: BaselineModel, images: Tensor, weights: LossWeights) -> dict[str, Tensor]:
    """The weighted sum, as ``loss``, and its terms. One histogram serves all groups of ``[N, B, 1, *shape]``."""
    levels = model(images)
    with torch.autocast(images.device.type, enabled=False):
        velocity = total_velocity(levels)
        warped = warp(images.flatten(0, 1), exponential(velocity, model.architecture.squarings))
        information = pairwise_information if model.architecture.baseline == "ape" else template_information
        roughness = torch.stack([velocity.diff(dim=axis).square().mean() for axis in range(2, velocity.ndim)]).mean()
        similarity = information(warped.reshape(len(images), -1))
    # The part of equation 19 that does not depend on a variance, on the scale that it has in the ELBO.
    return weighted_terms({"dissimilarity": -similarity, "velocity": 0.5 * PRIOR_PRECISION * roughness}, weights)
