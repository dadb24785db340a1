"""Solving with the proposal's factor through cholespy, the paper's solver, for small grids.

cholespy factorises a whole matrix, so `L^-T e` becomes `(L L^T)^-1 L e`. That is exact, but the fill-in of a 3D grid
makes the factorisation impractical beyond a few thousand nodes.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from bayesreg.errors import SettingsError
from bayesreg.kernels.stencil import LINKS, OFFSETS, shifted
from bayesreg.sir.proposal import SparseCholesky

CHOLESPY_MAX_NODES = 24**3


def sparse_factor(factor: SparseCholesky) -> sparse.csr_matrix:
    """`L` as a scipy matrix."""
    shape, size = factor.scale.shape, factor.scale.numel()
    numbers = torch.arange(1, size + 1).view(shape)
    entries = [(numbers, numbers, torch.ones(shape))]
    if factor.neighbours is not None:
        entries += [(numbers, shifted(numbers, step), factor.neighbours[:, n]) for n, step in enumerate(OFFSETS)]
    if factor.links is not None:
        entries += [(numbers[row], numbers[column], factor.links[n]) for n, (row, column) in enumerate(LINKS)]
    rows, columns, values = (
        np.concatenate([entry[part].detach().cpu().expand(entry[0].shape).flatten() for entry in entries])
        for part in range(3)
    )
    inside = columns > 0
    unit = sparse.csr_matrix((values[inside].astype(np.float64), (columns[inside] - 1, rows[inside] - 1)))
    return sparse.diags(1 / factor.scale.detach().cpu().double().flatten().numpy()) @ unit


@dataclass(frozen=True, eq=False)
class CholespyFactor(SparseCholesky):
    """The same factor, whose `solve` goes through cholespy. It has no gradient."""

    def __post_init__(self) -> None:
        if self.scale[0].numel() > CHOLESPY_MAX_NODES:
            raise SettingsError(
                f"The cholespy solver is for at most {CHOLESPY_MAX_NODES:,} nodes, and these images need "
                f"{self.scale[0].numel():,}; use the triangular solver."
            )

    @cached_property
    def _solver(self) -> tuple[sparse.csr_matrix, Any]:
        try:
            from cholespy import CholeskySolverD, MatrixType
        except ImportError as error:
            raise SettingsError("cholespy is not installed; install it, or use the triangular solver.") from error
        lower = sparse_factor(self)
        precision = (lower @ lower.T).tocoo()
        indices = precision.row.astype(np.int32), precision.col.astype(np.int32)
        return lower, CholeskySolverD(precision.shape[0], *indices, precision.data, MatrixType.COO)

    def solve(self, noise: Tensor) -> Tensor:
        lower, solver = self._solver
        rights = np.ascontiguousarray((lower @ noise.reshape(-1, lower.shape[0]).cpu().numpy().T).T)
        solved = np.empty_like(rights)
        for right, row in zip(rights, solved, strict=True):
            solver.solve(right, row)
        return torch.from_numpy(solved).reshape(noise.shape).to(noise)
