"""The deformation of a pair with nothing set: fit it several ways, keep the best of each, and refine."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from bayesreg.align.choices import LEAST_AGREEMENT, Choice
from bayesreg.align.contrast import like_contrasts
from bayesreg.align.deformable import ascend, unfolded
from bayesreg.align.evidence import SMOOTHNESSES, agreement_of, held_out_information, local_weights, with_consensus
from bayesreg.align.pair import Pair
from bayesreg.align.refits import BACKWARD, DESCRIPTORS, INTENSITIES, OTHER_START, SEARCHED, Survey, Way, finest_stage
from bayesreg.align.similarity import EDGES
from bayesreg.kernels.spline import NODE_STEP
from bayesreg.progress import Tick, no_tick, part_of

MERGED_WAYS = (SEARCHED, OTHER_START, INTENSITIES, BACKWARD)
_OVER_STIFF = 1.005  # The factor by which the supple fit must win; a smaller lead is within the noise.
_SETTLED_VOXELS = 0.35  # The refits' mean distance from their blend.
_THICK = 1.5  # The ratio of a voxel's longest side to its shortest.
_UNAIDED_REACH = 0.3  # Of the body's size. Without the images, a pair of landmarks speaks for much of it.
_MOST_DESCRIBED_VOXELS = 2_000_000  # Descriptors take 128 bytes a voxel.


@dataclass(frozen=True, eq=False)
class Deformation:
    """`field` lies on nodes `NODE_STEP` apart; `refits`, and `merged` that was made of them, on those of `survey`."""

    field: Tensor
    survey: Survey
    refits: dict[Way, Tensor]
    merged: Tensor
    smoothness: float
    choices: tuple[Choice, ...]
    refused: bool = False
    """Whether the images gave no reason to deform."""
    settled: bool = False
    """Whether the refits agreed so closely that the result was then fitted to single edges."""


def intensity_similarity(pair: Pair, field: Tensor | None = None, node_step: int = NODE_STEP) -> str:
    """`ncc` if the scans have like contrasts under that field, and otherwise `mi`."""
    step = 2 if pair.fixed.grid.size < 1_000_000 else 4
    fixed, field = pair.scans(step)[0], pair.zero_field(node_step) if field is None else field
    inside = fixed.foreground & (pair.overlap(field, step, node_step) > 0)
    return "ncc" if like_contrasts(fixed.image, pair.warp(step, node_step)(field), inside) else "mi"


def fit_deformation(
    pair: Pair,
    other_pose: np.ndarray,
    similarity: str = "auto",
    smoothness: float | None = None,
    tick: Tick = no_tick,
    ways: tuple[Way, ...] = MERGED_WAYS,
    *,
    resampled: bool = False,
) -> Deformation:
    """`other_pose` is a second affine start. A similarity or smoothness that is given also insists on deforming.

    A moving scan that was `resampled` has blurred edges, which would bias a fit to single edges.
    """
    free = similarity == "auto" and smoothness is None
    survey, rough, choices = _choose_similarity(pair, other_pose, similarity)
    tick(0.1)
    refusal = None
    if smoothness is None:
        smoothness, refusal = _choose_smoothness(survey, rough, choices)
    tick(0.2)
    refits: dict[Way, Tensor] = {}
    if free and survey.similarity == "mi" and refusal is None:
        refits = _refits(survey, (INTENSITIES, DESCRIPTORS), SMOOTHNESSES[-1], rough)
        refusal = _lacks_corroboration(survey, *refits.values())
    if free and refusal:
        choices.append(Choice("deformation", "none" if pair.landmarks is None else "by the landmarks alone", refusal))
        field = _from_landmarks_alone(pair)
        merged = pair.on_nodes(field, NODE_STEP, survey.node_step)
        return Deformation(field, survey, refits or {SEARCHED: rough}, merged, smoothness, tuple(choices), refused=True)

    refits = refits if smoothness == SMOOTHNESSES[-1] else {}
    refits |= _refits(survey, [way for way in ways if way not in refits], smoothness, rough, part_of(tick, 0.25, 0.7))
    fields = [refits[way] for way in ways]
    shares = with_consensus(survey, torch.stack(fields), local_weights(survey, fields))
    merged = unfolded((torch.stack(fields) * shares[:, None]).sum(0), pair.node_steps(survey.node_step))
    choices.append(_describe_merging(survey, ways, shares))

    scatter = survey.mean_length(survey.in_millimetres(torch.stack(fields) - merged)) / pair.spacing
    settled = similarity == "auto" and not resampled and smoothness >= SMOOTHNESSES[-1] and scatter < _SETTLED_VOXELS
    terms, start = finest_terms(survey, settled), pair.on_nodes(merged, survey.node_step, NODE_STEP)
    field = ascend(pair, terms, finest_stage(smoothness), start, tick=part_of(tick, 0.72, 1))
    field = unfolded(field, pair.node_steps(NODE_STEP))
    return Deformation(field, survey, refits, merged, smoothness, tuple(choices), settled=settled)


def _refits(
    survey: Survey, ways: Sequence[Way], smoothness: float, rough: Tensor, tick: Tick = no_tick
) -> dict[Way, Tensor]:
    """`rough` is where the searched fit at smoothness 1 has got to."""
    orders = [(way, smoothness, rough if way == SEARCHED and smoothness == 1 else None) for way in ways]
    return dict(zip(ways, survey.fits(orders, tick), strict=True))


def finest_terms(survey: Survey, settled: bool) -> str:
    """What the last stage is fitted to. A `settled` fit is stiff, and all its refits agree to within a voxel."""
    if settled:  # Only then is the nearest edge the right one, and only wide steps average out its noise.
        return EDGES
    # At full resolution descriptors only blur what local correlation resolves, but they steady mutual information,
    # and slices so thick that their intensities mix tissues.
    grid = survey.pair.fixed.grid
    steadied = survey.similarity == "mi" or grid.spacing[grid.long_axes].max() > _THICK * survey.pair.spacing
    return survey.terms(SEARCHED if steadied and grid.size <= _MOST_DESCRIBED_VOXELS else INTENSITIES)


def _from_landmarks_alone(pair: Pair) -> Tensor:
    field = pair.zero_field()
    pull = pair.landmark_pull(field, reach=_UNAIDED_REACH)
    return field if pull is None else unfolded(pull.correction(field), pair.node_steps(NODE_STEP))


def _choose_similarity(pair: Pair, other_pose: np.ndarray, given: str) -> tuple[Survey, Tensor, list[Choice]]:
    """Scans that are far from aligned can look unlike, so that verdict is taken again after a rough fit."""
    survey = Survey(pair, intensity_similarity(pair) if given == "auto" else given, other_pose)
    rough = survey.rough(SEARCHED, 1.0)
    if given != "auto":
        return survey, rough, []
    if survey.similarity == "mi" and intensity_similarity(pair, rough, survey.node_step) == "ncc":
        survey = replace(survey, similarity="ncc")
        rough = survey.rough(SEARCHED, 1.0)
    verdict = "rise together" if survey.similarity == "ncc" else "do not rise together"
    name = "local correlation" if survey.similarity == "ncc" else "mutual information"
    why = f"The two scans' intensities {verdict}, so they are compared by {name}, with self-similarity descriptors."
    return survey, rough, [Choice("similarity", survey.similarity, why)]


def _choose_smoothness(survey: Survey, rough: Tensor, choices: list[Choice]) -> tuple[float, str | None]:
    """The best smoothness, and the reason if not deforming is better still."""
    nats = held_out_information(survey, rough)
    supple, stiff = SMOOTHNESSES
    best = supple if nats[supple] > _OVER_STIFF * nats[stiff] else stiff
    figures = ", ".join(f"{nats[each]:.3f} at {each:g}" for each in SMOOTHNESSES)
    why = f"Mutual information in blocks that the fit did not see: {figures}, and {nats[None]:.3f} undeformed."
    choices.append(Choice("smoothness", f"{best:g}", why))
    return best, "No deformation improves the match in blocks that it did not see." if nats[None] >= nats[
        best
    ] else None


def _lacks_corroboration(survey: Survey, by_intensities: Tensor, by_descriptors: Tensor) -> str | None:
    """Between unlike contrasts a deformation can raise one similarity while it spoils the alignment."""
    found = agreement_of(survey, by_intensities, by_descriptors)
    if found > LEAST_AGREEMENT:
        return None
    return (
        f"Mutual information and self-similarity ask for different deformations (agreement {found:.2f}, where "
        f"{LEAST_AGREEMENT} is needed), so neither is trusted. Set a smoothness to deform all the same."
    )


def _describe_merging(survey: Survey, ways: tuple[Way, ...], shares: Tensor) -> Choice:
    means = map(survey.mean_of, shares)
    listed = ", ".join(f"{way.name} {share:.0%}" for way, share in zip(ways, means, strict=True))
    return Choice("deformation", f"{len(ways)} fits merged", f"Each counts most where it matches best: {listed}.")
