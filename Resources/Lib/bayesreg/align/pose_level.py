"""A pair at one resolution, and the ascent of a rigid or affine pose on it."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, partial
from itertools import combinations

import numpy as np
import torch
from torch import Tensor

from bayesreg.align.pair import read_through
from bayesreg.align.search import QUARTER_TURNS, Match, search_poses, starting_poses
from bayesreg.align.similarity import NCC_RADIUS, Similarity, make_similarity
from bayesreg.kernels.descriptors import describe, descriptor_correlation
from bayesreg.kernels.force import force
from bayesreg.kernels.matching import compare
from bayesreg.kernels.ncc import box_mean
from bayesreg.kernels.separable import filter_axes
from bayesreg.kernels.taps import Banded
from bayesreg.prepare.pyramid import even_spacing, with_even_spacing
from bayesreg.prepare.scan import Scan
from bayesreg.prepare.working_grid import foreground_box
from bayesreg.progress import Tick
from bayesreg.spatial.grid import apply_matrix
from bayesreg.spatial.poses import is_flat, placed

LEVELS = ((12_000, 60), (80_000, 40), (500_000, 15))  # Voxels, and the most steps.
TURN_MARGIN = 1.05  # Headers are usually right: a turned head must fit this much better.
_MAX_STRETCH = 2.0  # A factor of length beyond any two bodies.
_REFRESH = 8  # Steps after which the overlap and the moving descriptors are made anew.
_MARGIN = 3  # Voxels by which the moving descriptors reach beyond the fixed grid, for those steps.


def pose_levels(fixed: Scan, moving: Scan) -> list[PoseLevel]:
    """The pair at each of `LEVELS`, in cubic voxels."""
    box, pairs = foreground_box(fixed), [(fixed, moving)]
    for voxels, _ in reversed(LEVELS):
        spacing = even_spacing(box, voxels)
        pairs.insert(0, (pairs[0][0].on(with_even_spacing(box, spacing)), pairs[0][1].no_finer_than(spacing)))
    return [PoseLevel(*pair) for pair in pairs[:-1]]


def _thickened(scan: Scan) -> Scan:
    """A single slice as the middle of three, of which only it counts, so that a force across it can be taken."""
    across = ~scan.grid.long_axes
    step = np.where(across, even_spacing(scan.grid) / scan.grid.spacing, 1)
    grid = scan.grid.subgrid(-step * across, np.where(across, 3, scan.grid.shape), step)
    mask = scan.image.new_zeros(grid.shape)
    mask.narrow(int(across.argmax()), 1, 1).copy_(torch.ones_like(scan.image) if scan.mask is None else scan.mask)
    return Scan(scan.image.expand(grid.shape).contiguous(), grid, mask)


class PoseLevel:
    """A pose is a 4x4 matrix from the fixed scan's RAS to the moving scan's."""

    def __init__(self, fixed: Scan, moving: Scan) -> None:
        self.spacing, self.is_slice = even_spacing(fixed.grid), is_flat(fixed.grid) and not is_flat(moving.grid)
        # The descriptors' force is taken from the fixed scan, and a single slice has none across itself.
        self.similarities = ("mi",) if self.is_slice else ("mi", "mind")
        self._reach = fixed.grid.long_axes.astype(float)
        fixed = _thickened(fixed) if self.is_slice else fixed
        self.fixed, self.moving = fixed, moving
        self._weight = torch.ones_like(fixed.image) if fixed.mask is None else fixed.mask
        offsets = [np.arange(size) - (size - 1) / 2 for size in fixed.grid.shape]
        self._moments = [Banded(np.stack([np.ones_like(offset), offset])) for offset in offsets]
        # Millimetres along the grid's own axes about its centre, so that a pair of slices stays in its plane.
        self._frame = placed(fixed.grid.directions, np.zeros(3), fixed.grid.centre)
        self._free = fixed.grid.long_axes
        self._radius = float(np.mean((np.array(fixed.grid.shape) * fixed.grid.spacing)[self._reach > 0])) / 4

    def warped(self, pose: np.ndarray) -> Tensor:
        return read_through(self.moving.readable, self.moving.grid, pose, self.fixed.grid)

    def overlap(self, pose: np.ndarray) -> Tensor:
        """The weight of each voxel at which both scans have data."""
        return self._weight * read_through(*self.moving.known, pose, self.fixed.grid)

    def distance(self, pose: np.ndarray, other: np.ndarray) -> float:
        """The furthest that two poses take a voxel apart, in the level's voxels."""
        return float(np.linalg.norm(apply_matrix(pose - other, self.fixed.grid.corners()), axis=1).max()) / self.spacing

    def score(self, pose: np.ndarray) -> float:
        """Mutual information, lowered where little is compared: a sliver of overlap can match by chance."""
        similarity = make_similarity("mi", self.fixed.image, self.overlap(pose))
        return similarity.value(self.warped(pose)) / max(similarity.region.total, 1.0) ** 0.5

    def descriptor_correlation(self, pose: np.ndarray) -> float:
        """From 0 for unrelated scans to 1."""
        moving = describe(self.warped(pose), self._reach)
        return descriptor_correlation(self._fixed_descriptors, moving, self._descriptor_weight(pose) > 0.5)

    @cached_property
    def _fixed_descriptors(self) -> Tensor:
        return describe(self.fixed.image, self._reach)

    @cached_property
    def _body(self) -> Tensor:
        return self._weight * (box_mean(self.fixed.foreground.float(), NCC_RADIUS) > 0)

    def _descriptor_weight(self, pose: np.ndarray) -> Tensor:
        """A descriptor reads its neighbours, so those must be known too."""
        return self._body * (box_mean(read_through(*self.moving.known, pose, self.fixed.grid), 1) > 0.99)

    def _force_near(self, start: np.ndarray, name: str, used: Tensor | float) -> Callable[[np.ndarray], Tensor]:
        """The force at every voxel as a function of the pose, which holds within a few voxels of `start`."""
        grid = self.fixed.grid
        if name == "mi":
            return partial(self._intensity_force, make_similarity("mi", self.fixed.image, used * self.overlap(start)))
        margin = _MARGIN * self._free
        wider = grid.subgrid(-margin, grid.shape + 2 * margin)
        moving = describe(read_through(self.moving.readable, self.moving.grid, start, wider), self._reach)
        weight, pull = used * self._descriptor_weight(start), moving.new_zeros(3, *grid.shape)
        to_wider = wider.inverse_affine @ np.linalg.inv(start)

        def descriptor_force(pose: np.ndarray) -> Tensor:
            matrix = to_wider @ pose @ grid.affine
            return compare(self._fixed_descriptors, moving, None, weight, force=True, matrix=matrix, out=pull)

        return descriptor_force

    def _intensity_force(self, similarity: Similarity, pose: np.ndarray) -> Tensor:
        warped = self.warped(pose)
        return force(similarity.derivative(warped)[1], warped, similarity.region.inner)

    def _slopes(self, pull: Tensor) -> np.ndarray:
        """The derivative by a small affine step (3, 4) in the level's frame."""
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
        unit_step = self.spacing * np.outer(self._free, (*(self._free / self._radius), 1))
        single = np.eye(12).reshape(12, 3, 4) * unit_step
        turns = [single[4 * a + b] - single[4 * b + a] for a, b in combinations(range(3), 2)]
        found, rigid_steps = {}, np.array([*turns, *single[3::4]])
        # A slice shows no stretch across itself, and one within it could stand in for a tilt.
        for rigid, steps in ((False, rigid_steps if self.is_slice else single), (True, rigid_steps)):
            steps = steps[steps.any((1, 2))]
            changes = np.tensordot(effects, steps, ((1, 2), (1, 2)))
            found[rigid] = np.tensordot(np.linalg.eigh(changes.T @ changes)[1].T, steps, 1)
        return found

    def ascend(
        self,
        matrix: np.ndarray,
        steps: int,
        *,
        rigid: bool,
        first_step: float = 0.5,
        similarity: str = "mi",
        used: Tensor | float = 1.0,
    ) -> np.ndarray:
        """Resilient backpropagation: each direction's step, in voxels, grows while its slope keeps its sign.

        `similarity` is `mi` or `mind`, and `used` weighs the level's voxels.
        """
        directions = self._directions[rigid]
        sizes, previous = np.full(len(directions), first_step), np.zeros(len(directions))
        directions, unframed = directions.reshape(len(directions), 12), np.linalg.inv(self._frame)
        stretch = stretch_of(matrix)
        for step in range(steps):
            if step % _REFRESH == 0:
                force_at = self._force_near(matrix, similarity, used)
            signs = np.sign(directions @ self._slopes(force_at(matrix)).ravel())
            agreement = signs * previous
            sizes = np.minimum(sizes * np.where(agreement < 0, 0.5, 1 + 0.2 * agreement), 1.0)
            previous = np.where(agreement < 0, 0, signs)
            change = np.eye(4)
            change[:3] += (previous * sizes @ directions).reshape(3, 4)
            if rigid or self.is_slice:
                left, _, right = np.linalg.svd(change[:3, :3])
                change[:3, :3] = left @ right  # The nearest rotation.
            moved = matrix @ self._frame @ change @ unframed
            before, stretch = stretch, stretch if rigid or self.is_slice else stretch_of(moved)
            if stretch > max(_MAX_STRETCH, before) or (sizes * np.abs(signs)).max() < 0.01:
                break
            matrix = moved
        return matrix


def stretch_of(matrix: np.ndarray) -> float:
    """The largest factor by which an affine matrix lengthens or shortens anything."""
    return float(np.exp(np.abs(np.log(np.linalg.svd(matrix[:3, :3], compute_uv=False))).max()))


def search_rigid(level: PoseLevel, tick: Tick) -> list[np.ndarray]:
    """The best rigid pose that trusts the headers' directions, and the best turned one if that fits clearly better."""

    def ascend(pose: np.ndarray, steps: int, first_step: float) -> Match:
        found = level.ascend(pose, steps, rigid=True, first_step=first_step)
        return Match(found, level.score(found))

    solid, bodies = not is_flat(level.fixed.grid), (level.fixed.foreground_points(), level.moving.foreground_points())
    upright, turned = starting_poses(
        *bodies, np.eye(3), QUARTER_TURNS if solid and not level.is_slice else [], slide=solid
    )
    screen, refine = partial(ascend, steps=8, first_step=0.5), partial(ascend, steps=24, first_step=0.3)
    found = search_poses([np.eye(4), *upright], turned, screen, refine, TURN_MARGIN, tick)
    return [match.pose for match in found]
