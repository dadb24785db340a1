"""A proposal made of the ways in which the registration could really have gone.

The pair is fitted several ways, and how far those refits lie from the result is about how far the truth does. Their
offsets become columns of `R`, each fading in and out from region to region, so that a sample can follow one refit here
and another there. Smooth noise with the same local covariance stands for the ways that were not tried.
"""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from bayesreg.align.automatic import Deformation
from bayesreg.align.deformable import unfolded
from bayesreg.align.evidence import SMOOTHNESSES
from bayesreg.align.refits import DESCRIPTORS, INTENSITIES, Survey
from bayesreg.align.rivals import Rival
from bayesreg.fields.operations import gradient
from bayesreg.kernels.separable import filter_axes, smooth
from bayesreg.kernels.spline import NODE_STEP, halved
from bayesreg.kernels.warp import per_axis
from bayesreg.prepare.pyramid import resizing_taps
from bayesreg.sir.candidates import Candidates
from bayesreg.sir.covariance import headroom, smooth_noise, structured_proposal
from bayesreg.sir.poses import PoseCandidates
from bayesreg.spatial import Grid

# These three were fitted to the landmark errors of all tuning sets together.
_SCALE = 1.4  # The true error is about the refits' offset, but smoothing and resampling narrow the samples.
_LEAST_VOXELS = 0.1  # The standard deviation that is left where all refits agree.
_ISOTROPIC_SHARE = 0.4  # Six offsets tell a covariance's size better than its shape.

_SETTLED_SCALE = 1.0  # A fit to single edges is nearer the truth than its refits are.
_REFUSED_SCALE = 0.25  # Deformations that were refused as unfounded overstate how far the truth may lie.
_NEARBY_NODES = 1.0  # The width over which the offsets' squares are averaged.
_REFIT_SHARE = 0.6  # Of the variance, carried by the refits' own columns.
_REGIONS, _REGION_NODES = 3, 3.0  # The columns of each refit, and the width over which they take turns.
_NOISE_RANK = 16
# Larger offsets would fold the samples: a column's root-mean-square strain, and the noise in nodes of the proposal.
_MOST_STRAIN, _MOST_NOISE_NODES = 0.2, 0.85
_SMOOTHING_PASSES = 4
_MOST_NODES = 160_000  # A larger proposal lies on every second node of the field.
_REGION_STREAM = -2


def refit_offsets(fitted: Deformation) -> Tensor:
    """Each refit less the result: (n, 3, X, Y, Z) in mm along the working grid's axes, on the survey's nodes."""
    survey, refits = fitted.survey, list(fitted.refits.values())
    if fitted.refused:
        return _REFUSED_SCALE * survey.in_millimetres(torch.stack(refits) - fitted.merged)
    # Two more ways, which are too poor to improve the result but show how it could be wrong.
    other = max(SMOOTHNESSES, key=lambda other: abs(other - fitted.smoothness))
    by_descriptors = [] if DESCRIPTORS in fitted.refits else [(DESCRIPTORS, fitted.smoothness, None)]
    refits += survey.fits([*by_descriptors, (INTENSITIES, other, None)])
    result = survey.pair.on_nodes(fitted.field, NODE_STEP, survey.node_step)
    return (_SETTLED_SCALE if fitted.settled else _SCALE) * survey.in_millimetres(torch.stack(refits) - result)


def within_modes(survey: Survey, offsets: Tensor, rivals: list[Rival]) -> Tensor:
    """Offsets less their part of the way towards each rival, since that has a Gaussian of its own."""
    for jump in (survey.in_millimetres(rival.offset) for rival in rivals):
        shares = (offsets * jump).sum((-2, -1)).flatten(1).sum(1) / jump.square().sum((-2, -1)).sum()
        offsets = offsets - shares.clamp(0, 1).view(-1, 1, 1, 1, 1) * jump
    return offsets


def with_rivals(fitted: Deformation, candidates: Candidates, rivals: list[Rival]) -> Candidates:
    """The mixture of these candidates, and of the same about each rival."""
    pair, field = fitted.survey.pair, fitted.field
    others = (field + pair.on_nodes(rival.offset, fitted.survey.node_step, NODE_STEP) for rival in rivals)
    jumps = [unfolded(other, pair.node_steps(NODE_STEP)) - field for other in others]
    return replace(candidates, jumps=torch.stack(jumps)) if jumps else candidates


def with_pose_doubt(survey: Survey, offsets: Tensor, poses: PoseCandidates) -> Tensor:
    """Offsets whose mean square is that of `offsets` plus the pose's covariance, for a result that is only a pose."""
    columns = survey.in_millimetres(survey.pair.on_nodes(poses.columns(), NODE_STEP, survey.node_step))
    return torch.cat([offsets / math.sqrt(len(offsets)), columns]) * math.sqrt(len(offsets) + len(columns))


def disagreement(survey: Survey, offsets: Tensor) -> float:
    """The refits' typical distance from their mean, over the side of a cube as large as the fixed body."""
    return survey.mean_length(offsets - offsets.mean(0)) / survey.pair.scans(2)[0].body_mm


def candidates_from_refits(fitted: Deformation, offsets: Tensor, form: str, seed: int) -> Candidates:
    """A proposal of that form about the fitted field, from `refit_offsets`.

    Without `L` in the form, noise carries all the variance.
    """
    survey, pair, mean = fitted.survey, fitted.survey.pair, fitted.field
    coarse = mean[0].numel() > _MOST_NODES
    nodes = _every_second(pair.node_grid()) if coarse else pair.node_grid()
    covariance, room = _moments(survey, offsets, nodes), headroom(pair, mean, nodes)
    variance = _trace(covariance) + 1e-12
    if (pull := pair.landmark_pull(mean)) is not None:
        every = slice(None, None, 2 if coarse else 1)
        room *= 1 - pull.nearness()[every, every, every] * variance / (variance + pull.variance)
    to_voxels = mean.new_tensor(np.where(pair.grid.long_axes, 1, 0.01) / pair.grid.spacing)  # A slice keeps its plane.

    columns, noise_share = None, torch.ones_like(variance)
    if form.startswith("L"):
        grid, own = _every_second(nodes), pair.node_grid(survey.node_step)
        columns = _unstrained(filter_axes(offsets, resizing_taps(own, grid)), grid)
        carried = _trace(_moments(survey, filter_axes(columns, resizing_taps(grid, own)), nodes))
        noise_share -= _REFIT_SHARE * (carried / variance).clamp(max=1)
        turns = smooth_noise((_REGIONS, len(columns)), grid.shape, _REGION_NODES, seed, _REGION_STREAM, mean.device)
        columns = (turns[:, :, None] * columns).flatten(0, 1) * math.sqrt(_REFIT_SHARE / len(offsets))
        columns *= room[::2, ::2, ::2].sqrt() * to_voxels.view(3, 1, 1, 1)

    widest = _MOST_NOISE_NODES * pair.spacing * NODE_STEP * (2 if coarse else 1)
    noise_share = torch.minimum(noise_share, widest**2 / variance) * room
    eye = torch.eye(3, device=mean.device)
    noise = torch.lerp(covariance, variance[..., None, None] / 3 * eye, _ISOTROPIC_SHARE) * noise_share[..., None, None]
    noise += eye * mean.new_tensor((_LEAST_VOXELS * pair.fixed.grid.spacing) ** 2)
    proposal = structured_proposal(noise * torch.outer(to_voxels, to_voxels), form, seed, _NOISE_RANK)
    if columns is not None and proposal.low_rank is not None:
        proposal = replace(proposal, low_rank=torch.cat([columns, proposal.low_rank]))
    return Candidates(proposal, seed, mean) if coarse else Candidates(replace(proposal, mean=mean), seed)


def _every_second(nodes: Grid) -> Grid:
    return nodes.subgrid((0, 0, 0), halved(nodes.shape), 2)


def _moments(survey: Survey, offsets: Tensor, nodes: Grid) -> Tensor:
    """The offsets' mean outer product around each of `nodes`, shape (X, Y, Z, 3, 3)."""
    products = sum((offset[:, None] * offset for offset in offsets[1:]), offsets[0, :, None] * offsets[0])
    taps = resizing_taps(survey.pair.node_grid(survey.node_step), nodes)
    return filter_axes(survey.nearby(products / len(offsets), _NEARBY_NODES), taps).permute(2, 3, 4, 0, 1)


def _trace(matrices: Tensor) -> Tensor:
    return matrices.diagonal(dim1=-2, dim2=-1).sum(-1)


def _unstrained(offsets: Tensor, grid: Grid) -> Tensor:
    """Offsets in mm, smoothed where they change so fast that a sample which exaggerates them would fold."""
    for _ in range(_SMOOTHING_PASSES):
        slopes = gradient(offsets / per_axis(grid.spacing, offsets))
        strain = smooth(torch.stack([slope.square().sum(1).mean(0) for slope in slopes]).sum(0), 1.0).sqrt()
        offsets = torch.lerp(offsets, smooth(offsets, 1.0), (strain / _MOST_STRAIN - 1).clamp(0, 1))
    return offsets
