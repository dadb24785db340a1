"""Equations 2 and 3 as printed: for a whole small image, or for the paper's blocks.

Positions here are in length scales, so that any linear distortion of the voxel grid is allowed.
"""

from itertools import product

import numpy as np
from scipy.linalg import cho_solve, cholesky, solve_triangular
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from bayesreg.errors import SettingsError
from bayesreg.gp.prior import Prior
from bayesreg.progress import Tick

MAX_COVARIANCE_BYTES = 2 * 2**30
BLOCK_SIDE = 8
_BLOCK_OBSERVATIONS = 1500


def require_memory(name: str, observations: int, predictions: int, remedy: str) -> None:
    """Refuse a full covariance whose matrices would not fit, before any of them is made."""
    needed = 8 * (2 * max(observations, predictions) ** 2 + 2 * observations * predictions + predictions**2)
    if needed > MAX_COVARIANCE_BYTES:
        raise SettingsError(
            f"{name}: the full covariance of {predictions:,} points given {observations:,} voxels needs "
            f"{needed / 2**30:,.1f} GB of memory, and the limit is {MAX_COVARIANCE_BYTES / 2**30:g} GB "
            f"(about 7,000 voxels in each image). {remedy}"
        )


def kernel(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The squared-exponential kernel between two lists of positions."""
    exponent = cdist(first, second, "sqeuclidean")
    np.minimum(exponent, 100.0, out=exponent)  # Denormal numbers would slow every product that follows.
    exponent *= -0.5
    return np.exp(exponent, out=exponent)


def posterior(
    observed: np.ndarray, values: np.ndarray, wanted: np.ndarray, prior: Prior, *, full: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The mean at `wanted`, and the covariance there if `full` or else its diagonal, in the image's units."""
    gram = kernel(observed, observed)
    gram[np.diag_indices_from(gram)] += prior.noise
    factor = cholesky(gram.T, lower=True, overwrite_a=True, check_finite=False)
    cross = kernel(wanted, observed)
    mean = prior.mean + cross @ cho_solve((factor, True), values.astype(np.float64) - prior.mean, check_finite=False)
    whitened = solve_triangular(factor, cross.T, lower=True, overwrite_b=True, check_finite=False)
    if not full:
        return mean, prior.amplitude * np.maximum(1 - np.einsum("op,op->p", whitened, whitened), 0)
    covariance = kernel(wanted, wanted)
    covariance -= whitened.T @ whitened
    covariance *= prior.amplitude
    return mean, covariance


def block_posterior(
    data: np.ndarray, indices: np.ndarray, inside: np.ndarray, metric: np.ndarray, prior: Prior, tick: Tick
) -> tuple[np.ndarray, np.ndarray]:
    """The mean and variance at `indices` (i, j, k, 3), each 8-cubed block from the voxels closest to it.

    `metric` turns voxel indices into length scales. Only the points marked `inside` are predicted.
    """
    mean, variance = np.zeros(inside.shape, np.float32), np.zeros(inside.shape, np.float32)
    corners = list(product(*(range(0, size, BLOCK_SIDE) for size in inside.shape)))
    for number, corner in enumerate(corners):
        tick(number / len(corners))
        block = tuple(slice(start, start + BLOCK_SIDE) for start in corner)
        points = indices[block][inside[block]]
        if not len(points):
            continue
        voxels = _closest_voxels(points, data.shape, metric)
        found = posterior(voxels @ metric.T, data[tuple(voxels.T)], points @ metric.T, prior, full=False)
        mean[block][inside[block]], variance[block][inside[block]] = found
    return mean, variance


def _closest_voxels(points: np.ndarray, shape: tuple[int, ...], metric: np.ndarray) -> np.ndarray:
    """A block's observations, sought in a box around it that grows until it offers enough to choose from."""
    reach = np.maximum(np.linalg.norm(np.linalg.pinv(metric), axis=1), 0.5)
    while True:
        reach = 1.3 * reach
        low = np.maximum(np.floor(points.min(0) - reach), 0).astype(int)
        high = np.minimum(np.ceil(points.max(0) + reach) + 1, shape).astype(int)
        if np.prod(high - low) >= min(3 * _BLOCK_OBSERVATIONS, np.prod(shape)):
            break
    voxels = np.indices(high - low).reshape(3, -1).T + low
    distances = KDTree(points @ metric.T).query(voxels @ metric.T)[0]
    return voxels[np.argsort(distances, kind="stable")[:_BLOCK_OBSERVATIONS]]
