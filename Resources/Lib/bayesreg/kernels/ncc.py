"""Local normalised cross-correlation, squared, over separable windows that are cut off at the grid's edge."""

from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from bayesreg.kernels.lanes import WIDTH, load, load_part, splat, store, store_part, total, where_less
from bayesreg.kernels.region import Region
from bayesreg.kernels.runtime import as_array, compiled, inlined, run_in_threads, use_compiled
from bayesreg.kernels.separable import filter_axes
from bayesreg.kernels.taps import Banded

VARIANCE_FLOOR = 1e-5  # For images scaled to about 0..1: flat windows correlate with nothing.
_LEAST_TAP = 0.01  # Of a window's centre; smaller weights are dropped.
Window = Callable[[Tensor], Tensor]  # A local mean, such as `box_mean` or a Gaussian.


def _window_weights(size: int, profile: np.ndarray) -> np.ndarray:
    """The weight of each voxel (column) in each voxel's window (row), from the weights of one whole window."""
    offsets = np.arange(size) - np.arange(size)[:, None] + len(profile) // 2
    return np.where((offsets >= 0) & (offsets < len(profile)), profile[offsets.clip(0, len(profile) - 1)], 0)


@lru_cache(maxsize=64)
def _window_taps(size: int, profile: tuple[float, ...]) -> Banded:
    weights = _window_weights(size, np.array(profile))
    return Banded(weights / weights.sum(1, keepdims=True))


def box_taps(size: int, radius: int) -> Banded:
    """The mean over a window that is cut off at the ends."""
    return _window_taps(size, (1.0,) * (2 * radius + 1))


def box_mean(values: Tensor, radius: int) -> Tensor:
    """The local mean over the last three axes. Differentiable."""
    if use_compiled(values):
        return filter_axes(values, [box_taps(size, radius) for size in values.shape[-3:]])
    return box_mean_twin(values, radius)


def box_mean_twin(values: Tensor, radius: int) -> Tensor:
    for axis in (-3, -2, -1):
        size = values.shape[axis]
        padded = functional.pad(values, [0, 0] * (-axis - 1) + [radius, radius])
        values = padded.narrow(axis, 0, size).clone()
        for shift in range(1, 2 * radius + 1):
            values += padded.narrow(axis, shift, size)
        index = torch.arange(size, device=values.device)
        count = index.clamp(max=radius) + index.flip(0).clamp(max=radius) + 1
        values = values / count.view(-1, *[1] * (-axis - 1))
    return values


def local_moments(images: Sequence[Tensor], window: Window) -> tuple[list[Tensor], dict[tuple[int, int], Tensor]]:
    """Each image's mean in every window, and the covariance there of each pair `(a, b)` with a <= b. Differentiable."""
    means, pairs = [window(image) for image in images], combinations_with_replacement(range(len(images)), 2)
    return means, {(a, b): window(images[a] * images[b]).addcmul(means[a], means[b], value=-1) for a, b in pairs}


def local_correlation(first: Tensor, second: Tensor, window: Window, floor: float = VARIANCE_FLOOR) -> Tensor:
    """The correlation, from -1 to 1, in every window. `floor` is added to both variances. Differentiable."""
    _, covariance = local_moments([first, second], window)
    return covariance[0, 1] / ((covariance[0, 0].relu() + floor) * (covariance[1, 1].relu() + floor)).sqrt()


def ncc_map_twin(fixed: Tensor, warped: Tensor, radius: int) -> Tensor:
    """The map that `LocalNCC` sums, for images (..., X, Y, Z)."""
    return local_correlation(fixed, warped, partial(box_mean_twin, radius=radius)) ** 2


@inlined
def window_buffers(shape: tuple[int, ...], radius: int) -> tuple[np.ndarray, np.ndarray]:
    """Three planes and three rows, with zeros around them for the windows that cross the edge."""
    pitch = (shape[2] + 2 * radius) // WIDTH * WIDTH + 2 * WIDTH
    return np.zeros((3, shape[1] + 2 * radius, pitch), np.float32), np.zeros((3, pitch + WIDTH), np.float32)


@inlined
def put_three(planes: np.ndarray, j: int, k: int, radius: int, a: Any, b: Any, c: Any) -> None:
    at, area = (j + radius) * planes.shape[2] + k + radius, planes.shape[1] * planes.shape[2]
    store(planes, at, a)
    store(planes, at + area, b)
    store(planes, at + 2 * area, c)


@inlined
def weigh_rows(
    planes: np.ndarray, rows: np.ndarray, j: int, start: int, stop: int, radius: int, window: np.ndarray
) -> None:
    """The window's sum along the second axis, for all that the voxels `start` to `stop` of row `j` will read."""
    pitch, area = planes.shape[2], planes.shape[1] * planes.shape[2]
    for k in range(start, stop + 2 * radius if stop > start else start, WIDTH):
        a = b = c = splat(0.0)
        for row in range(2 * radius + 1):
            at, tap = (j + row) * pitch + k, window[1, row]
            a, b = a + load(planes, at) * tap, b + load(planes, at + area) * tap
            c += load(planes, at + 2 * area) * tap
        store(rows, k, a)
        store(rows, rows.shape[1] + k, b)
        store(rows, 2 * rows.shape[1] + k, c)


@inlined
def weigh_columns(rows: np.ndarray, k: int, radius: int, window: np.ndarray) -> tuple[Any, Any, Any]:
    a = b = c = splat(0.0)
    for column in range(2 * radius + 1):
        at, tap = k + column, window[2, column]
        a, b = a + load(rows, at) * tap, b + load(rows, rows.shape[1] + at) * tap
        c += load(rows, 2 * rows.shape[1] + at) * tap
    return a, b, c


@compiled
def _forward(
    fixed: np.ndarray,
    moments: np.ndarray,
    warped: np.ndarray,
    spans: tuple,
    reach: tuple,
    window: np.ndarray,
    shares: np.ndarray,
    slopes: np.ndarray,
    sums: np.ndarray,
    start: int,
    stop: int,
) -> None:
    """Each plane's sum of weighted NCC; unless `slopes` is empty, also its slopes by the three window sums."""
    (inner, outer), radius = spans, len(reach)
    size_x, size_y, length = fixed.shape
    planes, rows = window_buffers(fixed.shape, radius)
    for i in range(start, stop):
        for j in range(size_y):
            for k in range(outer[i, j, 0], outer[i, j, 1], WIDTH):
                a = b = c = splat(0.0)
                for step in range(-radius, radius + 1):
                    tap = window[0, step + radius]
                    if 0 <= i + step < size_x and tap > 0:
                        at = ((i + step) * size_y + j) * length + k
                        value = load_part(warped, at, length - k)
                        part = value * tap
                        a, b, c = a + part, b + part * value, c + part * load_part(fixed, at, length - k)
                put_three(planes, j, k, radius, a, b, c)
        found = splat(0.0)
        for j in range(size_y):
            end = inner[i, j, 1]
            weigh_rows(planes, rows, j, inner[i, j, 0], end, radius, window)
            row_share = shares[0, i] * shares[1, j]
            for k in range(inner[i, j, 0], end, WIDTH):
                at, share = (i * size_y + j) * length + k, load(shares, 2 * shares.shape[1] + k) * row_share
                a, b, c = weigh_columns(rows, k, radius, window)
                mean, mean_fixed = a * share, load_part(moments, at, end - k)
                variance, covariance = b * share - mean * mean, c * share - mean * mean_fixed
                gain = covariance / (where_less(0.0, variance, variance, 0.0) + VARIANCE_FLOOR)
                slope = gain * load_part(moments, fixed.size + at, end - k)
                found += slope * covariance
                if slopes.size:
                    slope = slope * share * 2.0
                    store_part(slopes, at, end - k, slope)
                    store_part(slopes, fixed.size + at, end - k, slope * gain)
                    store_part(slopes, 2 * fixed.size + at, end - k, slope * (gain * mean - mean_fixed))
        sums[i] = total(found)


@compiled
def _backward(
    fixed: np.ndarray,
    warped: np.ndarray,
    spans: tuple,
    reach: tuple,
    window: np.ndarray,
    slopes: np.ndarray,
    out: np.ndarray,
    start: int,
    stop: int,
) -> None:
    (inner, outer), radius = spans, len(reach)
    size_x, size_y, length = fixed.shape
    planes, rows = window_buffers(fixed.shape, radius)
    for i in range(start, stop):
        for j in range(size_y):
            for k in range(outer[i, j, 0], outer[i, j, 1], WIDTH):
                a = b = c = splat(0.0)
                for plane in range(max(i - radius, 0), min(i + radius + 1, size_x)):
                    at, tap = (plane * size_y + j) * length + k, window[0, plane - i + radius]
                    a += load_part(slopes, at, length - k) * tap
                    b += load_part(slopes, fixed.size + at, length - k) * tap
                    c += load_part(slopes, 2 * fixed.size + at, length - k) * tap
                put_three(planes, j, k, radius, a, b, c)
        for j in range(size_y):
            end = inner[i, j, 1]
            weigh_rows(planes, rows, j, inner[i, j, 0], end, radius, window)
            for k in range(inner[i, j, 0], end, WIDTH):
                at = (i * size_y + j) * length + k
                a, b, c = weigh_columns(rows, k, radius, window)
                store_part(out, at, end - k, a * load_part(fixed, at, end - k) - b * load_part(warped, at, end - k) + c)


class LocalNCC:
    """The sum over a region of weighted squared local correlation with one fixed image.

    The window is a cube of that `radius`. With `sigma`, in voxels along each axis, it is a Gaussian inside that cube.
    """

    def __init__(self, fixed: Tensor, weight: Tensor, radius: int = 2, sigma: np.ndarray | None = None) -> None:
        self.fixed, self.radius, self.region = fixed.contiguous(), radius, Region(weight, radius)
        widths = np.full(3, np.inf) if sigma is None else sigma
        profiles = np.exp(-0.5 * (np.arange(-radius, radius + 1) / widths[:, None]) ** 2)
        self._profiles = np.where(profiles > _LEAST_TAP, profiles, 0).astype(np.float32)
        self._shares = np.zeros((3, max(fixed.shape) + WIDTH), np.float32)
        for shares, size, profile in zip(self._shares, fixed.shape, self._profiles, strict=True):
            shares[:size] = 1 / _window_weights(size, profile).sum(1)
        self._mean = partial(box_mean, radius=radius)
        if sigma is not None:
            self._mean = partial(filter_axes, taps=list(map(_window_taps, fixed.shape, map(tuple, self._profiles))))
        mean = self._mean(fixed)
        variance = (self._mean(fixed * fixed) - mean**2).clamp_(min=0) + VARIANCE_FLOOR
        self._moments = torch.stack([mean, self.region.weight / variance])
        self._spans = self.region.inner, self.region.outer
        self._reach = (0,) * radius  # numba compiles for a tuple's length, and so unrolls the window's loops.
        self._scratch: Tensor | None = None

    def value(self, warped: Tensor) -> float:
        if not use_compiled(self.fixed, warped):
            return float(self.value_twin(warped))
        return self._forward(warped, np.empty((0, 0, 0, 0), np.float32))

    def value_twin(self, warped: Tensor) -> Tensor:
        return self.pointwise(warped).sum(dtype=torch.float64)

    def pointwise(self, warped: Tensor) -> Tensor:
        """Each voxel's share of `value`. Differentiable."""
        mean = self._mean(warped)
        variance = (self._mean(warped * warped) - mean**2).clamp(min=0) + VARIANCE_FLOOR
        covariance = self._mean(self.fixed * warped) - self._moments[0] * mean
        return covariance**2 / variance * self._moments[1]

    def derivative(self, warped: Tensor) -> tuple[float, Tensor]:
        """The value, and its derivative by the warped voxels of the region, which the next call overwrites."""
        if not use_compiled(self.fixed, warped):
            return self.derivative_twin(warped)
        if self._scratch is None:
            self._scratch = torch.zeros(4, *warped.shape)
        slopes, out = self._scratch[:3].numpy(), self._scratch[3]
        value = self._forward(warped, slopes)
        operands = as_array(self.fixed), as_array(warped), self._spans, self._reach, self._profiles
        run_in_threads(_backward, len(warped), *operands, slopes, out.numpy(), voxels=2 * out.numel())
        return value, out

    def derivative_twin(self, warped: Tensor) -> tuple[float, Tensor]:
        with torch.enable_grad():
            warped = warped.detach().requires_grad_()
            value = self.value_twin(warped)
            return float(value.detach()), torch.autograd.grad(value, warped)[0]

    def _forward(self, warped: Tensor, slopes: np.ndarray) -> float:
        sums = np.zeros(len(warped))
        operands = as_array(self.fixed), as_array(self._moments), as_array(warped), self._spans, self._reach
        run_in_threads(
            _forward, len(warped), *operands, self._profiles, self._shares, slopes, sums, voxels=2 * warped.numel()
        )
        return float(sums.sum())
