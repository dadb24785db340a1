"""What the images themselves say: which share a contrast, and which fit the group badly."""

from collections.abc import Sequence
from itertools import chain

import numpy as np
import torch

from bayesreg.align.contrast import like_contrasts
from bayesreg.fields.operations import resize
from bayesreg.groupwise.bayes.levels import level
from bayesreg.groupwise.bayes.structure import likenesses
from bayesreg.groupwise.intensities import TISSUE_THRESHOLD
from bayesreg.groupwise.iterative.local import MOST_TEMPLATES, explained_shares, modality_shares
from bayesreg.groupwise.iterative.similarity import Group
from bayesreg.groupwise.stacks import Stack

_EXEMPLARS = 8  # Of each contrast. Before any deformation, two abdomens of one contrast can look unlike.
POOR_FIT = 0.3  # the share of a scan's local variance that the others explain
_POOR_SHARE_OF_MEDIAN = 0.7
_STRANGE_SHARE_OF_MEDIAN = 0.5  # In structure, members of real groups had 0.9 or more, and other organs 0.35 at most.


def name_unknown_contrasts(images: Stack, modalities: Sequence[str]) -> list[str]:
    """Give each "" the name contrast1, contrast2, ...: the same name where images look alike."""
    if all(modalities):
        return list(modalities)
    small = torch.cat([resize(chunk, [max(2, size // 2) for size in chunk.shape[2:]]) for chunk in images])
    small = small.view(len(small), *small.shape[2:], *[1] * (5 - small.ndim))
    tissue, names = small > TISSUE_THRESHOLD, list(modalities)
    free = [name for n in range(2 * len(modalities)) if (name := f"contrast{n + 1}") not in modalities]
    found: list[list[int]] = []

    def alike(row: int, other: int) -> bool:
        return like_contrasts(small[other], small[row], tissue[row] & tissue[other])

    for row in (row for row, name in enumerate(modalities) if not name):
        matches = [rows for rows in found if any(alike(row, other) for other in rows[:_EXEMPLARS])]
        found = sorted([*(rows for rows in found if rows not in matches), sorted([row, *chain(*matches)])])
    for name, rows in zip(free, found, strict=False):
        for row in rows:
            names[row] = name
    return names


def measure_fits(warped: Group) -> list[float]:
    """How much of each image the others explain; or of its whole modality, where that fits the rest poorly."""
    fits = explained_shares(warped)
    if not 1 < len(set(warped.modalities)) < min(len(warped), MOST_TEMPLATES + 1):
        return fits
    # A modality with most of the scans is the group, so it is the others that fail to fit it.
    poor = {
        modality: share
        for modality, share in modality_shares(warped).items()
        if share < POOR_FIT and 2 * warped.modalities.count(modality) <= len(warped)
    }
    return [min(fit, poor.get(modality, 1.0)) for fit, modality in zip(fits, warped.modalities, strict=True)]


def fits_badly(fits: Sequence[float], modalities: Sequence[str]) -> list[bool]:
    """Whether the others explain little of each image, outright or beside the rest of its modality."""
    medians = {name: np.median([f for f, m in zip(fits, modalities, strict=True) if m == name]) for name in modalities}
    limits = (max(POOR_FIT, _POOR_SHARE_OF_MEDIAN * medians[modality]) for modality in modalities)
    return [bool(fit < limit) for fit, limit in zip(fits, limits, strict=True)]


def strangers_among(warped: Group, fits: Sequence[float]) -> list[int]:
    """The rows that fit so much worse than most, by intensity or by structure, that they would mislead the rest."""
    if len(warped) < 3:
        return []
    alike = likenesses(level(warped, "coarse", 0).view_of(warped))
    least_fit, least_alike = (_STRANGE_SHARE_OF_MEDIAN * float(np.median(each)) for each in (fits, alike))
    rows = [row for row, fit in enumerate(fits) if fit < min(POOR_FIT, least_fit) or alike[row] < least_alike]
    return rows if 2 * len(rows) < len(fits) else []
