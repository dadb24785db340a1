"""The levels that each method runs through."""

from collections.abc import Callable

from bayesreg.groupwise.iterative.information import CommonClasses, PairwiseInformation, TemplateEntropy
from bayesreg.groupwise.iterative.local import LocalLinear
from bayesreg.groupwise.iterative.optimiser import Level
from bayesreg.groupwise.iterative.similarity import Similarity

MULTIPLE = 4  # of the working grid's sizes
# Shrink, node step, iterations, membrane, bending. Histograms of images shrunk by 4 mislead: edges mix intensities.
_HISTOGRAM_LEVELS = ((2, 4, 4, 0.4, 2.0), (1, 4, 4, 0.4, 2.0), (1, 2, 8, 0.15, 1.2))
_LOCAL_LEVELS = ((4, 4, 3, 0.1, 0.1), (2, 4, 8, 0.02, 0.04), (1, 2, 10, 0.006, 0.02))
_SIMILARITIES: dict[str, Callable[[], Similarity]] = {
    "xcoreg": CommonClasses,
    "ape": PairwiseInformation,
    "cte": TemplateEntropy,
    "local": LocalLinear,
}


def levels_of(method: str, smoothness: float = 1.0) -> list[Level]:
    """Coarse to fine. After a network, the last alone is enough."""
    rows = _LOCAL_LEVELS if method == "local" else _HISTOGRAM_LEVELS
    return [
        Level(_SIMILARITIES[method](), shrink, step, iterations, membrane * smoothness, bending * smoothness)
        for shrink, step, iterations, membrane, bending in rows
    ]
