"""The common space: an unbiased affine start, the grid that the work runs on, and the grid of the results."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from scipy import ndimage
from scipy.linalg import polar
from scipy.spatial.transform import Rotation
from torch import Tensor

from bayesreg.align.affine import align_scans
from bayesreg.align.contrast import like_contrasts
from bayesreg.align.pose import choose_pose
from bayesreg.align.pose_level import pose_levels
from bayesreg.errors import SettingsError
from bayesreg.groupwise.intensities import SCALE
from bayesreg.groupwise.stacks import Stack, Store
from bayesreg.kernels.interpolation import SPLINE, interpolate
from bayesreg.kernels.warp import Warp, without_displacement
from bayesreg.moved import formerly
from bayesreg.prepare.pyramid import even_spacing
from bayesreg.prepare.scan import Scan
from bayesreg.progress import Tick, no_tick
from bayesreg.spatial import AffineTransform, Grid, Volume
from bayesreg.spatial.poses import is_flat, placed
from bayesreg.spatial.resampling import values_at

WORKING_VOXELS = 1_500_000
_RESULT_VOXELS = 40_000_000
_AFFINE_VOXELS = 80_000  # The velocities make up for what a coarse affine start leaves.
_MARGIN_VOXELS = 3
_NEAR = 0.9  # Foregrounds that overlap this well as they lie need no search over placements and turns.
_STRAY_TURN = np.radians(45)
_WEAK_MATCH = 0.5  # A correlation of self-similarity. Heads reach 0.65 to 0.95, abdomens 0.4, and other organs 0.25.
_BETTER_MATCH = 1.5  # The factor by which two scans must match better than any matches the reference, to replace it.


@dataclass(frozen=True, eq=False)
class Foreground:
    """What is kept of a scan while the common space is chosen."""

    grid: Grid
    """Its own voxels, in nearest-RAS order."""
    points: np.ndarray
    """RAS points that fill its foreground evenly."""
    volume: float

    @classmethod
    def of(cls, scan: Scan) -> "Foreground":
        small = _coarse(scan)
        points = small.foreground_points()
        return cls(scan.grid, points[:: len(points) // 10_000 | 1], len(points) * small.grid.voxel_volume)


def _coarse(scan: Scan) -> Scan:
    return scan.no_finer_than(even_spacing(scan.grid, _AFFINE_VOXELS))


def _share_within(foreground: Foreground, scan: Scan) -> float:
    return float(values_at(Volume(scan.foreground.cpu().numpy(), scan.grid), foreground.points, nearest=True).mean())


@formerly(outlines="foregrounds")
def affine_start(
    scan: Callable[[int], Scan], foregrounds: Sequence[Foreground], *, rigid: bool, tick: Tick
) -> list[AffineTransform]:
    """Maps from the common space to each scan. All align to the scan of median size, whose bias is then removed."""
    sizes, count = np.argsort([foreground.volume for foreground in foregrounds], kind="stable"), len(foregrounds)

    def matches(chosen: int, numbers: Sequence[int], tick: Tick) -> list[_Match]:
        reference, found = _coarse(scan(chosen)), []
        for place, number in enumerate(numbers):
            tick(place / len(numbers))
            pair = foregrounds[chosen], foregrounds[number]
            found.append(_ITSELF if number == chosen else _match(reference, _coarse(scan(number)), *pair, rigid))
        return found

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
    return _Match(matrix, likeness, max(likeness, 0) * level.score(matrix))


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


class CommonBox:
    """The box of the common space that holds the scans' foregrounds, from which grids are cut."""

    @formerly(outlines="foregrounds")
    def __init__(self, foregrounds: Sequence[Foreground], affines: Sequence[AffineTransform]) -> None:
        first = foregrounds[0].grid
        self.flat = is_flat(first)
        self._axes = np.eye(3)
        if self.flat:  # The plane of the slices, with its normal last.
            axes = affines[0].inverse().matrix[:3, :3] @ first.directions
            self._axes = np.linalg.qr(axes[:, np.argsort(np.array(first.shape) == 1, kind="stable")])[0]
            self._axes *= np.sign(self._axes[np.abs(self._axes).argmax(0), range(3)])
        elif all(foreground.grid.matches(first) for foreground in foregrounds):
            self._axes = polar(first.directions)[0]
        bodies = [affine.inverse()(each.points) @ self._axes for each, affine in zip(foregrounds, affines, strict=True)]
        self._lows = np.sort([points.min(0) for points in bodies], 0)
        self._highs = -np.sort([-points.max(0) for points in bodies], 0)
        self._slack = max(even_spacing(foreground.grid, _AFFINE_VOXELS) for foreground in foregrounds) / 2
        self._native_spacing = float(np.median([even_spacing(foreground.grid) for foreground in foregrounds]))

    def working_grid(self, spacing: float | None, multiple: int, finest: float = 1.0) -> Grid:
        """Around all that lies within two scans' reach: nothing else can be registered.

        With no `spacing`, its voxel is no smaller than `finest` times the scans'.
        """
        rank = min(1, len(self._lows) - 2)
        grid = self._grid(rank, spacing or self._spacing_for(rank, WORKING_VOXELS, finest), multiple)
        if grid.size > _RESULT_VOXELS:
            raise SettingsError(
                f"Voxels of {spacing} mm make a working grid of {grid.shape}, which is too large. "
                f"Set spacing_mm to {self._spacing_for(rank, _RESULT_VOXELS // 2):.2g} or more."
            )
        return grid

    def result_grid(self) -> Grid:
        """Around every scan, in cubes of their median voxel's volume."""
        return self._grid(0, self._spacing_for(0, _RESULT_VOXELS), 1)

    def _extent(self, rank: int) -> np.ndarray:
        return (np.abs(self._highs[rank] - self._lows[rank]) + 2 * self._slack)[: 2 if self.flat else 3]

    def _spacing_for(self, rank: int, voxels: int, finest: float = 1.0) -> float:
        extent = self._extent(rank)
        return max(finest * self._native_spacing, float((extent.prod() / voxels) ** (1 / len(extent))))

    def _grid(self, rank: int, spacing: float, multiple: int) -> Grid:
        cells = np.maximum(np.ceil((self._extent(rank) / spacing + 2 * _MARGIN_VOXELS) / multiple), 2)
        shape = np.array([*(cells * multiple), 1][:3], int)
        centre = self._axes @ (self._lows[rank] + self._highs[rank]) / 2
        return Grid(tuple(shape), placed(self._axes * spacing, (shape - 1) / 2, centre))


def place_scans(
    scan: Callable[[int], Scan], affines: Sequence[AffineTransform], grid: Grid, device: torch.device, tick: Tick
) -> tuple[Stack, Stack]:
    """Every scan's intensities on the working grid, and the share of each voxel that it covers."""
    store = Store(len(affines), grid.size, device)
    images, coverage = store.stack(), store.stack()
    for rows in store.chunks:
        tick(rows.start / len(affines))
        values, covered = zip(*(on_working_grid(scan(row), affines[row], grid) for row in rows), strict=True)
        images.append(torch.stack(values))
        coverage.append(torch.stack(covered).half())
    return images, coverage


def on_working_grid(scan: Scan, affine: AffineTransform, grid: Grid) -> tuple[Tensor, Tensor]:
    """A scan's normalised intensities and its coverage, each ``[1, *shape]``, with no axis for a single slice."""
    scan = scan.no_finer_than(0.8 * even_spacing(grid))
    # Cubic, because the optimiser interpolates once more, and two linear interpolations blur.
    coefficients = ndimage.spline_filter(np.pad(SCALE.apply(scan.image.cpu().numpy()), 2, "edge"), 3, np.float32)
    image = np.empty(grid.shape, np.float32)
    for planes, slab in grid.slabs():
        indices = Grid(slab.shape, scan.grid.inverse_affine @ affine.matrix @ slab.affine).points().reshape(-1, 3)
        image[planes] = interpolate(coefficients, SPLINE, indices, np.ones(3), np.full(3, 2.0))[:, 0].reshape(
            slab.shape
        )
    known, known_grid = scan.known
    to_known = known_grid.inverse_affine @ affine.matrix @ grid.affine
    coverage = Warp(known, to_known, without_displacement(grid.shape))(known.new_zeros(3, 1, 1, 1))
    return torch.from_numpy(image).to(known).relu_().squeeze(2)[None], coverage.squeeze(2)[None]
