"""The lattice that an array's voxels lie on."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np
from numpy.typing import ArrayLike

from bayesreg.errors import InputError

_SLAB_VOXELS = 1_000_000


def apply_matrix(matrix: np.ndarray, points: ArrayLike) -> np.ndarray:
    """Apply a 4x4 matrix to points of shape (..., 3)."""
    points = np.asarray(points, np.float64)
    moved = points.reshape(-1, 3) @ np.ascontiguousarray(matrix[:3, :3].T)
    for axis in range(3):  # numpy is slow over an innermost axis of three.
        moved[:, axis] += matrix[axis, 3]
    return moved.reshape(points.shape)


@dataclass(frozen=True, eq=False)
class Grid:
    """A shape, and the 4x4 matrix from an array index [i, j, k] to RAS millimetres."""

    shape: tuple[int, ...]
    affine: np.ndarray

    def __post_init__(self) -> None:
        shape, affine = tuple(int(size) for size in self.shape), np.array(self.affine, np.float64)
        if len(shape) != 3 or min(shape) < 1:
            raise InputError(f"A grid needs three positive sizes, not {shape}.")
        if affine.shape != (4, 4) or not np.isfinite(affine).all() or np.linalg.matrix_rank(affine[:3, :3]) < 3:
            raise InputError(f"A grid needs a finite, invertible 4x4 voxel-to-RAS matrix, not {affine.tolist()}.")
        affine.setflags(write=False)
        object.__setattr__(self, "shape", shape)
        object.__setattr__(self, "affine", affine)

    @property
    def size(self) -> int:
        return self.shape[0] * self.shape[1] * self.shape[2]

    @property
    def long_axes(self) -> np.ndarray:
        """Which of the three axes have more than one voxel. A single slice has two such axes, and counts as 2D."""
        return np.array(self.shape) > 1

    @property
    def spacing(self) -> np.ndarray:
        """Millimetres between voxels along each array axis."""
        return np.linalg.norm(self.affine[:3, :3], axis=0)

    @property
    def directions(self) -> np.ndarray:
        """The array axes as unit columns in RAS."""
        return self.affine[:3, :3] / self.spacing

    @property
    def origin(self) -> np.ndarray:
        return self.affine[:3, 3]

    @property
    def centre(self) -> np.ndarray:
        return self.to_world((np.array(self.shape) - 1) / 2)

    @property
    def voxel_volume(self) -> float:
        """Cubic millimetres."""
        return float(abs(np.linalg.det(self.affine[:3, :3])))

    @property
    def inverse_affine(self) -> np.ndarray:
        return self._inverse.copy()

    @cached_property
    def _inverse(self) -> np.ndarray:
        return np.linalg.inv(self.affine)

    def to_world(self, indices: ArrayLike) -> np.ndarray:
        return apply_matrix(self.affine, indices)

    def to_index(self, points: ArrayLike) -> np.ndarray:
        """Continuous indices of RAS points of shape (..., 3)."""
        return apply_matrix(self.inverse_affine, points)

    def points(self) -> np.ndarray:
        """Every voxel's centre in RAS, shape (*shape, 3)."""
        i, j, k = (np.arange(size)[:, None] * self.affine[:3, axis] for axis, size in enumerate(self.shape))
        # Whole rows are added, since numpy is slow over an innermost axis of three.
        return (np.tile(i + self.origin, self.shape[2])[:, None] + (j[:, None] + k).reshape(len(j), -1)).reshape(
            *self.shape, 3
        )

    def corners(self) -> np.ndarray:
        """The eight corner voxels' centres in RAS."""
        return self.to_world(list(product(*((0, size - 1) for size in self.shape))))

    def matches(self, other: Grid, tolerance: float = 1e-3) -> bool:
        """Whether the two are the same voxels, to within `tolerance` of a voxel at every corner."""
        return self.shape == other.shape and bool(
            np.abs(self.corners() - other.corners()).max() <= tolerance * self.spacing.min()
        )

    def subgrid(self, start: ArrayLike, shape: Sequence[int] | np.ndarray, step: ArrayLike = 1.0) -> Grid:
        """The grid whose index `n` is this one's `start + step * n`. It may reach beyond this one."""
        matrix = np.diag([*np.broadcast_to(np.asarray(step, np.float64), 3), 1.0])
        matrix[:3, 3] = start
        return Grid(tuple(shape), self.affine @ matrix)

    def with_spacing(self, spacing: ArrayLike) -> Grid:
        """The same box, about the same centre, with another voxel size."""
        step = np.broadcast_to(np.asarray(spacing, np.float64), 3) / self.spacing
        shape = np.maximum(np.ceil(np.array(self.shape) / step - 1e-3), 1).astype(int)
        return self.subgrid((np.array(self.shape) - 1 - step * (shape - 1)) / 2, shape, step)

    def slabs(self, voxels: int = _SLAB_VOXELS) -> Iterator[tuple[slice, Grid]]:
        """Pieces along the first axis of about `voxels` each, so that large grids need little memory."""
        planes = max(1, voxels // (self.shape[1] * self.shape[2]))
        for start in range(0, self.shape[0], planes):
            stop = min(start + planes, self.shape[0])
            yield slice(start, stop), self.subgrid((start, 0, 0), (stop - start, *self.shape[1:]))

    def describe(self) -> dict[str, list[float]]:
        """Plain lists, for JSON."""
        return {
            "shape": list(self.shape),
            "spacing_mm": self.spacing.round(6).tolist(),
            "voxel_to_ras": self.affine.tolist(),
        }
