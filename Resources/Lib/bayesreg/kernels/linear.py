"""Long vector operations for work that already runs on the pool, where torch would start threads of its own.

Their twins are the one-line torch expressions in `sir.proposal`.
"""

import numpy as np

from bayesreg.kernels.lanes import WIDTH, load_part, splat, store_part, total
from bayesreg.kernels.runtime import compiled

_BLOCK = 2048  # Elements that stay in the first-level cache while every row passes.


@compiled
def weighted_sum(rows: np.ndarray, weights: np.ndarray, out: np.ndarray) -> None:
    """`out = weights @ rows`."""
    length = rows.shape[1]
    out[:] = 0
    for block in range(0, length, _BLOCK):
        for row in range(len(rows)):
            for k in range(block, min(block + _BLOCK, length), WIDTH):
                term = load_part(rows, row * length + k, length - k) * weights[row]
                store_part(out, k, length - k, load_part(out, k, length - k) + term)


@compiled
def row_dots(rows: np.ndarray, vector: np.ndarray) -> np.ndarray:
    """`rows @ vector`, in double precision."""
    length, dots = rows.shape[1], np.zeros(len(rows))
    for block in range(0, length, _BLOCK):
        for row in range(len(rows)):
            found = splat(0.0)
            for k in range(block, min(block + _BLOCK, length), WIDTH):
                found += load_part(rows, row * length + k, length - k) * load_part(vector, k, length - k)
            dots[row] += total(found)
    return dots


@compiled
def add_scaled(out: np.ndarray, base: np.ndarray, values: np.ndarray, scale: np.ndarray) -> None:
    """`out += base + values * scale`."""
    for k in range(0, out.size, WIDTH):
        count = out.size - k
        term = load_part(base, k, count) + load_part(values, k, count) * load_part(scale, k, count)
        store_part(out, k, count, load_part(out, k, count) + term)
