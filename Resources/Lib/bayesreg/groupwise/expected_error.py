"""How far each scan is expected to land from the group's mean, as a variance in squared working voxels."""

from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from bayesreg.fields.operations import exponential, resize, resize_vectors, smooth, warp
from bayesreg.groupwise.bayes.fit import fit_coarse
from bayesreg.groupwise.bayes.levels import level
from bayesreg.groupwise.bayes.trials import Trials
from bayesreg.groupwise.iterative.optimiser import Level
from bayesreg.groupwise.iterative.similarity import Group
from bayesreg.groupwise.stacks import Stack
from bayesreg.groupwise.velocities import warp_group
from bayesreg.progress import Tick, part_of

_PROBE = 0.15  # Nodes: about the error that is to be measured.
_PROBE_SIGMA = 0.6  # In cells of two nodes. A difference of forces is noisy.
# The shares of the two local terms in the variance, fitted to known motions of heads, hippocampi and abdomens.
_LAPLACE_SHARE, _DISSENT_SHARE = 0.25, 0.2
_GOOD_FIT = 0.75  # What noise and contrast leave of a right alignment's fit.
_WRONG_PER_MISFIT, _MOST_WRONG = 2.0, 0.5  # Shares of the motion, from landmarks in livers and labels between people.
_TRIAL_SHORTFALL = 1.3  # A motion over what a brief, coarse fit finds of it.
_POSE_FLOOR = 0.2  # Working voxels: what trials cannot resolve.


@torch.no_grad()
def deformation_variance(group: Group, velocities: Stack, fit: float, tick: Tick) -> Stack:
    """``[N, 1, *nodes]``, for velocities found in any way. `fit` is the mean of the scans' explained shares.

    The Laplace approximation says how firmly the images hold each place, and the structural maps where they would move
    it. Neither sees a wrong match. So where the group fits poorly, both are scaled up to a share of its motion.
    """
    store, fine = group.images.store, level(group, "fine", 0, structure=False)
    nodes = [size // fine.node_step for size in group.shape]
    velocities = store.stack(resize_vectors(chunk, nodes) for chunk in velocities)
    laplace = _laplace_variance(group, fine, velocities, part_of(tick, 0, 0.6))
    own = store.stack(
        resize(first, nodes) * _LAPLACE_SHARE + second * _DISSENT_SHARE
        for first, second in zip(laplace, _dissent(group, velocities), strict=True)
    )
    count, mean = len(group), own.mean()
    wrong = min(max(_GOOD_FIT - fit, 0) * _WRONG_PER_MISFIT, _MOST_WRONG) * group.typical_length(velocities)
    scale = (1 + wrong**2 / max(group.tissue_mean(mean), 1e-9)) * fine.node_step**2
    # Errors are measured from the group's mean, and the probe moves the scans against each other.
    return store.stack(torch.lerp(chunk, mean, 2 / count) * scale for chunk in own)


def _laplace_variance(group: Group, fine: Level, velocities: Stack, tick: Tick) -> Stack:
    """In squared nodes, on cells of two.

    The curvature is measured, by shifting half the scans against the rest. The Gauss-Newton one would count noise, and
    any edge that only one contrast shows, as evidence.
    """
    store, view, axes = group.images.store, fine.view_of(group), len(group.shape)
    flows = store.stack(exponential(chunk) for chunk in velocities)
    nodes = flows.image(0).shape[2:]
    cells, prior = [(size + 1) // 2 for size in nodes], fine.prior(nodes, store.device)
    places = torch.tensor(group.modalities).argsort(stable=True).argsort()
    signs = (1.0 - 2 * (places % 2)).view(-1, *[1] * (axes + 1)).to(store.device)

    def slopes(shift: Tensor) -> Iterator[Tensor]:
        shifts = signs * shift.view(1, -1, *[1] * axes)
        images = store.stack(
            warp(chunk, flow + shifts[rows]) for (rows, chunk, _), flow in zip(view.chunks(), flows, strict=True)
        )
        for (rows, _, _), (slope, _) in zip(view.chunks(), fine.equations(replace(view, images=images)), strict=True):
            yield resize(slope * signs[rows], cells, _PROBE_SIGMA)

    columns = []
    for axis, shift in enumerate(torch.eye(axes, device=store.device) * _PROBE):
        tick(axis / axes)
        ahead = store.stack(slopes(shift))
        columns.append(store.stack((a - b) / (2 * _PROBE) for a, b in zip(ahead, slopes(-shift), strict=True)))
    variance = store.stack()
    for chunk in zip(*columns, strict=True):
        curvature = torch.stack(chunk, -1).movedim(1, -1)
        principal = torch.linalg.eigvalsh((curvature + curvature.mT).cpu() / 2).to(store.device)
        variance.append(prior.variance(principal).sum(-1)[:, None])
    return variance


def _dissent(group: Group, velocities: Stack) -> Stack:
    """The squared step, in nodes, that the structural maps would take from here. The fine scale has not seen them."""
    store, judge = group.images.store, level(group, "fine", 0, reconstruction=False)
    prior = judge.prior(velocities.image(0).shape[2:], store.device)
    equations = judge.equations(replace(group, images=warp_group(group.images, velocities)))
    steps = store.stack(prior.step(chunk, *each) for chunk, each in zip(velocities, equations, strict=True))
    return store.stack(smooth(chunk.square().sum(1, keepdim=True), 0.7) for chunk in steps.centred())


def pose_variance(group: Group, tick: Tick) -> Stack:
    """With no deformation, the error is the motion that one would find; or, if none shows, what two trials agree on."""
    trials, step = Trials.run(group, part_of(tick, 0, 0.6), beyond_affine=False), level(group, "coarse", 0).node_step
    first, second = trials.by_reconstruction, trials.by_structure
    if trials.show_motion:
        first = second = fit_coarse(group, trials.by_structure, 1.0, part_of(tick, 0.6, 1)).total
    return group.images.store.stack(
        smooth((a * b).sum(1, keepdim=True), 1.0).relu() * (_TRIAL_SHORTFALL * step) ** 2 + _POSE_FLOOR**2
        for a, b in zip(first, second, strict=True)
    )
