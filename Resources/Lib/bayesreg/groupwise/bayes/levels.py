"""The weights of the bound's three terms at each scale. They were set on the tuning groups, for all anatomy alike."""

from functools import partial

from bayesreg.groupwise.bayes.bound import Reconstruction
from bayesreg.groupwise.bayes.structure import demons_equations
from bayesreg.groupwise.iterative.optimiser import Level
from bayesreg.groupwise.iterative.similarity import Group

FINEST_VOXEL = 0.75
"""Of the scans' own, in a group of one contrast. Different people differ in detail that coarser nodes cannot follow."""
# The weights of the decoder and of the correlation. With one contrast the others' mean says all that classes could.
# With several, a strong correlation would tie each modality's scans together, and hold them from the other modalities.
_ONE_CONTRAST, _MIXED = (0.0, 30.0), (1.0, 3.0)
_SHARPENING = 2.0  # Fine detail places an edge, and varies less between contrasts than the plateaus beside it.
# Shrink, node step, the intrinsic distance's weight, and the prior's membrane, bending and third order.
# A membrane resists any stretch, however smooth, so the scales that carry large motions have little of it.
_SCALES = {
    "wide": (4, 4, 500.0, 0.1, 4.0, 0.0),
    "wider coarse": (2, 4, 200.0, 0.05, 3.0, 1.0),
    "coarse": (2, 4, 200.0, 0.4, 2.0, 0.0),
    "fine": (1, 2, 100.0, 0.07, 0.6, 0.3),
}


def level(
    group: Group,
    scale: str,
    iterations: int,
    smoothness: float = 1.0,
    *,
    reconstruction: bool = True,
    structure: bool = True,
) -> Level:
    """One of `_SCALES`, with either or both of the data terms."""
    shrink, step, weight, *prior = _SCALES[scale]
    membrane, bending, third_order = (smoothness * each for each in prior)
    weights = _MIXED if len(set(group.modalities)) > 1 else _ONE_CONTRAST
    similarity = Reconstruction(*(reconstruction * each for each in weights))
    sharpening = _SHARPENING if scale == "fine" and reconstruction else 0.0
    distance = partial(demons_equations, weight=weight) if structure else None
    return Level(similarity, shrink, step, iterations, membrane, bending, third_order, sharpening, distance)
