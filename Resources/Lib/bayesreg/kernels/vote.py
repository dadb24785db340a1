"""Adding up samples' weighted votes for labels, in memory that depends on neither the samples nor the labels."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from bayesreg.kernels.lanes import WIDTH, any_less, load, load_part, ramp, splat, store, store_part, where_less
from bayesreg.kernels.runtime import as_array, compiled, inlined, run_in_threads, use_compiled

SLOTS = 8
NEIGHBOUR_SHARE = 0.07  # Of the local error, for each of the six neighbours; the voxel itself has the rest.


@inlined
def _squared_error(warped: np.ndarray, expected: np.ndarray, at: int, count: int) -> Any:
    difference = load_part(warped, at, count) - load_part(expected, at, count)
    return difference * difference


@inlined
def _row_weights(
    warped: np.ndarray,
    expected: np.ndarray,
    noise: float,
    i: int,
    j: int,
    row: np.ndarray,
    out: np.ndarray,
    span: tuple,
) -> None:
    size_x, size_y, length = warped.shape
    origin, area = (i * size_y + j) * length, size_y * length
    for k in range(max(span[0] - 1, 0), min(span[1] + 1, length), WIDTH):
        store(row, k + 1, _squared_error(warped, expected, origin + k, length - k))
    row[0], row[length + 1] = row[1], row[length]
    steps = -min(i, 1) * area, min(size_x - 1 - i, 1) * area, -min(j, 1) * length, min(size_y - 1 - j, 1) * length
    for k in range(span[0], span[1], WIDTH):
        around = load(row, k) + load(row, k + 2)
        for step in steps:
            around += _squared_error(warped, expected, origin + k + step, length - k)
        error = load(row, k + 1) * (1 - 6 * NEIGHBOUR_SHARE) + around * NEIGHBOUR_SHARE
        weight = splat(noise) / (error + noise)
        store(out, k, weight * weight)


@inlined
def _cast(candidates: np.ndarray, votes: np.ndarray, n: int, count: int, label: Any, weight: Any) -> None:
    """Each lane's vote goes to its label's slot, or to the first empty one."""
    size, weakest = votes.shape[1], splat(np.inf)
    for slot in range(len(votes)):
        at = slot * size + n
        held = load_part(votes, at, count)
        owner = where_less(0.0, held, load_part(candidates, at, count), label)
        share = where_less((owner - label) * (owner - label), 0.5, weight, 0.0)
        store_part(candidates, at, count, owner)
        store_part(votes, at, count, held + share)
        weight, weakest = weight - share, where_less(held, weakest, held, weakest)
        if not any_less(0.0, weight):
            return
    for slot in range(len(votes)):  # No slot is free: a stronger vote takes the weakest one's.
        at = slot * size + n
        held = load_part(votes, at, count)
        share = where_less(weakest, held, 0.0, where_less(weakest, weight, weight, 0.0))
        store_part(candidates, at, count, where_less(0.0, share, label, load_part(candidates, at, count)))
        store_part(votes, at, count, where_less(0.0, share, share, held))
        weight = weight - share


@inlined
def _count_row(labels: np.ndarray, truth: np.ndarray, counts: np.ndarray) -> None:
    """By runs of one label, since neighbours mostly agree."""
    current, size, agreed = labels[0], 0, 0
    for k in range(len(labels)):
        if labels[k] != current:
            counts[0, np.uint16(current)] += size
            counts[1, np.uint16(current)] += agreed
            current, size, agreed = labels[k], 0, 0
        size, agreed = size + 1, agreed + (truth[k] == current)
    counts[0, np.uint16(current)] += size
    counts[1, np.uint16(current)] += agreed


@compiled
def _add(
    labels: np.ndarray,
    warped: np.ndarray,
    expected: np.ndarray,
    noise: float,
    times: float,
    truth: np.ndarray,
    layout: tuple,
    candidates: np.ndarray,
    votes: np.ndarray,
    start: int,
    stop: int,
) -> np.ndarray:
    spans, row_starts, label_count = layout
    _, size_y, length = labels.shape
    counts = np.zeros((2, label_count), np.int64)
    row = np.zeros(length + 2 * WIDTH, np.float32)
    weights = np.ones_like(row)
    for i in range(start, stop):
        for j in range(size_y):
            first, end, n = spans[i, j, 0], spans[i, j, 1], row_starts[i, j]
            if first == end:
                continue
            if noise > 0:
                _row_weights(warped, expected, noise, i, j, row, weights, (first, end))
            for k in range(first, end, WIDTH):
                label = load_part(labels, (i * size_y + j) * length + k, end - k)
                weight = where_less(ramp(), end - k, load(weights, k) * times, 0.0)
                _cast(candidates, votes, n + k - first, end - k, label, weight)
            _count_row(labels[i, j, first:end], truth[n : n + end - first], counts)
    return counts


def local_weights_twin(warped: Tensor, expected: Tensor, noise: float) -> Tensor:
    """A Student-t likelihood of the squared difference around each voxel."""
    squared = (warped - expected) ** 2
    error = squared * (1 - 6 * NEIGHBOUR_SHARE)
    for axis, size in enumerate(squared.shape):
        index = torch.arange(size, device=squared.device)
        for step in (-1, 1):
            error += NEIGHBOUR_SHARE * squared.index_select(axis, (index + step).clamp(0, size - 1))
    return (noise / (error + noise)) ** 2


class Ballot:
    """For each voxel within `spans`, the `slots` labels with most votes. Labels count from 0.

    A vote weighs by how near the sample's image comes to `expected` there; with `noise` 0 all weigh the same.
    """

    def __init__(
        self,
        spans: np.ndarray,
        label_count: int,
        expected: Tensor,
        noise: float,
        truth: Tensor | None,
        slots: int = SLOTS,
    ) -> None:
        lengths = spans[..., 1] - spans[..., 0]
        self._layout = spans, lengths.cumsum().reshape(lengths.shape) - lengths, label_count
        self._expected, self._noise = expected, float(noise)
        k = np.arange(expected.shape[2])
        self.inside = torch.from_numpy((k >= spans[..., :1]) & (k < spans[..., 1:])).to(expected.device)
        self.votes = expected.new_zeros(slots, int(lengths.sum()))
        self.candidates = torch.zeros_like(self.votes)
        self._truth = self.candidates[0].clone() if truth is None else truth[self.inside].float()

    def add(self, labels: Tensor, warped: Tensor, times: float = 1) -> np.ndarray:
        """Cast one sample's votes. Returns, for each label, its voxels and how many of them agree with the truth."""
        if not use_compiled(labels, warped):
            return self.add_twin(labels, warped, times)
        images = as_array(labels), as_array(warped), as_array(self._expected)
        state = as_array(self._truth), self._layout, self.candidates.numpy(), self.votes.numpy()
        return np.sum(run_in_threads(_add, len(labels), *images, self._noise, float(times), *state), 0)

    def add_twin(self, labels: Tensor, warped: Tensor, times: float = 1) -> np.ndarray:
        local = local_weights_twin(warped, self._expected, self._noise) if self._noise else torch.ones_like(warped)
        weight, label = times * local[self.inside][None], labels[self.inside][None]
        held = (self.candidates == label) & (self.votes > 0)
        slot = torch.where(held, -1, self.votes).argmin(0, keepdim=True)
        found, before = held.any(0, keepdim=True), self.votes.gather(0, slot)
        self.candidates.scatter_(0, slot, torch.where(weight > before, label, self.candidates.gather(0, slot)))
        self.votes.scatter_(0, slot, torch.where(found, before + weight, torch.maximum(before, weight)))
        cast, size = label[0].long(), self._layout[2]
        return (
            torch.stack([cast.bincount(minlength=size), cast[cast == self._truth].bincount(minlength=size)])
            .cpu()
            .numpy()
        )
