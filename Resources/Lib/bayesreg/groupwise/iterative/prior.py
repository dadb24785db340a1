"""The smoothness prior on a velocity field, and Gauss-Newton steps under it."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from bayesreg.fields.operations import along_axes
from bayesreg.kernels.taps import Banded

_ITERATIONS = 6
_ANCHOR = 1e-3  # Of the membrane's weight: keeps the system definite where there is no image.


@lru_cache(maxsize=32)
def _cosine_basis(size: int) -> Banded:
    basis = np.cos(np.pi * np.arange(size)[:, None] * (np.arange(size) + 0.5) / size)
    return Banded(basis / np.linalg.norm(basis, axis=1, keepdims=True))


class SmoothnessPrior:
    """The precision ``membrane * L + bending * L^2 + third_order * L^3``, of the graph Laplacian L (section 3.3).

    The cosine transform diagonalises L, which makes the prior, and a good preconditioner, a multiplication.
    """

    def __init__(
        self, shape: Sequence[int], membrane: float, bending: float, device: torch.device, third_order: float = 0.0
    ) -> None:
        self._forward = [_cosine_basis(size) for size in shape]
        self._backward = [basis.adjoint for basis in self._forward]
        laplacian = torch.zeros((), device=device)
        for size in shape:
            laplacian = laplacian[..., None] + 2 - 2 * torch.cos(torch.pi * torch.arange(size, device=device) / size)
        self.spectrum = membrane * (laplacian + _ANCHOR) + (bending + third_order * laplacian) * laplacian**2

    def step(self, velocity: Tensor, slope: Tensor, curvature: Tensor) -> Tensor:
        """The Newton step for each field of ``[N, D, *shape]``, by a few preconditioned conjugate gradients.

        ``slope`` is the data term's gradient and ``curvature``, ``[N, D, D, *shape]``, its Hessian at each node.
        """
        axes = tuple(range(1, velocity.ndim))
        typical = curvature.diagonal(dim1=1, dim2=2).mean(axes).view(-1, *[1] * len(axes))
        preconditioner = 1 / (self.spectrum + typical)
        residual = -along_axes(slope, self._forward).addcmul_(along_axes(velocity, self._forward), self.spectrum)
        step, direction = torch.zeros_like(residual), residual * preconditioner
        energy = (residual * direction).sum(axes, keepdim=True)
        for _ in range(_ITERATIONS):
            moved = along_axes(direction, self._backward)
            pushed = curvature[:, 0] * moved[:, :1]
            for axis in range(1, moved.shape[1]):
                pushed.addcmul_(curvature[:, axis], moved[:, axis : axis + 1])
            product = along_axes(pushed, self._forward).addcmul_(direction, self.spectrum)
            length = energy / (direction * product).sum(axes, keepdim=True).clamp(min=1e-20)
            step.addcmul_(length, direction)
            residual.addcmul_(length, product, value=-1)
            improved = residual * preconditioner
            earlier, energy = energy, (residual * improved).sum(axes, keepdim=True)
            direction = improved.addcmul_(energy / earlier.clamp(min=1e-20), direction)
        return along_axes(step, self._backward)

    def variance(self, curvature: Tensor) -> Tensor:
        """The posterior variance at a node if the data's ``curvature`` were everywhere what it is there."""
        exponents = torch.linspace(-4, 4, 65, device=curvature.device)
        table = torch.stack([(1 / (self.spectrum + 10**exponent)).mean() for exponent in exponents])
        position = (curvature.clamp(1e-4, 0.999e4).log10() + 4).clamp(min=0) * 8
        return torch.lerp(table[position.long()], table[position.long() + 1], position.frac())
