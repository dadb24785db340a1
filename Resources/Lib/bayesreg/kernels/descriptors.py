"""Self-similarity descriptors (MIND-SSC of Heinrich et al., MICCAI 2013), which look alike in any modality.

A voxel's descriptor says how alike the patches around its six neighbours are, for the twelve pairs of them that are
not opposite. Descriptors are stored as (X, Y, Z, 16), so that one vector load reads a voxel; the last four are zero.
"""

from itertools import combinations, combinations_with_replacement
from typing import Any

import numpy as np
import torch
from torch import Tensor

from bayesreg.kernels.lanes import WIDTH, load, splat, total
from bayesreg.kernels.runtime import as_array, compiled, inlined, run_in_threads, use_compiled
from bayesreg.kernels.separable import filter_axes, smooth
from bayesreg.kernels.taps import linear_taps
from bayesreg.kernels.warp import sample_twin

CHANNELS = 12
_NEIGHBOURS = [(axis, side) for axis in range(3) for side in (-1, 1)]
_PAIRS = [(a, b) for a, b in combinations(range(6), 2) if _NEIGHBOURS[a][0] != _NEIGHBOURS[b][0]]
_PATCH_SIGMA = 0.8  # Of the Gaussian patch, in distances to a neighbour.
_CONTRAST_FLOOR = 0.01  # Of the image's mean patch distance: fainter structure than this is taken for none.


def describe(image: Tensor, reach: np.ndarray) -> Tensor:
    """The descriptors of an image, whose neighbours lie `reach` voxels away along each axis."""
    shifted = [
        filter_axes(image, [linear_taps(np.arange(n) + side * reach[a] * (a == axis), n) for a, n in sizes])
        for sizes in [list(enumerate(image.shape))]
        for axis, side in _NEIGHBOURS
    ]
    distances = image.new_empty(CHANNELS, *image.shape)
    for channel, (a, b) in enumerate(_PAIRS):
        torch.sub(shifted[a], shifted[b], out=distances[channel]).square_()
    del shifted
    distances = smooth(distances, _PATCH_SIGMA * reach)
    floor = _CONTRAST_FLOOR * float(as_array(distances[:, ::2, ::2].cpu()).mean()) + 1e-9
    if not use_compiled(distances):
        return normalise_twin(distances, floor)
    out = torch.zeros(*image.shape, WIDTH)
    run_in_threads(_normalise, image.numel(), as_array(distances).reshape(CHANNELS, -1), floor, out.numpy().reshape(-1))
    return out


@compiled
def _normalise(distances: np.ndarray, floor: float, out: np.ndarray, start: int, stop: int) -> None:
    for voxel in range(start, stop):
        least, mean = distances[0, voxel], np.float32(0)
        for channel in range(CHANNELS):
            least, mean = min(least, distances[channel, voxel]), mean + distances[channel, voxel]
        scale = np.float32(0.25 / (mean / CHANNELS - least + floor))
        for channel in range(CHANNELS):
            root = np.float32(1) / (np.float32(1) + (distances[channel, voxel] - least) * scale)
            out[voxel * WIDTH + channel] = (root * root) * (root * root)


def normalise_twin(distances: Tensor, floor: float) -> Tensor:
    """1 for the most alike pair, falling with the distance `d` as `(1 + d / 4)^-4`, a cheap `exp(-d)`."""
    excess = distances - distances.amin(0)
    values = (1 + 0.25 * excess / (excess.mean(0) + floor)) ** -4
    return torch.nn.functional.pad(values.movedim(0, -1), (0, WIDTH - CHANNELS)).contiguous()


def descriptor_correlation(first: Tensor, second: Tensor, inside: Tensor) -> float:
    """How alike two scans' descriptors vary within a mask: 0 for unrelated scans, and at most 1."""
    a, b = (values[inside][:, :CHANNELS].double().cpu().numpy() for values in (first, second))
    if len(a) < 2:
        return 0.0
    a, b = a - a.mean(0), b - b.mean(0)
    return float((a * b).sum() / (np.sqrt((a * a).sum() * (b * b).sum()) + 1e-12))


@inlined
def _cell(position: np.float32, size: int) -> tuple[int, int, np.float32]:
    """The lower neighbour, the step to the upper one, and the fraction past the lower. NaN reads the first voxel."""
    position = min(position, np.float32(size - 1)) if position > 0 else np.float32(0)
    low = int(position)
    return low, min(size - 1 - low, 1), position - np.float32(low)


@compiled
def _compare_planes(
    fixed: np.ndarray,
    moving: np.ndarray,
    positions: np.ndarray,
    weight: np.ndarray,
    out: np.ndarray,
    start: int,
    stop: int,
) -> None:
    """With three channels in `out` it takes the force, and with one the distance."""
    size_x, size_y, size_z, _ = fixed.shape
    row, plane = size_z * WIDTH, size_y * size_z * WIDTH
    moving_row = moving.shape[2] * WIDTH
    moving_plane = moving.shape[1] * moving_row
    for i in range(start, stop):
        for j in range(size_y):
            for k in range(size_z):
                share = weight[i, j, k]
                if share == 0:
                    continue
                a, x, u = _cell(positions[0, i, j, k], moving.shape[0])
                b, y, v = _cell(positions[1, i, j, k], moving.shape[1])
                c, z, w = _cell(positions[2, i, j, k], moving.shape[2])
                at, x, y, z = a * moving_plane + b * moving_row + c * WIDTH, x * moving_plane, y * moving_row, z * WIDTH
                near, far = _bilinear(moving, at, y, z, v, w), _bilinear(moving, at + x, y, z, v, w)
                at = i * plane + j * row + k * WIDTH
                residual = load(fixed, at) - (near + (far - near) * u)
                if len(out) == 1:
                    out[0, i, j, k] = total(residual * residual) * share
                else:
                    out[0, i, j, k] = total(residual * _across(fixed, at, plane, i, size_x)) * share
                    out[1, i, j, k] = total(residual * _across(fixed, at, row, j, size_y)) * share
                    out[2, i, j, k] = total(residual * _across(fixed, at, WIDTH, k, size_z)) * share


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


def compare(fixed: Tensor, moving: Tensor, positions: Tensor, weight: Tensor, *, force: bool) -> Tensor:
    """The weighted squared distance (1, X, Y, Z) to `moving` at the voxel `positions` (3, X, Y, Z), or its force.

    The force (3, X, Y, Z) lowers the distance. It uses the fixed descriptors' gradient: that of the interpolated ones
    would pull every position to the middle between voxels, where interpolation smooths most. Across the grid's edge
    there is none, since a one-sided difference shares the voxel's noise and so always pushes the same way.
    """
    if not use_compiled(fixed, moving, positions):
        return compare_twin(fixed, moving, positions, weight, force=force)
    out = torch.zeros(3 if force else 1, *weight.shape)
    run_in_threads(_compare_planes, len(fixed), *map(as_array, (fixed, moving, positions, weight)), out.numpy())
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
    shares = np.empty(block.prod(), np.float32)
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
                for number in range(len(shifts) if count else 0):
                    found = splat(0.0)
                    for voxel in range(count):
                        residual = load(fixed, own[voxel]) - load(moving, other[voxel] + shifts[number])
                        found += residual * residual * shares[voxel]
                    out[a, b, c, number] = total(found)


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
