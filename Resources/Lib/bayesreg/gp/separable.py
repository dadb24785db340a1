"""The exact posterior of a whole image, from the Kronecker structure of its kernel."""

from collections.abc import Sequence

import numpy as np
from scipy.ndimage import spline_filter1d

from bayesreg.errors import SettingsError
from bayesreg.gp.prior import Prior, along_axes, axis_kernel, kernel_modes, outer
from bayesreg.spatial import Volume

_NODES_PER_LENGTH = 2.5
_MAX_NODES = 150_000_000
_MARGIN = 6
"""Nodes beyond each face of the image, over which the spline filter's boundary error dies away."""


class SeparablePosterior:
    """Equations 2 and 3 in the eigenvectors of the three axes' kernels. Positions are voxel indices."""

    def __init__(self, image: Volume, prior: Prior) -> None:
        self.prior, self.shape, self._name = prior, np.array(image.grid.shape), image.name
        values, vectors = kernel_modes(image.grid.shape, prior.lengths)
        kept = [axis > 1e-13 * axis.max() for axis in values]
        self._modes = [axis[:, keep] for axis, keep in zip(vectors, kept, strict=True)]
        spectrum = outer([axis[keep].astype(np.float32) for axis, keep in zip(values, kept, strict=True)])
        self.precisions = 1 / (spectrum + np.float32(prior.noise))
        centred = np.subtract(image.data, prior.mean, dtype=np.float32)
        self.weights = along_axes(centred, [axis.T for axis in self._modes]) * self.precisions

    def features(self, axis: int, positions: np.ndarray, *, slope: bool = False) -> np.ndarray:
        """The kernel between positions and the voxels of one axis, or its derivative, in that axis's eigenvectors."""
        voxels, length = np.arange(self.shape[axis]), self.prior.lengths[axis]
        kernel = axis_kernel(positions, voxels, length)
        if slope:
            kernel *= (voxels - positions[:, None]) / length**2
        return kernel @ self._modes[axis]

    def mean_spline(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Cubic B-spline coefficients through the exact mean, and the scale and shift from voxels to their nodes."""
        scale = self._nodes_per_voxel()
        shift = 0.5 * scale + _MARGIN
        matrices = []
        for axis, count in enumerate(self._node_counts(scale)):
            positions = (np.arange(count) - shift[axis]) / scale[axis]
            matrices.append(spline_filter1d(self.features(axis, positions), axis=0))
        coefficients = along_axes(self.weights, matrices)
        coefficients += self.prior.mean
        return coefficients, scale, shift

    def variance_table(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The exact variance as a share of the prior's, with the depth and steps that `tabulated_variance` reads."""
        depth = np.minimum(np.ceil(4 * self.prior.lengths) + 2, self.shape // 2)
        steps = 2 * np.clip(np.ceil(6 / self.prior.lengths), 1, 16)
        positions = [np.arange((deep + 1.5) * step + 1) / step - 0.5 for deep, step in zip(depth, steps, strict=True)]
        return self.variance_on(positions), depth, steps

    def variance_on(self, positions: Sequence[np.ndarray]) -> np.ndarray:
        """The variance as a share of the prior's, at every combination of the three axes' positions."""
        explained = along_axes(self.precisions, [self.features(axis, at) ** 2 for axis, at in enumerate(positions)])
        return np.maximum(1 - explained, 0)

    def _node_counts(self, scale: np.ndarray) -> np.ndarray:
        return np.ceil(self.shape * scale) + 2 * _MARGIN + 1

    def _nodes_per_voxel(self) -> np.ndarray:
        """Fewer nodes, down to one a length scale, where they would not fit in memory."""
        for density in np.linspace(_NODES_PER_LENGTH, 1, 16):
            scale = np.maximum(density / self.prior.lengths, 0.1)
            counts = self._node_counts(scale)
            if counts.prod() <= max(_MAX_NODES, 2 * self.shape.prod()) and scale.max() <= 40:
                return scale
        raise SettingsError(
            f"{self._name}: a length scale of {self.prior.lengths.min():.2g} voxels is too short to interpolate with. "
            "Choose at least half the largest voxel spacing, or leave it unset."
        )
