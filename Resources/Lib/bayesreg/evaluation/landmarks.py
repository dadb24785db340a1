"""Stated position errors against true ones."""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtr

from bayesreg.evaluation.calibration import rank_correlation
from bayesreg.spatial import Points


@dataclass(frozen=True, eq=False)
class PointCheck:
    """For each point: its true and its stated error in mm, and the probability of the ellipsoid that just holds it."""

    errors_mm: np.ndarray
    stated_mm: np.ndarray
    levels: np.ndarray

    @classmethod
    def of(cls, carried: Points, truth: np.ndarray) -> "PointCheck":
        """`carried` has covariances. They may be flat, as between two slices."""
        assert carried.covariances is not None
        misses, precisions = carried.positions - truth, np.linalg.pinv(carried.covariances, hermitian=True)
        levels = chdtr(3, np.einsum("na,nab,nb->n", misses, precisions, misses).clip(min=0))  # Chi-squared.
        return cls(np.linalg.norm(misses, axis=1), np.asarray(carried.errors_mm), levels)

    def figures(self) -> dict[str, float | None]:
        rank = rank_correlation(self.stated_mm, self.errors_mm)
        return {
            "error_mm": float(self.errors_mm.mean()),
            "stated_mm": float(self.stated_mm.mean()),
            "inside_50": float(np.mean(self.levels <= 0.5)),
            "inside_95": float(np.mean(self.levels <= 0.95)),
            "rank": None if np.isnan(rank) else rank,
        }
