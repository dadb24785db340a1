"""One label at a time out of, and into, a tally's slots. They serve the CPU only, where a tally lies.

`places` (X, Y, Z) holds each voxel's column in `candidates` and `shares` (slots, voxels), or -1 where it has none.
"""

import numpy as np

from bayesreg.kernels.runtime import compiled


@compiled
def label_bounds(places: np.ndarray, candidates: np.ndarray, shares: np.ndarray, count: int) -> np.ndarray:
    """For each label below `count`, the first and the last voxel along each axis: (count, 2, 3). -1 if it has none."""
    bounds = np.full((count, 2, 3), -1, np.int64)
    bounds[:, 0] = max(places.shape)
    for i in range(places.shape[0]):
        for j in range(places.shape[1]):
            for k in range(places.shape[2]):
                place = places[i, j, k]
                for slot in range(len(shares) if place >= 0 else 0):
                    if shares[slot, place] > 0:
                        n = candidates[slot, place]
                        bounds[n, 0, 0], bounds[n, 1, 0] = min(bounds[n, 0, 0], i), i
                        bounds[n, 0, 1], bounds[n, 1, 1] = min(bounds[n, 0, 1], j), max(bounds[n, 1, 1], j)
                        bounds[n, 0, 2], bounds[n, 1, 2] = min(bounds[n, 0, 2], k), max(bounds[n, 1, 2], k)
    return bounds


@compiled
def read_label(
    places: np.ndarray, candidates: np.ndarray, shares: np.ndarray, label: int, out: np.ndarray, start: int, stop: int
) -> None:
    """The label's share at each of `places`. Beyond the voxels that were voted on, the background is certain."""
    for i in range(start, stop):
        for j in range(places.shape[1]):
            for k in range(places.shape[2]):
                found, place = np.float32(places[i, j, k] < 0 and label == 0), np.uint64(places[i, j, k])
                for slot in range(len(shares) if places[i, j, k] >= 0 else 0):
                    found += shares[slot, place] * np.float32(candidates[slot, place] == label)
                out[i, j, k] = found


@compiled
def enter_label(
    places: np.ndarray,
    values: np.ndarray,
    least: float,
    exponents: np.ndarray,
    label: int,
    slots: tuple[np.ndarray, np.ndarray, np.ndarray],
    start: int,
    stop: int,
) -> None:
    """Enter the `values` above `least`, raised to their voxel's exponent. `slots` is candidates, shares and slots used.

    A voxel whose slots are full gives up its weakest label, if the new one is stronger.
    """
    candidates, shares, used = slots
    for i in range(start, stop):
        for j in range(places.shape[1]):
            for k in range(places.shape[2]):
                place = places[i, j, k]
                if place < 0 or not values[i, j, k] > least:
                    continue
                share, slot = values[i, j, k] ** exponents[place], int(used[place])
                if slot < len(shares):
                    used[place] += 1
                else:
                    slot = 0
                    for other in range(1, len(shares)):
                        slot = other if shares[other, place] < shares[slot, place] else slot
                if share > shares[slot, place]:
                    candidates[slot, place], shares[slot, place] = label, share
