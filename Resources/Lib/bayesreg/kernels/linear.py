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
def weighted_sums(rows: np.ndarray, weights: np.ndarray, out: np.ndarray) -> None:
    """`out = weights @ rows` for a few sets of weights, which share each read of the rows."""
    length, last = rows.shape[1], len(weights) - 1
    for k in range(0, length, WIDTH):
        for n0 in range(0, len(weights), 4):
            n1, n2, n3 = min(n0 + 1, last), min(n0 + 2, last), min(n0 + 3, last)
            a = b = c = d = splat(0.0)
            for row in range(np.uint64(len(rows))):
                values = load_part(rows, np.int64(row) * length + k, length - k)
                a, b = a + values * weights[n0, row], b + values * weights[n1, row]
                c, d = c + values * weights[n2, row], d + values * weights[n3, row]
            store_part(out, n0 * length + k, length - k, a)
            store_part(out, n1 * length + k, length - k, b)
            store_part(out, n2 * length + k, length - k, c)
            store_part(out, n3 * length + k, length - k, d)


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
