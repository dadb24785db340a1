"""How well uncertainty tells where labels are wrong, as section 5.2 of the Structured SIR paper scores it."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

BAND_VOXELS = 3
BINS = 10
SPARSIFICATION_STEPS = 100


def boundary_band(structure: np.ndarray, width: int = BAND_VOXELS) -> np.ndarray:
    """The voxels within `width` face-to-face steps of a mask's surface, on either side of it."""
    band = np.zeros(structure.shape, bool)
    for tight in ndimage.find_objects((structure != 0).view(np.uint8)):  # Only the box around it, for speed.
        box = tuple(slice(max(side.start - width - 1, 0), side.stop + width + 1) for side in tight)
        core = ndimage.binary_erosion(structure[box], iterations=width, border_value=1)
        band[box] = ndimage.binary_dilation(structure[box], iterations=width) & ~core
    return band


def boundaries_band(labels: np.ndarray, width: int = BAND_VOXELS) -> np.ndarray:
    """The union of every label's `boundary_band`, found in one pass."""
    band = np.zeros(labels.shape, bool)
    for step in range(width):
        # First the voxels beside another label, and then those beside the band.
        source = band.copy() if step else labels
        for axis in range(labels.ndim):
            values, grown = np.moveaxis(source, axis, 0), np.moveaxis(band, axis, 0)
            differs = values[1:] != values[:-1]
            grown[1:] |= differs
            grown[:-1] |= differs
    return band


def reliability(probability: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """(3, BINS): in each bin of probability, the voxels, their summed probability, and those that are true."""
    bins = np.minimum((probability * BINS).astype(int), BINS - 1)
    return np.stack([np.bincount(bins, weights, BINS) for weights in (None, probability, truth)])


def expected_calibration_error(table: np.ndarray) -> float:
    """The mean gap between predicted probability and observed frequency in a `reliability` table."""
    voxels, predicted, observed = table
    return float(np.abs(predicted - observed).sum() / voxels.sum())


def sparsification(error: np.ndarray, uncertainty: np.ndarray) -> np.ndarray:
    """The mean error that is left after removing the most uncertain 0%, 1%, ... 99% of the voxels.

    Voxels of equal uncertainty go together, so their order in memory plays no part.
    """
    _, groups, counts = np.unique(uncertainty, return_inverse=True, return_counts=True)
    kept = len(error) * (1 - np.arange(SPARSIFICATION_STEPS) / SPARSIFICATION_STEPS)
    totals = np.cumsum([0, *np.bincount(groups, error)])
    return np.interp(kept, np.cumsum([0, *counts]), totals) / kept


def sparsification_error(error: np.ndarray, uncertainty: np.ndarray) -> np.ndarray:
    """How far `sparsification` lies above the best possible order. Its mean is the AUSE."""
    return sparsification(error, uncertainty) - sparsification(error, error)


def rank_correlation(first: np.ndarray, second: np.ndarray) -> float:
    """Spearman's r; NaN where there are under three values, or one side does not vary."""
    if len(first) < 3 or np.ptp(first) == 0 or np.ptp(second) == 0:
        return float("nan")
    from scipy import stats  # It takes half a second to load.

    return float(stats.spearmanr(first, second).statistic)
