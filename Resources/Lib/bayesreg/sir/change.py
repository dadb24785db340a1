"""Each structure's change in volume from the moving scan to the fixed one, with a 95% interval.

It is read from the Jacobian determinant within the structure, and not from two counts of voxels. So it shows a change
of less than a voxel, and the noise of the outline, which both visits share, cancels.
"""

import numpy as np
from scipy import sparse
from torch import Tensor

from bayesreg.align.pair import Pair
from bayesreg.fields.jacobian import jacobian_determinant, node_volumes
from bayesreg.kernels.spline import NODE_STEP
from bayesreg.prepare.pyramid import axis_positions
from bayesreg.spatial import Grid, Transform

DEVIATIONS = 1.96  # Either side of a normal mean, for 95%.
# These two were fitted to all labelled tuning sets together.
_WIDENING = 1.6  # The samples' offsets are local, so they cancel over a structure more than true errors do.
_MISSED_SHARE = 0.3  # Of a change: a smooth fit misses some of it, and every sample misses the same.
_LEAST_RATIO = 1e-3  # Stands in for a structure that a sample folds away.


class VolumeChange:
    """Collects the samples' volume ratios. `labels` lies on `grid`, as indices below `count`."""

    def __init__(self, pair: Pair, mean: Tensor, start: Transform, labels: np.ndarray, grid: Grid, count: int) -> None:
        nodes, voxels = pair.node_grid(), np.nonzero(labels)
        axes = zip(axis_positions(nodes, grid), voxels, strict=True)
        nearest = np.ravel_multi_index([np.rint(at).astype(np.int32)[along] for at, along in axes], nodes.shape, "clip")
        scale = np.abs(jacobian_determinant(start, nodes).data).ravel()
        self._sums = sparse.csr_array((scale[nearest], (labels[voxels], nearest)), (count, nodes.size))
        self._sizes = np.bincount(labels[voxels], minlength=count)
        self._centre, self._samples = self._log_ratios(mean), list[np.ndarray]()

    def add(self, field: Tensor, repeats: int) -> None:
        self._samples += [self._log_ratios(field)] * repeats

    def percentages(self, widening: float) -> dict[int, tuple[float, ...]]:
        """For each index that the labels hold: the change, and its interval's ends. Growth is positive."""
        scatter = _WIDENING * widening * np.sqrt(np.square(self._samples - self._centre).mean(0))
        margin = DEVIATIONS * np.hypot(scatter, _MISSED_SHARE * self._centre)
        found = 100 * np.expm1([self._centre, self._centre - margin, self._centre + margin])
        return {int(index): tuple(found[:, index].round(2).tolist()) for index in np.flatnonzero(self._sizes)}

    def _log_ratios(self, field: Tensor) -> np.ndarray:
        """The log of each structure's volume in the fixed scan over that in the moving one."""
        local = node_volumes(field, NODE_STEP).cpu().numpy().ravel()
        return -np.log(np.maximum(self._sums @ local / np.maximum(self._sizes, 1), _LEAST_RATIO))
