"""Other matches that are about as good as the fitted one, as where a rib or a vessel could be its neighbour.

The discrete search's costs are taken again about the fit, and their best separate minimum is refined. It is a rival if
it then matches nearly as well, and a clearly worse match lies half way. Sliding along an edge passes no such barrier,
and is left to the spread of each mode.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy import ndimage
from scipy.spatial import KDTree
from torch import Tensor

from bayesreg.align.automatic import Deformation
from bayesreg.align.deformable import unfolded
from bayesreg.align.discrete import CostVolume, cost_volume
from bayesreg.align.refits import SEARCHED, Survey
from bayesreg.align.terms import make_terms
from bayesreg.fields.jacobian import node_volumes
from bayesreg.kernels.minima import barrier_margins, nearby_minima
from bayesreg.kernels.runtime import as_array, run_in_threads, steady_sum
from bayesreg.kernels.separable import filter_axes, smooth
from bayesreg.kernels.spline import NODE_STEP

_MOST_SEARCHED_VOXELS = 160_000  # The two finest levels of at most this size are searched; each takes under a second.
_LEAST_SHIFT = 2.5  # In the level's voxels. Nearer minima are one basin.
_SAME_MINIMUM = 1.5  # How far from the fit its own minimum is looked for, in the same voxels.
_PATCH_BLOCKS = 1.0  # The width over which a second minimum has to hold; single blocks find them in noise.
_LEAST_BARRIER = 0.5  # Of the cost by which a typical wrong displacement exceeds the fit's.
_MOST_DEFICIT = 0.35  # Of the barrier's height: how much worse than the fit a rival may match.
_DEFICIT_NOISE = 0.15  # About what two fits of equally good matches differ by.
_MOST_FOLDED = 0.001  # Of the body: a few nodes at its rim.
_SUPPLE = 1.0  # The smoothness of both fits. A stiff one would drag the surroundings along.


@dataclass(frozen=True, eq=False)
class Rival:
    """`offset` is added to the fit, on the survey's nodes. `odds` is its weight over the fit's."""

    offset: Tensor
    odds: float


@dataclass(frozen=True, eq=False)
class _Fork:
    """Two starts that are alike but for the minimum that they lie in. `region` is 1 where they differ."""

    own: Tensor
    other: Tensor
    region: Tensor


def rivals_of(fitted: Deformation) -> list[Rival]:
    """At most one from each of two levels."""
    survey, pair, found = fitted.survey, fitted.survey.pair, list[Rival]()
    if fitted.refused and survey.similarity == "mi":  # Similarities that could not tell one deformation tell no two.
        return found
    for step in [step for step in (1, 2, 4, 8, 16) if pair.level_grid(step).size <= _MOST_SEARCHED_VOXELS][:2]:
        level = replace(survey, least_step=step)
        field = pair.on_nodes(fitted.field, NODE_STEP, level.node_step)
        fork = _second_minimum(cost_volume(pair, step, level.node_step), field)
        if fork is None:
            continue
        offset, deficit = _refined(level, fork)
        # A coarse level can refute a rival, but not confirm it.
        if deficit < _MOST_DEFICIT and level.step > survey.step:
            fork = _Fork(*(pair.on_nodes(part, level.node_step, survey.node_step) for part in vars(fork).values()))
            offset, deficit = _refined(survey, fork)
        if deficit < _MOST_DEFICIT and _is_new(survey, offset, found) and not _folds(fitted, offset):
            found.append(Rival(offset, math.exp(-0.5 * max(deficit / _DEFICIT_NOISE, 0) ** 2)))
    return found


def _refined(survey: Survey, fork: _Fork) -> tuple[Tensor, float]:
    """The offset between the fits from both starts, and its deficit."""
    own, other = survey.fits([(SEARCHED, _SUPPLE, start) for start in (fork.own, fork.other)])
    offset = (other - own) * fork.region
    return offset, _deficit(survey, own, offset)


def _deficit(survey: Survey, field: Tensor, offset: Tensor) -> float:
    """How much worse the field matches with the offset, over how much worse with half of it."""
    terms = make_terms(survey.pair, survey.terms(), field, survey.step, survey.node_step)
    own, half, other = (
        np.array([steady_sum(term.match(field + share * offset)) for term in terms]) for share in (0, 0.5, 1)
    )
    barrier = np.maximum(own, other) - half
    return float(np.mean((own - other) / barrier)) if (barrier > 0).all() else math.inf


def _is_new(survey: Survey, offset: Tensor, found: list[Rival]) -> bool:
    """Whether it lies in another basin than the fit and than every rival, somewhere that the data count."""
    others = torch.stack([offset, *(offset - rival.offset for rival in found)])
    lengths = survey.in_millimetres(others).square().sum(1).sqrt() * (survey.weight > 0.5)
    longest = lengths.flatten(1).amax(1)
    return bool(longest.min() > max(_LEAST_SHIFT * survey.step * survey.pair.spacing, float(longest[0]) / 2))


def _folds(fitted: Deformation, offset: Tensor) -> bool:
    """Whether the other match can be reached only by turning tissue inside out."""
    survey = fitted.survey
    steps = survey.pair.node_steps(survey.node_step)
    field = unfolded(survey.pair.on_nodes(fitted.field, NODE_STEP, survey.node_step) + offset, steps)
    folded = node_volumes(field, steps) <= 0
    return bool(survey.weight[folded].sum() > _MOST_FOLDED * survey.weight.sum())


def _second_minimum(volume: CostVolume, field: Tensor) -> _Fork | None:
    """At the block where another displacement is nearly as cheap as the fit's, behind the highest barrier."""
    rough, smoothed = volume.on_blocks(field), smooth(volume.costs, _PATCH_BLOCKS * volume.closeness)
    costs, choices, fitted = (as_array(part.cpu()) for part in (smoothed.flatten(1), volume.choices, rough.flatten(1)))
    own, nearest = nearby_minima(costs, choices, fitted, _SAME_MINIMUM)
    starts, columns = np.unique(nearest, return_inverse=True)
    halfway = _nearest_choices(choices, (choices[:, None] + choices[starts]) / 2), columns
    margins, limits = np.empty_like(costs), (_LEAST_SHIFT, 1 / _MOST_DEFICIT)
    run_in_threads(barrier_margins, len(choices), costs, choices, fitted, own, halfway, limits, margins)
    shift, block = divmod(int(margins.argmax()), len(own))
    contrast = (costs.mean(0) - own).clip(min=0)
    if margins[shift, block] * contrast.sum() <= _LEAST_BARRIER * np.square(contrast).sum():
        return None
    parts = ndimage.label((margins[shift] > 0.25 * margins[shift, block]).reshape(rough.shape[1:]))[0]
    distances = ndimage.distance_transform_edt(parts != parts.flat[block], volume.block_voxels)
    # The jump fades over its own length, so that it does not fold.
    share = field.new_tensor(np.exp(-0.5 * (distances / np.linalg.norm(choices[shift] - fitted[:, block])) ** 2))
    region = filter_axes(2 * share, volume.to_nodes).clamp_(max=1)
    ends = (torch.lerp(rough, volume.choices[index].view(3, 1, 1, 1), share) for index in (nearest[block], shift))
    own_start, other_start = (torch.lerp(field, volume.on_nodes(end), region) for end in ends)
    return _Fork(own_start, other_start, region)


def _nearest_choices(choices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """The index of the choice that lies nearest to each of `vectors` (..., 3), through a table of whole voxels."""
    reach = math.ceil(np.abs(choices).max())
    table = KDTree(choices).query(np.moveaxis(np.indices((2 * reach + 1,) * 3), 0, -1) - reach)[1]
    return table[tuple(np.moveaxis(vectors.round().astype(int) + reach, -1, 0))]
