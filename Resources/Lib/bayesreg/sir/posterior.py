"""The posterior: a proposal, and the numbers of the candidates that were resampled from it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from bayesreg.errors import SettingsError
from bayesreg.fields.export import field_transform
from bayesreg.fields.inversion import preimages
from bayesreg.kernels.runtime import side_by_side, thread_count
from bayesreg.sir.candidates import Candidates
from bayesreg.sir.poses import PoseCandidates
from bayesreg.spatial import AffineTransform, CompositeTransform, Grid, Points, Transform
from bayesreg.spatial.poses import linear_matrix

_MOST_AT_ONCE = 4  # Samples that are inverted side by side; each holds a few copies of a field.


def mean_transform(
    candidates: Candidates | PoseCandidates, working: Grid, fixed: Grid, start: Transform
) -> CompositeTransform:
    """The proposal's mean, followed by `start`. It needs no weights."""
    if isinstance(candidates, PoseCandidates):
        return CompositeTransform((start,))
    return field_transform(candidates.mean, working, fixed).then(start)


@dataclass(frozen=True, eq=False)
class Posterior:
    """Equally likely transforms from the fixed to the moving image. A good candidate can appear more than once."""

    candidates: Candidates | PoseCandidates
    chosen: tuple[int, ...]
    log_weights: Tensor
    working_grid: Grid
    fixed_grid: Grid
    start: Transform
    """What follows the deformation: the affine start, or the initial transform."""

    def __len__(self) -> int:
        return len(self.chosen)

    def mean(self) -> CompositeTransform:
        """The registration itself: the proposal's mean."""
        return mean_transform(self.candidates, self.working_grid, self.fixed_grid, self.start)

    def sample(self, index: int) -> CompositeTransform:
        if not 0 <= index < len(self):
            raise SettingsError(
                f"This posterior holds samples 0 to {len(self) - 1}, so there is no sample {index}. "
                "Register again with more samples."
            )
        return self._transform_drawer()(self.chosen[index])

    def carry_points(self, points: Points) -> Points:
        """Points of the moving image in the fixed image, with the samples' covariance about each."""
        positions = preimages(self.mean(), points.positions)
        numbers, repeats = np.unique(self.chosen, return_counts=True)

        def carried(part: np.ndarray) -> list[np.ndarray]:
            draw = self._transform_drawer()
            return [preimages(draw(number), points.positions) - positions for number in part.tolist()]

        parts = np.array_split(numbers, min(thread_count(), len(numbers), _MOST_AT_ONCE))
        offsets = np.concatenate(side_by_side(carried, parts, self.candidates.mean))
        return Points(positions, points.names, np.einsum("s,sna,snb->nab", repeats / len(self), offsets, offsets))

    def _transform_drawer(self) -> Callable[[int], CompositeTransform]:
        """From a candidate's number to its transform. A pose stays one matrix."""
        candidates, start = self.candidates, linear_matrix(self.start)
        if not isinstance(candidates, PoseCandidates):
            draw = candidates.drawer()
            return lambda number: self._transform(draw(number))
        if start is None:
            return lambda number: AffineTransform(candidates.motion(number)).then(self.start)
        return lambda number: CompositeTransform((AffineTransform(start @ candidates.motion(number)),))

    def _transform(self, field: Tensor) -> CompositeTransform:
        return field_transform(field, self.working_grid, self.fixed_grid).then(self.start)
