"""A volume made ready for optimisation: scaled to about 0..1, as a tensor, at any resolution."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from bayesreg.errors import InputError
from bayesreg.kernels.separable import Banded, filter_axes, gaussian_taps, linear_taps
from bayesreg.spatial import Grid, Volume, resample
from bayesreg.spatial.orientation import to_ras

FOREGROUND_LEVEL = 0.05
_BRIGHTEST = 1.25  # A few very bright voxels must not outweigh the rest.
_SAMPLED_VOXELS = 300_000
_BELOW_AIR = -1100  # Hounsfield units.
_FEWEST_VOXELS = 8


def intensity_window(volume: Volume) -> tuple[float, float]:
    """The background level, and the 99.5th percentile of what is brighter."""
    step = max(1, round((volume.grid.size / _SAMPLED_VOXELS) ** (1 / 3)))
    for values in (volume.data[::step, ::step, ::step], volume.data):
        values = values[np.isfinite(values)].astype(np.float32)
        if _has_ct_padding(values):
            values = values[values > _BELOW_AIR]
        if values.size and values.min() < values.max():
            low = float(np.percentile(values, 0.5))
            low = low if low < values.max() else float(values.min())
            return low, float(np.percentile(values[values > low], 99.5))
    raise InputError(f"{volume.name}: every voxel has the same value, so there is nothing to register. Check the file.")


def _has_ct_padding(values: np.ndarray) -> bool:
    """CT scanners fill the corners outside their round field of view with one value far below air."""
    below = values[values <= _BELOW_AIR]
    return bool(below.size and np.mean(below == below.min()) > 0.5 and np.mean(np.abs(values + 1000) < 50) > 0.01)


def axis_positions(source: Grid, target: Grid) -> list[np.ndarray]:
    """Where the voxels of a grid with the same axes lie along each axis of `source`, in its voxels."""
    matrix = source.inverse_affine @ target.affine
    return [(matrix[axis, 3] + matrix[axis, axis] * np.arange(target.shape[axis])).round(6) for axis in range(3)]


def resizing_taps(source: Grid, target: Grid) -> list[Banded]:
    """Linear interpolation between grids with the same axes, after smoothing where the target is coarser."""
    sigmas = 0.45 * np.sqrt(np.maximum((target.spacing / source.spacing) ** 2 - 1, 0))
    axes = zip(axis_positions(source, target), sigmas, source.shape, strict=True)
    return [linear_taps(positions, size).after(gaussian_taps(sigma, size)) for positions, sigma, size in axes]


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
        if sorted(volume.grid.shape)[1] < _FEWEST_VOXELS:
            raise InputError(
                f"{volume.name} has only {' x '.join(map(str, volume.grid.shape))} voxels, too small to register. "
                f"At least two axes need {_FEWEST_VOXELS} voxels."
            )
        low, high = intensity_window(volume)
        volume = to_ras(volume)
        image = torch.from_numpy(np.subtract(volume.data, low, dtype=np.float32)).div_(high - low)
        image = image.nan_to_num_(0, 0, 0).clamp_(0, _BRIGHTEST).to(device)
        if mask is None:
            return cls(image, volume.grid)
        inside = resample(replace(mask, data=mask.data != 0), volume.grid).data
        if not inside.any():
            raise InputError(
                f"{mask.name}: the mask covers no voxel of {volume.name}. Check that they belong together."
            )
        return cls(image, volume.grid, torch.from_numpy(inside).to(image))

    def on(self, grid: Grid) -> Scan:
        """On another grid with the same axes."""
        if grid.matches(self.grid):
            return self
        taps = resizing_taps(self.grid, grid)
        return Scan(filter_axes(self.image, taps), grid, None if self.mask is None else filter_axes(self.mask, taps))

    def no_finer_than(self, spacing: float) -> Scan:
        own = self.grid.spacing
        return self.on(self.grid.with_spacing(np.where(spacing > 1.2 * own, spacing, own)))

    def at_most(self, voxels: int) -> Scan:
        """Itself, or shrunk to about that many voxels."""
        if self.grid.size <= voxels:
            return self
        return self.no_finer_than((self.grid.voxel_volume * self.grid.size / voxels) ** (1 / 3) * 1.21)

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
    def readable(self) -> Tensor:
        """The image with at least two voxels along each axis, as a warp needs."""
        return self.image.expand([max(size, 2) for size in self.grid.shape]).contiguous()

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
