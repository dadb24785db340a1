"""A group's label maps in the common space: their fusion, and groupwise Dice and surface distance (section 5.4)."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache, reduce
from itertools import combinations

import numpy as np
import torch

from bayesreg.errors import SettingsError
from bayesreg.evaluation import overlap
from bayesreg.evaluation.voting import Tally
from bayesreg.kernels.region import full_spans
from bayesreg.kernels.vote import Ballot
from bayesreg.spatial import LabelMap, Volume

_ALL_PAIRS_UP_TO = 12  # Larger groups are scored around a ring, so that the cost stays linear.
_SLOTS_AT_ONCE = 4_000_000  # 32 MB of ballot.


@dataclass(frozen=True)
class FusedLabels:
    """The majority vote, the entropy of the votes in nats, and one row of scores for each structure."""

    labels: LabelMap
    entropy: Volume
    structures: list[dict[str, object]]
    dice: float
    surface_distance_mm: float
    pairs: int
    probability: Volume | None = None
    """The share of the scans that vote for the fused label."""
    _codes: Mapping[int, int] = field(default_factory=dict, repr=False)
    _maps: Sequence[np.ndarray] = field(default=(), repr=False)

    def probability_of(self, label: int) -> Volume:
        """The share of the scans that vote for one label."""
        if label not in self._codes:
            raise SettingsError(f"No scan has the label {label}. They have {', '.join(map(str, sorted(self._codes)))}.")
        return Volume(
            _share(self._maps, self._codes[label]), self.labels.grid, f"Probability of {self.labels.name_of(label)}"
        )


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
    winner, entropy = _vote(maps, len(codes))
    fused = LabelMap(np.array(list(codes), np.int32)[winner], grid, "Fused labels", names=names, colours=colours)
    pairs = list(_pairs(len(maps)))
    dice = np.array([overlap.dice(maps[a], maps[b], len(codes)) for a, b in pairs])
    surfaces = lru_cache(_ALL_PAIRS_UP_TO)(lambda number: overlap.surfaces(maps[number], grid))
    distance = np.array([overlap.surface_distance(surfaces(a), surfaces(b), len(codes)) for a, b in pairs])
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
    disorder, agreement = (
        Volume(entropy, grid, "Label entropy"),
        Volume(_share(maps, winner), grid, "Label probability"),
    )
    return FusedLabels(fused, disorder, rows, next(means), next(means), len(pairs), agreement, codes, maps)


def _share(maps: Sequence[np.ndarray], code: np.ndarray | int) -> np.ndarray:
    return sum((labels == code for labels in maps), np.zeros(maps[0].shape, np.float32)) / np.float32(len(maps))


def _mean(values: np.ndarray) -> float:
    known = values[np.isfinite(values)]
    return float(known.mean()) if known.size else float("nan")


def _pairs(count: int) -> Iterator[tuple[int, int]]:
    if count <= _ALL_PAIRS_UP_TO:
        return combinations(range(count), 2)
    rounds = math.ceil(math.comb(_ALL_PAIRS_UP_TO, 2) / count)
    return ((first, (first + gap) % count) for gap in range(1, rounds + 1) for first in range(count))


def _vote(maps: list[np.ndarray], count: int) -> tuple[np.ndarray, np.ndarray]:
    """The winner and the entropy. Only disputed voxels are counted, with a slot for every label that they can get."""
    flat, slots = [labels.ravel() for labels in maps], min(len(maps), count)
    winner, entropy = flat[0].astype(np.uint16), np.zeros(flat[0].size, np.float32)
    disputed = np.flatnonzero(reduce(np.logical_or, (other != flat[0] for other in flat)))
    for start in range(0, len(disputed), _SLOTS_AT_ONCE // slots):
        part = disputed[start : start + _SLOTS_AT_ONCE // slots]
        blank = torch.zeros(1, 1, len(part))
        ballot = Ballot(full_spans(blank.shape), count, blank, 0, None, slots)
        for labels in flat:
            ballot.add(torch.from_numpy(labels[part].astype(np.float32)).view_as(blank), blank)
        # Ties go to the lowest and the highest label in turn, so that no structure gains from its number.
        tally = Tally.of(ballot)
        winner[part], entropy[part] = tally.winners(part % 2 == 1), tally.entropy()
    return winner.reshape(maps[0].shape), entropy.reshape(maps[0].shape)
