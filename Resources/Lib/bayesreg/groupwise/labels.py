"""A group's label maps in the common space: their fusion, and groupwise Dice and surface distance (section 5.4)."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import lru_cache
from itertools import combinations

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from bayesreg.spatial import Grid, LabelMap, Volume

_MOST_PAIRS = 66  # All pairs of twelve. Larger groups are scored around a ring, so that the cost stays linear.
_SURFACE_SAMPLES = 4000
_VOTES_AT_ONCE = 4_000_000


@dataclass(frozen=True)
class FusedLabels:
    """The majority vote, the entropy of the votes in nats, and one row of scores for each structure."""

    labels: LabelMap
    entropy: Volume
    structures: list[dict[str, object]]
    dice: float
    surface_distance_mm: float
    pairs: int


def fuse_labels(warped: Iterable[LabelMap]) -> FusedLabels:
    """Fuse and score two or more label maps on one grid."""
    codes: dict[int, int] = {0: 0}
    names: dict[int, str] = {}
    colours: dict[int, tuple[float, float, float]] = {}
    maps = []
    for labels in warped:
        grid, present = labels.grid, np.unique(labels.data)
        table = np.array([codes.setdefault(int(value), len(codes)) for value in present])
        maps.append(table.astype(np.min_scalar_type(len(codes)))[np.searchsorted(present, labels.data)])
        names, colours = {**labels.names, **names}, {**labels.colours, **colours}
    winner, entropy = _vote(maps)
    fused = LabelMap(np.array(list(codes), np.int32)[winner], grid, "Fused labels", names=names, colours=colours)
    pairs = list(_pairs(len(maps)))
    dice = np.array([_dice(maps[a], maps[b], len(codes)) for a, b in pairs])
    distance = _surface_distances(maps, pairs, len(codes), grid)
    voxels = np.bincount(winner.ravel(), minlength=len(codes))
    rows: list[dict[str, object]] = [
        {
            "label": value,
            "name": fused.name_of(value),
            "volume_ml": float(voxels[code] * grid.voxel_volume / 1000),
            "dice": _mean(dice[:, code]),
            "surface_distance_mm": _mean(distance[:, code]),
        }
        for value, code in sorted(codes.items())
        if value != 0
    ]
    means = (_mean(np.array([_mean(pair[1:]) for pair in scores])) for scores in (dice, distance))
    return FusedLabels(fused, Volume(entropy, grid, "Label entropy"), rows, next(means), next(means), len(pairs))


def _mean(values: np.ndarray) -> float:
    known = values[np.isfinite(values)]
    return float(known.mean()) if known.size else float("nan")


def _pairs(count: int) -> Iterator[tuple[int, int]]:
    if count * (count - 1) // 2 <= _MOST_PAIRS:
        return combinations(range(count), 2)
    return ((first, (first + gap) % count) for gap in range(1, -(-_MOST_PAIRS // count) + 1) for first in range(count))


def _vote(maps: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Sorting each disputed voxel's votes counts them at a cost that does not grow with the number of labels."""
    count, flat = len(maps), [labels.ravel() for labels in maps]
    winner, entropy = flat[0].astype(np.uint16), np.zeros(flat[0].size, np.float32)
    disputed = np.zeros(winner.size, bool)
    for other in flat[1:]:
        disputed |= other != flat[0]
    shares = np.arange(1, count + 1) / count
    gains = np.diff(-shares * np.log(shares), prepend=0)  # What the n-th equal vote adds to the entropy.
    where = np.flatnonzero(disputed)
    for part in np.array_split(where, len(where) * count // _VOTES_AT_ONCE + 1):
        votes = np.stack([labels[part] for labels in flat])
        ordered, run = np.sort(votes, 0), np.zeros(votes.shape, np.int16)
        for row in range(1, count):
            run[row] = (run[row - 1] + 1) * (ordered[row] == ordered[row - 1])
        # Ties go to the lowest and the highest label in turn, so that no structure gains from its number.
        best = np.where(part % 2, run.argmax(0), count - 1 - run[::-1].argmax(0))
        winner[part], entropy[part] = ordered[best, np.arange(len(part))], gains[run].sum(0)
    return winner.reshape(maps[0].shape), entropy.reshape(maps[0].shape)


def _dice(first: np.ndarray, second: np.ndarray, codes: int) -> np.ndarray:
    sizes = np.bincount(first.ravel(), minlength=codes) + np.bincount(second.ravel(), minlength=codes)
    return 2 * np.bincount(first[first == second], minlength=codes) / np.where(sizes > 0, sizes, np.nan)


def _surfaces(labels: np.ndarray, grid: Grid) -> dict[int, KDTree]:
    """Each structure's voxels that share a face with something else, in millimetres."""
    faces = ndimage.generate_binary_structure(3, 1)
    edge = ndimage.minimum_filter(labels, footprint=faces) != ndimage.maximum_filter(labels, footprint=faces)
    edge &= labels > 0
    points, codes = grid.to_world(np.argwhere(edge)), labels[edge]
    return {int(code): KDTree(points[codes == code], balanced_tree=False) for code in np.unique(codes)}


def _surface_distances(maps: list[np.ndarray], pairs: list[tuple[int, int]], codes: int, grid: Grid) -> np.ndarray:
    """The average symmetric surface distance, (pairs, codes), from an even sample of each surface."""
    surfaces = lru_cache(maxsize=12)(lambda number: _surfaces(maps[number], grid))
    distances = np.full((len(pairs), codes), np.nan)
    for row, (a, b) in enumerate(pairs):
        for code in surfaces(a).keys() & surfaces(b).keys():
            first, second = surfaces(a)[code], surfaces(b)[code]
            total = sum(
                source.n * target.query(source.data[:: source.n // _SURFACE_SAMPLES + 1])[0].mean()
                for source, target in ((first, second), (second, first))
            )
            distances[row, code] = total / (first.n + second.n)
    return distances
