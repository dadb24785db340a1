"""Matching the self-similarity descriptors of `descriptors`: their distance, its force and its curvature."""

from itertools import combinations_with_replacement
from typing import Any

import numpy as np
import torch
from torch import Tensor

from bayesreg.kernels.lanes import (
    WIDTH,
    any_less,
    load,
    load_part,
    prefetch,
    ramp,
    splat,
    store,
    total,
    totals,
)
from bayesreg.kernels.runtime import as_array, compiled, inlined, run_in_threads, use_compiled
from bayesreg.kernels.warp import cell, clamp, identity_grid, sample_twin


@inlined
def _store_cell(cells: np.ndarray, axis: int, k: int, position: Any, size: int) -> None:
    """The lower neighbour along one axis, and the fraction past it. An axis of one voxel has both 0."""
    low, fraction = cell(clamp(position, 0.0, size - 1.0), max(size, 2))
    store(cells, 2 * axis * cells.shape[1] + k, low)
    store(cells, (2 * axis + 1) * cells.shape[1] + k, fraction)


@compiled
def _compare_planes(
    fixed: np.ndarray,
    moving: np.ndarray,
    positions: np.ndarray,
    matrix: np.ndarray,
    weight: np.ndarray,
    out: np.ndarray,
    start: int,
    stop: int,
) -> None:
    """With three channels in `out` it takes the force, and with one the distance. `positions` may be empty."""
    size_x, size_y, size_z, _ = fixed.shape
    row, plane = size_z * WIDTH, size_y * size_z * WIDTH
    moving_row = moving.shape[2] * WIDTH
    moving_plane = moving.shape[1] * moving_row
    x, y, z = moving_plane * (moving.shape[0] > 1), moving_row * (moving.shape[1] > 1), WIDTH * (moving.shape[2] > 1)
    cells = np.empty((6, size_z + WIDTH), np.float32)
    for i in range(start, stop):
        for j in range(size_y):
            origin = (i * size_y + j) * size_z
            for first in range(0, size_z, WIDTH):
                count = size_z - first
                if not any_less(0.0, load_part(weight, origin + first, count)):
                    continue
                for axis in range(3):
                    position = (ramp() + first) * matrix[axis, 2]
                    position += matrix[axis, 0] * i + matrix[axis, 1] * j + matrix[axis, 3]
                    if positions.size:
                        position += load_part(positions, axis * weight.size + origin + first, count)
                    _store_cell(cells, axis, first, position, moving.shape[axis])
            for k in range(size_z):
                share = weight[i, j, k]
                if not share > 0:
                    continue
                at = int(cells[0, k]) * moving_plane + int(cells[2, k]) * moving_row + int(cells[4, k]) * WIDTH
                u, v, w = cells[1, k], cells[3, k], cells[5, k]
                near, far = _bilinear(moving, at, y, z, v, w), _bilinear(moving, at + x, y, z, v, w)
                prefetch(moving, at + x + y + 4 * WIDTH)
                at = (origin + k) * WIDTH
                prefetch(fixed, at + plane + 4 * WIDTH)
                residual = load(fixed, at) - (near + (far - near) * u)
                if len(out) == 1:
                    out[0, i, j, k] = total(residual * residual) * share
                else:
                    along_x = residual * _across(fixed, at, plane, i, size_x)
                    along_y = residual * _across(fixed, at, row, j, size_y)
                    along_z = residual * _across(fixed, at, WIDTH, k, size_z)
                    a, b, c, _ = totals(along_x, along_y, along_z, along_z)
                    out[0, i, j, k], out[1, i, j, k], out[2, i, j, k] = a * share, b * share, c * share


@inlined
def _bilinear(values: np.ndarray, at: int, y: int, z: int, v: np.float32, w: np.float32) -> Any:
    low, high = load(values, at), load(values, at + y)
    low, high = low + (load(values, at + z) - low) * w, high + (load(values, at + y + z) - high) * w
    return low + (high - low) * v


@inlined
def _across(values: np.ndarray, at: int, pitch: int, index: int, size: int) -> Any:
    """The difference between a voxel's two neighbours along one axis, or 0 if it has only one."""
    step = pitch if 0 < index < size - 1 else 0
    return load(values, at + step) - load(values, at - step)


def compare(
    fixed: Tensor,
    moving: Tensor,
    positions: Tensor | None,
    weight: Tensor,
    *,
    force: bool,
    matrix: np.ndarray | None = None,
    out: Tensor | None = None,
) -> Tensor:
    """The weighted squared distance (1, X, Y, Z) to `moving` at the voxel `positions` (3, X, Y, Z), or its force.

    Each voxel's own index through the affine `matrix`, if there is one, is added to its position. `out` is a hint: what
    an earlier call with this weight returned.

    The force (3, X, Y, Z) lowers the distance. It uses the fixed descriptors' gradient: that of the interpolated ones
    would pull every position to the middle between voxels, where interpolation smooths most. Across the grid's edge
    there is none, since a one-sided difference shares the voxel's noise and so always pushes the same way.
    """
    matrix = np.zeros((3, 4), np.float32) if matrix is None else matrix[:3].astype(np.float32)
    if not use_compiled(fixed, moving, weight if positions is None else positions):
        affine = weight.new_tensor(matrix)
        placed = torch.tensordot(affine[:, :3], identity_grid(weight.shape, weight), 1) + affine[:, 3, None, None, None]
        return compare_twin(fixed, moving, placed if positions is None else placed + positions, weight, force=force)
    out = torch.zeros(3 if force else 1, *weight.shape) if out is None else out
    places = np.empty((0, 0, 0, 0), np.float32) if positions is None else as_array(positions)
    operands = as_array(fixed), as_array(moving), places, matrix, as_array(weight)
    run_in_threads(_compare_planes, len(fixed), *operands, out.numpy(), voxels=5 * weight.numel())
    return out


def compare_twin(fixed: Tensor, moving: Tensor, positions: Tensor, weight: Tensor, *, force: bool) -> Tensor:
    residual = fixed - sample_twin(moving.movedim(-1, 0), positions.movedim(0, -1)).movedim(0, -1)
    if not force:
        return residual.square().sum(-1)[None] * weight
    return torch.stack([(residual * _across_twin(fixed, axis)).sum(-1) for axis in range(3)]) * weight


def _across_twin(values: Tensor, axis: int) -> Tensor:
    index = torch.arange(values.shape[axis], device=values.device)
    inner = (index > 0) & (index < len(index) - 1)
    return values.index_select(axis, index + inner * 1) - values.index_select(axis, index - inner * 1)


@compiled
def _structure_planes(values: np.ndarray, weight: np.ndarray, out: np.ndarray, start: int, stop: int) -> None:
    size_x, size_y, size_z, _ = values.shape
    row, plane = size_z * WIDTH, size_y * size_z * WIDTH
    for i in range(start, stop):
        for j in range(size_y):
            for k in range(size_z):
                share, at = weight[i, j, k] * np.float32(0.25), i * plane + j * row + k * WIDTH
                if share == 0:
                    continue
                x, y = _across(values, at, plane, i, size_x), _across(values, at, row, j, size_y)
                z = _across(values, at, WIDTH, k, size_z)
                out[0, i, j, k], out[1, i, j, k] = total(x * x) * share, total(x * y) * share
                out[2, i, j, k], out[3, i, j, k] = total(x * z) * share, total(y * y) * share
                out[4, i, j, k], out[5, i, j, k] = total(y * z) * share, total(z * z) * share


def structure_tensor(values: Tensor, weight: Tensor) -> Tensor:
    """The weighted products of the descriptors' slopes along xx, xy, xz, yy, yz and zz: (6, X, Y, Z)."""
    if not use_compiled(values):
        return structure_tensor_twin(values, weight)
    out = torch.zeros(6, *weight.shape)
    run_in_threads(_structure_planes, len(values), as_array(values), as_array(weight), out.numpy())
    return out


def structure_tensor_twin(values: Tensor, weight: Tensor) -> Tensor:
    slopes = [_across_twin(values, axis) / 2 for axis in range(3)]
    return torch.stack([(a * b).sum(-1) for a, b in combinations_with_replacement(slopes, 2)]) * weight


@inlined
def _weighted_square(values: Any, weight: float) -> Any:
    return values * weight * values


@compiled
def _block_costs(
    fixed: np.ndarray,
    moving: np.ndarray,
    weight: np.ndarray,
    block: np.ndarray,
    shifts: np.ndarray,
    out: np.ndarray,
    start: int,
    stop: int,
) -> None:
    size_x, size_y, size_z, _ = fixed.shape
    own, other = np.empty(block.prod(), np.int64), np.empty(block.prod(), np.int64)
    shares, last = np.empty(block.prod(), np.float32), len(shifts) - 1
    for a in range(start, stop):
        for b in range(out.shape[1]):
            for c in range(out.shape[2]):
                count = 0
                for i in range(a * block[0], min((a + 1) * block[0], size_x)):
                    for j in range(b * block[1], min((b + 1) * block[1], size_y)):
                        for k in range(c * block[2], min((c + 1) * block[2], size_z)):
                            if weight[i, j, k] > 0:
                                own[count], shares[count] = ((i * size_y + j) * size_z + k) * WIDTH, weight[i, j, k]
                                other[count] = ((i * moving.shape[1] + j) * moving.shape[2] + k) * WIDTH
                                count += 1
                for n0 in range(0, len(shifts) if count else 0, 4):  # Four offsets share each load of a fixed voxel.
                    n1, n2, n3 = min(n0 + 1, last), min(n0 + 2, last), min(n0 + 3, last)
                    s0, s1, s2, s3 = shifts[n0], shifts[n1], shifts[n2], shifts[n3]
                    f0 = f1 = f2 = f3 = splat(0.0)
                    for voxel in range(np.uint64(count)):
                        here, at, share = load(fixed, own[voxel]), other[voxel], shares[voxel]
                        f0 += _weighted_square(here - load(moving, at + s0), share)
                        f1 += _weighted_square(here - load(moving, at + s1), share)
                        f2 += _weighted_square(here - load(moving, at + s2), share)
                        f3 += _weighted_square(here - load(moving, at + s3), share)
                    out[a, b, c, n0], out[a, b, c, n1], out[a, b, c, n2], out[a, b, c, n3] = totals(f0, f1, f2, f3)


def block_costs(fixed: Tensor, moving: Tensor, weight: Tensor, block: np.ndarray, offsets: np.ndarray) -> Tensor:
    """For each block of `block` voxels and each of the whole `offsets` (n, 3), the weighted sum of squared distances.

    A fixed voxel is compared with the moving one at its own index plus the offset. Shape (*blocks, n).
    """
    if (offsets < 0).any() or (offsets.max(0) + fixed.shape[:3] > moving.shape[:3]).any():
        raise ValueError("The offsets reach beyond the moving descriptors.")
    if not use_compiled(fixed, moving):
        return block_costs_twin(fixed, moving, weight, block, offsets)
    out = torch.zeros(*-(-np.array(weight.shape) // block), len(offsets))
    shifts = np.ravel_multi_index(tuple(offsets.T), tuple(moving.shape[:3])) * WIDTH
    run_in_threads(_block_costs, len(out), *map(as_array, (fixed, moving, weight)), block, shifts, out.numpy())
    return out


def block_costs_twin(fixed: Tensor, moving: Tensor, weight: Tensor, block: np.ndarray, offsets: np.ndarray) -> Tensor:
    (x, y, z), size = weight.shape, tuple(block.tolist())
    padding = [end for extra in (-np.array(weight.shape) % block)[::-1].tolist() for end in (0, extra)]
    costs = []
    for i, j, k in offsets.tolist():
        distance = (fixed - moving[i : i + x, j : j + y, k : k + z]).square().sum(-1) * weight
        costs.append(torch.nn.functional.avg_pool3d(torch.nn.functional.pad(distance, padding)[None], size)[0])
    return torch.stack(costs, -1) * float(block.prod())
