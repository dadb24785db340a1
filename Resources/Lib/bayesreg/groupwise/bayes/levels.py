"""The weights of the bound's three terms at each scale. They were set on the tuning groups, for all anatomy alike."""

from collections import Counter
from functools import partial

from bayesreg.groupwise.bayes.bound import Reconstruction
from bayesreg.groupwise.bayes.structure import demons_equations
from bayesreg.groupwise.iterative.optimiser import Level
from bayesreg.groupwise.iterative.similarity import Group

FINEST_VOXEL = 0.75
"""Of the scans' own, in a group of one contrast. Different people differ in detail that coarser nodes cannot follow."""
# Weights of the correlation, beside 1 for the decoder. A strong one ties a modality's scans together. That suits a
# modality that is most of the group, but would hold two equal ones apart.
_STRONG, _WEAK, _MOST = 30.0, 3.0, 0.7
# A node of a slice rests on few voxels, and its structural map on four neighbours, so both follow noise more readily.
_SLICE_STRUCTURE, _SLICE_FINE_PRIOR = 0.25, 3.0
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
    if len(group.shape) == 2:
        weight, smoothness = weight * _SLICE_STRUCTURE, smoothness * (_SLICE_FINE_PRIOR if scale == "fine" else 1)
    membrane, bending, third_order = (smoothness * each for each in prior)
    counts = Counter(group.modalities)
    correlations = [_STRONG if counts[each] > _MOST * len(group) else _WEAK for each in group.modalities]
    # With one contrast the others' mean says all that classes could.
    similarity = Reconstruction(float(reconstruction and len(counts) > 1), [reconstruction * c for c in correlations])
    sharpening = _SHARPENING if scale == "fine" and reconstruction else 0.0
    distance = partial(demons_equations, weight=weight) if structure else None
    return Level(similarity, shrink, step, iterations, membrane, bending, third_order, sharpening, distance)
