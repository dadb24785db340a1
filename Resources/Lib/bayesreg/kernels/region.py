"""The part of a grid that counts, as runs along its rows, so that loops skip the background."""

import numpy as np
from scipy import ndimage
from torch import Tensor

from bayesreg.kernels.runtime import steady_sum


def full_spans(shape: tuple[int, ...]) -> np.ndarray:
    spans = np.zeros((*shape[:2], 2), np.int64)
    spans[..., 1] = shape[2]
    return spans


class Region:
    """Weights from 0 to 1, and for each row [i, j] the start and stop along k of those above 0.

    `inner` holds those runs; `outer` holds them grown by `margin` voxels, which a window of that radius reads.
    """

    def __init__(self, weight: Tensor, margin: int) -> None:
        self.weight = weight.float().contiguous()
        self.total = steady_sum(self.weight)
        used = (self.weight > 0).cpu().numpy()
        length, filled = used.shape[2], used.any(2)
        start = np.where(filled, used.argmax(2), length + margin)
        stop = np.where(filled, length - used[..., ::-1].argmax(2), -margin)
        self.inner = self._spans(start, stop, length)
        size = 2 * margin + 1
        grown = ndimage.minimum_filter(start, size) - margin, ndimage.maximum_filter(stop, size) + margin
        self.outer = self._spans(*grown, length)

    @staticmethod
    def _spans(start: np.ndarray, stop: np.ndarray, length: int) -> np.ndarray:
        return (np.stack([start, stop], -1).clip(0, length) * (stop > start)[..., None]).astype(np.int64)
