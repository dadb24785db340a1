"""The affine start: a search over placements and quarter turns, then coarse-to-fine ascent."""

from __future__ import annotations

from functools import cached_property
from itertools import combinations, permutations, product
from operator import itemgetter

import numpy as np
import torch
from torch import Tensor

from bayesreg.align.scan import Scan
from bayesreg.align.similarity import Similarity, make_similarity
from bayesreg.align.working_grid import even_spacing, foreground_box, with_even_spacing
from bayesreg.kernels.force import force
from bayesreg.kernels.separable import Banded, filter_axes
from bayesreg.kernels.warp import Warp, without_displacement
from bayesreg.progress import Tick, no_tick
from bayesreg.spatial import AffineTransform, Grid, Volume

_LEVELS = ((12_000, 60), (80_000, 40), (500_000, 15))  # Voxels, and the most steps.
_FINALISTS = 4
_TURN_MARGIN = 1.05  # Headers are usually right: a turned head must fit this much better.
_MAX_STRETCH, _DOUBTFUL_STRETCH = 2.0, 1.12


def align_affine(
    fixed: Volume,
    moving: Volume,
    *,
    fixed_mask: Volume | None = None,
    moving_mask: Volume | None = None,
    start: AffineTransform | None = None,
    rigid: bool = False,
    tick: Tick = no_tick,
) -> AffineTransform:
    """The affine or rigid map from fixed to moving that maximises mutual information, for any two contrasts.

    Without `start` it copes with origins far apart, a head turned by quarter turns, and a partial field of view.
    """
    return align_scans(Scan.of(fixed, fixed_mask), Scan.of(moving, moving_mask), start=start, rigid=rigid, tick=tick)


def align_scans(
    fixed: Scan, moving: Scan, *, start: AffineTransform | None = None, rigid: bool = False, tick: Tick = no_tick
) -> AffineTransform:
    """`align_affine` on prepared scans."""
    box = foreground_box(fixed)
    pairs = [(fixed, moving)]
    for voxels, _ in reversed(_LEVELS):
        spacing = even_spacing(box, voxels)
        pairs.insert(0, (pairs[0][0].on(with_even_spacing(box, spacing)), pairs[0][1].no_finer_than(spacing)))
    levels = [_Level(*pair) for pair in pairs[:-1]]
    poses = _search(levels[0], tick) if start is None else [(levels[0].climb(start.matrix, 30, rigid=True), 1.0)]

    def climb(number: int, matrix: np.ndarray) -> np.ndarray:
        tick(0.8 if number == 2 else 0.5)
        return levels[number].climb(matrix, _LEVELS[number][1], rigid=rigid, first_step=0.2)

    rivals = []
    for pose, margin in poses:
        stretched = climb(0, pose)
        # At the coarsest level one scan's scalp can match another's brain, so a large stretch has to beat none.
        doubtful = stretch_of(np.linalg.solve(pose, stretched)) > _DOUBTFUL_STRETCH
        for matrix in (climb(1, each) for each in ([stretched, pose] if doubtful else [stretched])):
            rivals.append((levels[1].score(matrix) / margin, matrix))
    return AffineTransform(climb(2, max(rivals, key=itemgetter(0))[1]))


class _Level:
    """The pair at one resolution."""

    def __init__(self, fixed: Scan, moving: Scan) -> None:
        self.fixed, self.moving = fixed, moving
        self.spacing = even_spacing(fixed.grid)
        self._taps, self._still = without_displacement(fixed.grid.shape), fixed.image.new_zeros(3, 1, 1, 1)
        self._weight = torch.ones_like(fixed.image) if fixed.mask is None else fixed.mask
        offsets = [np.arange(size) - (size - 1) / 2 for size in fixed.grid.shape]
        self._moments = [Banded(np.stack([np.ones_like(offset), offset])) for offset in offsets]
        # Millimetres along the grid's own axes about its centre, so that a single slice stays in its plane.
        self._frame = np.eye(4)
        self._frame[:3, :3], self._frame[:3, 3] = fixed.grid.directions, fixed.grid.centre
        self._free = np.array(fixed.grid.shape) > 1
        self._radius = float(np.mean((np.array(fixed.grid.shape) * fixed.grid.spacing)[self._free])) / 4

    def _read(self, values: Tensor, grid: Grid, matrix: np.ndarray) -> Tensor:
        return Warp(values, grid.inverse_affine @ matrix @ self.fixed.grid.affine, self._taps)(self._still)

    def _similarity(self, matrix: np.ndarray) -> Similarity:
        return make_similarity("mi", self.fixed.image, self._weight * self._read(*self.moving.known, matrix))

    def score(self, matrix: np.ndarray) -> float:
        """Mutual information, lowered where little is compared: a sliver of overlap can match by chance."""
        similarity = self._similarity(matrix)
        value = similarity.value(self._read(self.moving.readable, self.moving.grid, matrix))
        return value / max(similarity.region.total, 1.0) ** 0.5

    def _slopes(self, similarity: Similarity, matrix: np.ndarray) -> np.ndarray:
        """The derivative by a small affine step (3, 4) in the level's frame."""
        warped = self._read(self.moving.readable, self.moving.grid, matrix)
        pull = force(similarity.derivative(warped)[1], warped, similarity.region.inner)
        sums, spacing = filter_axes(pull, self._moments).cpu().numpy(), self.fixed.grid.spacing
        return sums[:, (1, 0, 0, 0), (0, 1, 0, 0), (0, 0, 1, 0)] * (*spacing, 1) / spacing[:, None]

    @cached_property
    def _directions(self) -> dict[bool, np.ndarray]:
        """Affine and rigid steps (n, 3, 4) of about one voxel, whose effects on the fixed image are uncorrelated.

        A round body hardly shows some combinations of parameters, and one parameter at a time cannot follow those.
        """
        image, grid = self.fixed.image.cpu().numpy(), self.fixed.grid
        voxels = np.unravel_index(np.arange(0, image.size, 1 + 2 * (image.size // 20_000)), image.shape)
        slopes = [np.gradient(image, axis=a)[voxels] if self._free[a] else 0 * image[voxels] for a in range(3)]
        places = (np.stack(voxels, 1) - (np.array(grid.shape) - 1) / 2) * grid.spacing
        effects = (np.stack(slopes, 1) / grid.spacing)[:, :, None] * np.insert(places, 3, 1, 1)[:, None]
        reach = self.spacing * np.outer(self._free, (*(self._free / self._radius), 1))
        single = np.eye(12).reshape(12, 3, 4) * reach
        turns = [single[4 * a + b] - single[4 * b + a] for a, b in combinations(range(3), 2)]
        found = {}
        for rigid, steps in ((False, single), (True, np.array([*turns, *single[3::4]]))):
            steps = steps[steps.any((1, 2))]
            changes = np.tensordot(effects, steps, ((1, 2), (1, 2)))
            found[rigid] = np.tensordot(np.linalg.eigh(changes.T @ changes)[1].T, steps, 1)
        return found

    def climb(self, matrix: np.ndarray, steps: int, *, rigid: bool, first_step: float = 0.5) -> np.ndarray:
        """Resilient backpropagation: each direction's step, in voxels, grows while its slope keeps its sign."""
        directions = self._directions[rigid]
        sizes, previous = np.full(len(directions), first_step), np.zeros(len(directions))
        for step in range(steps):
            if step % 8 == 0:
                similarity = self._similarity(matrix)
            signs = np.sign(np.tensordot(directions, self._slopes(similarity, matrix), 2))
            agreement = signs * previous
            sizes = np.minimum(sizes * np.where(agreement < 0, 0.5, 1 + 0.2 * agreement), 1.0)
            previous = np.where(agreement < 0, 0, signs)
            change = np.eye(4)
            change[:3] += np.tensordot(previous * sizes, directions, 1)
            if rigid:
                left, _, right = np.linalg.svd(change[:3, :3])
                change[:3, :3] = left @ right
            moved = matrix @ self._frame @ change @ np.linalg.inv(self._frame)
            if stretch_of(moved) > max(_MAX_STRETCH, stretch_of(matrix)) or (sizes * np.abs(signs)).max() < 0.01:
                break
            matrix = moved
        return matrix


def stretch_of(matrix: np.ndarray) -> float:
    """The largest factor by which an affine matrix lengthens or shortens anything."""
    return float(np.exp(np.abs(np.log(np.linalg.svd(matrix[:3, :3], compute_uv=False))).max()))


def _centre_and_extent(scan: Scan) -> tuple[np.ndarray, np.ndarray]:
    """The foreground's centre, and its size along R, A and S."""
    filled = scan.foreground.cpu().numpy()
    points = scan.grid.to_world(np.argwhere(filled)) if filled.any() else scan.grid.corners()
    return points.mean(0), np.ptp(points, axis=0)


def _placed(rotation: np.ndarray, source: np.ndarray, target: np.ndarray) -> np.ndarray:
    matrix = np.eye(4)
    matrix[:3, :3], matrix[:3, 3] = rotation, target - rotation @ source
    return matrix


def _starts(level: _Level) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """Placements that trust the headers' directions, and placements that turn the moving image."""
    (source, fixed_extent), (target, moving_extent) = map(_centre_and_extent, (level.fixed, level.moving))
    upright = [np.eye(4), _placed(np.eye(3), source, target)]
    if min(level.fixed.grid.shape) == 1:
        return upright, []
    # Where one image covers much less along an axis, it may lie towards either end of the other.
    slack = np.abs(moving_extent - fixed_extent) / 2
    for axis in np.flatnonzero(slack > 0.08 * np.maximum(fixed_extent, moving_extent)):
        shifts = np.outer((-1, -0.5, 0.5, 1), slack * np.eye(3)[axis])
        upright += [_placed(np.eye(3), source, target + shift) for shift in shifts]
    turns = [np.eye(3)[list(order)] * signs for order in permutations(range(3)) for signs in product((1, -1), repeat=3)]
    return upright, [_placed(turn, source, target) for turn in turns[1:] if np.linalg.det(turn) > 0]


def _search(level: _Level, tick: Tick) -> list[tuple[np.ndarray, float]]:
    """Rigid poses worth refining, each with the margin that it must win by. The best starts get more steps."""
    winners: list[np.ndarray] = []
    for number, starts in enumerate(_starts(level)):
        tried: list[np.ndarray] = []
        for start in starts:
            tick(0.25 * (number + len(tried) / len(starts)))
            tried.append(level.climb(start, 8, rigid=True))
        finalists = sorted(tried, key=level.score, reverse=True)[:_FINALISTS]
        if finalists:
            winners.append(
                max((level.climb(each, 24, rigid=True, first_step=0.3) for each in finalists), key=level.score)
            )
    upright, turned = winners[0], winners[-1]
    poses = [(upright, 1.0)]
    if level.score(turned) > _TURN_MARGIN * level.score(upright):
        poses.append((turned, _TURN_MARGIN))
    return poses
