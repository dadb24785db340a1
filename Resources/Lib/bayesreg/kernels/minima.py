"""Minima of a cost volume (displacements, blocks), which is too large to be passed over more than once."""

import numpy as np
from torch import Tensor, addmm, from_numpy

from bayesreg.kernels.lanes import WIDTH, load, load_part, store, where_less
from bayesreg.kernels.runtime import as_array, compiled, run_in_threads, use_compiled


@compiled
def _cheapest(
    costs: np.ndarray, choices: np.ndarray, near: np.ndarray, coupling: float, out: np.ndarray, start: int, stop: int
) -> None:
    blocks = costs.shape[1]
    least, best = np.full(stop - start + WIDTH, np.inf, np.float32), np.zeros(stop - start + WIDTH, np.float32)
    for number in range(len(choices)):
        x, y, z = choices[number, 0], choices[number, 1], choices[number, 2]
        for block in range(start, stop, WIDTH):
            count, at = stop - block, block - start
            u, v = load_part(near, block, count) - x, load_part(near, blocks + block, count) - y
            w = load_part(near, 2 * blocks + block, count) - z
            cost = load_part(costs, number * blocks + block, count) + (u * u + v * v + w * w) * coupling
            before = load(least, at)
            store(best, at, where_less(cost, before, number, load(best, at)))
            store(least, at, where_less(cost, before, cost, before))
    for block in range(start, stop):
        out[block] = int(best[block - start])


def cheapest(costs: Tensor, choices: Tensor, near: Tensor, coupling: float) -> Tensor:
    """For each block, the index of the choice (n, 3) with the least cost (n, blocks).

    `coupling` times the choice's squared distance from `near` (3, blocks) is added to each cost.
    """
    if not use_compiled(costs, near):
        return cheapest_twin(costs, choices, near, coupling)
    out = np.empty(costs.shape[1], np.int64)
    run_in_threads(_cheapest, len(out), *map(as_array, (costs, choices, near)), coupling, out)
    return from_numpy(out)


def cheapest_twin(costs: Tensor, choices: Tensor, near: Tensor, coupling: float) -> Tensor:
    # The squared distance, less the part that is the same for every choice.
    penalised = addmm(costs, choices, near, alpha=-2 * coupling)
    return penalised.add_(choices.square().sum(1, keepdim=True), alpha=coupling).min(0).indices


@compiled
def nearby_minima(costs: np.ndarray, choices: np.ndarray, fitted: np.ndarray, reach: float) -> tuple:
    """For each block, the least cost within `reach` of its displacement `fitted` (3, blocks), and that choice.

    The cost is infinite where no choice lies so near.
    """
    least, best = np.full(costs.shape[1], np.inf, np.float32), np.zeros(costs.shape[1], np.int64)
    for number in range(len(choices)):
        x, y, z = choices[number, 0], choices[number, 1], choices[number, 2]
        for block in range(costs.shape[1]):
            squared = (fitted[0, block] - x) ** 2 + (fitted[1, block] - y) ** 2 + (fitted[2, block] - z) ** 2
            if squared <= reach * reach and costs[number, block] < least[block]:
                least[block], best[block] = costs[number, block], number
    return least, best


@compiled
def barrier_margins(
    costs: np.ndarray,
    choices: np.ndarray,
    fitted: np.ndarray,
    own: np.ndarray,
    halfway: tuple[np.ndarray, np.ndarray],
    limits: tuple[float, float],
    out: np.ndarray,
    start: int,
    stop: int,
) -> None:
    """How far the cost half way to each choice rises above the block's `own`, less a multiple of the choice's excess.

    `halfway` holds a table (choices, columns) of the choices half way, and each block's column. `limits` holds the
    distance from `fitted` within which the margin is 0, and the multiple.
    """
    (table, columns), (nearest, multiple) = halfway, limits
    for number in range(start, stop):
        x, y, z = choices[number, 0], choices[number, 1], choices[number, 2]
        for block in range(costs.shape[1]):
            squared = (fitted[0, block] - x) ** 2 + (fitted[1, block] - y) ** 2 + (fitted[2, block] - z) ** 2
            barrier = costs[np.uint64(table[number, np.uint64(columns[block])]), block] - own[block]
            margin = barrier - max(costs[number, block] - own[block], np.float32(0)) * np.float32(multiple)
            out[number, block] = margin if squared >= nearest * nearest and own[block] < np.inf else 0
