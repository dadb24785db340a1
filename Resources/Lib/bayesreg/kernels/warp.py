"""Reading a moving image through an affine map and a B-spline displacement, without forming the dense field."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from bayesreg.kernels.lanes import (
    WIDTH,
    first_lane,
    floor,
    gather_pairs,
    load,
    load_part,
    prefetch,
    ramp,
    shift_down,
    splat,
    store,
    store_part,
    where_less,
)
from bayesreg.kernels.region import full_spans
from bayesreg.kernels.runtime import as_array, compiled, inlined, run_in_threads, use_compiled
from bayesreg.kernels.separable import combine, filter_axes_twin, filter_rows
from bayesreg.kernels.taps import Banded, linear_taps


@inlined
def clamp(value: Any, low: float, high: float) -> Any:
    """NaN becomes `low`, so a bad field cannot read outside an array."""
    value = where_less(low, value, value, low)
    return where_less(value, high, value, high)


@inlined
def cell(position: Any, size: int) -> tuple[Any, Any]:
    """The lower neighbour and the fraction past it, on an axis of at least two voxels."""
    position = clamp(position, 0.0, size - 1.0)
    low = floor(where_less(position, size - 2.0, position, size - 2.0))
    return low, position - low


@inlined
def _look_ahead(values: np.ndarray, offset: int, rows: Any, length: int, k: Any) -> None:
    """The next plane is read soon, and its rows are too short for the processor to foresee."""
    prefetch(values, offset + int(first_lane(rows)) * length + int(first_lane(k)))
    prefetch(values, offset + int(first_lane(shift_down(rows, 8, 0.0))) * length + int(first_lane(k)) + 8)


@inlined
def trilinear(values: np.ndarray, offset: int, shape: tuple[int, ...], x: Any, y: Any, z: Any) -> Any:
    """The volume of that shape which starts at `offset`; positions outside read its edge."""
    i, u = cell(x, shape[0])
    j, v = cell(y, shape[1])
    k, w = cell(z, shape[2])
    rows, length = i * shape[1] + j, shape[2]
    _look_ahead(values, offset + 2 * shape[1] * length, rows, length, k)
    a0, a1 = gather_pairs(values, offset, rows, length, k)
    b0, b1 = gather_pairs(values, offset + length, rows, length, k)
    c0, c1 = gather_pairs(values, offset + shape[1] * length, rows, length, k)
    d0, d1 = gather_pairs(values, offset + shape[1] * length + length, rows, length, k)
    a, b, c, d = a0 + w * (a1 - a0), b0 + w * (b1 - b0), c0 + w * (c1 - c0), d0 + w * (d1 - d0)
    near, far = a + v * (b - a), c + v * (d - c)
    return near + u * (far - near)


@inlined
def _nearest(values: np.ndarray, shape: tuple[int, ...], x: Any, y: Any, z: Any) -> Any:
    i, _ = cell(x + 0.5, shape[0] + 1)
    j, _ = cell(y + 0.5, shape[1] + 1)
    k, w = cell(floor(z + 0.5), shape[2])
    _look_ahead(values, shape[1] * shape[2], i * shape[1] + j, shape[2], k)
    first, second = gather_pairs(values, 0, i * shape[1] + j, shape[2], k)
    return where_less(w, 0.5, first, second)


@inlined
def _nodes_in_use(spans: np.ndarray, i: int, runs: np.ndarray) -> tuple[int, int]:
    """The rows of nodes that plane `i` reads."""
    first, last = runs[-1, 1], 0
    for j in range(spans.shape[1]):
        if spans[i, j, 1] > spans[i, j, 0]:
            first, last = min(first, runs[j, 0]), max(last, runs[j, 1])
    return first, last


@inlined
def _read_row(
    moving: np.ndarray, m: np.ndarray, nearest: bool, row: np.ndarray, span: tuple[int, int], out: np.ndarray, at: int
) -> None:
    """`row` holds three rows of displaced voxels, and room for three more. Short loops overlap better than one."""
    pitch, shape = row.shape[1], moving.shape
    for k in range(span[0], span[1], WIDTH):
        u, v, w = load(row, k), load(row, pitch + k), load(row, 2 * pitch + k)
        for axis in range(3):
            store(row, (3 + axis) * pitch + k, u * m[axis, 0] + v * m[axis, 1] + (w * m[axis, 2] + m[axis, 3]))
    for k in range(span[0], span[1], WIDTH):
        x, y, z = load(row, 3 * pitch + k), load(row, 4 * pitch + k), load(row, 5 * pitch + k)
        value = _nearest(moving, shape, x, y, z) if nearest else trilinear(moving, 0, shape, x, y, z)
        store_part(out, at + k, span[1] - k, value)


@compiled
def _warp_planes(
    images: tuple,
    matrices: np.ndarray,
    nearest: np.ndarray,
    field: np.ndarray,
    scale: np.ndarray,
    taps: tuple,
    spans: np.ndarray,
    outs: tuple,
    start: int,
    stop: int,
) -> None:
    """The spline narrows to one plane of nodes, then to rows of voxels. `images` and `outs` are pairs.

    There is a matrix for each image that is read, so with one matrix the second image is not.
    """
    _, nodes_x, nodes_y, nodes_z = field.shape
    along_x, (weights, runs), along_z = taps
    area, (_, size_y, length) = nodes_y * nodes_z, outs[0].shape
    plane, rows = np.empty((3 * nodes_y, nodes_z), np.float32), np.zeros((3 * nodes_y + WIDTH, length), np.float32)
    row = np.empty((6, length + WIDTH), np.float32)
    for i in range(start, stop):
        first, last = _nodes_in_use(spans, i, runs)
        for axis in range(3):
            at, count = first * nodes_z, (last - first) * nodes_z
            combine(field, axis * nodes_x * area + at, area, count, along_x, i, plane, axis * area + at)
            filter_rows(plane, along_z, rows, axis * nodes_y + first, axis * nodes_y + last)
        for j in range(size_y):
            span = spans[i, j, 0], spans[i, j, 1]
            for k in range(span[0], span[1], WIDTH):
                u = v = w = splat(0.0)
                for tap in range(np.uint64(runs[j, 0]), np.uint64(runs[j, 1])):
                    at, weight = np.int64(tap) * length + k, weights[np.uint64(j), tap]
                    u, v = u + load(rows, at) * weight, v + load(rows, at + nodes_y * length) * weight
                    w += load(rows, at + 2 * nodes_y * length) * weight
                store(row, k, u * scale[0] + i)
                store(row, row.shape[1] + k, v * scale[1] + j)
                store(row, 2 * row.shape[1] + k, w * scale[2] + (ramp() + k))
            for n in range(len(matrices) if span[1] > span[0] else 0):
                _read_row(images[n], matrices[n], nearest[n], row, span, outs[n], (i * size_y + j) * length)


@dataclass(frozen=True, eq=False)
class Warp:
    """Reads `moving` at `matrix @ (voxel + scale * u(voxel))` for each voxel of a grid, repeating its edges.

    `u` is the B-spline that `taps` evaluate on that grid. `moving` has at least two voxels along each axis.
    """

    moving: Tensor
    matrix: np.ndarray
    taps: Sequence[Banded]
    scale: float | np.ndarray = 1.0
    nearest: bool = False

    def __post_init__(self) -> None:
        if min(self.moving.shape) < 2:
            raise ValueError(f"A moving image of shape {tuple(self.moving.shape)} must be padded first.")

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(axis.outputs for axis in self.taps)

    def __call__(self, coefficients: Tensor, spans: np.ndarray | None = None, out: Tensor | None = None) -> Tensor:
        """The warped image. Voxels outside `spans` may be left as they are in `out`, or zero."""
        return warp_together([self], coefficients, spans, [out])[0]

    def twin(self, coefficients: Tensor) -> Tensor:
        """Also for a batch of fields (..., 3, X, Y, Z)."""
        scale = per_axis(self.scale, coefficients)
        voxels = identity_grid(self.shape, coefficients) + filter_axes_twin(coefficients * scale, self.taps)
        matrix = coefficients.new_tensor(self.matrix)
        positions = voxels.movedim(-4, -1) @ matrix[:3, :3].T + matrix[:3, 3]
        warped = sample_twin(self.moving[None], positions.flatten(0, -4), nearest=self.nearest)
        return warped.view(positions.shape[:-1])


def warp_together(
    warps: Sequence[Warp], coefficients: Tensor, spans: np.ndarray | None, outs: Sequence[Tensor | None]
) -> list[Tensor]:
    """What one or two warps with the same taps and scale return. Two share the work on the spline."""
    first = warps[0]
    if coefficients.shape != (3, *(axis.inputs for axis in first.taps)):
        raise ValueError(f"Coefficients of shape {tuple(coefficients.shape)} do not fit this warp.")
    if not use_compiled(first.moving, coefficients):
        return [warp.twin(coefficients) for warp in warps]
    found = [torch.zeros(first.shape) if out is None else out for out in outs]
    images, targets = (as_array(first.moving), as_array(warps[-1].moving)), (found[0].numpy(), found[-1].numpy())
    readings = np.array([warp.matrix for warp in warps], np.float32), np.array([warp.nearest for warp in warps])
    taps, scale = (first.taps[0].rows, first.taps[1].rows, first.taps[2].blocks), np.full(3, first.scale, np.float32)
    spline = as_array(coefficients), scale, taps, full_spans(first.shape) if spans is None else spans
    run_in_threads(_warp_planes, len(found[0]), images, *readings, *spline, targets, voxels=2 * targets[0].size)
    return found


def without_displacement(shape: Sequence[int]) -> tuple[Banded, ...]:
    """Taps for a lattice of one node: with zero coefficients, a warp is then purely affine."""
    return tuple(linear_taps(np.zeros(size), 1) for size in shape)


def per_axis(values: float | np.ndarray, like: Tensor) -> Tensor:
    """One number, or one for each axis, shaped to multiply a field (3, X, Y, Z)."""
    return like.new_tensor(np.ones(3) * values).view(3, 1, 1, 1)


def identity_grid(shape: Sequence[int], like: Tensor) -> Tensor:
    """Each voxel's own index, shape (3, *shape)."""
    axes = (torch.arange(size, dtype=like.dtype, device=like.device) for size in shape)
    return torch.stack(torch.meshgrid(*axes, indexing="ij"))


def sample_twin(values: Tensor, positions: Tensor, *, nearest: bool = False) -> Tensor:
    """Values (C, X, Y, Z) at voxel positions (X', Y', Z', 3), edges repeated. Differentiable."""
    last = positions.new_tensor([max(size - 1, 1) for size in values.shape[1:]])
    unit = (positions * (2 / last) - 1).flip(-1)
    mode = "nearest" if nearest else "bilinear"
    return functional.grid_sample(values[None], unit[None], mode, padding_mode="border", align_corners=True)[0]


@compiled
def _compose_planes(
    field: np.ndarray, update: np.ndarray, per_unit: np.ndarray, out: np.ndarray, start: int, stop: int
) -> None:
    shape = field.shape[1:]
    size, length = shape[0] * shape[1] * shape[2], shape[2]
    for i in range(start, stop):
        for j in range(shape[1]):
            for k in range(0, length, WIDTH):
                at, count = (i * shape[1] + j) * length + k, length - k
                u, v = load_part(update, at, count), load_part(update, size + at, count)
                w = load_part(update, 2 * size + at, count)
                x, y, z = u * per_unit[0] + i, v * per_unit[1] + j, w * per_unit[2] + (ramp() + k)
                for axis in range(3):
                    moved = trilinear(field, axis * size, shape, x, y, z) + load_part(update, axis * size + at, count)
                    store_part(out, axis * size + at, count, moved)


def compose(field: Tensor, update: Tensor, step: float | np.ndarray = 1.0, out: Tensor | None = None) -> Tensor:
    """The displacement (3, X, Y, Z) of moving by `update` and then by `field`, on nodes `step` units apart.

    `out` is only a hint, and may be `update`.
    """
    if not use_compiled(field, update) or min(field.shape) < 2:
        return compose_twin(field, update, step)
    out = torch.empty(field.shape) if out is None else out
    per_unit = (np.ones(3) / step).astype(np.float32)
    run_in_threads(
        _compose_planes, field.shape[1], as_array(field), as_array(update), per_unit, out.numpy(), voxels=out.numel()
    )
    return out


def compose_twin(field: Tensor, update: Tensor, step: float | np.ndarray = 1.0) -> Tensor:
    positions = identity_grid(field.shape[1:], field) + update / per_axis(step, field)
    return update + sample_twin(field, positions.movedim(0, -1))
