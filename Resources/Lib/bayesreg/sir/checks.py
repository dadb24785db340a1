"""Measuring a finished registration, and saying when it probably failed."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from torch import Tensor

from bayesreg.align.pair import Pair, read_through
from bayesreg.kernels.descriptors import describe, descriptor_correlation
from bayesreg.kernels.ncc import LocalNCC, box_mean
from bayesreg.spatial import Points, Transform, Volume
from bayesreg.spatial.resampling import values_at

_LEAST_OVERLAP = 0.5
_CONTAINED = 0.8  # Of the moving body, inside the fixed scan.
_MATCH_VOXELS = 70_000
# A deformation can force some likeness on any two scans, so after a poor pose only a high one counts.
_LEAST_LIKENESS, _LEAST_LIKENESS_AFTER_POOR_POSE = 0.18, 0.75
_MOST_DISAGREEMENT = 0.085  # Of the body's size. Different people's abdomens, registered well, reach 0.07.
_LEAST_EFFECTIVE = 5.0
_MOST_FOLDING_PCT = 0.5
_MOST_STRETCH = 1.6
_UNMET_DEVIATIONS = 5.0  # Two clicks differ by more than this about once in two hundred times.


@dataclass(frozen=True)
class Quality:
    """Figures that need no labels.

    `overlap` is the share of the fixed body that the moving scan covers. The two matches are the mean squared local
    correlation over that share, from 0 to 1. `stretch` is the affine start's largest change of length. The
    two likenesses are the correlation of self-similarity descriptors, which holds between modalities. `disagreement` is
    the refits' mean distance from one centre over the body's size, or 0 where none were merged.
    """

    overlap: float
    match_before: float
    match_after: float
    stretch: float
    folding_pct: float
    effective_sample_size: float
    mean_displacement_std_mm: float
    likeness_before: float = 1.0
    likeness_after: float = 1.0
    disagreement: float = 0.0


def _compared(pair: Pair, field: Tensor) -> tuple[int, Tensor]:
    """A level of about `_MATCH_VOXELS` voxels whatever the scans' size, and the voxels of it that tell scans apart.

    Those lie inside the outline, which any two bodies share, and are not flat. A body that is all flat has only its
    outline.
    """
    step = min(range(1, 12), key=lambda step: abs(np.log(pair.level_grid(step).size / _MATCH_VOXELS)))
    fixed, known = pair.scans(step)[0], pair.overlap(field, step) > 0.5
    textured = box_mean(fixed.image**2, 2) - box_mean(fixed.image, 2) ** 2 > 1e-4
    core = textured & (box_mean((fixed.foreground & known).float(), 2) > 0.99)
    return step, core if core.sum() > 100 else textured & fixed.foreground & known


def measure_match(pair: Pair, field: Tensor) -> float:
    """The mean squared local correlation, from 0 to 1."""
    step, inside = _compared(pair, field)
    ncc = LocalNCC(pair.scans(step)[0].image, inside.float())
    return ncc.value(pair.warp(step)(field)) / max(ncc.region.total, 1)


def measure_likeness(pair: Pair, field: Tensor) -> float:
    """The correlation of the two scans' self-similarity descriptors, from 0 to 1."""
    step, inside = _compared(pair, field)
    fixed, warped = (describe(image, pair.reach(step)) for image in (pair.scans(step)[0].image, pair.warp(step)(field)))
    return descriptor_correlation(fixed, warped, inside)


def measure_overlap(pair: Pair, field: Tensor) -> float:
    fixed, moving = pair.scans(2)
    warp = pair.reader(*moving.extent(), fixed.grid)
    return float((replace(warp, nearest=True)(field) * fixed.foreground).sum() / fixed.foreground.sum().clamp(min=1))


def folding_pct(jacobian: Volume, pair: Pair) -> float:
    """The share of the fixed body where the Jacobian determinant has turned over."""
    body = pair.scans(2)[0]
    points = body.grid.to_world(np.argwhere(body.foreground.cpu().numpy()))
    mirror = np.sign(np.median(jacobian.data[::4, ::4, ::4]))
    values = values_at(jacobian, points, nearest=True, outside=mirror)
    return float(100 * np.mean(values * mirror <= 0)) if len(points) else 0.0


def unmet_landmarks(transform: Transform, fixed: Points, moving: Points, sigma_mm: float) -> list[str]:
    """A note on the pair that the result misses most, if a click's error cannot explain that."""
    misses = np.linalg.norm(transform(fixed.positions) - moving.positions, axis=1)
    if misses.max() < _UNMET_DEVIATIONS * sigma_mm:
        return []
    return [
        f"The landmark {fixed.names[misses.argmax()]} still lies {misses.max():.1f} mm from its partner. Check that "
        "both lists are in the same order, and that the model is free enough to meet them."
    ]


def is_partial_view(pair: Pair, field: Tensor, overlap: float) -> bool:
    """Whether the result is only a pose, of a small moving scan that lies within the fixed one, as a slab in a CT."""
    if overlap >= _LEAST_OVERLAP or field.any():
        return False
    fixed, moving = pair.scans(2)
    covered = read_through(*fixed.extent(), pair.affine.inverse().matrix, moving.grid, nearest=True)
    return bool((covered * moving.foreground).sum() > _CONTAINED * moving.foreground.sum())


def failure_warnings(quality: Quality, candidates: int, *, partial_view: bool = False) -> list[str]:
    """A pose holds beyond the overlap, so a `partial_view` is no failure in itself."""
    found = []
    if quality.overlap < _LEAST_OVERLAP and not partial_view:
        found.append(
            f"Little overlap: the moving scan covers only {quality.overlap:.0%} of the fixed one. The result "
            "means nothing outside that part, and may have failed. Check that both show the same anatomy."
        )
    poor_pose = quality.likeness_before < _LEAST_LIKENESS
    if quality.likeness_after < (_LEAST_LIKENESS_AFTER_POOR_POSE if poor_pose else _LEAST_LIKENESS):
        found.append(
            f"Poor match: the scans look unlike each other (likeness {quality.likeness_before:.2f} after the affine "
            f"start, {quality.likeness_after:.2f} at the end). The registration probably failed. Try masks or an "
            "initial transform."
        )
    if quality.disagreement > _MOST_DISAGREEMENT:
        found.append(
            f"Unstable result: fitting the pair in other ways moves it by {quality.disagreement:.0%} of the body's "
            "size. The registration probably failed. Try masks or an initial transform."
        )
    if quality.stretch > _MOST_STRETCH:
        found.append(
            f"Strong stretching: the affine start changes lengths by a factor of {quality.stretch:.1f}. The "
            "registration probably failed. Check the voxel sizes, or give an initial transform."
        )
    if quality.effective_sample_size < min(_LEAST_EFFECTIVE, candidates):
        found.append(
            f"Collapsed weights: {quality.effective_sample_size:.1f} of {candidates} candidates carry the posterior, "
            "so the uncertainty maps cannot be trusted. Use more candidates or a lower temperature."
        )
    if quality.folding_pct > _MOST_FOLDING_PCT:
        found.append(
            f"Heavy folding: the transform turns {quality.folding_pct:.1f}% of the body inside out, so the "
            "registration probably failed there. Look at the Jacobian map."
        )
    return found
