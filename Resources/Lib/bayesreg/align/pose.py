"""Choosing the pose: the headers' placement, a rigid one or an affine one.

Each freedom is fitted twice, by mutual information and by self-similarity. The judge is the product of the two, so a
pose that one of them was fitted to still has to satisfy the other.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from bayesreg.align.choices import LEAST_AGREEMENT, Choice, agreement
from bayesreg.align.contrast import like_contrasts
from bayesreg.align.landmarks import Landmarks
from bayesreg.align.pose_level import LEVELS, TURN_MARGIN, PoseLevel, pose_levels, search_rigid
from bayesreg.kernels.runtime import side_by_side
from bayesreg.prepare.scan import Scan
from bayesreg.progress import Tick, no_tick, part_of
from bayesreg.spatial.grid import apply_matrix

# The factors by which a pose must beat a simpler or more trusted one.
_OVER_GIVEN, _OVER_NEARBY, _OVER_RIGID = 1.01, 1.1, 1.03
_PLAUSIBLE = 0.7  # A pose that scores this share of the best is a real alternative.
_WRONG_MATCH = 0.15  # Of the body's size. Landmarks that a pose misses by less are left to the deformation.
_WHOLE_BODY = 0.15  # The breadth of landmarks that speak for the whole body. Its own voxels have 0.28.
_JUDGE = 1  # The level at which poses are compared.
_SAME_VOXELS = 0.5  # Of the coarsest level.

_Rough = tuple[np.ndarray, str, float]
"""A pose on the coarsest level, what it was fitted by, and the factor by which it has to win."""


@dataclass(frozen=True, eq=False)
class Pose:
    """A matrix from fixed to moving RAS, its `freedom` (`none`, `rigid` or `affine`), and what it was fitted by."""

    matrix: np.ndarray
    score: float
    freedom: str = "none"
    similarity: str = "mi"


@dataclass(frozen=True, eq=False)
class PoseChoice:
    """The best pose, another that a deformation could start from, and the level on which they were compared."""

    best: Pose
    runner_up: Pose
    choice: Choice
    level: PoseLevel

    @property
    def close_call(self) -> bool:
        """Whether the runner-up scored well enough to be the truth."""
        return self.runner_up.score > _PLAUSIBLE * self.best.score


def choose_pose(
    fixed: Scan,
    moving: Scan,
    given: np.ndarray | None = None,
    *,
    rigid: bool = False,
    tick: Tick = no_tick,
    given_name: str = "initial transform",
) -> PoseChoice:
    """The pose that the evidence supports. With a `given` matrix there is no search beyond its neighbourhood."""
    levels = pose_levels(fixed, moving)
    judge, similarities = levels[_JUDGE], levels[_JUDGE].similarities

    def ascended(matrix: np.ndarray, freedom: str, similarity: str, number: int) -> np.ndarray:
        steps = LEVELS[number][1]
        return levels[number].ascend(matrix, steps, rigid=freedom == "rigid", first_step=0.2, similarity=similarity)

    def fitted(matrix: np.ndarray, freedom: str, similarity: str, first_level: int) -> Pose:
        for number in range(first_level, _JUDGE + 1):
            matrix = ascended(matrix, freedom, similarity, number)
        return Pose(matrix, _score(judge, matrix), freedom, similarity)

    def all_fitted(orders: list[tuple[np.ndarray, str, str, int]]) -> list[Pose]:
        return side_by_side(lambda order: fitted(*order), orders, fixed.image)

    start = np.eye(4) if given is None else given
    placed = Pose(start, _score(judge, start))
    found = search_rigid(levels[0], part_of(tick, 0.1, 0.5)) if given is None else []
    starts = zip((start, *found), (1.0, _OVER_NEARBY, _OVER_NEARBY * TURN_MARGIN), strict=False)
    rough = [(ascended(matrix, "rigid", name, 0), name, margin) for matrix, margin in starts for name in similarities]
    rough = _distinct(levels[0], rough)
    rigids = all_fitted([(matrix, "rigid", name, 1) for matrix, name, _ in rough])
    turned = rigids[np.argmax([pose.score / margin for pose, (_, _, margin) in zip(rigids, rough, strict=True)])]
    best = turned if turned.score > _OVER_GIVEN * placed.score else placed
    rivals = {"given": placed, "rigid": turned}
    doubt = ""
    tick(0.7)
    if not rigid and not judge.is_slice:
        # At the coarsest level one scan's scalp can match another's brain, so a stretch also starts above it.
        affines = all_fitted([(best.matrix, "affine", *way) for way in (("mi", 0), ("mi", 1), ("mind", 0))])
        rivals["affine"] = max(affines, key=lambda pose: pose.score)
        if rivals["affine"].score > _OVER_RIGID * best.score:
            if _corroborated(judge, best, max(affines[:2], key=lambda pose: pose.score), affines[2]):
                best = rivals["affine"]
            else:
                doubt = " The two similarities disagree about the stretch, so it was not used."
    others = [pose for pose in rivals.values() if pose is not best]
    runner_up = placed if best is not placed and placed.score > _PLAUSIBLE * best.score else others[-1]
    choice = _described(best, rivals, "headers" if given is None else given_name, doubt)
    tick(0.85)
    if best is not placed:
        best = replace(best, matrix=ascended(best.matrix, best.freedom, best.similarity, len(levels) - 1))
    return PoseChoice(best, runner_up, choice, judge)


def pose_near_landmarks(
    fixed: Scan, moving: Scan, found: PoseChoice, landmarks: Landmarks, *, rigid: bool = False
) -> PoseChoice:
    """`found`, unless the pairs show it to be another match altogether. Then the pose is fitted again from them."""

    def miss(pose: np.ndarray) -> float:
        return float(np.median(np.linalg.norm(landmarks.misses(pose), axis=1))) / landmarks.body_mm

    if miss(found.best.matrix) < _WRONG_MATCH:
        return found
    start = landmarks.corrected_pose(np.eye(4) if landmarks.tell_rotation else found.best.matrix)
    again = choose_pose(fixed, moving, start, rigid=rigid, given_name="landmarks")
    # Pairs that were placed on one part may show only that part's motion, so the images must agree, or show nothing.
    if miss(again.best.matrix) < _WRONG_MATCH and again.best.score > _PLAUSIBLE * found.best.score:
        return again
    if landmarks.breadth < _WHOLE_BODY or miss(start) > _WRONG_MATCH:
        return found
    own, why = Pose(start, _score(again.level, start)), "Every pose that the images favour lies far from the pairs."
    return PoseChoice(own, own, Choice("pose", "landmarks", why), again.level)


def _distinct(level: PoseLevel, rough: list[_Rough]) -> list[_Rough]:
    """A pose that has met a more trusted one would end where that does, and lose to it."""
    return [
        (matrix, name, margin)
        for number, (matrix, name, margin) in enumerate(rough)
        if not any(name == by and level.distance(matrix, other) < _SAME_VOXELS for other, by, _ in rough[:number])
    ]


def _score(level: PoseLevel, matrix: np.ndarray) -> float:
    return max(level.score(matrix), 0) * max(level.descriptor_correlation(matrix), 0)


def _corroborated(level: PoseLevel, simpler: Pose, first: Pose, second: Pose) -> bool:
    """Between unlike contrasts a similarity has biases of its own, so both must ask for much the same change."""
    inside = level.fixed.foreground & (level.overlap(simpler.matrix) > 0.5)
    if like_contrasts(level.fixed.image, level.warped(first.matrix), inside):
        return True
    points = level.fixed.grid.to_world(inside.nonzero().cpu().numpy())
    changes = [apply_matrix(pose.matrix, points) - apply_matrix(simpler.matrix, points) for pose in (first, second)]
    return agreement(*changes) > LEAST_AGREEMENT


def _described(best: Pose, rivals: dict[str, Pose], given: str, doubt: str) -> Choice:
    top = max(pose.score for pose in rivals.values()) or 1
    scores = ", ".join(f"{given if name == 'given' else name} {pose.score / top:.2f}" for name, pose in rivals.items())
    why = f"Mutual information times self-similarity, relative to the highest: {scores}.{doubt}"
    return Choice("pose", given if best.freedom == "none" else best.freedom, why)
