"""The most probable velocities under the bound, coarse to fine, and the smoothness that the group calls for."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bayesreg.fields.operations import resize_vectors, smooth
from bayesreg.groupwise.bayes.levels import level
from bayesreg.groupwise.iterative.local import explained_shares
from bayesreg.groupwise.iterative.optimiser import optimise
from bayesreg.groupwise.iterative.poses import optimise_poses
from bayesreg.groupwise.iterative.similarity import Group
from bayesreg.groupwise.stacks import Stack
from bayesreg.groupwise.velocities import Velocities, warp_group
from bayesreg.progress import Tick, part_of

_LARGE_MOTION = 1.5  # Working voxels. A trial that moves this far has not arrived.
_LEAST_WIDE = 600  # Voxels at the wide scale. Fewer, as in a small slice, show too little to steer.
_FINE_ITERATIONS = 8
_USUAL_DETAIL = 0.22  # Nodes. Different people's brains show 0.3, and smooth motions 0.12.
_REVISIONS = 0.5, 4.0  # The range of factors that was tried on the tuning groups.


class FineFit(NamedTuple):
    velocities: Velocities
    smoothness: float
    why: str
    """The reason for a revised smoothness, if it was."""


def fit_poses(group: Group, *, rigid: bool, tick: Tick) -> np.ndarray:
    """`optimise_poses` under the bound."""
    levels = [level(group, "coarse", 6), level(group, "fine", 4, structure=False)]
    return optimise_poses(group, levels, rigid=rigid, tick=tick)


def fit_coarse(group: Group, trial: Stack, smoothness: float, tick: Tick) -> Velocities:
    """The large motions, from a trial's velocities."""
    levels = [level(group, "coarse", 4, smoothness)]
    large_grid = group.shape.numel() > _LEAST_WIDE * 4 ** len(group.shape)
    if large_grid and group.typical_length(trial) * levels[0].node_step > _LARGE_MOTION:
        levels = [level(group, "wide", 8, smoothness), level(group, "wider coarse", 6, smoothness)]
    found = optimise(group, levels, trial, tick)
    return replace(found, levels=[found.total])


def fit_fine(group: Group, start: Velocities, smoothness: float, tick: Tick, *, adapt: bool) -> FineFit:
    """The detail, by the reconstruction alone.

    With `adapt`, a group that repeats a contrast revises the smoothness half way. Others show too little detail for it.
    """
    fine, total, why = level(group, "fine", _FINE_ITERATIONS, smoothness, structure=False), start.total, ""
    if adapt and len(set(group.modalities)) < len(group):
        half = replace(fine, iterations=_FINE_ITERATIONS // 2)
        total, tick = optimise(group, [half], total, part_of(tick, 0, 0.5)).total, part_of(tick, 0.5, 1)
        factor, why = _revision(group, total)
        smoothness = round(smoothness * factor, 1)
        fine = replace(level(group, "fine", half.iterations, smoothness, structure=False), similarity=half.similarity)
    found = optimise(group, [fine], total, tick)
    added = total.store.stack(
        after - resize_vectors(before, after.shape[2:]) for after, before in zip(found.total, start.total, strict=True)
    )
    return FineFit(replace(found, levels=[*start.levels, added]), smoothness, why)


def _revision(group: Group, velocities: Stack) -> tuple[float, str]:
    """A prior's precision is one over the variance that it allows. Detail counts as far as it makes the scans agree."""
    detail = group.typical_length(velocities.store.stack(chunk - smooth(chunk, 1.0) for chunk in velocities))
    fit = float(np.mean(explained_shares(replace(group, images=warp_group(group.images, velocities)))))
    why = (
        f"Half way, the deformations had {detail:.2f} nodes of fine detail and the mean fit was {fit:.2f}. "
        f"A product below {_USUAL_DETAIL} stiffens them, and one above loosens them."
    )
    return float(np.clip((_USUAL_DETAIL / max(detail * fit, 1e-6)) ** 2, *_REVISIONS)), why
