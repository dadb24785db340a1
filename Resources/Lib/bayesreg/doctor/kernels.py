"""Each kernel that has a torch twin: the twin on the chosen device, against the compiled loop on the CPU."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from bayesreg.doctor.finding import Finding, attempt
from bayesreg.errors import BayesRegError
from bayesreg.fields.jacobian import node_volumes
from bayesreg.kernels import classes, descriptors, matching, stencil
from bayesreg.kernels.diffusion import diffusion_energy
from bayesreg.kernels.force import force
from bayesreg.kernels.information import MutualInformation
from bayesreg.kernels.minima import cheapest
from bayesreg.kernels.ncc import LocalNCC
from bayesreg.kernels.noise import normal_noise
from bayesreg.kernels.normal_equations import normal_equations
from bayesreg.kernels.region import full_spans
from bayesreg.kernels.runtime import twins_only
from bayesreg.kernels.separable import smooth
from bayesreg.kernels.spline import lattice_shape, upsampling
from bayesreg.kernels.stepping import Stepper
from bayesreg.kernels.vote import Ballot
from bayesreg.kernels.warp import Warp, compose, identity_grid

SHAPE = (10, 12, 22)  # Rows fill one vector of the compiled loops, and part of the next.
TOLERANCE = 1e-3  # Of the largest value. Single precision in another order stays far below it; a fault does not.

Random = Callable[..., Tensor]
"""Given sizes, numbers from 0 to 1 on the device in hand: the same sequence on every device."""


def _warp(random: Random) -> Any:
    nodes = lattice_shape(SHAPE)
    return Warp(random(*SHAPE), np.eye(4), upsampling(nodes, SHAPE))(4 * random(3, *nodes) - 2)


def _similarity(kind: Callable[..., LocalNCC | MutualInformation], random: Random) -> Any:
    fixed = random(*SHAPE)
    return kind(fixed, 0.5 + random(*SHAPE) / 2).derivative(0.6 * fixed + 0.4 * random(*SHAPE))


def _stencil(random: Random) -> Any:
    operands = (random(3, 13, *SHAPE) - 0.5) / 8, (random(3, *SHAPE) - 0.5) / 8, random(2, 3, *SHAPE)
    return stencil.multiply(*operands), stencil.solve(*operands)


def _descriptors(random: Random) -> Any:
    fixed, moving = (descriptors.describe(random(*SHAPE), np.ones(3)) for _ in range(2))
    weight = random(*SHAPE)
    positions = identity_grid(SHAPE, weight) + random(3, *SHAPE) - 0.5
    costs = matching.block_costs(fixed, moving, weight, np.full(3, 2), np.zeros((1, 3), np.int64))
    return fixed, matching.compare(fixed, moving, positions, weight, force=True), costs


def _steps(random: Random) -> Any:
    gradients = random(2, 3, *SHAPE) - 0.5
    return Stepper(gradients[0], np.ones(3), 1.5).step(gradients, np.ones((2, 3)), (0.5, 0.5))


def _classes(random: Random) -> Any:
    images, voxels, rows = 2, 50, 8
    labels, tables = random(voxels, classes.CLASSES).softmax(1), 0.5 + random(images, rows, classes.CLASSES)
    positions, weights = random(images, voxels) * (rows - 1), random(images, voxels)
    return (
        classes.expect_over_classes(labels, positions, tables),
        classes.count_classes(labels, positions, weights, rows),
        classes.multiply_classes(labels, positions, weights, tables),
    )


def _vote(random: Random) -> Any:
    ballot = Ballot(full_spans(SHAPE), 3, random(*SHAPE), 0.1, None)
    counts = [ballot.add((3 * random(*SHAPE)).floor(), random(*SHAPE)) for _ in range(2)]
    return ballot.votes, counts[-1]


KERNELS: dict[str, Callable[[Random], Any]] = {
    "noise": lambda random: normal_noise(0, 1, 1001, random(1).device),
    "smoothing": lambda random: smooth(random(*SHAPE), 1.5),
    "warp": _warp,
    "composition": lambda random: compose(random(3, *SHAPE), random(3, *SHAPE)),
    "local correlation": partial(_similarity, partial(LocalNCC, radius=3, sigma=np.full(3, 1.8))),
    "mutual information": partial(_similarity, MutualInformation),
    "force": lambda random: force(random(*SHAPE), random(*SHAPE), full_spans(SHAPE)),
    "diffusion": lambda random: diffusion_energy(random(3, *SHAPE)),
    "triangular factor": _stencil,
    "descriptors": _descriptors,
    "steps": _steps,
    "volume change": lambda random: node_volumes(random(3, *SHAPE), 2.0),
    "discrete search": lambda random: cheapest(random(9, 20), random(9, 3), random(3, 20), 0.5),
    "classes": _classes,
    "normal equations": lambda random: normal_equations(random(*SHAPE), random(*SHAPE), random(*SHAPE), 2),
    "label vote": _vote,
}


def check_kernels(device: torch.device) -> Iterator[Finding]:
    for name, kernel in KERNELS.items():
        yield attempt(name, partial(_compare, kernel, device))


def _compare(kernel: Callable[[Random], Any], device: torch.device) -> str:
    expected = _results(kernel, torch.device("cpu"))
    with twins_only():
        found = _results(kernel, device)
    gaps = [(one - other).abs().max() / other.abs().max() for one, other in zip(found, expected, strict=True)]
    gap = float(torch.stack(gaps).max())
    if not gap <= TOLERANCE:
        raise BayesRegError(f"torch on {device} and the compiled loop differ by {gap:.0e} of the largest value.")
    return f"agrees to {gap:.0e}"


def _results(kernel: Callable[[Random], Any], device: torch.device) -> list[Tensor]:
    generator = torch.Generator().manual_seed(0)
    found = kernel(lambda *sizes: torch.rand(sizes, generator=generator).to(device))
    return [torch.as_tensor(part).cpu().double() for part in (found if isinstance(found, tuple) else (found,))]
