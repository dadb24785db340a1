"""From a similarity's derivative by intensity to its derivative by displacement."""

import numpy as np
import torch
from torch import Tensor

from bayesreg.kernels.lanes import WIDTH, load, load_part, store, store_part
from bayesreg.kernels.runtime import as_array, compiled, run_in_threads, use_compiled


@compiled
def _force_planes(
    derivative: np.ndarray, warped: np.ndarray, spans: np.ndarray, out: np.ndarray, start: int, stop: int
) -> None:
    size_x, size_y, length = warped.shape
    row = np.zeros(length + 2 * WIDTH, np.float32)
    for i in range(start, stop):
        back_x, ahead_x = min(i, 1) * size_y * length, min(size_x - 1 - i, 1) * size_y * length
        for j in range(size_y):
            first, end = spans[i, j, 0], spans[i, j, 1]
            if first == end:
                continue
            back_y, ahead_y, origin = min(j, 1) * length, min(size_y - 1 - j, 1) * length, (i * size_y + j) * length
            for k in range(0, length, WIDTH):
                store(row, k + 1, load_part(warped, origin + k, length - k))
            row[0], row[length + 1] = row[1], row[length]
            for k in range(first, end, WIDTH):
                at, count = origin + k, end - k
                half = load_part(derivative, at, count) * 0.5
                along_x = load_part(warped, at + ahead_x, count) - load_part(warped, at - back_x, count)
                along_y = load_part(warped, at + ahead_y, count) - load_part(warped, at - back_y, count)
                store_part(out, at, count, half * along_x)
                store_part(out, warped.size + at, count, half * along_y)
                store_part(out, 2 * warped.size + at, count, half * (load(row, k + 2) - load(row, k)))


def force(derivative: Tensor, warped: Tensor, spans: np.ndarray, out: Tensor | None = None) -> Tensor:
    """`derivative` times the warped image's gradient inside `spans`, shape (3, X, Y, Z); `out` is zero elsewhere."""
    if not use_compiled(derivative, warped):
        return force_twin(derivative, warped, spans)
    out = torch.zeros(3, *warped.shape) if out is None else out
    run_in_threads(
        _force_planes,
        len(warped),
        as_array(derivative),
        as_array(warped),
        spans,
        out.numpy(),
        voxels=warped.numel() / 2,
    )
    return out


def force_twin(derivative: Tensor, warped: Tensor, spans: np.ndarray) -> Tensor:
    start, stop = torch.from_numpy(spans).to(warped.device)[..., None].unbind(2)
    k = torch.arange(warped.shape[2], device=warped.device)
    slopes = []
    for axis, size in enumerate(warped.shape):
        index = torch.arange(size, device=warped.device)
        ahead, back = (warped.index_select(axis, (index + step).clamp(0, size - 1)) for step in (1, -1))
        slopes.append((ahead - back) / 2)
    return torch.stack(slopes) * derivative * ((k >= start) & (k < stop))
