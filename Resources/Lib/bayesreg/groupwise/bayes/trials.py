"""Does the group deform at all? Each of the bound's two data terms fits it briefly, and both judge the fits.

Either term will deform scans of one unchanged head, to suit its own bias between contrasts. Only a real motion also
satisfies the other.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from bayesreg.align.choices import Choice
from bayesreg.fields.operations import resize
from bayesreg.groupwise.bayes.levels import level
from bayesreg.groupwise.bayes.structure import intrinsic_distance
from bayesreg.groupwise.iterative.local import explained_shares
from bayesreg.groupwise.iterative.optimiser import optimise
from bayesreg.groupwise.iterative.similarity import Group
from bayesreg.groupwise.stacks import Stack
from bayesreg.groupwise.velocities import warp_group
from bayesreg.progress import Tick, part_of

_ITERATIONS = 5
# Shares of the mismatch that the trials remove. Unchanged heads gave 6% at most, and real motions 9% to 45%.
_NO_MOTION, _CLEAR_MOTION = 0.07, 0.15


@dataclass(frozen=True)
class Trials:
    """The velocities of the two fits, on the coarse scale's nodes."""

    group: Group
    by_reconstruction: Stack
    by_structure: Stack
    beyond_affine: bool = False
    """Whether an affine map is to be had anyway, so that what it can mend shows no deformation."""

    @classmethod
    def run(cls, group: Group, tick: Tick, *, beyond_affine: bool) -> "Trials":
        first = optimise(group, [level(group, "coarse", _ITERATIONS, structure=False)], tick=part_of(tick, 0, 0.4))
        return cls(group, first.total, structure_trial(group, part_of(tick, 0.4, 1)), beyond_affine)

    @cached_property
    def gain(self) -> float:
        """The share of the mismatch that the trials remove, by the measure that gains less.

        The local fit judges the structural trial. The intrinsic distance takes the better trial, since intensities
        alone do not reach a large motion.
        """
        view = level(self.group, "coarse", 0).view_of(self.group)
        fits = self.by_reconstruction, self.by_structure
        first, second = (replace(view, images=warp_group(view.images, each)) for each in fits)
        if self.beyond_affine:
            view = replace(view, images=warp_group(view.images, _affine_part(self.by_structure, view.tissue)))
        # Scan by scan, or a contrast that the others can never explain would hide what the rest gain.
        before, after = (1 + 1e-6 - np.array(explained_shares(each)) for each in (view, second))
        distance_left = min(intrinsic_distance(first), intrinsic_distance(second)) / (intrinsic_distance(view) + 1e-9)
        return 1 - max(float(np.mean(after / before)), distance_left)

    @property
    def show_motion(self) -> bool:
        return self.gain > _NO_MOTION

    @property
    def smoothness(self) -> float:
        """1 for a clear motion, and more as the evidence weakens."""
        return round((_CLEAR_MOTION / float(np.clip(self.gain, _NO_MOTION, _CLEAR_MOTION))) ** 2, 1)

    def choice(self, freedom: str) -> Choice:
        why = (
            f"Trial deformations remove at least {max(self.gain, 0):.0%} of the mismatch by two independent measures. "
            f"Over {_NO_MOTION:.0%} counts as a real motion."
        )
        return Choice(
            "freedom", freedom, why + " Set the freedom to deformable to overrule this." * (not self.show_motion)
        )


def _affine_part(velocities: Stack, tissue: Tensor) -> Stack:
    """By least squares over the tissue."""
    nodes = velocities.image(0).shape[2:]
    places = torch.cartesian_prod(*(torch.linspace(-1, 1, size) for size in nodes), torch.ones(1)).to(tissue)
    weighted = places * (resize(tissue, nodes).view(-1, 1) + 1e-6)
    fit = weighted @ torch.linalg.inv((places.T @ weighted).cpu()).to(tissue)
    return velocities.store.stack((chunk.flatten(2) @ fit @ places.T).view_as(chunk) for chunk in velocities)


def structure_trial(group: Group, tick: Tick) -> Stack:
    """The fit by structural maps alone. It reaches furthest, so the inference starts from it."""
    return optimise(group, [level(group, "coarse", _ITERATIONS, reconstruction=False)], tick=tick).total


def distance_when_deformed(group: Group) -> float:
    """The intrinsic distance after a quick deformation, for a group that is already on a coarse grid."""
    levels = [level(group, "wide", 6, reconstruction=False), level(group, "wider coarse", 8, reconstruction=False)]
    found = optimise(group, [replace(each, shrink=each.shrink // 2, node_step=each.node_step // 2) for each in levels])
    images, coverage = (warp_group(each, found.total) for each in (group.images, group.coverage))
    return intrinsic_distance(replace(group, images=images, coverage=coverage))
