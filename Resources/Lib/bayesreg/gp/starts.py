"""Choosing the pose from which a rigid registration starts."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial.transform import Rotation

from bayesreg.errors import InputError
from bayesreg.gp.optimiser import COARSE_TOLERANCE, optimise
from bayesreg.gp.poses import free_axes, is_flat, linear_matrix, motion, nearest_rigid
from bayesreg.gp.pyramid import sampled
from bayesreg.gp.similarity import DiagonalSimilarity, Estimate, NoOverlap
from bayesreg.progress import Tick, no_tick
from bayesreg.spatial import Transform, Volume
from bayesreg.spatial.grid import apply_matrix

_NEARBY_TURN = np.radians(35)
_SCREENING_STEPS = 8
_FINALISTS = 4
_HANDICAP = 1.25
_NEAR_PERFECT = 0.002
"""One minus a correlation that no rival could clearly beat."""


def given_pose(transform: Transform | None, fixed: Volume, what: str) -> tuple[np.ndarray, list[str]]:
    """A user's transform as a rigid pose, with a warning if that changed it."""
    matrix = linear_matrix(transform)
    if matrix is None or np.linalg.det(matrix[:3, :3]) < 0:
        raise InputError(f"The {what} bends or mirrors the scan. Rigid registration needs a rigid or affine one.")
    pose = nearest_rigid(matrix, fixed.grid.centre)
    changed = np.abs(pose - matrix)[:3, :3].max() > 1e-3
    return pose, [f"The {what} scales or shears; only its rigid part was used."] if changed else []


def best_start(level: DiagonalSimilarity, moving: Volume, pose: np.ndarray, *, search: bool, tick: Tick) -> np.ndarray:
    """Settle `pose` and its most promising rivals on the coarsest level. A rival must explain clearly more to win.

    Without `search`, a pose under which the scans do not overlap raises `NoOverlap`.
    """
    if is_flat(moving.grid):
        _require_parallel(level, moving, pose)
    if not search:
        level.overlap(pose)
    given = _settled(level, [pose], 40, no_tick)
    if given and given[0].misfit < _NEAR_PERFECT and given[0].overlap > 0.8:
        return given[0].pose
    few = replace(level.samples, arms=level.samples.arms[::3], values=level.samples.values[::3])
    quick = DiagonalSimilarity(few, level.moving, level.settings) if len(few.values) > 400 else level
    screened = _settled(quick, _rivals(level, moving, pose, search), _SCREENING_STEPS, tick)
    finalists = [found.pose for found in _ranked(screened)[:_FINALISTS]]
    rivals = [
        replace(found, misfit=_HANDICAP * found.misfit + 1e-4) for found in _settled(level, finalists, 40, no_tick)
    ]
    ranked = _ranked([*given, *rivals])
    if not ranked:
        raise NoOverlap("The scans do not overlap.")
    return ranked[0].pose


@dataclass(frozen=True, eq=False)
class _Settled:
    pose: np.ndarray
    misfit: float
    overlap: float


def _settled(level: DiagonalSimilarity, starts: list[np.ndarray], steps: int, tick: Tick) -> list[_Settled]:
    settled = []
    for number, start in enumerate(starts):
        tick(number / len(starts))
        with suppress(NoOverlap):
            pose = optimise(level, Estimate(start), 3 * COARSE_TOLERANCE, steps=steps).pose
            correlation, overlap = level.agreement(pose)
            settled.append(_Settled(pose, 1 - correlation, overlap))
    return settled


def _ranked(settled: list[_Settled]) -> list[_Settled]:
    """Best first, leaving out slivers of overlap, which can correlate well by chance."""
    enough = 0.6 * max((found.overlap for found in settled), default=0)
    return sorted((found for found in settled if found.overlap >= enough), key=lambda found: found.misfit)


def _rivals(level: DiagonalSimilarity, moving: Volume, pose: np.ndarray, search: bool) -> list[np.ndarray]:
    """Poses that bring the scans' centres together: turned a little, by right angles and, to search, every way."""
    axes, directions = free_axes(level.samples.grid, moving.grid)
    centre = level.samples.centre
    shift = apply_matrix(np.linalg.inv(pose), sampled(moving, 20_000, 0).centre) - centre
    if not search:
        shift = directions.T @ directions @ shift
    if len(axes) == 1:
        turns = [np.radians(np.arange(0, 360, 30))[:, None] * axes]
    else:
        groups = "OI" if search else "O"  # The 24 rotations of a cube, and the 60 of an icosahedron.
        turns = [_NEARBY_TURN * axes, -_NEARBY_TURN * axes, *(Rotation.create_group(g).as_rotvec() for g in groups)]
    return [pose @ motion(turn, shift, centre) for turn in np.concatenate(turns)]


def _require_parallel(level: DiagonalSimilarity, moving: Volume, pose: np.ndarray) -> None:
    fixed_normal, moving_normal = (free_axes(grid, grid)[0][0] for grid in (level.samples.grid, moving.grid))
    if abs(moving_normal @ pose[:3, :3] @ fixed_normal) < np.cos(np.radians(1)):
        raise InputError(f"{moving.name} and the fixed slice are not parallel. 2D registration needs one plane.")
