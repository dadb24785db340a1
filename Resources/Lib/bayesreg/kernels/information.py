"""Mutual information from a Parzen-smoothed joint histogram, for unlike contrasts."""

import numpy as np
import torch
from torch import Tensor

from bayesreg.kernels.region import Region
from bayesreg.kernels.runtime import as_array, compiled, inlined, run_in_threads, use_compiled
from bayesreg.kernels.taps import gaussian_taps

_PIECE_VOXELS = 100_000


@inlined
def _bin(value: float, bins: int) -> tuple[int, np.float32]:
    position = np.float32(value * (bins - 1)) if value > 0 else np.float32(0)
    position = min(position, np.float32(bins - 1.001))
    return int(position), position - np.float32(int(position))


@compiled
def _histogram(
    fixed: np.ndarray, warped: np.ndarray, weight: np.ndarray, spans: np.ndarray, bins: int, start: int, stop: int
) -> np.ndarray:
    counts = np.zeros((bins, bins))
    for i in range(start, stop):
        for j in range(fixed.shape[1]):
            for k in range(spans[i, j, 0], spans[i, j, 1]):
                low, fraction = _bin(warped[i, j, k], bins)
                counts[fixed[i, j, k], low] += weight[i, j, k] * (1 - fraction)
                counts[fixed[i, j, k], low + 1] += weight[i, j, k] * fraction
    return counts


@compiled
def _look_up(
    fixed: np.ndarray,
    warped: np.ndarray,
    weight: np.ndarray,
    spans: np.ndarray,
    table: np.ndarray,
    slope: bool,
    out: np.ndarray,
    start: int,
    stop: int,
) -> None:
    bins = len(table)
    for i in range(start, stop):
        for j in range(fixed.shape[1]):
            for k in range(spans[i, j, 0], spans[i, j, 1]):
                low, fraction = _bin(warped[i, j, k], bins)
                base = table[fixed[i, j, k], low]
                rise = table[fixed[i, j, k], low + 1] - base
                out[i, j, k] = weight[i, j, k] * (rise * (bins - 1) if slope else base + fraction * rise)


class MutualInformation:
    """The sum over a region of weighted pointwise mutual information, in nats, for images scaled to 0..1."""

    def __init__(self, fixed: Tensor, weight: Tensor, bins: int = 48) -> None:
        self.bins, self.region = bins, Region(weight, 1)
        self._fixed_bins = (fixed.clamp(0, 1) * (bins - 1)).round().to(torch.uint8)
        self._parzen = gaussian_taps(0.8, bins).matrix.astype(np.float64)
        self._held: np.ndarray | None = None

    def hold(self, warped: Tensor) -> None:
        """Keep this alignment's intensity model, so that `value` is a log-likelihood and not a new estimate."""
        self._held = self._table(self.histogram(warped))

    def value(self, warped: Tensor) -> float:
        counts = self.histogram(warped)
        return float((counts * (self._table(counts) if self._held is None else self._held)).sum())

    def value_twin(self, warped: Tensor) -> Tensor:
        table = self._table(self.histogram_twin(warped)) if self._held is None else self._held
        return self._look_up_twin(warped, table, slope=False).sum(dtype=torch.float64)

    def derivative(self, warped: Tensor) -> tuple[float, Tensor]:
        """The value, and its derivative by the warped voxels of the region."""
        counts = self.histogram(warped)
        table = self._table(counts)
        return float((counts * table).sum()), self._look_up(warped, table, slope=True)

    def derivative_twin(self, warped: Tensor) -> tuple[float, Tensor]:
        counts = self.histogram_twin(warped)
        table = self._table(counts)
        return float((counts * table).sum()), self._look_up_twin(warped, table, slope=True)

    def pointwise(self, warped: Tensor) -> Tensor:
        """Each voxel's share of `value`."""
        table = self._table(self.histogram(warped)) if self._held is None else self._held
        return self._look_up(warped, table, slope=False)

    def histogram(self, warped: Tensor) -> np.ndarray:
        if not use_compiled(warped):
            return self.histogram_twin(warped)
        pieces = min(16, 1 + warped.numel() // _PIECE_VOXELS)
        return np.sum(run_in_threads(_histogram, len(warped), *self._operands(warped), self.bins, pieces=pieces), 0)

    def histogram_twin(self, warped: Tensor) -> np.ndarray:
        cells, fraction = self._cells(warped)
        weight, size = self.region.weight.double(), self.bins**2
        counts = torch.bincount(cells.flatten(), (weight * (1 - fraction)).flatten(), size)
        counts += torch.bincount(cells.flatten() + 1, (weight * fraction).flatten(), size)
        return counts.view(self.bins, self.bins).cpu().numpy()

    def _table(self, counts: np.ndarray) -> np.ndarray:
        """The derivative of the mutual information by each raw count."""
        joint = self._parzen.T @ counts @ self._parzen / max(self.region.total, 1e-9) + 1e-8
        ratio = np.log(joint / (joint.sum(0, keepdims=True) * joint.sum(1, keepdims=True)))
        return (self._parzen @ ratio @ self._parzen.T).astype(np.float32)

    def _operands(self, warped: Tensor) -> tuple[np.ndarray, ...]:
        return as_array(self._fixed_bins), as_array(warped), as_array(self.region.weight), self.region.inner

    def _cells(self, warped: Tensor) -> tuple[Tensor, Tensor]:
        position = (warped * (self.bins - 1)).clamp(0, self.bins - 1.001)
        return self._fixed_bins.long() * self.bins + position.long(), position.frac()

    def _look_up(self, warped: Tensor, table: np.ndarray, *, slope: bool) -> Tensor:
        if not use_compiled(warped):
            return self._look_up_twin(warped, table, slope=slope)
        out = torch.zeros(warped.shape)
        run_in_threads(_look_up, len(warped), *self._operands(warped), table, slope, out.numpy(), voxels=out.numel())
        return out

    def _look_up_twin(self, warped: Tensor, table: np.ndarray, *, slope: bool) -> Tensor:
        cells, fraction = self._cells(warped)
        entries = warped.new_tensor(table).flatten()
        rise = entries[cells + 1] - entries[cells]
        return self.region.weight * (rise * (self.bins - 1) if slope else entries[cells] + fraction * rise)
