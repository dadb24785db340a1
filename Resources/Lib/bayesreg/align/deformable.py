"""Coarse-to-fine deformable optimisation by small, smooth steps, which rarely fold since they are composed."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from bayesreg.align.pair import Pair, field_taps
from bayesreg.align.terms import make_terms
from bayesreg.fields.jacobian import node_volumes
from bayesreg.kernels.runtime import steady_sum
from bayesreg.kernels.separable import filter_axes, smooth
from bayesreg.kernels.spline import NODE_STEP
from bayesreg.kernels.stepping import Stepper, approach
from bayesreg.kernels.taps import Banded, gaussian_taps
from bayesreg.kernels.warp import compose, per_axis
from bayesreg.progress import Tick, no_tick, part_of

_UNFOLDING_PASSES = 12
_LEAST_VOLUME = 0.02  # A Jacobian determinant; between nodes it can be lower than at them.
_POWER_MEMORY = 20  # Iterations over which a node's squared gradient is averaged.


@dataclass(frozen=True)
class Stage:
    """One level of a `Pair`. The widths and the rate are in nodes.

    Each step is smoothed by `update_sigma`, as in a fluid, and the field by `field_sigma`, as in a solid.
    """

    step: int
    node_step: int
    iterations: int
    update_sigma: float = 1.0
    field_sigma: float = 0.4
    rate: float = 0.4
    momentum: float = 0.7
    floor: float = 1.5
    """Added to each node's gradient scale, in typical gradients; it keeps flat regions still."""
    memory: float = 0.0
    """The share of the stage's starting field that is not smoothed away, so that a large deformation can last."""
    decay: float = 0.0
    """The share by which the steps shrink over the second half, to settle."""

    @property
    def cost(self) -> float:
        return self.iterations * (1 / self.step**3 + 3 / self.node_step**3)


def optimise_deformation(
    pair: Pair,
    similarity: str,
    stages: Sequence[Stage],
    start: Tensor | None = None,
    tick: Tick = no_tick,
    *,
    node_step: int = NODE_STEP,
) -> Tensor:
    """The field, on nodes `node_step` apart, that best aligns the pair. `start` lies on the same nodes.

    `similarity` is one name, or several joined by `+`, whose forces then count alike.
    """
    field, current = (pair.zero_field(node_step) if start is None else start), node_step
    done, cost = 0.0, sum(stage.cost for stage in stages)
    for stage in stages:
        field = pair.on_nodes(field, current, stage.node_step)
        field = ascend(pair, similarity, stage, field, tick=part_of(tick, done / cost, (done + stage.cost) / cost))
        done, current = done + stage.cost, stage.node_step
    return pair.on_nodes(field, current, node_step)


def ascend(
    pair: Pair, similarity: str, stage: Stage, field: Tensor, used: Tensor | None = None, tick: Tick = no_tick
) -> Tensor:
    """One stage from `field`. With `used`, only the level's voxels at which that is 1 exert a force."""
    terms = make_terms(pair, similarity, field, stage.step, stage.node_step)
    steps, grid = pair.node_steps(stage.node_step), pair.level_grid(stage.step)
    # Across thick slices nodes lie further apart, so the same width in mm is fewer of them.
    closeness = np.minimum(stage.node_step * pair.spacing / (steps * pair.grid.spacing), 1)
    gather = [
        gaussian_taps(stage.update_sigma * share, taps.inputs).after(taps.adjoint)
        for taps, share in zip(field_taps(pair.grid, grid, steps), closeness, strict=True)
    ]
    relax = [_diffusion(stage.field_sigma, *axis) for axis in zip(field.shape[1:], closeness, strict=True)]
    lasting = stage.memory * (field - filter_axes(field, relax))
    stepper = Stepper(field, stage.rate * steps * closeness, stage.floor)
    gradients = field.new_empty(len(terms), *field.shape)
    field, landmarks = field.clone(memory_format=torch.contiguous_format), pair.landmark_pull(field, stage.node_step)
    for iteration in range(stage.iterations):
        tick(iteration / stage.iterations)
        for term, gradient in zip(terms, gradients, strict=True):
            pull = term.pull(field)
            gradient.copy_(filter_axes(pull if used is None else pull.mul_(used), gather, out=gradient))
        if iteration == 0:
            scales = np.array([_equalising(gradient, pair.reach(stage.step)) for gradient in gradients])
        rates = max(1 - stage.momentum, 1 / (iteration + 1)), 1 / min(_POWER_MEMORY, iteration + 1)
        step = stepper.step(gradients, scales, rates)
        moved = filter_axes(compose(field, step, steps, out=step), relax, out=gradients[0])
        approach(field, moved, lasting, 1 - stage.decay * max(0, 2 * iteration / stage.iterations - 1))
        if landmarks is not None:
            field += landmarks.correction(field)
    return field


def unfolded(field: Tensor, node_steps: np.ndarray) -> Tensor:
    """The field, smoothed only where it folds or nearly does, as where two fits that disagree were blended."""
    for _ in range(_UNFOLDING_PASSES):
        folds = node_volumes(field, node_steps) < _LEAST_VOLUME
        if not folds.any():
            break
        field = torch.lerp(field, smooth(field, 1.0), (4 * smooth(folds.float(), 1.0)).clamp_(max=1))
    return field


@lru_cache(maxsize=64)
def _diffusion(sigma: float, size: int, closeness: float) -> Banded:
    """A Gaussian's share `closeness^2`: the same diffusion in mm, where a narrower one would fall between nodes."""
    return Banded(np.eye(size) + closeness**2 * (gaussian_taps(sigma, size).matrix - np.eye(size)))


def _equalising(gradient: Tensor, to_millimetres: np.ndarray) -> np.ndarray:
    """The factor of each axis that gives a gradient a mean length of 1."""
    lengths = (gradient * per_axis(to_millimetres, gradient)).square_().sum(0).sqrt_()
    return to_millimetres / (steady_sum(lengths) / lengths.numel() + 1e-20)
