"""An image file whose header has been read, in terms that are the same for every format."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

import numpy as np

from bayesreg.errors import InputError
from bayesreg.limits import check_voxels
from bayesreg.spatial import Grid

FLIP_LPS = np.diag([-1.0, -1.0, 1.0, 1.0])
"""Takes RAS to LPS, and LPS to RAS."""

Content = Literal["values", "colour", "complex", "lps vectors", "ras vectors"]


@dataclass
class StoredImage:
    """`load` returns the voxels as (i, j, k, channels), so that sizes are checked before they are read."""

    path: Path
    shape: tuple[int, ...]
    affine: np.ndarray
    load: Callable[[], np.ndarray]
    channels: int = 1
    content: Content = "values"
    fields: Mapping[str, str] = field(default_factory=dict)
    """The key-value pairs of an NRRD header."""
    slice_positions: np.ndarray | None = None
    """For unevenly spaced slices, where each lies along the third index of `affine`."""
    warnings: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        check_voxels(self.shape if self.channels == 1 else (*self.shape, self.channels), self.path)
        if not np.isfinite(self.affine).all() or np.linalg.matrix_rank(self.affine[:3, :3]) < 3:
            raise InputError(
                f"{self.path} gives no usable voxel size and orientation. Export it again, or mend its header "
                "in Slicer's Volumes module."
            )

    @property
    def grid(self) -> Grid:
        return Grid(self.shape, self.affine)

    def warn(self, sentence: str) -> None:
        """Record a decision; `sentence` continues from the file's name."""
        self.warnings.append(f"{self.path.name} {sentence}")

    def convert_to_mm(self, unit: str, millimetres: float) -> None:
        self.affine = np.diag([millimetres] * 3 + [1.0]) @ self.affine
        spacing = " x ".join(f"{size:.4g}" for size in self.grid.spacing)
        self.warn(f"gives its lengths in {unit}, which makes its voxels {spacing} mm. Results are in mm.")


def smallest_integer_type(lowest: int, highest: int) -> type[np.integer]:
    for candidate in (np.uint8, np.int16, np.int32):
        if np.iinfo(candidate).min <= lowest and highest <= np.iinfo(candidate).max:
            return candidate
    return np.int64
