"""Self-similarity descriptors (MIND-SSC of Heinrich et al., MICCAI 2013), which look alike in any modality.

A voxel's descriptor says how alike the patches around its six neighbours are, for the twelve pairs of them that are
not opposite. Descriptors are stored as (X, Y, Z, 16), so that one vector load reads a voxel; the last four are zero.
"""

from itertools import combinations

import numpy as np
import torch
from torch import Tensor

from bayesreg.kernels.lanes import WIDTH, load_part, load_strided, splat, store, store_part, where_less
from bayesreg.kernels.runtime import as_array, compiled, run_in_threads, use_compiled
from bayesreg.kernels.separable import filter_axes, smooth
from bayesreg.kernels.taps import linear_taps

CHANNELS = 12
_NEIGHBOURS = [(axis, side) for axis in range(3) for side in (-1, 1)]
_PAIRS = [(a, b) for a, b in combinations(range(6), 2) if _NEIGHBOURS[a][0] != _NEIGHBOURS[b][0]]
_PATCH_SIGMA = 0.8  # Of the Gaussian patch, in distances to a neighbour.
_ROUNDING_VARIANCE = 1e-9  # Descriptors that vary less are constant.
_CONTRAST_FLOOR = 0.01  # Of the image's mean patch distance: fainter structure than this is taken for none.


def describe(image: Tensor, reach: np.ndarray) -> Tensor:
    """The descriptors of an image, whose neighbours lie `reach` voxels away along each axis."""
    shifted = [
        filter_axes(image, [linear_taps(np.arange(n) + side * reach[a] * (a == axis), n) for a, n in sizes])
        for sizes in [list(enumerate(image.shape))]
        for axis, side in _NEIGHBOURS
    ]
    distances = smooth(_squared_differences(shifted), _PATCH_SIGMA * reach)
    floor = _CONTRAST_FLOOR * float(as_array(distances[:, ::2, ::2].cpu()).mean()) + 1e-9
    if not use_compiled(distances):
        return normalise_twin(distances, floor)
    out = torch.empty(*image.shape, WIDTH)
    run_in_threads(_normalise, image.numel(), as_array(distances), floor, out.numpy().reshape(-1))
    return out


def _squared_differences(shifted: list[Tensor]) -> Tensor:
    out = shifted[0].new_empty(CHANNELS, *shifted[0].shape)
    for channel, (a, b) in zip(out, _PAIRS, strict=True):
        if use_compiled(out):
            _square_difference(as_array(shifted[a]), as_array(shifted[b]), channel.numpy())
        else:
            torch.sub(shifted[a], shifted[b], out=channel).square_()
    return out


@compiled
def _square_difference(first: np.ndarray, second: np.ndarray, out: np.ndarray) -> None:
    for at in range(0, out.size, WIDTH):
        difference = load_part(first, at, out.size - at) - load_part(second, at, out.size - at)
        store_part(out, at, out.size - at, difference * difference)


@compiled
def _normalise(distances: np.ndarray, floor: float, out: np.ndarray, start: int, stop: int) -> None:
    """Sixteen voxels at a time, whose channels are then turned to lie side by side."""
    size, block = distances.size // CHANNELS, np.zeros((WIDTH, WIDTH), np.float32)
    for first in range(start, stop, WIDTH):
        count, least, summed = min(stop - first, WIDTH), splat(np.inf), splat(0.0)
        for channel in range(CHANNELS):
            distance = load_part(distances, channel * size + first, count)
            least, summed = where_less(distance, least, distance, least), summed + distance
        scale = 0.25 / (summed * (1 / CHANNELS) - least + floor)
        for channel in range(CHANNELS):
            root = 1.0 / (1.0 + (load_part(distances, channel * size + first, count) - least) * scale)
            store(block, channel * WIDTH, (root * root) * (root * root))
        for voxel in range(count):
            store(out, (first + voxel) * WIDTH, load_strided(block, voxel, WIDTH))


def normalise_twin(distances: Tensor, floor: float) -> Tensor:
    """1 for the most alike pair, falling with the distance `d` as `(1 + d / 4)^-4`, a cheap `exp(-d)`."""
    excess = distances - distances.amin(0)
    values = (1 + 0.25 * excess / (excess.mean(0) + floor)) ** -4
    return torch.nn.functional.pad(values.movedim(0, -1), (0, WIDTH - CHANNELS)).contiguous()


def descriptor_correlation(first: Tensor, second: Tensor, inside: Tensor) -> float:
    """How alike two scans' descriptors vary within a mask: 0 for unrelated scans, and at most 1."""
    sums, count = _channel_sums(*(as_array(values.cpu()) for values in (first.float(), second.float(), inside)))
    if count < 2:
        return 0.0
    a, b, aa, ab, bb = sums
    spreads = np.maximum([(aa - a * a / count).sum(), (bb - b * b / count).sum()], 0)
    if spreads.min() <= _ROUNDING_VARIANCE * count:
        return 0.0
    return float((ab - a * b / count).sum() / np.sqrt(spreads.prod()))


@compiled
def _channel_sums(first: np.ndarray, second: np.ndarray, inside: np.ndarray) -> tuple[np.ndarray, int]:
    """Each channel's sums of a, b, aa, ab and bb, and the number of voxels."""
    sums, count = np.zeros((5, CHANNELS)), 0
    ones, others = first.reshape(-1, WIDTH), second.reshape(-1, WIDTH)
    for voxel, counts in enumerate(inside.ravel()):
        count += counts
        for channel in range(CHANNELS if counts else 0):
            a, b = np.float64(ones[voxel, channel]), np.float64(others[voxel, channel])
            sums[0, channel] += a
            sums[1, channel] += b
            sums[2, channel] += a * a
            sums[3, channel] += a * b
            sums[4, channel] += b * b
    return sums, count
