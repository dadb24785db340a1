"""Scores against a known motion."""

from dataclasses import dataclass

import numpy as np

from bayesreg.evaluation.calibration import rank_correlation


def warping_index(landed: np.ndarray) -> float:
    """The groupwise paper's equation 21, in the unit of `landed`: the mean over the images of their RMS disagreement.

    `landed` is (images, points, axes): where the found transform, and then the true one, takes each common point.
    """
    return float(np.sqrt(np.square(landed - landed.mean(0)).sum(-1).mean(-1)).mean())


def beyond_affine(points: np.ndarray, moved: np.ndarray) -> float:
    """The RMS distance from `moved` to where the best-fitting affine map takes `points`. Both are (points, axes)."""
    before, after = points - points.mean(0), moved - moved.mean(0)
    left = after - before @ np.linalg.lstsq(before, after, rcond=None)[0]
    return float(np.sqrt(np.square(left).sum(-1).mean()))


@dataclass(frozen=True, eq=False)
class GroupCheck:
    """A group's true errors, and any stated ones (images, points). `landed` is as for `warping_index`, in mm."""

    landed: np.ndarray
    stated_mm: np.ndarray | None = None

    @property
    def index_mm(self) -> float:
        return warping_index(self.landed)

    @property
    def errors_mm(self) -> np.ndarray:
        """(images, points): how far each image's landing place lies from the group's mean one."""
        return np.linalg.norm(self.landed - self.landed.mean(0), axis=-1)

    @property
    def rank(self) -> float:
        """Spearman's r of stated against true error, over all points and images. NaN if none is stated."""
        return np.nan if self.stated_mm is None else rank_correlation(self.stated_mm.ravel(), self.errors_mm.ravel())

    @property
    def ratio(self) -> float:
        """The mean stated error over the mean true one. NaN if none is stated."""
        return np.nan if self.stated_mm is None else float(self.stated_mm.mean() / self.errors_mm.mean())
