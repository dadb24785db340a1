"""The ways in which a deformation is fitted. They run at the survey level, where a fit is cheap."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from torch import Tensor

from bayesreg.align.deformable import Stage, ascend, optimise_deformation
from bayesreg.align.discrete import search_displacements
from bayesreg.align.pair import Pair, field_taps
from bayesreg.kernels.runtime import side_by_side, steady_sum
from bayesreg.kernels.separable import filter_axes, smooth
from bayesreg.kernels.warp import compose, per_axis
from bayesreg.progress import Tick, no_tick

_SURVEY_VOXELS = 500_000  # Larger scans are surveyed at half their resolution.
_SMALLEST_LEVEL = 2_000  # Voxels; a coarser level of a small image holds no anatomy.
_COARSE = Stage(1, 2, 24, update_sigma=0.8, field_sigma=0.5, memory=0.7, decay=0.5)
_SURVEY = replace(_COARSE, update_sigma=0.6, field_sigma=0.46)
_FINEST = replace(_SURVEY, field_sigma=0.43, rate=0.6, momentum=0.8, memory=0.3)
_SMOOTHNESS_POWER = 1.3  # Smoothness 3 widens the steps fourfold, which suits one person's scans.
_INVERSION_STEPS = 30


@dataclass(frozen=True)
class Way:
    """One way to fit a deformation, by the intensities, the self-similarity descriptors or both."""

    name: str
    intensities: bool = True
    descriptors: bool = True
    search: bool = False
    """Whether it begins with the discrete search, and not at the coarsest level."""
    other_start: bool = False
    """Whether it starts from the pose that came second."""
    backward: bool = False
    """Whether the fixed scan is fitted to the moving one, and the result inverted."""


SEARCHED = Way("searched", search=True)
OTHER_START = Way("searched from the other pose", search=True, other_start=True)
INTENSITIES = Way("intensities alone", descriptors=False)
BACKWARD = Way("backward", descriptors=False, backward=True)
DESCRIPTORS = Way("descriptors alone", intensities=False)
Order = tuple[Way, float, Tensor | None]
"""The arguments of `Survey.fit`."""


def _stage(template: Stage, step: int, smoothness: float) -> Stage:
    width = template.update_sigma * smoothness**_SMOOTHNESS_POWER
    return replace(template, step=step, node_step=2 * step, update_sigma=width)


def finest_stage(smoothness: float) -> Stage:
    return _stage(_FINEST, 1, smoothness)


@dataclass(frozen=True, eq=False)
class Survey:
    """Its fields lie on nodes `node_step` apart. `similarity` is `ncc`, `mi` or `mind`."""

    pair: Pair
    similarity: str
    other_pose: np.ndarray
    least_step: int = 1

    @property
    def step(self) -> int:
        return max(self.least_step, 1 if self.pair.fixed.grid.size <= _SURVEY_VOXELS else 2)

    @property
    def node_step(self) -> int:
        return 2 * self.step

    @property
    def coarse_steps(self) -> list[int]:
        """The levels above the survey's, coarsest first."""
        smallest = _SMALLEST_LEVEL ** (self.pair.grid.long_axes.sum() / 3)
        return [step for step in (8, 4, 2) if step > self.step and self.pair.level_grid(step).size >= smallest]

    def terms(self, way: Way = SEARCHED) -> str:
        if self.similarity == "mind" or not way.intensities:
            return "mind"
        return f"{self.similarity}+mind" if way.descriptors else self.similarity

    def stage(self, smoothness: float) -> Stage:
        return _stage(_SURVEY, self.step, smoothness)

    def rough(self, way: Way, smoothness: float, pair: Pair | None = None) -> Tensor:
        """The field after the levels above the survey's."""
        pair, start = pair or self.pair, None
        steps = self.coarse_steps
        if way.search:
            steps = steps[-1:]
            start = search_displacements(pair, (steps or [self.step])[0], self.node_step)
        stages = [_stage(_COARSE, step, smoothness) for step in steps]
        return optimise_deformation(pair, self.terms(way), stages, start, node_step=self.node_step)

    def fit(self, way: Way, smoothness: float, rough: Tensor | None = None) -> Tensor:
        """The field from `pair.affine` that one way finds, going on from `rough` if that is at hand."""
        pair = self.pair.with_affine(self.other_pose) if way.other_start else self.pair
        pair = pair.swapped if way.backward else pair
        rough = self.rough(way, smoothness, pair) if rough is None else rough
        field = ascend(pair, self.terms(way), self.stage(smoothness), rough)
        if way.backward:
            field = _inverted(field, pair.node_steps(self.node_step))
        return self.pair.rebased(field, self.other_pose, self.node_step) if way.other_start else field

    def fits(self, orders: Sequence[Order], tick: Tick = no_tick) -> list[Tensor]:
        """Several fits, side by side."""
        return side_by_side(lambda order: self.fit(*order), orders, self.pair.fixed.image, tick)

    def gathered(self, values: Tensor) -> Tensor:
        """Values at the level's voxels, summed onto the nodes."""
        taps = field_taps(self.pair.grid, self.pair.level_grid(self.step), self.pair.node_steps(self.node_step))
        return filter_axes(values, [axis.adjoint for axis in taps])

    @cached_property
    def weight(self) -> Tensor:
        """How much of the data that counts lies at each node, from 0 to 1."""
        found = self.gathered(self.pair.weight(self.pair.zero_field(self.node_step), self.step, self.node_step))
        return found / found.max().clamp(min=1e-6)

    def nearby(self, values: Tensor, nodes: float) -> Tensor:
        """A Gaussian mean that is round in mm, and `nodes` wide along the finest axis."""
        spacing = self.pair.node_grid(self.node_step).spacing
        return smooth(values, nodes * np.minimum(self.node_step * self.pair.spacing / spacing, 1))

    def mean_of(self, values: Tensor) -> float:
        """Of values at the nodes, over where the data count."""
        return steady_sum(values * self.weight) / max(steady_sum(self.weight), 1e-6)

    def mean_length(self, offsets: Tensor) -> float:
        """The root-mean-square length of offsets (n, 3, X, Y, Z), averaged over where the data count."""
        return self.mean_of(offsets.square().sum(1).mean(0).sqrt())

    def in_millimetres(self, field: Tensor) -> Tensor:
        return field * per_axis(self.pair.grid.spacing, field)


def _inverted(field: Tensor, node_steps: np.ndarray) -> Tensor:
    """By fixed-point iteration, in half steps, so that it also converges where the field doubles lengths."""
    inverse = -field
    for _ in range(_INVERSION_STEPS):
        inverse = inverse - 0.5 * compose(field, inverse, node_steps)
    return inverse
