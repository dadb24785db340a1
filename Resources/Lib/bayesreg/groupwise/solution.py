"""All that a registration found, in the order in which the engine processed the scans."""

from dataclasses import dataclass

from bayesreg.groupwise.anatomy import FittedAnatomy, LearntAnatomy
from bayesreg.groupwise.iterative.similarity import Group
from bayesreg.groupwise.velocities import Velocities
from bayesreg.spatial import AffineTransform, Grid


@dataclass(frozen=True)
class Solution:
    order: list[int]
    """Each row's place in the input."""
    modalities: list[str]
    affines: list[AffineTransform]
    working: Grid
    velocities: Velocities
    anatomy: FittedAnatomy | LearntAnatomy
    warped: Group
    fits: list[float]
