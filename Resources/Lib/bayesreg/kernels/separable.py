"""Separable linear maps of volumes: smoothing, resizing, B-spline upsampling and their adjoints."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from bayesreg.kernels.lanes import WIDTH, load, load_part, splat, store, store_part
from bayesreg.kernels.runtime import as_array, compiled, inlined, run_in_threads, use_compiled
from bayesreg.kernels.taps import Banded, gaussian_taps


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
    while k < length and length >= WIDTH:  # The last vector ends with the run, and may repeat some of the one before.
        one, two = min(k, length - WIDTH), min(k + WIDTH, length - WIDTH)
        a = b = splat(0.0)
        for tap in range(first, last):
            place, weight = at + np.int64(tap) * pitch, matrix[weights, tap]
            a, b = a + load(source, place + one) * weight, b + load(source, place + two) * weight
        store(out, to + one, a)
        store(out, to + two, b)
        k += 2 * WIDTH
    if 0 < length < WIDTH:
        a = splat(0.0)
        for tap in range(first, last):
            a += load_part(source, at + np.int64(tap) * pitch, length) * matrix[weights, tap]
        store_part(out, to, length, a)


@compiled
def filter_rows(source: np.ndarray, taps: tuple, out: np.ndarray, start: int, stop: int) -> None:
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
            filter_rows(plane, last, half, 0, size_y)
            for j in range(out_y):
                combine(half, 0, out_z, out_z, second, j, out, (number * out_y + j) * out_z)
        else:
            for j in range(out_y):
                combine(plane, 0, size_z, size_z, second, j, half, j * size_z)
            filter_rows(half, last, out[volume, i], 0, out_y)


def filter_axes(values: Tensor, taps: Sequence[Banded], *, out: Tensor | None = None) -> Tensor:
    """Apply one matrix along each of the last three axes. `out` is only a hint: use what is returned."""
    if tuple(axis.inputs for axis in taps) != values.shape[-3:]:
        raise ValueError(f"Taps for {[axis.inputs for axis in taps]} do not fit shape {tuple(values.shape)}.")
    if not use_compiled(values):
        return filter_axes_twin(values, taps)
    shape = tuple(axis.outputs for axis in taps)
    out = torch.empty(*values.shape[:-3], *shape) if out is None else out
    source, target = as_array(values).reshape(-1, *values.shape[-3:]), out.numpy().reshape(-1, *shape)
    operands = source, taps[0].rows, taps[1].rows, taps[2].blocks, target
    run_in_threads(_filter_planes, len(source) * shape[0], *operands, voxels=max(source.size, target.size) / 2)
    return out


def filter_axes_twin(values: Tensor, taps: Sequence[Banded]) -> Tensor:
    first, second, last = (torch.from_numpy(axis.matrix).to(values) for axis in taps)
    values = second @ (values @ last.T)
    return (first @ values.flatten(-2)).unflatten(-1, values.shape[-2:])


def smooth(values: Tensor, sigma: float | Sequence[float] | np.ndarray) -> Tensor:
    """A Gaussian of `sigma` voxels over the last three axes, with the edges repeated."""
    sigmas = np.broadcast_to(sigma, 3)
    return filter_axes(values, [gaussian_taps(*pair) for pair in zip(sigmas, values.shape[-3:], strict=True)])
