"""The most probable velocities under the bound, coarse to fine, and the smoothness that the group calls for."""

from dataclasses import replace

import numpy as np

from bayesreg.align.choices import Choice
from bayesreg.fields.operations import resize_vectors, smooth
from bayesreg.groupwise.bayes.levels import has_one_contrast, level
from bayesreg.groupwise.iterative.local import explained_shares
from bayesreg.groupwise.iterative.optimiser import optimise
from bayesreg.groupwise.iterative.poses import optimise_poses
from bayesreg.groupwise.iterative.similarity import Group
from bayesreg.groupwise.stacks import Stack
from bayesreg.groupwise.velocities import Velocities, root_mean_square, warp_group
from bayesreg.progress import Tick, part_of

_LARGE_MOTION = 1.5  # Working voxels. A trial that moves this far has not arrived.
_FINE_ITERATIONS = 8
_USUAL_DETAIL = 0.22  # Nodes. Different people's brains show 0.3, and smooth motions 0.12.
_SMOOTHNESS_RANGE = 0.5, 3.0


def fit_poses(group: Group, *, rigid: bool, tick: Tick) -> np.ndarray:
    """`optimise_poses` under the bound."""
    levels = [level(group, "coarse", 6), level(group, "fine", 4, structure=False)]
    return optimise_poses(group, levels, rigid=rigid, tick=tick)


def fit_coarse(group: Group, trial: Stack, smoothness: float, tick: Tick) -> Velocities:
    """The large motions, from a trial's velocities."""
    levels = [level(group, "coarse", 4, smoothness)]
    if root_mean_square(group, trial) * levels[0].node_step > _LARGE_MOTION:
        levels = [level(group, "wide", 8, smoothness), level(group, "wider coarse", 6, smoothness)]
    found = optimise(group, levels, trial, tick)
    return replace(found, levels=[found.total])


def fit_fine(
    group: Group, start: Velocities, smoothness: float | None, tick: Tick
) -> tuple[Velocities, float, list[Choice]]:
    """The detail, by the reconstruction alone; and the smoothness that was used.

    With none given, a group of one contrast chooses it half way. Mixed contrasts say too little about detail for that.
    """
    fine, total, choices = level(group, "fine", _FINE_ITERATIONS, smoothness or 1.0, structure=False), start.total, []
    if smoothness is None and has_one_contrast(group):
        total = optimise(group, [replace(fine, iterations=_FINE_ITERATIONS // 2)], total, part_of(tick, 0, 0.5)).total
        smoothness, choices = _smoothness_for(group, total)
        fine = level(group, "fine", _FINE_ITERATIONS // 2, smoothness, structure=False)
    found = optimise(group, [fine], total, part_of(tick, 0.5 * bool(choices), 1))
    added = total.store.stack(
        after - resize_vectors(before, after.shape[2:]) for after, before in zip(found.total, start.total, strict=True)
    )
    return replace(found, levels=[*start.levels, added]), smoothness or 1.0, choices


def _smoothness_for(group: Group, velocities: Stack) -> tuple[float, list[Choice]]:
    """A prior's precision is one over the variance that it allows. Detail counts as far as it makes the scans agree."""
    detail = root_mean_square(group, velocities.store.stack(chunk - smooth(chunk, 1.0) for chunk in velocities))
    fit = float(np.mean(explained_shares(replace(group, images=warp_group(group.images, velocities)))))
    smoothness = round(float(np.clip((_USUAL_DETAIL / max(detail * fit, 1e-6)) ** 2, *_SMOOTHNESS_RANGE)), 1)
    why = (
        f"Half way, the deformations had {detail:.2f} nodes of fine detail, and the scans explained {fit:.0%} of each "
        f"other. A product of {_USUAL_DETAIL} gives a smoothness of 1, and more gives less."
    )
    return smoothness, [Choice("smoothness", f"{smoothness:g}", why)]
