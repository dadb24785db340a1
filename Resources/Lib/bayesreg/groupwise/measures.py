"""What is reported of one scan of a solution, by its place in the input."""

import math
from typing import Any

from torch import Tensor

from bayesreg.fields.jacobian import folding_percent
from bayesreg.fields.operations import exponential, resize_vectors
from bayesreg.groupwise.solution import Solution
from bayesreg.groupwise.stacks import Stack

_FLAGGED_ERROR = 0.1  # Of the radius. Flagged CT-MR and CT-PET pairs of thighs lay 5 to 9 mm from their mean.


def error_squares(solution: Solution, number: int) -> Tensor:
    """The expected squared error ``[1, 1, *nodes]`` in squared mm, with what a flag adds to it."""
    assert solution.error_variance is not None
    squares, number = solution.field_of(solution.error_variance, number), solution.place(number)
    if number in solution.flagged:
        radius_squared = solution.warped.tissue[0, 0].nonzero().float().var(0).sum().nan_to_num()
        squares = squares + radius_squared * (1 if number in solution.strangers else _FLAGGED_ERROR**2)
    return squares * float(solution.working.spacing[0]) ** 2


def scan_figures(solution: Solution, number: int) -> dict[str, Any]:
    """Folding over the working grid, and root-mean-square lengths over the group's tissue."""
    group, velocities = solution.warped, solution.velocities

    def typical_mm(squares: Tensor) -> float:
        node_mm = float(solution.working.spacing[0]) * group.shape[0] / squares.shape[2]
        return math.sqrt(group.tissue_mean(squares)) * node_mm

    def length_mm(vectors: Stack) -> float:
        return typical_mm(solution.field_of(vectors, number).square().sum(1, keepdim=True))

    flow = exponential(solution.field_of(velocities.total, number))
    return {
        "folding_pct": folding_percent(resize_vectors(flow, group.shape)[0]),
        "deformation_mm": length_mm(velocities.total),
        "level_deformations_mm": [length_mm(level) for level in velocities.levels],
        "velocity_std_mm": typical_mm(solution.field_of(velocities.variance, number)),
        "expected_error_mm": math.sqrt(group.tissue_mean(error_squares(solution, number))),
    }
