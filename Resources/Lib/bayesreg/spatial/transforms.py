"""Transforms. Each maps RAS points of the fixed (or common) space to the moving image, as in ITK."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from bayesreg.errors import InputError
from bayesreg.kernels.lookup import linear_lookup, map_points, spline_lookup
from bayesreg.kernels.runtime import run_in_threads
from bayesreg.spatial.grid import Grid


class Transform(ABC):
    @abstractmethod
    def __call__(self, points: ArrayLike) -> np.ndarray:
        """Map points of shape (..., 3)."""

    def then(self, other: Transform) -> CompositeTransform:
        """The transform that takes a point through this one first and `other` second."""
        return CompositeTransform((self, other))


@dataclass(frozen=True, eq=False)
class AffineTransform(Transform):
    """A 4x4 matrix; the identity by default."""

    matrix: np.ndarray = field(default_factory=lambda: np.eye(4))

    def __post_init__(self) -> None:
        matrix = np.array(self.matrix, np.float64, order="C")
        if matrix.shape != (4, 4) or not np.isfinite(matrix).all() or np.linalg.matrix_rank(matrix[:3, :3]) < 3:
            raise InputError(f"An affine transform needs a finite, invertible 4x4 matrix, not {matrix.tolist()}.")
        object.__setattr__(self, "matrix", matrix)

    def __call__(self, points: ArrayLike) -> np.ndarray:
        points = np.require(points, np.float64, ("C", "W"))
        flat, moved = points.reshape(-1, 3), np.empty(points.shape)
        run_in_threads(map_points, len(flat), self.matrix, flat, moved.reshape(-1, 3), voxels=len(flat))
        return moved

    def inverse(self) -> AffineTransform:
        return AffineTransform(np.linalg.inv(self.matrix))


@dataclass(frozen=True, eq=False)
class _Field(Transform):
    """Moves a point by RAS vectors in mm, shape (*grid.shape, 3), interpolated between the grid's nodes."""

    vectors: np.ndarray
    grid: Grid

    def __post_init__(self) -> None:
        if self.vectors.shape != (*self.grid.shape, 3):
            raise InputError(f"A field on a {self.grid.shape} grid cannot have shape {self.vectors.shape}.")
        object.__setattr__(self, "vectors", np.require(self.vectors, np.float32, ("C", "W")))

    def __call__(self, points: ArrayLike) -> np.ndarray:
        points = np.require(points, np.float64, ("C", "W"))
        flat = points.reshape(-1, 3)
        moves = np.zeros(flat.shape, np.float32)
        lookup = spline_lookup if isinstance(self, SplineField) else linear_lookup
        run_in_threads(lookup, len(flat), self.vectors, self.grid.inverse_affine, flat, moves)
        return points + moves.reshape(points.shape)


class DisplacementField(_Field):
    """Displacements, interpolated linearly, and zero outside the grid: ITK's DisplacementFieldTransform."""


class SplineField(_Field):
    """Cubic B-spline coefficients, valid from the second node at each edge inwards: ITK's BSplineTransform."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if min(self.grid.shape) < 4:
            raise InputError(f"A cubic B-spline needs four nodes along each axis, not {self.grid.shape}.")


@dataclass(frozen=True, eq=False)
class CompositeTransform(Transform):
    """Transforms that a point passes through in order. ITK lists them in the opposite order."""

    steps: tuple[Transform, ...]

    def __post_init__(self) -> None:
        nested = (step.steps if isinstance(step, CompositeTransform) else (step,) for step in self.steps)
        object.__setattr__(self, "steps", tuple(step for steps in nested for step in steps))

    def __call__(self, points: ArrayLike) -> np.ndarray:
        moved = np.asarray(points, np.float64)
        for step in self.steps:
            moved = step(moved)
        return moved
