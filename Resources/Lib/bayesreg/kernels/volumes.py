"""The Jacobian determinant at the nodes of a displacement, in one pass. Its twin is `fields.jacobian.volume_change`."""

from typing import Any

import numpy as np

from bayesreg.kernels.lanes import WIDTH, load_part, store_part
from bayesreg.kernels.runtime import compiled, inlined


@inlined
def _neighbours(index: int, size: int, pitch: int) -> tuple[int, int, float]:
    """The offsets of a central difference, or of a one-sided one at an end, and its factor."""
    ahead, back = min(size - 1 - index, 1), min(index, 1)
    return ahead * pitch, back * pitch, 1 / max(ahead + back, 1)


@inlined
def _slope(field: np.ndarray, at: int, count: int, neighbours: tuple[int, int, float]) -> tuple[Any, Any, Any]:
    (ahead, back, factor), size = neighbours, field.size // 3
    return (
        (load_part(field, at + ahead, count) - load_part(field, at - back, count)) * factor,
        (load_part(field, size + at + ahead, count) - load_part(field, size + at - back, count)) * factor,
        (load_part(field, 2 * size + at + ahead, count) - load_part(field, 2 * size + at - back, count)) * factor,
    )


@compiled
def volume_planes(field: np.ndarray, steps: np.ndarray, out: np.ndarray, start: int, stop: int) -> None:
    """For a field (3, X, Y, Z) whose nodes lie `steps` of its units apart."""
    _, size_x, size_y, length = field.shape
    scale = 1 / (steps[0] * steps[1] * steps[2])
    for i in range(start, stop):
        along_x = _neighbours(i, size_x, size_y * length)
        for j in range(size_y):
            along_y, k = _neighbours(j, size_y, length), 0
            while k < length:
                at, count = (i * size_y + j) * length + k, min(length - 1 - k, WIDTH) if 0 < k < length - 1 else 1
                a0, a1, a2 = _slope(field, at, count, along_x)
                b0, b1, b2 = _slope(field, at, count, along_y)
                c0, c1, c2 = _slope(field, at, count, _neighbours(k, length, 1))
                a0, b1, c2 = a0 + steps[0], b1 + steps[1], c2 + steps[2]
                volume = a0 * (b1 * c2 - b2 * c1) + a1 * (b2 * c0 - b0 * c2) + a2 * (b0 * c1 - b1 * c0)
                store_part(out, at, count, volume * scale)
                k += count
