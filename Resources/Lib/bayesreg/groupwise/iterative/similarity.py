"""What the optimiser asks of a groupwise similarity, and the group as a similarity sees it."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import torch
from torch import Size, Tensor

from bayesreg.fields.operations import resize, smooth
from bayesreg.groupwise.intensities import TISSUE_THRESHOLD
from bayesreg.groupwise.stacks import Stack, mean_of


@dataclass(frozen=True)
class Group:
    """Images ``[N, 1, *shape]`` on one grid, how much of each voxel their scans cover, and a modality index each."""

    images: Stack
    coverage: Stack
    modalities: Sequence[int]
    masked: bool = False
    """Whether the user's masks have taken parts out of the coverage."""

    @property
    def shape(self) -> Size:
        return self.images.image(0).shape[2:]

    @cached_property
    def tissue(self) -> Tensor:
        """1 where the mean image shows tissue, and 0 elsewhere: ``[1, 1, *shape]``."""
        return (self.images.mean() > TISSUE_THRESHOLD).float()

    def tissue_mean(self, values: Tensor) -> float:
        """The mean over the tissue of ``[1, 1, *shape]`` on any grid of the same box."""
        weight = resize(self.tissue, values.shape[2:])
        return float(torch.sum(weight * values) / weight.sum().clamp(min=1e-6))

    def typical_length(self, vectors: Stack) -> float:
        """The root mean square of the images' vectors over the tissue, in their own unit."""
        return math.sqrt(self.tissue_mean(mean_of(chunk.square().sum(1, keepdim=True) for chunk in vectors)))

    def chunks(self) -> Iterator[tuple[slice, Tensor, Tensor]]:
        """Each chunk's place in the group, its images and their coverage."""
        for rows, images, coverage in zip(self.images.store.chunks, self.images, self.coverage, strict=True):
            yield slice(rows.start, rows.stop), images, coverage

    def __iter__(self) -> Iterator[tuple[Tensor, Tensor, int]]:
        """Each image and its coverage, as ``[1, 1, *shape]``, and its modality."""
        for rows, images, coverage in self.chunks():
            yield from zip(images.split(1), coverage.split(1), self.modalities[rows], strict=True)

    def __len__(self) -> int:
        return len(self.modalities)


class Force(NamedTuple):
    """The first and second derivative of the cost by each voxel of one warped image."""

    slope: Tensor
    curvature: Tensor


def fisher_force(slope: Tensor, coverage: Tensor) -> Force:
    """A likelihood's curvature is, on average, its squared slope (Fisher); the average is taken nearby."""
    return Force(slope * coverage, smooth(slope.square(), 2.0).mul_(coverage))


class NormalEquations(NamedTuple):
    """A cost's gradient ``[D, *nodes]`` and Gauss-Newton Hessian ``[D, D, *nodes]`` by one image's velocity."""

    slope: Tensor
    curvature: Tensor


class Similarity(Protocol):
    def forces(self, group: Group) -> Iterator[Force]:
        """The force on each image of a warped group, in order."""
