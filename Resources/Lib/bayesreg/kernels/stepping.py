"""The bookkeeping of a fit's steps at every node, in a few passes and with no new arrays."""

import numpy as np
import torch
from torch import Tensor

from bayesreg.kernels.lanes import WIDTH, load_part, root, splat, store_part, total
from bayesreg.kernels.runtime import as_array, compiled, run_in_threads, use_compiled
from bayesreg.kernels.warp import per_axis


@compiled
def _remember(
    gradients: np.ndarray,
    scales: np.ndarray,
    rates: tuple[float, float],
    velocity: np.ndarray,
    power: np.ndarray,
    sums: np.ndarray,
    start: int,
    stop: int,
) -> None:
    size, area = power.size, power.shape[1] * power.shape[2]
    for i in range(start, stop):
        powers = roots = splat(0.0)
        for at in range(i * area, (i + 1) * area, WIDTH):
            count, squared = (i + 1) * area - at, splat(0.0)
            for axis in range(3):
                combined = splat(0.0)
                for term in range(len(scales)):
                    combined += load_part(gradients, (3 * term + axis) * size + at, count) * scales[term, axis]
                before = load_part(velocity, axis * size + at, count)
                store_part(velocity, axis * size + at, count, before + (combined - before) * rates[0])
                squared += combined * combined
            before = load_part(power, at, count)
            after = before + (squared - before) * rates[1]
            store_part(power, at, count, after)
            powers, roots = powers + after, roots + root(after)
        sums[0, i], sums[1, i] = total(powers), total(roots)


@compiled
def _scale(
    velocity: np.ndarray, power: np.ndarray, floor: float, stride: np.ndarray, out: np.ndarray, start: int, stop: int
) -> None:
    size, area = power.size, power.shape[1] * power.shape[2]
    for i in range(start, stop):
        for at in range(i * area, (i + 1) * area, WIDTH):
            count = (i + 1) * area - at
            share = 1.0 / (root(load_part(power, at, count)) + floor)
            for axis in range(3):
                step = load_part(velocity, axis * size + at, count) * share * stride[axis]
                store_part(out, axis * size + at, count, step)


class Stepper:
    """Turns gradients into steps with momentum. Each node's step is scaled by its own recent gradients, as in Adam.

    `stride` is a full step along each axis. `floor` is added to each node's gradient scale, in typical gradients.
    """

    def __init__(self, like: Tensor, stride: np.ndarray, floor: float) -> None:
        self._velocity, self._power = like.new_zeros(like.shape), like.new_zeros(like.shape[1:])
        self._stride, self._floor, self._step = np.asarray(stride, np.float32), floor, like.new_empty(like.shape)

    def step(self, gradients: Tensor, scales: np.ndarray, rates: tuple[float, float]) -> Tensor:
        """The step (3, X, Y, Z) for the sum of `gradients` (n, 3, X, Y, Z) times `scales` (n, 3), until the next call.

        `rates` are the shares by which the running means of the gradient and of its square move.
        """
        if not use_compiled(gradients):
            return self.step_twin(gradients, scales, rates)
        planes, nodes = len(self._power), self._power.numel()
        state, sums = (self._velocity.numpy(), self._power.numpy()), np.empty((2, planes))
        run_in_threads(
            _remember, planes, as_array(gradients), scales.astype(np.float32), rates, *state, sums, voxels=nodes
        )
        run_in_threads(
            _scale, planes, *state, self._least_size(*sums.sum(1)), self._stride, self._step.numpy(), voxels=nodes
        )
        return self._step

    def step_twin(self, gradients: Tensor, scales: np.ndarray, rates: tuple[float, float]) -> Tensor:
        combined = (gradients * gradients.new_tensor(scales)[..., None, None, None]).sum(0)
        self._velocity.lerp_(combined, rates[0])
        size = self._power.lerp_(combined.square_().sum(0), rates[1]).sqrt()
        size += self._least_size(*torch.stack([self._power.sum(), size.sum()]).tolist())
        return self._velocity / size * per_axis(self._stride, size)

    def _least_size(self, summed_power: float, summed_size: float) -> float:
        return self._floor * summed_power / max(summed_size, 1e-20) + 1e-20


@compiled
def _approach(field: np.ndarray, goal: np.ndarray, offset: np.ndarray, share: float, start: int, stop: int) -> None:
    for at in range(start, stop, WIDTH):
        before = load_part(field, at, stop - at)
        way = load_part(goal, at, stop - at) + load_part(offset, at, stop - at) - before
        store_part(field, at, stop - at, before + way * share)


def approach(field: Tensor, goal: Tensor, offset: Tensor, share: float) -> None:
    """Move a contiguous `field`, in place, that `share` of the way to `goal + offset`."""
    if use_compiled(field, goal, offset):
        run_in_threads(
            _approach,
            field.numel(),
            field.numpy(),
            as_array(goal),
            as_array(offset),
            float(share),
            voxels=field.numel() / 3,
        )
    else:
        field.lerp_(goal + offset, share)
