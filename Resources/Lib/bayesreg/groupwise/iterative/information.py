"""The paper's three iterative baselines, all from Parzen-window histograms: APE, CTE and X-CoReg."""

from collections.abc import Iterator

import torch
from torch import Tensor

from bayesreg.groupwise.iterative.classes import ClassModel, principal_image, principal_weights, weighted
from bayesreg.groupwise.iterative.histograms import bin_position, joint_histogram, slopes_of
from bayesreg.groupwise.iterative.similarity import Force, Group, fisher_force
from bayesreg.kernels.classes import expect_over_classes


def _slope_given(image: Tensor, other: Tensor, weight: Tensor) -> Tensor:
    """The derivative by ``image`` of its entropy given ``other``, less its own entropy."""
    counts = joint_histogram(image, other, weight)
    table = counts.sum(1, keepdim=True).log() - counts.log()
    return slopes_of(table)[bin_position(image).long(), bin_position(other).round().long()]


class PairwiseInformation:
    """APE: the mutual information of all pairs. Its cost grows with the square of the group's size."""

    def forces(self, group: Group) -> Iterator[Force]:
        for number, (image, coverage, _) in enumerate(group):
            slope, curvature = torch.zeros_like(image), torch.zeros_like(image)
            for other_number, (other, other_coverage, _) in enumerate(group):
                if other_number != number:
                    overlap = coverage * other_coverage
                    force = fisher_force(_slope_given(image, other, overlap), overlap)
                    slope, curvature = slope + force.slope, curvature + force.curvature
            yield Force(slope / (len(group) - 1), curvature / (len(group) - 1))


class TemplateEntropy:
    """CTE: each image's entropy given a template, the first principal component of the warped images.

    An image is left out of its own template, and its own entropy is taken off, or it would gain by hiding its detail.
    """

    def forces(self, group: Group) -> Iterator[Force]:
        weights = principal_weights(group, within_tissue=True)
        total = principal_image(group, weights)
        for (image, coverage, _), weight in zip(group, weights, strict=True):
            template = (total - weighted(image, weight)) / (1 - weight.abs()).clamp(min=1e-3)
            yield fisher_force(_slope_given(image, template, coverage), coverage)


class CommonClasses:
    """X-CoReg: the mutual information of each image with a soft common label map, re-estimated at every step."""

    def __init__(self) -> None:
        self._model: ClassModel | None = None

    def forces(self, group: Group) -> Iterator[Force]:
        self._model = self._model.updated(group) if self._model else ClassModel.fit(group)
        labels = self._model.posterior(group)
        tables = slopes_of(-self._model.ratios.log())
        for rows, images, coverage in group.chunks():
            between_bins = bin_position(images.flatten(1)).sub_(0.5)
            slopes = expect_over_classes(labels, between_bins, tables[rows]).view_as(images)
            yield from map(fisher_force, slopes.split(1), coverage.split(1))
