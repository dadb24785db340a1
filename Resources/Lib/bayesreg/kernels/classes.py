"""Voxelwise sums over the classes of a latent label map, which fill one vector of lanes.

Images are (n, voxels) positions in a table's rows; tables are (n, rows, CLASSES).
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from bayesreg.kernels.lanes import WIDTH, load, store, total
from bayesreg.kernels.runtime import as_array, compiled, inlined, run_in_threads, use_compiled

CLASSES = WIDTH


@inlined
def _row(position: float, rows: int) -> int:
    """NaN reads the first row, so that no index leaves the table."""
    return int(min(position, rows - 1)) if position > 0 else 0


@inlined
def _read(tables: np.ndarray, n: int, position: float) -> Any:
    """Between rows linearly: with steps, rounding errors would grow from one iteration of an optimiser to the next."""
    rows = tables.shape[1]
    row = _row(position, rows - 1)
    low, share = (
        load(tables, (n * rows + row) * WIDTH),
        min(max(position - np.float32(row), np.float32(0)), np.float32(1)),
    )
    return low + (load(tables, (n * rows + row + 1) * WIDTH) - low) * share


def _read_twin(table: Tensor, positions: Tensor) -> Tensor:
    rows = positions.long().clamp(0, len(table) - 2)
    return torch.lerp(table[rows], table[rows + 1], (positions - rows).clamp(0, 1)[:, None])


@compiled
def _multiply(
    labels: np.ndarray, positions: np.ndarray, weights: np.ndarray, tables: np.ndarray, start: int, stop: int
) -> None:
    count = len(tables)
    for voxel in range(np.uint64(start), np.uint64(stop)):
        product = load(labels, np.int64(voxel) * WIDTH)
        for n in range(count):
            ratio = _read(tables, n, positions[n, voxel])
            product = product * (ratio * weights[n, voxel] + (1 - weights[n, voxel])) + 1e-20
            if n % 4 == 3 or n == count - 1:
                product = product * (1 / total(product))
        store(labels, np.int64(voxel) * WIDTH, product)


def multiply_classes(labels: Tensor, positions: Tensor, weights: Tensor, tables: Tensor) -> Tensor:
    """Bayes' rule: probabilities (voxels, CLASSES) times each image's likelihood ratios, as far as its weights go.

    `labels` may be overwritten. Ratios lie within 1e-6 to 1e6.
    """
    if not use_compiled(labels, positions):
        return multiply_classes_twin(labels, positions, weights, tables)
    labels = labels.contiguous()
    run_in_threads(_multiply, len(labels), labels.numpy(), as_array(positions), as_array(weights), as_array(tables))
    return labels


def multiply_classes_twin(labels: Tensor, positions: Tensor, weights: Tensor, tables: Tensor) -> Tensor:
    for position, weight, table in zip(positions, weights[..., None], tables, strict=True):
        labels = labels * (_read_twin(table, position) * weight + (1 - weight)) + 1e-20
        labels = labels / labels.sum(1, keepdim=True)
    return labels


@compiled
def _expect(
    labels: np.ndarray, positions: np.ndarray, tables: np.ndarray, out: np.ndarray, start: int, stop: int
) -> None:
    for voxel in range(np.uint64(start), np.uint64(stop)):
        label = load(labels, np.int64(voxel) * WIDTH)
        for n in range(len(tables)):
            out[n, voxel] = total(label * _read(tables, n, positions[n, voxel]))


def expect_over_classes(labels: Tensor, positions: Tensor, tables: Tensor) -> Tensor:
    """The table at each position, averaged under that voxel's class probabilities: (n, voxels)."""
    if not use_compiled(labels, positions):
        return expect_over_classes_twin(labels, positions, tables)
    out = torch.empty(positions.shape)
    run_in_threads(_expect, len(labels), as_array(labels), as_array(positions), as_array(tables), out.numpy())
    return out


def expect_over_classes_twin(labels: Tensor, positions: Tensor, tables: Tensor) -> Tensor:
    return torch.stack([(_read_twin(table, row) * labels).sum(1) for row, table in zip(positions, tables, strict=True)])


@compiled
def _count(
    labels: np.ndarray, positions: np.ndarray, weights: np.ndarray, out: np.ndarray, start: int, stop: int
) -> None:
    rows = out.shape[1]
    for n in range(start, stop):
        for voxel in range(len(labels)):
            row = _row(positions[n, voxel], rows - 1)
            label, at = load(labels, voxel * WIDTH) * weights[n, voxel], (n * rows + row) * WIDTH
            upper = label * (positions[n, voxel] - row)
            store(out, at, load(out, at) + (label - upper))
            store(out, at + WIDTH, load(out, at + WIDTH) + upper)


def count_classes(labels: Tensor, positions: Tensor, weights: Tensor, rows: int) -> Tensor:
    """Each image's histogram (n, rows, CLASSES) within each class; a voxel is shared between its two rows."""
    if not use_compiled(labels, positions):
        return count_classes_twin(labels, positions, weights, rows)
    out = torch.zeros(len(positions), rows, CLASSES)
    run_in_threads(_count, len(out), as_array(labels), as_array(positions), as_array(weights), out.numpy())
    return out


def count_classes_twin(labels: Tensor, positions: Tensor, weights: Tensor, rows: int) -> Tensor:
    centres = torch.arange(rows, device=labels.device)[:, None]
    return torch.stack(
        [((1 - (row - centres).abs()).relu() * weight) @ labels for row, weight in zip(positions, weights, strict=True)]
    )
