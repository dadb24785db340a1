"""The local linear model: near any point, an image is a linear mix of the other images' templates, plus noise.

With one modality this is local cross-correlation against the mean of the others. With several it finds, window
by window, whichever mix of contrasts shows the same structures. That can judge a fit, but is too free to steer one.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from bayesreg.fields.operations import resize, solve_symmetric, upper_pairs
from bayesreg.groupwise.intensities import TISSUE_THRESHOLD
from bayesreg.groupwise.iterative.similarity import Force, Group
from bayesreg.groupwise.stacks import Store
from bayesreg.kernels.ncc import local_moments

MOST_TEMPLATES = 6  # Further modalities share templates, which keeps the cost linear in the group's size.
WINDOW = 0.7  # A Gaussian's sigma, in cells of two voxels.
NOISE_FLOOR = 0.02**2  # Noise of 4% of the tissue's mean.
RIDGE = 0.01**2  # A flatter template explains nothing.
_LEAST_WEIGHT = 1e-3  # Where no scan reaches, their continued borders stand in.


class _Regression(NamedTuple):
    """One image's fit in every window. All but ``templates`` and ``weight`` lie on a grid of half the size."""

    templates: Tensor
    weight: Tensor
    gains: list[Tensor]
    offset: Tensor
    variance: Tensor
    unexplained: Tensor


class _Templates:
    """The mean image of each slot, to which `slots` assigns the group's images."""

    def __init__(self, group: Group, slots: Sequence[int]) -> None:
        self._sums: dict[int, Tensor] = {}
        self._weights: dict[int, Tensor] = {}
        for (image, coverage, _), slot in zip(group, slots, strict=True):
            weight = coverage + _LEAST_WEIGHT
            self._sums[slot] = self._sums.get(slot, 0) + weight * image
            self._weights[slot] = self._weights.get(slot, 0) + weight
        self._counts = Counter(slots)

    def means(self) -> dict[int, Tensor]:
        return {slot: total / self._weights[slot] for slot, total in self._sums.items()}

    def covered(self, slot: int) -> Tensor:
        """How many of the slot's scans cover each voxel."""
        return self._weights[slot] - _LEAST_WEIGHT * self._counts[slot]

    def without(self, image: Tensor, coverage: Tensor, slot: int) -> Tensor:
        """The mean of the others in an image's own slot."""
        weight = coverage + _LEAST_WEIGHT
        return (self._sums[slot] - weight * image) / (self._weights[slot] - weight).clamp(min=_LEAST_WEIGHT)


def _regressions(group: Group) -> Iterator[tuple[Tensor, _Regression]]:
    slots = [modality % MOST_TEMPLATES for modality in group.modalities]
    templates = _Templates(group, slots)
    means = templates.means()
    covered = torch.stack([templates.covered(slot) for slot in means]).sum(0)
    for (image, coverage, _), slot in zip(group, slots, strict=True):
        others = [mean for other, mean in means.items() if other != slot]
        if slots.count(slot) > 1:
            others.append(templates.without(image, coverage, slot))
        yield image, _regress(image, others, coverage * (covered - coverage).clamp(0, 1))


def _regress(image: Tensor, templates: list[Tensor], weight: Tensor) -> _Regression:
    own, cells = len(templates), [(size + 1) // 2 for size in image.shape[2:]]
    means, covariance = local_moments([*templates, image], lambda values: resize(values, cells, WINDOW))
    normal = {(a, b): covariance[a, b] + RIDGE if a == b else covariance[a, b] for a, b in upper_pairs(own)}
    gains = solve_symmetric(normal, [covariance[a, own] for a in range(own)])
    offset, unexplained = means[own], covariance[own, own]
    for a, gain in enumerate(gains):
        offset, unexplained = offset - gain * means[a], unexplained - gain * covariance[a, own]
    return _Regression(torch.cat(templates, 1), weight, gains, offset, covariance[own, own], unexplained.relu())


def _force(image: Tensor, fit: _Regression) -> Force:
    """Each window's residual counts in proportion to the variance there, so faint structures pull as strong ones do."""
    precision = 1 / (fit.unexplained + fit.variance.relu() + NOISE_FLOOR)
    terms = torch.cat([torch.ones_like(precision), fit.offset, *fit.gains], 1) * precision
    spread = resize(terms, image.shape[2:], WINDOW)
    slope = image * spread[:, :1] - spread[:, 1:2]
    for number in range(len(fit.gains)):
        slope.addcmul_(spread[:, 2 + number], fit.templates[:, number], value=-1)
    return Force(slope * fit.weight, spread[:, :1] * fit.weight)


class LocalLinear:
    """The local linear model as a similarity."""

    def forces(self, group: Group) -> Iterator[Force]:
        return (_force(image, fit) for image, fit in _regressions(group))


def sibling_forces(group: Group) -> Iterator[Force | None]:
    """Of each image's local correlation with the other scans of its own modality; None where there are none."""
    repeated = [group.modalities.count(modality) > 1 for modality in group.modalities]
    templates = _Templates(group, group.modalities) if any(repeated) else None
    for (image, coverage, modality), has_siblings in zip(group, repeated, strict=True):
        if templates is None or not has_siblings:
            yield None
            continue
        weight = coverage * (templates.covered(modality) - coverage).clamp(0, 1)
        yield _force(image, _regress(image, [templates.without(image, coverage, modality)], weight))


def explained_shares(group: Group) -> list[float]:
    """For each image, the share of its local variance that the others explain, averaged over its tissue."""
    shares, tissue = [], group.tissue
    # Any two bodies can be given one outline, so windows that reach it count for less.
    inner = resize(tissue, [(size + 1) // 2 for size in tissue.shape[2:]], WINDOW) ** 4
    for image, fit in _regressions(group):
        textured = fit.variance.relu() / (fit.variance.relu() + NOISE_FLOOR)
        weight = resize(fit.weight * (image > TISSUE_THRESHOLD), textured.shape[2:]) * textured * inner
        share = (1 - fit.unexplained / fit.variance.clamp(min=1e-8)).clamp(0, 1)
        shares.append(float((weight * share).sum() / weight.sum().clamp(min=1e-20)))
    return shares


def modality_shares(group: Group) -> dict[int, float]:
    """The same for each modality's mean image. Repeated scans explain each other, also where all of them lie wrong."""
    sums: dict[int, Tensor] = {}
    for image, coverage, modality in group:
        sums[modality] = torch.cat([image * coverage, coverage], 1) + sums.get(modality, 0)
    store = Store(len(sums), image.numel(), image.device)
    totals = torch.cat(list(sums.values()))
    means, covered = totals[:, :1] / totals[:, 1:].clamp(min=_LEAST_WEIGHT), totals[:, 1:].clamp(max=1)
    images, coverages = (
        store.stack(each[rows.start : rows.stop] for rows in store.chunks) for each in (means, covered)
    )
    return dict(zip(sums, explained_shares(Group(images, coverages, list(sums))), strict=True))
