"""Does the group deform at all? Each of the bound's two data terms fits it briefly, and the other judges the fit.

Either term will deform scans of one unchanged head, to suit its own bias between contrasts. Only a real motion also
satisfies the other.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bayesreg.align.choices import Choice
from bayesreg.groupwise.bayes.levels import level
from bayesreg.groupwise.bayes.structure import intrinsic_distance
from bayesreg.groupwise.iterative.local import explained_shares
from bayesreg.groupwise.iterative.optimiser import optimise
from bayesreg.groupwise.iterative.similarity import Group
from bayesreg.groupwise.stacks import Stack
from bayesreg.groupwise.velocities import warp_group
from bayesreg.progress import Tick, part_of

_ITERATIONS = 5
# Shares of the judge's mismatch that a trial removes. Unchanged anatomy gave 6% at most, and real motions 20% or more.
_NO_MOTION, _CLEAR_MOTION = 0.08, 0.2


@dataclass(frozen=True)
class Trials:
    """The velocities of the two fits, on the coarse scale's nodes."""

    group: Group
    by_reconstruction: Stack
    by_structure: Stack

    @classmethod
    def run(cls, group: Group, tick: Tick) -> "Trials":
        first = optimise(group, [level(group, "coarse", _ITERATIONS, structure=False)], tick=part_of(tick, 0, 0.4))
        return cls(group, first.total, structure_trial(group, part_of(tick, 0.4, 1)))

    @cached_property
    def gain(self) -> float:
        """The share of the other term's mismatch that a trial removes; the lesser of the two."""
        view = level(self.group, "coarse", 0).view_of(self.group)

        def unexplained(warped: Group) -> float:
            return 1 - float(np.mean(explained_shares(warped)))

        left = (
            judge(replace(view, images=warp_group(view.images, velocities))) / max(judge(view), 1e-9)
            for judge, velocities in ((intrinsic_distance, self.by_reconstruction), (unexplained, self.by_structure))
        )
        return 1 - max(left)

    @property
    def show_motion(self) -> bool:
        return self.gain > _NO_MOTION

    @property
    def smoothness(self) -> float:
        """1 for a clear motion, and more as the evidence weakens."""
        return round((_CLEAR_MOTION / float(np.clip(self.gain, _NO_MOTION, _CLEAR_MOTION))) ** 2, 1)

    def choice(self, freedom: str) -> Choice:
        why = (
            f"Of two trial deformations by independent measures, one removes {max(self.gain, 0):.0%} of the other's "
            f"mismatch. Over {_NO_MOTION:.0%} counts as a real motion."
        )
        return Choice(
            "freedom", freedom, why + " Set the freedom to deformable to overrule this." * (not self.show_motion)
        )


def structure_trial(group: Group, tick: Tick) -> Stack:
    """The fit by structural maps alone. It reaches furthest, so the inference starts from it."""
    return optimise(group, [level(group, "coarse", _ITERATIONS, reconstruction=False)], tick=tick).total
