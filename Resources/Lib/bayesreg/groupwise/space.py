"""The common space: the grid that the work runs on, and the grid of the results."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from scipy import ndimage
from scipy.linalg import polar
from torch import Tensor

from bayesreg.errors import SettingsError
from bayesreg.groupwise.intensities import SCALE
from bayesreg.groupwise.stacks import Stack, Store
from bayesreg.kernels.interpolation import SPLINE, interpolate
from bayesreg.kernels.warp import Warp, without_displacement
from bayesreg.moved import formerly
from bayesreg.prepare.pyramid import even_spacing
from bayesreg.prepare.scan import Scan
from bayesreg.progress import Tick
from bayesreg.spatial import AffineTransform, Grid
from bayesreg.spatial.poses import is_flat, placed

WORKING_VOXELS = 1_500_000
_RESULT_VOXELS = 40_000_000
_AFFINE_VOXELS = 80_000  # The velocities make up for what a coarse affine start leaves.
_MARGIN_VOXELS = 3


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
        small = coarse(scan)
        points = small.foreground_points()
        return cls(scan.grid, points[:: len(points) // 10_000 | 1], len(points) * small.grid.voxel_volume)


def coarse(scan: Scan) -> Scan:
    """The scan as the affine start sees it."""
    return scan.no_finer_than(even_spacing(scan.grid, _AFFINE_VOXELS))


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
        grid = self._grid(rank, spacing or self.spacing_for(rank, WORKING_VOXELS, finest), multiple)
        if grid.size > _RESULT_VOXELS:
            raise SettingsError(
                f"Voxels of {spacing} mm make a working grid of {grid.shape}, which is too large. "
                f"Set spacing_mm to {self.spacing_for(rank, _RESULT_VOXELS // 2):.2g} or more."
            )
        return grid

    def result_grid(self) -> Grid:
        """Around every scan, in cubes of their median voxel's volume."""
        return self._grid(0, self.spacing_for(0, _RESULT_VOXELS), 1)

    def _extent(self, rank: int) -> np.ndarray:
        return (np.abs(self._highs[rank] - self._lows[rank]) + 2 * self._slack)[: 2 if self.flat else 3]

    def spacing_for(self, rank: int, voxels: int, finest: float = 1.0) -> float:
        """The voxel size in mm at which that many voxels fill the box, less its `rank` furthest scans."""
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
