"""Carrying the moving labels through every sample, and what their votes say."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from bayesreg.align.contrast import match_gain
from bayesreg.align.pair import Pair
from bayesreg.errors import InputError
from bayesreg.evaluation.voting import Tally
from bayesreg.kernels.information import MutualInformation
from bayesreg.kernels.ncc import box_mean
from bayesreg.kernels.region import Region
from bayesreg.kernels.separable import filter_axes
from bayesreg.kernels.vote import Ballot
from bayesreg.kernels.warp import warp_together
from bayesreg.prepare.pyramid import even_spacing, finest_spacing, resizing_taps
from bayesreg.prepare.scan import Scan
from bayesreg.sir.label_noise import with_label_noise
from bayesreg.spatial import Grid, LabelMap, Volume, resample
from bayesreg.spatial.orientation import to_ras

_REACH_VOXELS = 5  # Around the mean's labels, within which samples vote; a voxel counts as a cube of its volume.
_NOISE_MEDIANS = 4.0  # The local weights' noise, in medians of the mean's squared difference.
_LEAST_NOISE = 1e-5  # Keeps the weights local where the scans agree exactly; 0 would turn them off.
_NOISE_STRIDE = 7  # Every so many voxels are enough for a median.
_LIKELIHOOD_RATIO_NOISE = 0.1  # With unlike contrasts, caps a weight at about 100 times that of a ratio of 1.
_TABLE_LIMIT = 2**16  # Above this label, a search costs less memory than a look-up table.


def label_values(*label_maps: LabelMap | None) -> np.ndarray:
    """0, then every other value in the maps."""
    found = [np.zeros(1, np.int64)]
    for data in (labels.data.ravel("K") for labels in label_maps if labels is not None):
        found.append(np.unique(data[np.append(True, data[1:] != data[:-1])]).astype(np.int64))
    values = np.unique(np.concatenate(found))
    if values[0] < 0:
        raise InputError(f"A label map holds the label {values[0]}; labels must not be negative.")
    return values


def numbered(data: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Each label's index in `values`."""
    if values[-1] >= _TABLE_LIMIT:
        return np.searchsorted(values, data).astype(np.int16)
    return np.searchsorted(values, np.arange(values[-1] + 1)).astype(np.int16)[data]


@dataclass(frozen=True, eq=False)
class _NumberedGrid:
    """A base of `Votes`, so that these two come first among its arguments."""

    grid: Grid
    values: np.ndarray


@dataclass(frozen=True, eq=False)
class Votes(Tally, _NumberedGrid):
    """The samples' tally on `grid`, with labels as indices into `values`.

    `sizes` and `agreements` are (samples, labels): each label's voxels, and those that the truth confirms.
    """

    sizes: np.ndarray
    agreements: np.ndarray


class LabelVote:
    """Collects the samples' votes on the voxels of `fixed`, weighed by each voxel's own match if `local`.

    With `local` the result also allows for the labels' own noise.
    """

    def __init__(
        self,
        pair: Pair,
        fixed: Scan,
        mean: Tensor,
        moving_labels: LabelMap,
        fixed_labels: LabelMap | None,
        *,
        like_contrasts: bool,
        local: bool,
    ) -> None:
        self.grid, self.values = fixed.grid, label_values(moving_labels, fixed_labels)
        moving_labels = to_ras(moving_labels)
        indices = torch.from_numpy(np.pad(numbered(moving_labels.data, self.values), 1)).to(mean)
        padded = moving_labels.grid.subgrid((-1, -1, -1), indices.shape)
        self._labels = replace(pair.reader(indices, padded, self.grid), nearest=True)
        self._carried = self._labels(mean)
        self.mean_labels = self._carried.cpu().numpy().astype(np.int16)
        self.truth = None if fixed_labels is None else numbered(resample(fixed_labels, self.grid).data, self.values)

        labelled = self._carried > 0
        reach = max(1, round(_REACH_VOXELS * even_spacing(pair.fixed.grid) / finest_spacing(self.grid)))
        self._spans = Region(labelled, reach).outer
        moving = pair.moving.no_finer_than(finest_spacing(self.grid))
        self._image = pair.reader(moving.readable, moving.grid, self.grid)
        self._warped, expected, noise = self._image(mean), fixed.image, 0.0
        self._local, self._intensities, self._guide = local and bool(labelled.any()), None, fixed.image
        if self._local and like_contrasts:
            expected = match_gain(fixed.image, self._warped)
            errors = (self._warped[labelled] - expected[labelled])[::_NOISE_STRIDE].square()
            noise = max(_NOISE_MEDIANS * float(errors.median()), _LEAST_NOISE)
        elif self._local:
            self._intensities = MutualInformation(fixed.image, (box_mean(labelled.float(), reach) > 0).float())
            self._intensities.hold(self._warped)
            expected, noise = torch.zeros_like(expected), _LIKELIHOOD_RATIO_NOISE
        truth = None if self.truth is None else torch.from_numpy(self.truth).to(mean.device)
        self._ballot = Ballot(self._spans, len(self.values), expected, noise, truth)
        self._counts: dict[int, np.ndarray] = {}

    def add(self, field: Tensor, samples: list[int]) -> None:
        """One field, and the samples that are that field."""
        if self._local:
            both = self._labels, self._image
            self._carried, self._warped = warp_together(both, field, self._spans, (self._carried, self._warped))
        else:
            self._carried = self._labels(field, self._spans, self._carried)
        evidence = self._warped
        if self._intensities is not None:
            # The ballot weighs by about the inverse fourth power of this, which is the likelihood ratio p(f|m) / p(f).
            evidence = self._intensities.pointwise(evidence).mul_(-0.25).exp_()
        self._counts.update(dict.fromkeys(samples, self._ballot.add(self._carried, evidence, len(samples))))

    def labels_of(self, field: Tensor) -> np.ndarray:
        return self._labels(field).cpu().numpy().astype(np.int16)

    def result(self, spread: Volume | None = None) -> Votes:
        """`spread` is the samples' root-mean-square offset in mm, on any grid with the same axes."""
        sizes, agreements = np.stack([self._counts[sample] for sample in sorted(self._counts)], 1)
        tally = Tally.of(self._ballot)
        if self._local:
            tally = with_label_noise(tally, self._guide, None if spread is None else self._in_voxels(spread))
        return Votes(self.grid, self.values, tally.inside, tally.candidates, tally.probabilities, sizes, agreements)

    def _in_voxels(self, lengths: Volume) -> np.ndarray:
        coarse = torch.from_numpy(lengths.data).contiguous() / finest_spacing(self.grid)
        return filter_axes(coarse, resizing_taps(lengths.grid, self.grid)).numpy()
