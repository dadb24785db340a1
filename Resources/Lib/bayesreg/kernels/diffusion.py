"""The diffusion energy of a field: the sum of squared differences between neighbouring nodes."""

import numpy as np
from torch import Tensor

from bayesreg.kernels.lanes import WIDTH, load_part, splat, total
from bayesreg.kernels.runtime import as_array, compiled, inlined, use_compiled


@inlined
def _squared_steps(field: np.ndarray, first: int, count: int, step: int) -> float:
    found = splat(0.0)
    for k in range(0, count, WIDTH):
        difference = load_part(field, first + k + step, count - k) - load_part(field, first + k, count - k)
        found += difference * difference
    return total(found)


@compiled
def _energy(field: np.ndarray) -> float:
    channels, size_x, size_y, length = field.shape
    area, energy = size_y * length, 0.0
    for c in range(channels):
        for i in range(size_x):
            first = (c * size_x + i) * area
            energy += _squared_steps(field, first, area - 1, 1) + _squared_steps(field, first, area - length, length)
            for j in range(1, size_y):  # A row's end is no neighbour of the next row's start.
                energy -= (field[c, i, j, 0] - field[c, i, j - 1, length - 1]) ** 2
            if i + 1 < size_x:
                energy += _squared_steps(field, first, area, area)
    return energy


def diffusion_energy(field: Tensor) -> float:
    """For one field (C, X, Y, Z)."""
    return _energy(as_array(field)) if use_compiled(field) else float(diffusion_energy_twin(field))


def diffusion_energy_twin(fields: Tensor) -> Tensor:
    """For each of fields (..., C, X, Y, Z). Differentiable."""
    along_x, along_y, along_z = (fields.diff(dim=axis).square().flatten(-4).sum(-1) for axis in (-3, -2, -1))
    return along_x + along_y + along_z
