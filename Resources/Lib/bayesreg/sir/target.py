"""The unnormalised posterior that candidates are weighed against (equations 7 and 8), and that networks learn."""

import math
import threading

import torch
from torch import Tensor

from bayesreg.align.landmarks import LandmarkPull
from bayesreg.align.pair import Pair
from bayesreg.align.similarity import Similarity
from bayesreg.kernels.diffusion import diffusion_energy, diffusion_energy_twin
from bayesreg.kernels.information import MutualInformation
from bayesreg.kernels.runtime import twins_only
from bayesreg.kernels.spline import NODE_STEP
from bayesreg.kernels.warp import Warp

# Nats for each working voxel: per unit of local NCC or mutual information, and per unit of squared strain.
LIKELIHOOD_WEIGHT = 1.0
PRIOR_WEIGHT = 0.1
_LIVE_VOLUMES = 16  # Images and fields that scoring one field holds at once in torch, with room to spare.


class Density:
    """`likelihood_weight` times the similarity of the warped image, less `prior_weight` times the squared strain.

    Mutual information must hold its intensity model, or it would be estimated anew for each field.
    """

    def __init__(
        self,
        warp: Warp,
        similarity: Similarity,
        likelihood_weight: float = LIKELIHOOD_WEIGHT,
        prior_weight: float = PRIOR_WEIGHT,
        landmarks: LandmarkPull | None = None,
    ) -> None:
        self._warp, self._similarity, self._landmarks = warp, similarity, landmarks
        self._likelihood_weight, self._prior_weight = likelihood_weight, prior_weight
        self._local = threading.local()

    def __call__(self, field: Tensor) -> float:
        if not hasattr(self._local, "warped"):
            self._local.warped = torch.zeros(self._warp.shape)
        warped = self._warp(field, self._similarity.region.outer, self._local.warped)
        # A node stands for NODE_STEP^3 voxels, and a difference between nodes is NODE_STEP times the strain.
        prior = -self._prior_weight * NODE_STEP * diffusion_energy(field)
        paired = 0.0 if self._landmarks is None else self._landmarks.log_likelihood(field)
        return self._likelihood_weight * self._similarity.value(warped) + paired + prior

    def similarity(self, fields: Tensor) -> Tensor:
        """Summed over the voxels, for each of fields (n, 3, X, Y, Z). Differentiable."""
        with twins_only():
            return self._similarity.pointwise(self._warp.twin(fields)).sum((-3, -2, -1), dtype=torch.float64)

    @staticmethod
    def squared_strain(fields: Tensor) -> Tensor:
        """Summed over the voxels, for each of fields (..., 3, X, Y, Z). Differentiable."""
        return NODE_STEP * diffusion_energy_twin(fields)

    def of_batch(self, fields: Tensor) -> Tensor:
        """The density of each of fields (n, 3, X, Y, Z), left on their device."""
        prior = -self._prior_weight * self.squared_strain(fields).double()
        found = self._likelihood_weight * self.similarity(fields) + prior
        if self._landmarks is None:
            return found
        return found + found.new_tensor([self._landmarks.log_likelihood(field) for field in fields])

    @property
    def bytes_per_field(self) -> int:
        """What `of_batch` needs at its peak."""
        nodes = math.prod(axis.inputs for axis in self._warp.taps)
        return 4 * _LIVE_VOLUMES * (math.prod(self._warp.shape) + nodes)


class Target(Density):
    """Log likelihood plus log prior of a pair, with the images seen at `step` working voxels.

    The voxels that count are those of the fixed foreground for which the moving image is known under `mean`.
    """

    def __init__(
        self,
        pair: Pair,
        similarity: str,
        mean: Tensor,
        step: int = 1,
        *,
        likelihood_weight: float = LIKELIHOOD_WEIGHT,
        prior_weight: float = PRIOR_WEIGHT,
    ) -> None:
        warp, measure, weight = likelihood_at(pair, similarity, mean, step, likelihood_weight)
        super().__init__(warp, measure, weight, prior_weight, pair.landmark_pull(mean))


def likelihood_at(
    pair: Pair, similarity: str, mean: Tensor, step: int, weight: float = LIKELIHOOD_WEIGHT
) -> tuple[Warp, Similarity, float]:
    """A level's warp, its similarity, and the nats for each unit of that."""
    warp, measure = pair.warp(step), pair.similarity(similarity, mean, step)
    if isinstance(measure, MutualInformation):
        measure.hold(warp(mean))
    return warp, measure, weight * pair.level_grid(step).voxel_volume / pair.grid.voxel_volume
