"""Inverting a cubic B-spline displacement point by point, and Jacobian determinants by finite differences."""

import numpy as np

from bayesreg.kernels.lookup import spline_vector
from bayesreg.kernels.runtime import compiled, inlined

_TOLERANCE_NODES = 2e-3
_DIFFERENCE_NODES = 0.02

Vector = tuple[float, float, float]


@inlined
def _triple(a: Vector, b: Vector, c: Vector) -> float:
    return a[0] * (b[1] * c[2] - b[2] * c[1]) + a[1] * (b[2] * c[0] - b[0] * c[2]) + a[2] * (b[0] * c[1] - b[1] * c[0])


@inlined
def _along(origin: Vector, step: Vector, share: float) -> Vector:
    return origin[0] + share * step[0], origin[1] + share * step[1], origin[2] + share * step[2]


@inlined
def _squared(a: Vector) -> float:
    return a[0] * a[0] + a[1] * a[1] + a[2] * a[2]


@compiled
def _miss(coefficients: np.ndarray, point: Vector, target: Vector) -> Vector:
    """The field's edge value continues outwards, so that a search can come back from outside."""
    x = min(max(point[0], 1.0), coefficients.shape[0] - 2.0)
    y = min(max(point[1], 1.0), coefficients.shape[1] - 2.0)
    z = min(max(point[2], 1.0), coefficients.shape[2] - 2.0)
    return _along(_along(point, spline_vector(coefficients, x, y, z), 1.0), target, -1.0)


@inlined
def _newton(coefficients: np.ndarray, point: Vector, target: Vector) -> tuple[Vector, bool]:
    miss, h = _miss(coefficients, point, target), _DIFFERENCE_NODES
    for _ in range(30):
        if _squared(miss) < _TOLERANCE_NODES**2:
            return point, True
        a = _along(_miss(coefficients, (point[0] + h, point[1], point[2]), target), miss, -1.0)
        b = _along(_miss(coefficients, (point[0], point[1] + h, point[2]), target), miss, -1.0)
        c = _along(_miss(coefficients, (point[0], point[1], point[2] + h), target), miss, -1.0)
        volume, step, share = _triple(a, b, c), miss, -1.0
        if volume > 1e-3 * h**3:
            step, share = (_triple(miss, b, c), _triple(a, miss, c), _triple(a, b, miss)), -h / volume
        share *= min(1.0, 1.5 / (abs(share) * _squared(step) ** 0.5))
        for _ in range(5):
            tried = _along(point, step, share)
            tried_miss, share = _miss(coefficients, tried, target), share / 2
            if _squared(tried_miss) < _squared(miss):
                break
        point, miss = tried, tried_miss
    return point, False


@compiled
def invert_spline(coefficients: np.ndarray, targets: np.ndarray, out: np.ndarray, start: int, stop: int) -> None:
    """Solve `x + u(x) = target`, all in nodes, for targets (rows, n, 3). Neighbours in a row start each other."""
    for row in range(start, stop):
        shift = (0.0, 0.0, 0.0)
        for n in range(targets.shape[1]):
            target = targets[row, n, 0], targets[row, n, 1], targets[row, n, 2]
            for attempt in range(2):
                point, found = _newton(coefficients, _along(target, shift, 1.0 - attempt), target)
                if found:
                    break
            out[row, n, 0], out[row, n, 1], out[row, n, 2] = point
            shift = _along(point, target, -1.0)


@inlined
def _difference(points: np.ndarray, ahead: tuple[int, int, int], back: tuple[int, int, int]) -> Vector:
    return (
        points[(*ahead, 0)] - points[(*back, 0)],
        points[(*ahead, 1)] - points[(*back, 1)],
        points[(*ahead, 2)] - points[(*back, 2)],
    )


@compiled
def determinants(points: np.ndarray, scale: float, out: np.ndarray) -> None:
    """Central differences of mapped points (X + 2, Y + 2, Z + 2, 3)."""
    for i in range(out.shape[0]):
        for j in range(out.shape[1]):
            for k in range(out.shape[2]):
                a = _difference(points, (i + 2, j + 1, k + 1), (i, j + 1, k + 1))
                b = _difference(points, (i + 1, j + 2, k + 1), (i + 1, j, k + 1))
                c = _difference(points, (i + 1, j + 1, k + 2), (i + 1, j + 1, k))
                out[i, j, k] = _triple(a, b, c) * scale / 8
