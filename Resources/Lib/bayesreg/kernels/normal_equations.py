"""A voxelwise cost's gradient and Gauss-Newton Hessian by a displacement that is constant over cells of voxels."""

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from bayesreg.kernels.runtime import as_array, compiled, run_in_threads, use_compiled


@compiled
def _cells(
    image: np.ndarray,
    slope: np.ndarray,
    curvature: np.ndarray,
    step: int,
    first: np.ndarray,
    second: np.ndarray,
    start: int,
    stop: int,
) -> None:
    size_x, size_y, size_z = image.shape
    sums = np.empty((9, size_z), np.float32)
    along, half = np.empty(size_z, np.float32), np.float32(0.5)
    for a in range(start, stop):
        for b in range(size_y // step):
            sums[:] = 0
            for i in range(a * step, (a + 1) * step):
                for j in range(b * step, (b + 1) * step):
                    row, pulls, weights = image[i, j], slope[i, j], curvature[i, j]
                    left, right = image[max(i - 1, 0), j], image[min(i + 1, size_x - 1), j]
                    back, front = image[i, max(j - 1, 0)], image[i, min(j + 1, size_y - 1)]
                    along[0], along[size_z - 1] = row[1] - row[0], row[size_z - 1] - row[size_z - 2]
                    for k in range(size_z - 2):
                        along[k + 1] = row[k + 2] - row[k]
                    for k in range(size_z):
                        x, y, z = half * (right[k] - left[k]), half * (front[k] - back[k]), half * along[k]
                        pull, weight = pulls[k], weights[k]
                        sums[0, k] += pull * x
                        sums[1, k] += pull * y
                        sums[2, k] += pull * z
                        sums[3, k] += weight * x * x
                        sums[4, k] += weight * x * y
                        sums[5, k] += weight * x * z
                        sums[6, k] += weight * y * y
                        sums[7, k] += weight * y * z
                        sums[8, k] += weight * z * z
            entry = 3
            for p in range(3):
                _pool(sums[p], step, 1 / step**2, first[p, a, b])
                for q in range(p, 3):
                    _pool(sums[entry], step, 1 / step, second[p, q, a, b])
                    for c in range(size_z // step):
                        second[q, p, a, b, c] = second[p, q, a, b, c]
                    entry += 1


@compiled
def _pool(row: np.ndarray, step: int, scale: float, out: np.ndarray) -> None:
    for c in range(len(out)):
        found = np.float32(0)
        for k in range(step):
            found += row[np.uint64(c * step + k)]
        out[c] = found * scale


def normal_equations(image: Tensor, slope: Tensor, curvature: Tensor, step: int) -> tuple[Tensor, Tensor]:
    """The gradient (D, *cells) and Hessian (D, D, *cells) of the mean cost in each cell, by a move counted in cells.

    `slope` and `curvature` are the cost's derivatives by the values of `image`, whose sizes are multiples of `step`.
    """
    if any(size % step or size < 2 for size in image.shape) or not image.shape == slope.shape == curvature.shape:
        raise ValueError(f"An image of shape {tuple(image.shape)} does not divide into cells of {step}.")
    if image.ndim != 3 or not use_compiled(image, slope, curvature):
        return normal_equations_twin(image, slope, curvature, step)
    cells = [size // step for size in image.shape]
    first, second = torch.empty(3, *cells), torch.empty(3, 3, *cells)
    operands = as_array(image), as_array(slope), as_array(curvature), step, first.numpy(), second.numpy()
    run_in_threads(_cells, cells[0], *operands)
    return first, second


def normal_equations_twin(image: Tensor, slope: Tensor, curvature: Tensor, step: int) -> tuple[Tensor, Tensor]:
    edges = torch.stack(torch.gradient(image)) * step
    for axis in range(image.ndim):  # The border is repeated, which halves a one-sided difference.
        edges[axis].select(axis, 0).mul_(0.5)
        edges[axis].select(axis, -1).mul_(0.5)
    pool = functional.avg_pool2d if image.ndim == 2 else functional.avg_pool3d
    return pool(edges * slope, step), pool(edges[:, None] * edges * curvature, step)
