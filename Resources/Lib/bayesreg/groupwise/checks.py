"""What the images themselves say: which share a contrast, and which fit the group badly."""

from collections.abc import Sequence

import numpy as np
import torch

from bayesreg.align.contrast import correlation_within
from bayesreg.fields.operations import resize
from bayesreg.groupwise.intensities import SCALE
from bayesreg.groupwise.iterative.local import MOST_TEMPLATES, explained_shares, modality_shares
from bayesreg.groupwise.iterative.similarity import Group
from bayesreg.groupwise.stacks import Stack

_SAME_CONTRAST = 0.5  # correlation within the tissue, after the affine start
POOR_FIT = 0.3  # the share of a scan's local variance that the others explain
_POOR_SHARE_OF_MEDIAN = 0.7
_STRANGE_SHARE_OF_MEDIAN = 0.5


def name_unknown_contrasts(images: Stack, modalities: Sequence[str]) -> list[str]:
    """Give each "" the name contrast1, contrast2, ...: the same name where images look alike."""
    if all(modalities):
        return list(modalities)
    small = torch.cat([resize(chunk, [max(2, size // 2) for size in chunk.shape[2:]]) for chunk in images]).flatten(1)
    bright = small > SCALE.level / 2  # Half the tissue's mean: an outline is alike in every contrast.
    exemplars: list[int] = []
    names, free = list(modalities), [f"contrast{n + 1}" for n in range(2 * len(modalities))]
    free = [name for name in free if name not in modalities]
    for row in (row for row, name in enumerate(modalities) if not name):
        likeness = [correlation_within(small[row], small[first], bright[row] & bright[first]) for first in exemplars]
        if likeness and max(likeness) > _SAME_CONTRAST:
            names[row] = names[exemplars[int(np.argmax(likeness))]]
        else:
            names[row] = free[len(exemplars)]
            exemplars.append(row)
    return names


def measure_fits(warped: Group) -> list[float]:
    """How much of each image the others explain; or of its whole modality, where that fits the rest poorly."""
    fits = explained_shares(warped)
    if not 1 < len(set(warped.modalities)) < min(len(warped), MOST_TEMPLATES + 1):
        return fits
    shares = modality_shares(warped)
    return [
        min(fit, shares[m]) if shares[m] < POOR_FIT else fit for fit, m in zip(fits, warped.modalities, strict=True)
    ]


def fits_badly(fits: Sequence[float], modalities: Sequence[str]) -> list[bool]:
    """Whether the others explain little of each image, outright or beside the rest of its modality."""
    medians = {name: np.median([f for f, m in zip(fits, modalities, strict=True) if m == name]) for name in modalities}
    limits = (max(POOR_FIT, _POOR_SHARE_OF_MEDIAN * medians[modality]) for modality in modalities)
    return [bool(fit < limit) for fit, limit in zip(fits, limits, strict=True)]


def strangers_among(fits: Sequence[float]) -> list[int]:
    """The rows that fit so much worse than most that they would only mislead the rest."""
    limit = min(POOR_FIT, _STRANGE_SHARE_OF_MEDIAN * float(np.median(fits)))
    rows = [row for row, fit in enumerate(fits) if fit < limit]
    return rows if 2 * len(rows) < len(fits) else []
