"""All that a registration found, in the order in which the engine processed the scans."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import compress

import torch
from torch import Tensor

from bayesreg.align.choices import Choice
from bayesreg.groupwise.anatomy import DecodedAnatomy, FittedAnatomy, LearntAnatomy
from bayesreg.groupwise.checks import fits_badly
from bayesreg.groupwise.iterative.similarity import Group
from bayesreg.groupwise.stacks import Stack
from bayesreg.groupwise.velocities import Velocities
from bayesreg.spatial import AffineTransform, Grid


@dataclass(frozen=True)
class Placement:
    """What is known of any scan, even of one that was left out and so has no row."""

    modality: str
    affine: AffineTransform
    fit: float


@dataclass(frozen=True)
class Solution:
    order: list[int]
    """Each row's place in the input."""
    modalities: list[str]
    affines: list[AffineTransform]
    working: Grid
    velocities: Velocities
    anatomy: DecodedAnatomy | FittedAnatomy | LearntAnatomy
    warped: Group
    fits: list[float]
    error_variance: Stack | None = None
    """Each row's expected squared error ``[N, 1, *shape]``, in squared working voxels."""
    choices: Sequence[Choice] = ()
    strangers: Mapping[int, Placement] = field(default_factory=dict)
    """The scans that were left out, by their place in the input."""

    @cached_property
    def flagged(self) -> list[int]:
        """The places in the input of the scans that fit badly or were left out."""
        return sorted([*compress(self.order, fits_badly(self.fits, self.modalities)), *self.strangers])

    def place(self, number: int) -> int:
        """A place in the input, which may be counted from its end as in a list."""
        return range(len(self.order) + len(self.strangers))[number]

    def field_of(self, stack: Stack, number: int) -> Tensor:
        """The field of the scan at that place in the input, which is zero if it was left out."""
        number = self.place(number)
        return torch.zeros_like(stack.image(0)) if number in self.strangers else stack.image(self.order.index(number))

    def placement_of(self, number: int) -> Placement:
        """Of the scan at that place in the input."""
        if number in self.strangers:
            return self.strangers[number]
        row = self.order.index(number)
        return Placement(self.modalities[row], self.affines[row], self.fits[row])
