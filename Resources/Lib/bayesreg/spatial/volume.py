"""Arrays that know where they are."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from bayesreg.errors import InputError
from bayesreg.spatial.grid import Grid


@dataclass(frozen=True, eq=False)
class Volume:
    """Voxel values indexed [i, j, k] on a grid.

    `name` stands for the volume in messages. `warnings` holds what its reader had to decide.
    """

    data: np.ndarray
    grid: Grid
    name: str = "image"
    warnings: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if self.data.shape != self.grid.shape:
            raise InputError(f"{self.name}: the array has shape {self.data.shape}, but its grid {self.grid.shape}.")


@dataclass(frozen=True, eq=False)
class LabelMap(Volume):
    """Integer labels, 0 for the background, with any known names and RGB colours (0 to 1)."""

    names: Mapping[int, str] = field(default_factory=dict)
    colours: Mapping[int, tuple[float, float, float]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.data.dtype.kind not in "iu":
            raise InputError(f"{self.name}: labels must be an integer array, not {self.data.dtype}.")

    def name_of(self, label: int) -> str:
        return self.names.get(int(label), f"Label {label}")
