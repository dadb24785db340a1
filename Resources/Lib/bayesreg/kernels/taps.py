"""Filters along one axis as banded matrices, which `separable` applies. They need no torch."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, lru_cache

import numpy as np
from scipy import sparse

from bayesreg.kernels.lanes import WIDTH

_VOXEL_SIGMA = 0.45  # The Gaussian blur, in its own voxels, that an image is taken to have before and after resizing.
_REMEMBERED = 96  # Filters of one kind. A fit asks for the same few again and again, and on a small scan that shows.


class Banded:
    """A matrix (outputs, inputs) whose rows each touch a short run of inputs. It is shared, so never changed."""

    def __init__(self, matrix: np.ndarray) -> None:
        self.matrix = np.ascontiguousarray(matrix, np.float32)
        self.outputs, self.inputs = self.matrix.shape

    @cached_property
    def rows(self) -> tuple[np.ndarray, np.ndarray]:
        """The matrix, and each row's run of inputs."""
        return self.matrix, _runs(self.matrix != 0)

    @cached_property
    def blocks(self) -> tuple[np.ndarray, np.ndarray]:
        """The matrix as (blocks, inputs, WIDTH) for WIDTH outputs at a time, and each block's run of inputs."""
        padded = np.pad(self.matrix, ((0, -self.outputs % WIDTH), (0, 0))).reshape(-1, WIDTH, self.inputs)
        return np.ascontiguousarray(padded.transpose(0, 2, 1)), _runs(np.abs(padded).sum(1) > 0)

    @cached_property
    def adjoint(self) -> Banded:
        return Banded(self.matrix.T)

    def after(self, first: Banded) -> Banded:
        return _product(self, first)


@lru_cache(_REMEMBERED)
def _product(second: Banded, first: Banded) -> Banded:
    """BLAS would round differently on each number of threads, and leave them spinning."""
    return Banded(sparse.csr_array(second.matrix) @ first.matrix)


def _runs(used: np.ndarray) -> np.ndarray:
    return np.stack([used.argmax(1), used.shape[1] - used[:, ::-1].argmax(1)], 1) * used.any(1, keepdims=True)


def _from_taps(first: np.ndarray, weights: np.ndarray, inputs: int) -> Banded:
    """Taps beyond either end read the end."""
    matrix = np.zeros((len(first), inputs))
    columns = np.clip(first[:, None] + np.arange(weights.shape[1]), 0, inputs - 1).astype(int)
    np.add.at(matrix, (np.arange(len(first))[:, None], columns), weights)
    return Banded(matrix)


@lru_cache(2 * _REMEMBERED)
def _interpolating(weights_at: Callable[[np.ndarray], list[np.ndarray]], packed: bytes, inputs: int) -> Banded:
    """`weights_at` gives the taps around each position from its fraction. `packed` holds the positions as doubles."""
    positions = np.frombuffer(packed)
    weights = np.stack(weights_at(positions % 1), 1)
    return _from_taps(np.floor(positions) - (weights.shape[1] // 2 - 1), weights, inputs)


def _line(t: np.ndarray) -> list[np.ndarray]:
    return [1 - t, t]


def _spline(t: np.ndarray) -> list[np.ndarray]:
    s = 1 - t
    return [s**3 / 6, (3 * t**2 * (t - 2) + 4) / 6, (3 * s**2 * (s - 2) + 4) / 6, t**3 / 6]


def _spline_slope(t: np.ndarray) -> list[np.ndarray]:
    s = 1 - t
    return [-3 * s**2 / 6, (9 * t**2 - 12 * t) / 6, (12 * s - 9 * s**2) / 6, 3 * t**2 / 6]


def linear_taps(positions: np.ndarray, inputs: int) -> Banded:
    return _interpolating(_line, np.asarray(positions, float).tobytes(), inputs)


def spline_taps(positions: np.ndarray, inputs: int, *, derivative: bool = False) -> Banded:
    """A cubic B-spline, or its slope, at positions counted in nodes."""
    return _interpolating(_spline_slope if derivative else _spline, np.asarray(positions, float).tobytes(), inputs)


def gaussian_taps(sigma: float, size: int) -> Banded:
    return _gaussian(float(sigma), size)


@lru_cache(_REMEMBERED)
def _gaussian(sigma: float, size: int) -> Banded:
    radius = int(3 * sigma + 0.5)
    weights = np.exp(-0.5 * (np.arange(-radius, radius + 1) / max(sigma, 1e-6)) ** 2)
    return _from_taps(np.arange(size) - radius, np.tile(weights / weights.sum(), (size, 1)), size)


def resampling_taps(positions: np.ndarray, step: float, inputs: int, *, box: bool = False) -> Banded:
    """New voxels at `positions`, `step` old voxels apart: interpolated linearly, and smoothed if they are coarser.

    The smoothing is Gaussian. With `box` it is the mean of the voxels covered, as a network's pooling takes.
    """
    if box and step > 1:
        covered = np.abs(positions[:, None] - np.arange(inputs)) < (step + 1) / 2 - 1e-6
        return Banded(covered / covered.sum(1, keepdims=True))
    return linear_taps(positions, inputs).after(gaussian_taps(_VOXEL_SIGMA * np.sqrt(max(step**2 - 1, 0)), inputs))
