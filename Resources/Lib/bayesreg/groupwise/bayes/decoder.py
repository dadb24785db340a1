"""A categorical common anatomy, and for each modality a Gaussian decoder from its classes to intensities."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from bayesreg.groupwise.iterative.similarity import Group

CLASSES = 32  # Tissues, and the mixtures that their boundaries make within a voxel.
_LEAST_SPREAD = 0.02  # 4% of the tissue's mean. A narrower class would hold each scan where it lies.
_EMPTY = 0.02  # Where no modality is brighter there is no anatomy to infer.
_SAMPLES = 20_000  # Several hundred voxels for each class.
_VOXELS_AT_ONCE = 16_384  # Their probabilities then stay in the processor's cache.
_CLUSTERING_ROUNDS = 8


@dataclass(frozen=True)
class Evidence:
    """All that the decoder needs of a warped group, whatever its size.

    `moments` is ``[3, M, voxels]``: for each modality, the mean over its scans of coverage times 1, the intensity, and
    its square. A sum over scans would count repeats of one contrast as independent witnesses; the mean makes the common
    anatomy the geometric mean of their posteriors (equation 11), and the product of the modalities' is then taken.
    """

    moments: Tensor
    filled: Tensor
    """The flat indices of those voxels, which are the ones that are not empty."""
    shape: torch.Size

    @classmethod
    def of(cls, group: Group, only: int | None = None) -> Evidence:
        """Of all images, or of the `only` row."""
        first = group.images.image(0)
        sums = first.new_zeros(3, max(group.modalities) + 1, first.numel())
        for row in range(len(group)) if only is None else [only]:
            modality, values = group.modalities[row], group.images.image(row).flatten()
            share = group.coverage.image(row).flatten() / (group.modalities.count(modality) if only is None else 1)
            sums[0, modality] += share
            sums[1, modality] += share.mul_(values)
            sums[2, modality].addcmul_(share, values)
        filled = (sums[2].amax(0) > _EMPTY**2).nonzero()[:, 0]
        return cls(sums.index_select(2, filled), filled, first.shape[2:])

    @property
    def sample(self) -> Tensor:
        return self.moments[..., :: len(self.filled) // _SAMPLES | 1].contiguous()

    def on_grid(self, values: Tensor, empty: Tensor | float = 0.0) -> Tensor:
        """Values ``[C, voxels]`` as ``[1, C, *shape]``, with `empty` in the empty voxels."""
        whole = values.new_zeros(len(values), self.shape.numel()).add_(empty)
        return whole.index_copy_(1, self.filled, values).view(1, -1, *self.shape)


@dataclass(frozen=True)
class ClassDecoder:
    """Each class's share ``[K]`` of the anatomy, and its intensity's mean and variance ``[M, K]`` in each modality."""

    shares: Tensor
    means: Tensor
    variances: Tensor

    @classmethod
    def fit(cls, evidence: Evidence, classes: int = CLASSES) -> ClassDecoder:
        """From k-means, which starts at equally filled bands of brightness."""
        moments = evidence.sample
        if not moments.shape[2]:
            return cls._given(moments, moments.new_zeros(classes, 0))
        values = moments[1] / moments[0].clamp(min=1e-6)
        ranks = values.sum(0).argsort(stable=True).argsort()
        one_hot = torch.eye(classes, device=moments.device)
        decoder = cls._given(moments, one_hot[:, ranks * classes // len(ranks)])
        for _ in range(_CLUSTERING_ROUNDS):
            nearest = cls(torch.ones_like(decoder.shares), decoder.means, torch.ones_like(decoder.means))
            decoder = cls._given(moments, one_hot[:, nearest.posterior(moments).max(0).indices])
        return decoder.updated(evidence)

    @classmethod
    def _given(cls, moments: Tensor, probabilities: Tensor) -> ClassDecoder:
        count, first, second = moments @ probabilities.T
        means = first / (count + 1e-3)
        variances = (second / (count + 1e-3) - means.square()).relu() + _LEAST_SPREAD**2
        sizes = probabilities.sum(1) + 1e-3
        return cls(sizes / sizes.sum(), means, variances)

    def updated(self, evidence: Evidence, rounds: int = 2) -> ClassDecoder:
        """Expectation-maximisation, which raises the bound by the anatomy and by the decoder in turn."""
        decoder, moments = self, evidence.sample
        for _ in range(rounds):
            decoder = self._given(moments, decoder.posterior(moments))
        return decoder

    def posterior(self, moments: Tensor) -> Tensor:
        """The probabilities ``[K, voxels]`` of the classes, given `Evidence.moments`."""
        precision = 1 / self.variances
        constant = -0.5 * (precision * self.means.square() + self.variances.log())
        weights = torch.cat([constant, precision * self.means, -0.5 * precision])
        logits = torch.addmm(self.shares.log()[:, None], weights.T, moments.flatten(0, 1))
        # Smaller probabilities would be denormal numbers, which are a hundred times slower to multiply.
        odds = logits.sub_(logits.amax(0)).clamp_(min=-30).exp_()
        return odds.div_(odds.sum(0))

    def probabilities(self, evidence: Evidence) -> Tensor:
        """The posterior on the whole grid, ``[1, K, *shape]``. Empty voxels are of the class that is darkest."""
        parts = [self.posterior(part) for part in evidence.moments.split(_VOXELS_AT_ONCE, 2)]
        darkest = torch.eye(len(self.shares), device=self.means.device)[:, self.means.sum(0).argmin(), None]
        return evidence.on_grid(torch.cat(parts, 1), darkest)

    def expected(self, evidence: Evidence) -> tuple[Tensor, Tensor]:
        """The precision, and the precision times the mean, under the common anatomy: ``[1, M, *shape]`` each.

        An intensity times the first, less the second, is the derivative of its expected negative log-likelihood.
        """
        table = torch.cat([1 / self.variances, self.means / self.variances])
        parts = [table @ self.posterior(part) for part in evidence.moments.split(_VOXELS_AT_ONCE, 2)]
        precision, weighted = evidence.on_grid(torch.cat(parts, 1)).chunk(2, 1)
        return precision, weighted
