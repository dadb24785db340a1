"""What the pair itself says about fits: how smooth to be, whether to deform at all, and which is best where."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from bayesreg.align.choices import agreement
from bayesreg.align.deformable import ascend
from bayesreg.align.refits import Survey
from bayesreg.align.terms import IntensityTerm, descriptors_of, make_terms
from bayesreg.kernels.runtime import side_by_side, steady_sum
from bayesreg.spatial import Grid

SMOOTHNESSES = (1.0, 3.0)
_BLOCK_VOXELS = 6  # Smaller blocks share their noise and their windows with the fitted ones beside them.
_TRIAL_ITERATIONS, _TRIAL_RATE = 16, 0.6
_PATCH_NODES = 3.0  # The width over which fits are compared.
_BLEND_NODES = 2.0  # The width over which one fit gives way to another, so that the blend does not fold.
_AGREEMENT_VOXELS, _AGREEMENT_NODES = 2.0, 1.5  # How near two fits lie if they agree, and over what width.
_CONSENSUS_ROUNDS, _CONSENSUS_POWER = 6, 3  # Enough for one of two equal matches to win throughout a patch.
_DECISIVENESS = 1.5  # The log of the weight that a fit gains for a typical lead in the match.


def checkerboard(grid: Grid, side_mm: float, like: Tensor) -> Tensor:
    """1 in every second block of a grid, and 0 in the others."""
    sides = np.maximum(np.round(side_mm / grid.spacing), 1)
    x, y, z = (np.arange(size) // side for size, side in zip(grid.shape, sides, strict=True))
    return like.new_tensor((x[:, None, None] + y[:, None] + z) % 2)


def held_out_information(survey: Survey, rough: Tensor) -> dict[float | None, float]:
    """For each smoothness, and under None for no deformation: nats per voxel in blocks that the fit did not see.

    The judge is mutual information, which has no window that could reach into the fitted blocks. A voxel counts by
    how far it moves, since any smoothness serves what lies still.
    """
    pair, step, node_step = survey.pair, survey.step, survey.node_step
    used = checkerboard(pair.level_grid(step), _BLOCK_VOXELS * step * pair.spacing, rough)

    def trial(smoothness: float) -> Tensor:
        stage = replace(survey.stage(smoothness), iterations=_TRIAL_ITERATIONS, rate=_TRIAL_RATE)
        return ascend(pair, survey.terms(), stage, rough, used)

    descriptors_of(pair, step)  # Or each trial would make them.
    fields = torch.zeros_like(rough), *side_by_side(trial, SMOOTHNESSES, rough)
    judge, motion = IntensityTerm(pair, "mi", rough, step, node_step), survey.in_millimetres(rough).square().sum(0)
    total = max(steady_sum(survey.gathered(pair.weight(rough, step, node_step) * (1 - used)) * motion), 1e-12)
    return {
        name: steady_sum(survey.gathered(judge.match(field) * (1 - used)) * motion) / total
        for name, field in zip((None, *SMOOTHNESSES), fields, strict=True)
    }


def agreement_of(survey: Survey, first: Tensor, second: Tensor) -> float:
    """Of two fields, over the voxels that count."""
    root = survey.weight.sqrt()
    return agreement(survey.in_millimetres(first) * root, survey.in_millimetres(second) * root)


def local_weights(survey: Survey, fields: Sequence[Tensor]) -> Tensor:
    """Each field's share (n, X, Y, Z) at every node, by how well it matches around there under all the terms."""
    terms = make_terms(survey.pair, survey.terms(), torch.zeros_like(fields[0]), survey.step, survey.node_step)
    matches = torch.stack([survey.gathered(torch.stack([term.match(field) for term in terms])) for field in fields])
    leads = survey.nearby(matches - matches.mean(0), _PATCH_NODES) / (survey.nearby(survey.weight, _PATCH_NODES) + 1e-3)
    variances = leads.new_tensor([survey.mean_of(term) for term in leads.square().mean(0)])
    scores = (leads / (variances.sqrt().view(-1, 1, 1, 1) + 1e-9)).mean(1)
    odds = torch.exp(_DECISIVENESS * (scores - scores.amax(0)))  # torch's softmax rounds by the number of threads.
    return survey.nearby(odds / odds.sum(0), _BLEND_NODES)


def with_consensus(survey: Survey, fields: Tensor, shares: Tensor) -> Tensor:
    """The shares, moved towards fits that others agree with. The mean of two different matches is neither."""
    millimetres, width = survey.in_millimetres(fields), _AGREEMENT_VOXELS * survey.step * survey.pair.spacing
    distances = survey.nearby((millimetres[:, None] - millimetres).square().sum(2), _AGREEMENT_NODES)
    agreeing, found = torch.exp(-0.5 * distances / width**2), shares
    for _ in range(_CONSENSUS_ROUNDS):
        support = (agreeing * survey.nearby(found, _PATCH_NODES)).sum(1)
        found = torch.nn.functional.normalize(shares * support**_CONSENSUS_POWER, 1, 0, 1e-30)
    return survey.nearby(found, 1.0)
