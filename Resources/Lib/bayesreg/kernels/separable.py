"""Separable linear maps of volumes: smoothing, resizing, B-spline upsampling and their adjoints."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from bayesreg.kernels.lanes import WIDTH, load, load_part, splat, store, store_part
from bayesreg.kernels.runtime import as_array, compiled, inlined, run_in_threads, use_compiled


class Banded:
    """A matrix (outputs, inputs) whose rows each touch a short run of inputs."""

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
        return Banded(self.matrix @ first.matrix)


def _runs(used: np.ndarray) -> np.ndarray:
    return np.stack([used.argmax(1), used.shape[1] - used[:, ::-1].argmax(1)], 1) * used.any(1, keepdims=True)


def _from_taps(first: np.ndarray, weights: np.ndarray, inputs: int) -> Banded:
    """Taps beyond either end read the end."""
    matrix = np.zeros((len(first), inputs))
    columns = np.clip(first[:, None] + np.arange(weights.shape[1]), 0, inputs - 1).astype(int)
    np.add.at(matrix, (np.arange(len(first))[:, None], columns), weights)
    return Banded(matrix)


def linear_taps(positions: np.ndarray, inputs: int) -> Banded:
    fraction = positions % 1
    return _from_taps(np.floor(positions), np.stack([1 - fraction, fraction], 1), inputs)


def spline_taps(positions: np.ndarray, inputs: int, *, derivative: bool = False) -> Banded:
    """A cubic B-spline, or its slope, at positions counted in nodes."""
    t = positions % 1
    s = 1 - t
    if derivative:
        weights = [-3 * s**2, 9 * t**2 - 12 * t, 12 * s - 9 * s**2, 3 * t**2]
    else:
        weights = [s**3, 3 * t**2 * (t - 2) + 4, 3 * s**2 * (s - 2) + 4, t**3]
    return _from_taps(np.floor(positions) - 1, np.stack(weights, 1) / 6, inputs)


def gaussian_taps(sigma: float, size: int) -> Banded:
    radius = int(3 * sigma + 0.5)
    weights = np.exp(-0.5 * (np.arange(-radius, radius + 1) / max(sigma, 1e-6)) ** 2)
    return _from_taps(np.arange(size) - radius, np.tile(weights / weights.sum(), (size, 1)), size)


@inlined
def combine(
    source: np.ndarray, at: int, pitch: int, length: int, taps: tuple, output: int, out: np.ndarray, to: int
) -> None:
    """One output of `Banded.rows`, whose inputs are runs of `length` elements that lie `pitch` apart from `at`."""
    matrix, runs = taps
    first, last = np.uint64(runs[output, 0]), np.uint64(runs[output, 1])
    weights, k = np.uint64(output), 0
    while k + 4 * WIDTH <= length:  # Four sums at once hide the latency of each.
        a = b = c = d = splat(0.0)
        for tap in range(first, last):
            place, weight = at + np.int64(tap) * pitch + k, matrix[weights, tap]
            a, b = a + load(source, place) * weight, b + load(source, place + WIDTH) * weight
            c, d = c + load(source, place + 2 * WIDTH) * weight, d + load(source, place + 3 * WIDTH) * weight
        store(out, to + k, a)
        store(out, to + k + WIDTH, b)
        store(out, to + k + 2 * WIDTH, c)
        store(out, to + k + 3 * WIDTH, d)
        k += 4 * WIDTH
    for rest in range(k, length, WIDTH):
        a = splat(0.0)
        for tap in range(first, last):
            a += load_part(source, at + np.int64(tap) * pitch + rest, length - rest) * matrix[weights, tap]
        store_part(out, to + rest, length - rest, a)


@compiled
def _filter_rows(source: np.ndarray, taps: tuple, out: np.ndarray, start: int, stop: int) -> None:
    """Along the last axis of (rows, inputs). Four rows share each load of the taps."""
    blocks, runs = taps
    inputs, outputs = source.shape[1], out.shape[1]
    for r0 in range(start, stop, 4):
        r1, r2, r3 = min(r0 + 1, stop - 1), min(r0 + 2, stop - 1), min(r0 + 3, stop - 1)
        for block in range(len(runs)):
            a = b = c = d = splat(0.0)
            for tap in range(np.uint64(runs[block, 0]), np.uint64(runs[block, 1])):
                weights = load(blocks, (block * inputs + np.int64(tap)) * WIDTH)
                a += weights * source[r0, tap]
                b += weights * source[r1, tap]
                c += weights * source[r2, tap]
                d += weights * source[r3, tap]
            k = block * WIDTH
            store_part(out, r0 * outputs + k, outputs - k, a)
            store_part(out, r1 * outputs + k, outputs - k, b)
            store_part(out, r2 * outputs + k, outputs - k, c)
            store_part(out, r3 * outputs + k, outputs - k, d)


@compiled
def _filter_planes(
    source: np.ndarray, first: tuple, second: tuple, last: tuple, out: np.ndarray, start: int, stop: int
) -> None:
    """All three axes of (volumes, X, Y, Z), one output plane at a time so that it stays in the cache."""
    _, size_x, size_y, size_z = source.shape
    _, out_x, out_y, out_z = out.shape
    plane = np.empty((size_y, size_z), np.float32)
    grows = out_y > size_y  # The last axis costs most, so it runs where the rows are fewest.
    half = np.empty((size_y, out_z) if grows else (out_y, size_z), np.float32)
    for number in range(start, stop):
        volume, i = divmod(number, out_x)
        combine(source, volume * size_x * plane.size, plane.size, plane.size, first, i, plane, 0)
        if grows:
            _filter_rows(plane, last, half, 0, size_y)
            for j in range(out_y):
                combine(half, 0, out_z, out_z, second, j, out, (number * out_y + j) * out_z)
        else:
            for j in range(out_y):
                combine(plane, 0, size_z, size_z, second, j, half, j * size_z)
            _filter_rows(half, last, out[volume, i], 0, out_y)


def filter_axes(values: Tensor, taps: Sequence[Banded], *, out: Tensor | None = None) -> Tensor:
    """Apply one matrix along each of the last three axes. `out` is only a hint: use what is returned."""
    if tuple(axis.inputs for axis in taps) != values.shape[-3:]:
        raise ValueError(f"Taps for {[axis.inputs for axis in taps]} do not fit shape {tuple(values.shape)}.")
    if not use_compiled(values):
        return filter_axes_twin(values, taps)
    shape = tuple(axis.outputs for axis in taps)
    out = torch.empty(*values.shape[:-3], *shape) if out is None else out
    source, target = as_array(values).reshape(-1, *values.shape[-3:]), out.numpy().reshape(-1, *shape)
    run_in_threads(_filter_planes, len(source) * shape[0], source, taps[0].rows, taps[1].rows, taps[2].blocks, target)
    return out


def filter_axes_twin(values: Tensor, taps: Sequence[Banded]) -> Tensor:
    first, second, last = (torch.from_numpy(axis.matrix).to(values) for axis in taps)
    values = second @ (values @ last.T)
    return (first @ values.flatten(-2)).unflatten(-1, values.shape[-2:])


def smooth(values: Tensor, sigma: float | Sequence[float] | np.ndarray) -> Tensor:
    """A Gaussian of `sigma` voxels over the last three axes, with the edges repeated."""
    sigmas = np.broadcast_to(sigma, 3)
    return filter_axes(values, [gaussian_taps(*pair) for pair in zip(sigmas, values.shape[-3:], strict=True)])
