"""Allowing for the labels' own noise: two outlines of one structure differ by a voxel here and there.

The vote's probabilities pass through a guided filter (He et al., ECCV 2010), with the fixed scan as its guide. It mixes
neighbours of like intensity, so it softens a boundary that the scan does not show, and keeps a thin structure that it
does. The constants were fitted to all labelled tuning sets together.
"""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from bayesreg.evaluation.voting import Tally
from bayesreg.kernels.runtime import as_array, run_in_threads
from bayesreg.kernels.separable import smooth
from bayesreg.kernels.slots import enter_label, label_bounds, read_label
from bayesreg.kernels.vote import SLOTS

_SIGMA_VOXELS = 0.9  # In voxels, not mm: an outline is drawn on voxels, however thick.
_EDGE_VARIANCE = 0.004  # Of a scan scaled to 0..1. Weaker contrast than this is mixed freely.
_FILTERED_SHARE = 0.7
_SHARPENING = 1.35  # An exponent, which takes back the doubt that the samples had already expressed.
# Where samples scatter wider than this, a few that match by chance carry the vote, so the exponent falls.
_WIDE_VOXELS, _LEAST_EXPONENT = 3.0, 0.6
_LEAST_PROBABILITY = 1e-4
_MARGIN = 4  # Voxels; the filter's reach.

Box = tuple[slice, ...]


def with_label_noise(tally: Tally, image: Tensor, spread: np.ndarray | None = None) -> Tally:
    """The tally after filtering. `image` and `spread`, the samples' scatter in voxels, lie on the tally's grid."""
    image, count = image.cpu(), tally.candidates.shape[1]
    scatter = np.zeros(count, np.float32) if spread is None else spread[tally.inside]
    exponents = np.maximum(_SHARPENING / np.maximum(scatter / _WIDE_VOXELS, 1), _LEAST_EXPONENT)
    places = np.full(tally.inside.shape, -1, np.int32)
    places[tally.inside] = np.arange(count, dtype=np.int32)
    candidates, probabilities = np.zeros((SLOTS, count), np.int16), np.zeros((SLOTS, count), np.float32)
    used = np.zeros(count, np.uint8)
    level = smooth(image, _SIGMA_VOXELS)
    variance = smooth(image * image, _SIGMA_VOXELS).addcmul_(level, level, value=-1).add_(_EDGE_VARIANCE)
    cast = as_array(tally.candidates), as_array(tally.probabilities)
    for label, box in _label_boxes(places, *cast):
        own = np.ascontiguousarray(places[box])
        votes = torch.empty(own.shape)
        run_in_threads(read_label, len(own), own, *cast, label, votes.numpy(), voxels=own.size)
        filtered = votes.lerp_(_guided(votes, image[box], level[box], variance[box]), _FILTERED_SHARE).numpy()
        entries = filtered, _LEAST_PROBABILITY, exponents, label, (candidates, probabilities, used)
        run_in_threads(enter_label, len(own), own, *entries, voxels=own.size)
    rows = max(1, int(used.max(initial=0)))
    shares = torch.from_numpy(probabilities[:rows])
    return Tally(tally.inside, torch.from_numpy(candidates[:rows]), shares.div_(shares.sum(0)))


def _label_boxes(places: np.ndarray, candidates: np.ndarray, shares: np.ndarray) -> Iterator[tuple[int, Box]]:
    """Each label that got votes, with a box that holds all of it and the filter's reach."""
    for label, (first, last) in enumerate(label_bounds(places, candidates, shares, int(candidates.max(initial=0)) + 1)):
        if last[0] >= 0:
            yield label, tuple(map(slice, np.maximum(first - _MARGIN, 0), last + _MARGIN + 1))


def _guided(values: Tensor, guide: Tensor, level: Tensor, variance: Tensor) -> Tensor:
    """The line through `values` against `guide` in each neighbourhood, averaged at every voxel. It keeps the sum.

    `level` and `variance` are the guide's own in each neighbourhood.
    """
    mean = smooth(values, _SIGMA_VOXELS)
    slope = smooth(values * guide, _SIGMA_VOXELS).addcmul_(mean, level, value=-1).div_(variance)
    intercept = smooth(mean.addcmul_(slope, level, value=-1), _SIGMA_VOXELS)
    return intercept.addcmul_(smooth(slope, _SIGMA_VOXELS), guide).clamp_(min=0)
