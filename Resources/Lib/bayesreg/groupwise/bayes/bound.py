"""The reconstruction term of the evidence bound, as forces on the warped images."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import repeat

import torch
from torch import Tensor

from bayesreg.fields.operations import resize
from bayesreg.groupwise.bayes.decoder import ClassDecoder, Evidence
from bayesreg.groupwise.iterative.local import sibling_forces
from bayesreg.groupwise.iterative.similarity import Force, Group, fisher_force

_SHADING_CELLS = 10  # Along each axis. A coil's shading varies over much of the body.
_SHADING_SIGMA = 0.7  # In those cells.
_SHADING_PRIOR = 5.0  # The precision, for each voxel, with which a gain is held at 1. Tissue has some hundreds.
# The anatomy is inferred from each image too, and follows it part of the way. That lowers the cost's curvature.
_FOLLOWING = 0.6


class Reconstruction:
    """How well the common anatomy explains each image: by the decoder's likelihood, and by local correlation.

    The paper's loss has both. The correlation is with the mean of the modality's other scans, which shows the detail
    that classes lose; a modality with one scan has the decoder alone. Each scan has its own smooth gain.
    """

    def __init__(self, likelihood: float, correlations: Sequence[float]) -> None:
        """The weights of the two; the second for each image."""
        self._likelihood, self._correlations = likelihood, correlations
        self._decoder: ClassDecoder | None = None
        self._gains: list[Tensor] = []

    def forces(self, group: Group) -> Iterator[Force]:
        decoded = self._decoder_forces(group) if self._likelihood else None
        correlated = sibling_forces(group) if any(self._correlations) else repeat(None)
        for (image, _, _), local, weight in zip(group, correlated, self._correlations, strict=False):
            force = next(decoded) if decoded else Force(torch.zeros_like(image), torch.zeros_like(image))
            if local is not None:
                force.slope.add_(local.slope, alpha=weight)
                force.curvature.add_(local.curvature, alpha=weight)
            yield force

    def _decoder_forces(self, group: Group) -> Iterator[Force]:
        store, shape = group.images.store, group.shape
        cells = [min(size, _SHADING_CELLS) for size in shape]
        self._gains = self._gains or [torch.ones(1, 1, *cells, device=store.device)] * len(group)
        evened = store.stack(images * resize(torch.cat(self._gains[rows]), shape) for rows, images, _ in group.chunks())
        group = replace(group, images=evened)
        evidence = Evidence.of(group)
        self._decoder = self._decoder.updated(evidence) if self._decoder else ClassDecoder.fit(evidence)
        precision, weighted = self._decoder.expected(evidence)
        for row, (image, coverage, modality) in enumerate(group):
            own = precision[:, modality] * image
            slope = own - weighted[:, modality]
            seen = image * coverage
            excess, weight = resize(torch.cat([slope * seen, own * seen], 1), cells, _SHADING_SIGMA).chunk(2, 1)
            self._gains[row] = self._gains[row] * (1 - excess / (_FOLLOWING * weight + _SHADING_PRIOR))
            force = fisher_force(slope, coverage * self._likelihood)
            yield Force(force.slope, force.curvature.mul_(_FOLLOWING))
