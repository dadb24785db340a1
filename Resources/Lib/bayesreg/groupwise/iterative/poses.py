"""Rigid or affine poses for a whole group at once: a level's equations, projected onto those few parameters."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from bayesreg.fields.operations import warp
from bayesreg.groupwise.iterative.optimiser import MOMENTUM, Level
from bayesreg.groupwise.iterative.similarity import Group
from bayesreg.progress import Tick, no_tick

_DAMPING = 1e-4  # Of the mean curvature. A round body hardly shows some turns.


@torch.no_grad()
def optimise_poses(group: Group, levels: Sequence[Level], *, rigid: bool, tick: Tick = no_tick) -> np.ndarray:
    """Matrices ``(N, 4, 4)`` from the common voxel indices to each image's. Their logarithms sum to zero."""
    store, axes = group.images.store, len(group.shape)
    basis = torch.eye(axes * (axes + 1)).view(-1, axes, axes + 1)
    if rigid:
        basis[..., :axes] -= basis[..., :axes].transpose(1, 2).clone()
        basis = basis[basis.triu().sum((1, 2)) > 0]
    parameters, done = torch.zeros(len(group), len(basis)), 0

    def matrices() -> Tensor:
        """In working voxels about the grid's centre."""
        return torch.matrix_exp(functional.pad(torch.tensordot(parameters, basis, 1), (0, 0, 0, 1)))

    for level in levels:
        view, previous = level.view_of(group), parameters
        nodes = [size // level.node_step for size in group.shape]
        offsets = [(torch.arange(size) - (size - 1) / 2) * level.node_step for size in nodes]
        places = functional.pad(torch.cartesian_prod(*offsets), (0, 1), value=1).T
        effects = (basis @ places / level.node_step).to(store.device)
        for _ in range(level.iterations):
            changes = (matrices() - torch.eye(axes + 1))[:, :axes] / level.node_step
            images = store.stack(
                warp(chunk, (changes[rows] @ places).unflatten(2, nodes).to(chunk)) for rows, chunk, _ in view.chunks()
            )
            steps = torch.stack(
                [
                    _newton_step(effects, slope.flatten(1), curvature.flatten(2))
                    for chunk in level.equations(replace(view, images=images))
                    for slope, curvature in zip(*chunk, strict=True)
                ]
            )
            steps = (steps - steps.mean(0)) * (1 - 1 / len(group))
            previous, parameters = parameters, parameters + steps + MOMENTUM * (parameters - previous)
            done += 1
            tick(done / sum(each.iterations for each in levels))
    found, centring, used = np.tile(np.eye(4), (len(group), 1, 1)), np.eye(4), [*range(axes), 3]
    found[np.ix_(range(len(group)), used, used)] = matrices().numpy()
    centring[:axes, 3] = (np.array(group.shape) - 1) / 2
    return centring @ found @ np.linalg.inv(centring)


def _newton_step(effects: Tensor, slope: Tensor, curvature: Tensor) -> Tensor:
    """`effects` is ``[parameters, D, nodes]``: how each parameter moves each node."""
    pushed = sum((curvature[:, axis] * effects[:, axis, None] for axis in range(len(slope))), torch.zeros(()))
    hessian = (effects.flatten(1) @ pushed.flatten(1).T).cpu().double()
    hessian += torch.diag(_DAMPING * hessian.diagonal() + 1e-9)
    step: Tensor = torch.linalg.solve(hessian, -(effects.flatten(1) @ slope.flatten()).cpu().double())
    return step.float()
