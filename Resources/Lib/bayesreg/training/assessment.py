"""The paper's scores (sections 5.1 and 5.2) for one labelled pair."""

from __future__ import annotations

import math
from collections import Counter
from dataclasses import dataclass

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from bayesreg.evaluation import calibration
from bayesreg.kernels.spline import upsample
from bayesreg.sir.candidates import Candidates
from bayesreg.sir.proposal import Proposal
from bayesreg.training.pairs import Pair
from bayesreg.training.scores import folding_percent, structure_dice, structures_of, warp_labels

_FOLDING_SAMPLES = 8  # samples fold much alike, so a few give their mean
_VARIANCE_FLOOR = 1e-6  # voxels squared; keeps the entropy finite when resampling repeats one candidate


@dataclass(frozen=True)
class StructureScores:
    """`curves` holds the sparsification errors by label entropy and by displacement entropy."""

    label: int
    figures: dict[str, float]
    reliability: np.ndarray
    curves: np.ndarray


@dataclass(frozen=True)
class PairScores:
    figures: dict[str, float]
    structures: list[StructureScores]


def assess_pair(proposal: Proposal, pair: Pair, seed: int, samples: list[int], spacing_mm: float) -> PairScores:
    """Score the posterior that these candidates, some of them repeated, stand for."""
    truth, moving_labels = pair.labels()
    structures = structures_of(truth)
    known, moving_rows = moving_labels.unique(return_inverse=True)
    bands = [_band(truth, label) for label in structures.tolist()]
    watched, places = torch.cat(bands).unique(return_inverse=True)

    field_of = Candidates(proposal, seed).drawer()
    votes = torch.zeros(len(known), truth.numel(), dtype=torch.int16, device=truth.device)
    first, second = proposal.mean.new_zeros(3, len(watched)), proposal.mean.new_zeros(3, 3, len(watched))
    dice = {}
    for number, repeats in Counter(samples).items():
        field = field_of(number)
        rows = warp_labels(field, moving_rows)
        votes.scatter_add_(0, rows.view(1, -1), torch.full_like(votes[:1], repeats))
        dice[number] = structure_dice(truth, known[rows], structures)
        offsets = upsample(field - proposal.mean, truth.shape).flatten(1)[:, watched]
        first += offsets * (repeats / len(samples))
        second += offsets[:, None] * offsets * (repeats / len(samples))

    voted = known[votes.max(0).indices]
    probabilities = votes[:, watched] / len(samples)
    label_entropy = torch.special.entr(probabilities).sum(0)
    displacement_entropy = _gaussian_entropy(second - first[:, None] * first) + 3 * math.log(spacing_mm)
    oracle = max(dice, key=lambda number: float(dice[number].mean()))
    accuracy = {
        "dice_before": structure_dice(truth, moving_labels, structures),
        "dice_mean": structure_dice(truth, warp_labels(proposal.mean, moving_labels), structures),
        "dice_sir": structure_dice(truth, voted.view_as(truth), structures),
        "dice_oracle": dice[oracle],
        "dice_oracle_per_structure": torch.stack(list(dice.values())).amax(0),
    }
    scores = []
    for index, (band, place) in enumerate(zip(bands, places.split([len(band) for band in bands]), strict=True)):
        label = int(structures[index])
        maps = (
            truth.take(band) == label,
            voted[band] == label,
            probabilities[known == label][:, place].sum(0),
            label_entropy[place],
            displacement_entropy[place],
        )
        figures = {name: float(values[index]) for name, values in accuracy.items()}
        scores.append(_calibration_scores(label, figures, *(values.cpu().numpy() for values in maps)))

    figures = {name: float(np.mean([part.figures[name] for part in scores])) for name in scores[0].figures}
    folds = [folding_percent(field_of(number), truth.shape) for number in samples[:_FOLDING_SAMPLES]]
    folding = {
        "folding_mean_percent": folding_percent(proposal.mean, truth.shape),
        "folding_samples_percent": float(np.mean(folds)),
        "folding_oracle_percent": folding_percent(field_of(oracle), truth.shape),
    }
    return PairScores(figures | {"oracle_gap": figures["dice_oracle"] - figures["dice_sir"]} | folding, scores)


def _calibration_scores(
    label: int,
    figures: dict[str, float],
    truth: np.ndarray,
    voted: np.ndarray,
    probability: np.ndarray,
    label_entropy: np.ndarray,
    displacement_entropy: np.ndarray,
) -> StructureScores:
    table, error = calibration.reliability(probability, truth), (truth != voted).astype(float)
    curves = np.stack([calibration.sparsification_error(error, h) for h in (label_entropy, displacement_entropy)])
    calibrated = {
        "ece": calibration.expected_calibration_error(table),
        "ause_label": float(curves[0].mean()),
        "label_entropy": float(label_entropy.mean()),
        "ause_displacement": float(curves[1].mean()),
        "displacement_entropy": float(displacement_entropy.mean()),
    }
    return StructureScores(label, figures | calibrated, table, curves)


def _band(labels: Tensor, label: int) -> Tensor:
    """The flat indices of the band around one structure's surface."""
    structure = (labels == label).cpu().numpy()
    reach = calibration.BAND_VOXELS + 1
    (box,) = ndimage.find_objects(structure.view(np.uint8))
    box = tuple(slice(max(side.start - reach, 0), side.stop + reach) for side in box)
    band = np.zeros_like(structure)
    band[box] = calibration.boundary_band(structure[box])
    return torch.as_tensor(np.flatnonzero(band), device=labels.device)


def _gaussian_entropy(covariance: Tensor) -> Tensor:
    """In nats, for covariances (3, 3, n)."""
    a, b, c = covariance.double() + _VARIANCE_FLOOR * torch.eye(3, device=covariance.device)[..., None]
    determinant = (a * torch.linalg.cross(b, c, dim=0)).sum(0).clamp(min=_VARIANCE_FLOOR**3)
    return 0.5 * determinant.log() + 1.5 * math.log(2 * math.pi * math.e)
