"""Reading arrays at scattered points by ITK's rules, on numpy arrays, for files and results.

These serve `spatial`, which has no torch; SimpleITK is their independent check.
"""

import numpy as np

from bayesreg.kernels.lanes import first_lane, load, load_part, shift_down, splat
from bayesreg.kernels.runtime import compiled, inlined


@inlined
def continuous_index(matrix: np.ndarray, points: np.ndarray, n: int) -> tuple[float, float, float]:
    x, y, z = points[n, 0], points[n, 1], points[n, 2]
    return (
        matrix[0, 0] * x + matrix[0, 1] * y + matrix[0, 2] * z + matrix[0, 3],
        matrix[1, 0] * x + matrix[1, 1] * y + matrix[1, 2] * z + matrix[1, 3],
        matrix[2, 0] * x + matrix[2, 1] * y + matrix[2, 2] * z + matrix[2, 3],
    )


@compiled
def map_points(matrix: np.ndarray, points: np.ndarray, out: np.ndarray, start: int, stop: int) -> None:
    """BLAS is slow over an innermost axis of three, and its threads spin on the cores that these loops need."""
    for n in range(start, stop):
        out[n, 0], out[n, 1], out[n, 2] = continuous_index(matrix, points, n)


@inlined
def _inside(x: float, y: float, z: float, shape: tuple[int, ...]) -> bool:
    """ITK counts the outer half of the edge voxels as inside."""
    return -0.5 <= x < shape[0] - 0.5 and -0.5 <= y < shape[1] - 0.5 and -0.5 <= z < shape[2] - 0.5


@inlined
def _linear_taps(x: float, size: int) -> tuple[int, int, float]:
    x = min(max(x, 0.0), size - 1.0)
    low = int(x)
    return low, min(low + 1, size - 1), x - low


@inlined
def cubic_weights(t: float) -> tuple[float, float, float, float]:
    """The cubic B-spline's weights on nodes -1, 0, 1 and 2 at `t` between 0 and 1."""
    s = 1.0 - t
    return s * s * s / 6, (3 * t * t * (t - 2) + 4) / 6, (3 * s * s * (s - 2) + 4) / 6, t * t * t / 6


@compiled
def nearest_offsets(
    shape: tuple[int, ...], matrix: np.ndarray, points: np.ndarray, out: np.ndarray, start: int, stop: int
) -> None:
    """The nearest voxel's offset in a C-ordered array, or -1 outside it."""
    for n in range(start, stop):
        x, y, z = continuous_index(matrix, points, n)
        if _inside(x, y, z, shape):
            out[n] = (int(x + 0.5) * shape[1] + int(y + 0.5)) * shape[2] + int(z + 0.5)
        else:
            out[n] = -1


@compiled
def linear_lookup(
    values: np.ndarray, matrix: np.ndarray, points: np.ndarray, out: np.ndarray, start: int, stop: int
) -> None:
    """Trilinear values (X, Y, Z, C) into `out` (n, C), which keeps its content at points outside."""
    for n in range(start, stop):
        x, y, z = continuous_index(matrix, points, n)
        if _inside(x, y, z, values.shape):
            i0, i1, u = _linear_taps(x, values.shape[0])
            j0, j1, v = _linear_taps(y, values.shape[1])
            k0, k1, w = _linear_taps(z, values.shape[2])
            for c in range(values.shape[3]):
                a = values[i0, j0, k0, c] * (1 - w) + values[i0, j0, k1, c] * w
                b = values[i0, j1, k0, c] * (1 - w) + values[i0, j1, k1, c] * w
                d = values[i1, j0, k0, c] * (1 - w) + values[i1, j0, k1, c] * w
                e = values[i1, j1, k0, c] * (1 - w) + values[i1, j1, k1, c] * w
                out[n, c] = (a * (1 - v) + b * v) * (1 - u) + (d * (1 - v) + e * v) * u


@inlined
def spline_vector(coefficients: np.ndarray, x: float, y: float, z: float) -> tuple[float, float, float]:
    """The cubic B-spline with coefficients (X, Y, Z, 3), zero where its support leaves the lattice."""
    shape, found = coefficients.shape, splat(0.0)
    if 1 <= x <= shape[0] - 2 and 1 <= y <= shape[1] - 2 and 1 <= z <= shape[2] - 2:
        i, j, k = min(int(x), shape[0] - 3), min(int(y), shape[1] - 3), min(int(z), shape[2] - 3)
        wx, (v0, v1, v2, v3), (w0, w1, w2, w3) = cubic_weights(x - i), cubic_weights(y - j), cubic_weights(z - k)
        pitch, at = 3 * shape[2], 3 * (((i - 1) * shape[1] + j - 1) * shape[2] + k - 1)
        for weight in wx:  # One vector holds the three components of four nodes along the last axis.
            near = load(coefficients, at) * v0 + load(coefficients, at + pitch) * v1
            last = load_part(coefficients, at + 3 * pitch, coefficients.size - at - 3 * pitch)
            found += (near + load(coefficients, at + 2 * pitch) * v2 + last * v3) * weight
            at += shape[1] * pitch
        near = found * w0 + shift_down(found, 3, 0.0) * w1
        found = near + shift_down(found, 6, 0.0) * w2 + shift_down(found, 9, 0.0) * w3
    return first_lane(found), first_lane(shift_down(found, 1, 0.0)), first_lane(shift_down(found, 2, 0.0))


@compiled
def spline_lookup(
    coefficients: np.ndarray, matrix: np.ndarray, points: np.ndarray, out: np.ndarray, start: int, stop: int
) -> None:
    for n in range(start, stop):
        x, y, z = continuous_index(matrix, points, n)
        out[n, 0], out[n, 1], out[n, 2] = spline_vector(coefficients, x, y, z)
