"""How the samples' displacements differ: their spread, its entropy, and the modes (section 5.3)."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from bayesreg.align.pair import Pair, coarsened, field_taps
from bayesreg.kernels.separable import filter_axes
from bayesreg.prepare.pyramid import resizing_taps
from bayesreg.sir.regions import Position, peak_of
from bayesreg.spatial import Grid, Volume
from bayesreg.spatial.orientation import from_ras, ras_grid

# Working grids up to these sizes are summarised on every voxel and on every second; larger ones on every fourth.
_FINEST_VOXELS, _FINE_VOXELS = 150_000, 1_300_000
_VARIANCE_FLOOR_MM2 = 1e-4  # Keeps the entropy finite where the samples agree.


@dataclass(frozen=True)
class Mode:
    """One way in which the scans match: the sample nearest its centre, and its share of all samples."""

    sample: int
    share: float
    position: Position | None = None
    """For all but the main mode: where in the fixed scan it differs most from that one, in RAS."""
    distance_mm: float = 0.0


class Spread:
    """Collects each distinct sample's offset from the mean, in mm, on a coarse grid."""

    def __init__(self, pair: Pair, mean: Tensor) -> None:
        self.grid = coarsened(
            pair.grid, 1 if pair.grid.size <= _FINEST_VOXELS else 2 if pair.grid.size <= _FINE_VOXELS else 4
        )
        self._taps = field_taps(pair.grid, self.grid)
        self._mean = filter_axes(mean, self._taps)
        self._to_mm = mean.new_tensor(pair.affine.matrix[:3, :3] @ pair.grid.affine[:3, :3])
        self.scan = pair.fixed.on(self.grid)
        self.inside = self.scan.foreground
        known = replace(pair.reader(*pair.scans(2)[1].known, self.grid), nearest=True)(mean)
        self.compared = (self.inside & (known > 0.5)).cpu().numpy()
        """The body, where the moving scan has data too."""
        self._offsets: list[Tensor] = []
        self._samples: list[list[int]] = []
        self._modes: list[int] = []

    def add(self, field: Tensor, samples: list[int], mode: int = 0) -> None:
        """One field, the samples that are that field, and the mode that it was drawn about."""
        self._offsets.append(torch.tensordot(self._to_mm, filter_axes(field, self._taps) - self._mean, 1))
        self._samples.append(samples)
        self._modes.append(mode)

    @property
    def _shares(self) -> np.ndarray:
        repeats = np.array([len(samples) for samples in self._samples])
        return repeats / repeats.sum()

    def maps(self) -> tuple[Volume, Volume]:
        """The root-mean-square offset in mm, and the entropy in nats of a Gaussian with the offsets' covariance."""
        moments = self._mean.new_zeros(3, *self._mean.shape)
        for share, offset in zip(self._shares, self._offsets, strict=True):
            moments.addcmul_(offset[:, None], offset[None], value=share)
        spread = moments.diagonal().sum(-1).sqrt()
        entropy = gaussian_entropy(moments, _VARIANCE_FLOOR_MM2)
        return Volume(spread.cpu().numpy(), self.grid), Volume(entropy.cpu().numpy(), self.grid)

    def modes(self) -> tuple[Mode, ...]:
        found, shares, modes = list[Mode](), self._shares, np.array(self._modes)
        inside = self.inside.float()
        for rows in (np.flatnonzero(modes == mode) for mode in np.unique(modes)):
            share, centre = float(shares[rows].sum()), torch.zeros_like(self._mean)
            for row in rows:
                centre.add_(self._offsets[row], alpha=shares[row] / share)
            misses = [(self._offsets[row] - centre).square_().mul_(inside).sum((-2, -1)).sum() for row in rows]
            nearest = rows[int(torch.stack(misses).argmin())]
            found.append(Mode(self._samples[nearest][0], round(share, 4)))
            if len(found) > 1:
                distances = Volume(centre.square().sum(0).sqrt().cpu().numpy(), self.grid)
                furthest = round(float(distances.data[self.compared].max(initial=0)), 2)
                found[-1] = replace(found[-1], position=peak_of(distances, self.compared), distance_mm=furthest)
        return tuple(found)


def gaussian_entropy(covariance: Tensor, floor: float) -> Tensor:
    """In nats, for covariances (3, 3, ...), to whose variances `floor` is added in place."""
    covariance.diagonal().add_(floor)
    determinant = (covariance[0] * torch.linalg.cross(covariance[1], covariance[2], dim=0)).sum(0)
    return 0.5 * (determinant.clamp(min=floor**3).log() + 3 * math.log(2 * math.pi * math.e))


def enlarged(coarse: Volume, fixed: Grid) -> Volume:
    """One of the maps on the fixed image's own grid; its edge values continue outwards."""
    values = filter_axes(torch.from_numpy(coarse.data).contiguous(), resizing_taps(coarse.grid, ras_grid(fixed)))
    # Three digits are more than a few dozen samples can tell, and the file is half the size.
    values.view(torch.int32).bitwise_and_(-(2**13))
    return Volume(from_ras(values.numpy(), fixed), fixed)
