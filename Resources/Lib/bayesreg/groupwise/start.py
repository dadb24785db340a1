"""The affine start: every scan's pose, in a space that favours none of them."""

import threading
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import polar
from scipy.spatial.transform import Rotation

from bayesreg.align.affine import align_scans
from bayesreg.align.contrast import like_contrasts
from bayesreg.align.pose import choose_pose
from bayesreg.align.pose_level import pose_levels, stretch_of
from bayesreg.groupwise.bayes.trials import distance_when_deformed
from bayesreg.groupwise.iterative.schedules import MULTIPLE
from bayesreg.groupwise.iterative.similarity import Group
from bayesreg.groupwise.space import CommonBox, Foreground, coarse, place_scans
from bayesreg.kernels.runtime import side_by_side
from bayesreg.moved import formerly
from bayesreg.prepare.scan import Scan
from bayesreg.progress import Tick, no_tick
from bayesreg.spatial import AffineTransform, Volume
from bayesreg.spatial.poses import placed
from bayesreg.spatial.resampling import values_at

_NEAR = 0.9  # Foregrounds that overlap this well as they lie need no search over placements and turns.
_STRAY_TURN = np.radians(45)
_WEAK_MATCH = 0.5  # A correlation of self-similarity. Heads reach 0.65 to 0.95, abdomens 0.4, and other organs 0.25.
_BETTER_MATCH = 1.5  # The factor by which two scans must match better than any matches the reference, to replace it.
_DOUBTFUL_TURN, _DOUBTFUL_STRETCH = np.radians(10), 1.2  # More than lies between most people in one scanner.
_PLAUSIBLE = 0.6  # Of the fitted pose's self-similarity. Headers that proved right had 0.66 or more.
_TRIAL_VOXELS = 60_000  # Enough to tell two starts apart, in a quarter of a second each.


def _share_within(foreground: Foreground, scan: Scan) -> float:
    return float(values_at(Volume(scan.foreground.cpu().numpy(), scan.grid), foreground.points, nearest=True).mean())


@formerly(outlines="foregrounds")
def affine_start(
    scan: Callable[[int], Scan], foregrounds: Sequence[Foreground], *, rigid: bool, tick: Tick
) -> list[AffineTransform]:
    """Maps from the common space to each scan. All align to the scan of median size, whose bias is then removed."""
    sizes, count = np.argsort([foreground.volume for foreground in foregrounds], kind="stable"), len(foregrounds)

    def matches(chosen: int, numbers: Sequence[int], tick: Tick) -> list[_Match]:
        reference, reading = coarse(scan(chosen)), threading.Lock()

        def match(number: int) -> _Match:
            if number == chosen:
                return _ITSELF
            with reading:  # Only one scan at a time is held at its full size.
                moving = coarse(scan(number))
            return _match(reference, moving, foregrounds[chosen], foregrounds[number], rigid)

        return side_by_side(match, numbers, reference.image, tick)

    chosen = int(sizes[count // 2])
    found = matches(chosen, range(count), tick)
    if count > 2 and max(match.likeness for match in found) < _WEAK_MATCH:
        # The reference may itself be of another organ. Then its neighbours in size match each other better.
        rival, other = int(sizes[count // 2 - 1]), int(sizes[count // 2 + 1])
        if matches(rival, [other], no_tick)[0].score > _BETTER_MATCH * max(match.score for match in found):
            chosen, found = rival, matches(rival, range(count), lambda _: tick(1.0))
    matrices = np.array([match.matrix for match in found])
    return [AffineTransform(matrix) for matrix in unbiased(matrices, foregrounds[chosen].points.mean(0))]


class _Match(NamedTuple):
    """A pose, the correlation of self-similarity under it, and that times the mutual information."""

    matrix: np.ndarray
    likeness: float
    score: float


_ITSELF = _Match(np.eye(4), 0.0, 0.0)


def _match(reference: Scan, moving: Scan, own: Foreground, other: Foreground, rigid: bool) -> _Match:
    near = min(_share_within(own, moving), _share_within(other, reference)) > _NEAR
    matrix = align_scans(reference, moving, start=AffineTransform() if near else None, rigid=rigid).matrix
    level = pose_levels(reference, moving)[1]
    likeness, inside = level.descriptor_correlation(matrix), level.fixed.foreground & (level.overlap(matrix) > 0.5)
    if likeness < _WEAK_MATCH and not like_contrasts(level.fixed.image, level.warped(matrix), inside):
        # Mutual information alone stretches a CT far onto an MR. The full choice takes three times as long.
        matrix = choose_pose(reference, moving, rigid=rigid).best.matrix
        likeness = level.descriptor_correlation(matrix)
    turn = Rotation.from_matrix(polar(matrix[:3, :3])[0]).magnitude()
    if not rigid and (turn > _DOUBTFUL_TURN or stretch_of(matrix) > _DOUBTFUL_STRETCH):
        plain = placed(np.eye(3), own.points.mean(0), other.points.mean(0))
        if level.descriptor_correlation(plain) > _PLAUSIBLE * likeness:
            matrix = min((plain, matrix), key=partial(_distance_when_deformed, reference, moving, own))
    return _Match(matrix, likeness, max(likeness, 0) * level.score(matrix))


def _distance_when_deformed(reference: Scan, moving: Scan, body: Foreground, matrix: np.ndarray) -> float:
    """A round body's outline can be matched by a wrong turn and stretch. Only a deformation shows the better start."""
    affines = [AffineTransform(), AffineTransform(matrix)]
    box = CommonBox([body] * 2, affines[:1] * 2)
    grid = box.working_grid(box.spacing_for(0, _TRIAL_VOXELS), MULTIPLE)
    pair = Group(*place_scans([reference, moving].__getitem__, affines, grid, reference.image.device, no_tick), [0, 1])
    return distance_when_deformed(pair)


def unbiased(matrices: np.ndarray, centre: np.ndarray) -> np.ndarray:
    """Maps (N, 4, 4) out of one scan, rewritten as maps out of the space of mean size, shape, turn and position."""
    turns, stretches = map(np.array, zip(*(polar(matrix[:3, :3]) for matrix in matrices), strict=True))
    stretch = _of_eigenvalues(np.exp, _of_eigenvalues(np.log, stretches).mean(0))
    rotations = Rotation.from_matrix(turns)
    angles = np.array([(rotation.inv() * rotations).magnitude() for rotation in rotations])
    # A scan whose header is a quarter turn out would tilt the whole space.
    upright = angles[angles.sum(1).round(6).argmin()] < _STRAY_TURN
    position = (matrices[upright] @ (*centre, 1)).mean(0)[:3]
    return matrices @ np.linalg.inv(placed(rotations[upright].mean().as_matrix() @ stretch, centre, position))


def _of_eigenvalues(function: Callable[[np.ndarray], np.ndarray], symmetric: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(symmetric)
    return (vectors * function(values)[..., None, :]) @ vectors.swapaxes(-1, -2)
