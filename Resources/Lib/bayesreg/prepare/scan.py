"""A volume made ready for optimisation: scaled to about 0..1, as a tensor, at any resolution."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from bayesreg.kernels.separable import filter_axes
from bayesreg.prepare.intensities import FOREGROUND_LEVEL, IntensityScale, intensity_window
from bayesreg.prepare.pyramid import WORTH_SHRINKING, level_grid, require_registrable, resizing_taps
from bayesreg.spatial import Grid, Volume
from bayesreg.spatial.orientation import to_ras
from bayesreg.spatial.resampling import mask_on


def fill_rows(mask: Tensor) -> Tensor:
    """Everything between a mask's first and last voxel along the last axis."""
    count = mask.cumsum(-1, dtype=torch.int16)
    return mask | ((count > 0) & (count < count[..., -1:]))


@dataclass(frozen=True, eq=False)
class Scan:
    """An image in nearest-RAS order, and the weight from 0 to 1 of each voxel where the user gave a mask."""

    image: Tensor
    grid: Grid
    mask: Tensor | None = None

    @classmethod
    def of(cls, volume: Volume, mask: Volume | None = None, device: torch.device | None = None) -> Scan:
        """The volume with its background at 0 and its bright tissue at 1. `mask` may lie on any grid."""
        require_registrable(volume)
        window, volume = intensity_window(volume), to_ras(volume)
        image = torch.from_numpy(IntensityScale().apply(volume.data, window)).to(device)
        if mask is None:
            return cls(image, volume.grid)
        return cls(image, volume.grid, torch.from_numpy(mask_on(mask, volume)).to(image))

    def on(self, grid: Grid) -> Scan:
        """On another grid with the same axes."""
        if grid.matches(self.grid):
            return self
        taps = resizing_taps(self.grid, grid)
        return Scan(filter_axes(self.image, taps), grid, None if self.mask is None else filter_axes(self.mask, taps))

    def no_finer_than(self, spacing: float) -> Scan:
        """The level of its pyramid whose voxels measure at least about `spacing` mm."""
        return self.on(level_grid(self.grid, spacing))

    def at_most(self, voxels: int) -> Scan:
        """Itself, or shrunk to about that many voxels."""
        if self.grid.size <= voxels:
            return self
        spacing = (self.grid.voxel_volume * self.grid.size / voxels) ** (1 / 3)
        return self.no_finer_than(spacing * (WORTH_SHRINKING + 0.01))

    def volume(self) -> Volume:
        return Volume(self.image.cpu().numpy(), self.grid)

    @cached_property
    def foreground(self) -> Tensor:
        """The body with its dark cavities, within the mask."""
        found = fill_rows(self.image > FOREGROUND_LEVEL)
        if self.mask is None:
            return found
        inside = self.mask > min(0.5, 0.5 * float(self.mask.max()))
        return found & inside if (found & inside).any() else inside

    @cached_property
    def body_mm(self) -> float:
        """The side of a cube as large as the foreground; for a single slice, of a square."""
        sides = self.grid.spacing[self.grid.long_axes]
        return float((max(int(self.foreground.count_nonzero()), 1) * sides.prod()) ** (1 / len(sides)))

    def foreground_points(self) -> np.ndarray:
        """The foreground's voxels in RAS, shape (n, 3); the grid's corners if there are none."""
        filled = np.argwhere(self.foreground.cpu().numpy())
        return self.grid.to_world(filled) if len(filled) else self.grid.corners()

    @cached_property
    def readable(self) -> Tensor:
        """The image with at least two voxels along each axis, as a warp needs."""
        return self.image.expand([max(size, 2) for size in self.grid.shape]).contiguous()

    def extent(self) -> tuple[Tensor, Grid]:
        """1 within the scan's grid, in a border of 0 that a warp extends outwards."""
        inside = functional.pad(torch.ones_like(self.image), [1] * 6)
        return inside, self.grid.subgrid((-1, -1, -1), inside.shape)

    @cached_property
    def known(self) -> tuple[Tensor, Grid]:
        """1 where the image is known, with a border that a warp extends outwards.

        Beyond an edge of empty space lies more empty space; beyond an edge that cuts the body nothing is known.
        """
        empty = (self.image <= FOREGROUND_LEVEL).float()
        inside = torch.ones_like(self.image) if self.mask is None else self.mask
        known = functional.pad((empty * inside)[None, None], [1] * 6, mode="replicate")[0, 0]
        known[1:-1, 1:-1, 1:-1] = inside
        return known, self.grid.subgrid((-1, -1, -1), known.shape)
