"""Each scan's own structural map, and the intrinsic distance from their geometric mean (equations 13 to 16).

With no trained encoder, a voxel's class says which pair of its neighbours is most alike. That is the self-similarity
descriptor as a categorical distribution: it means the same in every contrast and on any anatomy.
"""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from bayesreg.fields.operations import resize, smooth
from bayesreg.groupwise.iterative.similarity import Group, NormalEquations
from bayesreg.kernels.descriptors import describe, descriptor_correlation
from bayesreg.kernels.matching import compare, structure_tensor
from bayesreg.kernels.runtime import side_by_side

_BODY = 0.05  # A tenth of the tissue's mean. The structure of empty space is that of its noise.
_LEAST_WEIGHT = 1e-3  # Where no scan reaches, all count alike.
_HELD_VOXELS = 6_000_000  # 400 MB of maps. Beyond that, making them again is as quick as reading them from a file.
_UNUSED = 1e-12  # Stands in for a probability of 0, whose logarithm is slow to take.
_SYMMETRIC = torch.tensor([[0, 1, 2], [1, 3, 4], [2, 4, 5]])  # The places of a matrix's entries in its upper triangle.


def structural_map(image: Tensor) -> Tensor:
    """The probabilities ``(X, Y, Z, 16)`` for an image ``[1, 1, *shape]``. The last four classes have none."""
    volume = _solid(image)
    likeness = describe(volume, (np.array(volume.shape) > 1).astype(float))
    return likeness.div_(likeness.sum(-1, keepdim=True))


def _solid(image: Tensor) -> Tensor:
    return image.view(*image.shape[2:], *[1] * (5 - image.ndim))


class _Maps:
    """A warped group's structural maps, and their geometric mean."""

    def __init__(self, group: Group) -> None:
        self._group, self.body = group, (smooth(group.images.mean(), 1.0) > _BODY).float()
        small = len(group) * group.shape.numel() <= _HELD_VOXELS
        self._held = side_by_side(structural_map, [image for image, _, _ in group], self.body) if small else None
        self._witnesses, logarithms, total = group.coverage.mean() * len(group), torch.zeros(()), torch.zeros(())
        for own, covered in self:
            share = _solid(covered)[..., None] + _LEAST_WEIGHT
            logarithms, total = own.clamp(min=_UNUSED).log_().mul_(share).add_(logarithms), total + share
        self.common = logarithms.div_(total).softmax(-1)

    def __iter__(self) -> Iterator[tuple[Tensor, Tensor]]:
        """Each image's map, and where it and another have data. A lone scan would only be compared with itself."""
        for own, (_, coverage, _) in zip(self._held or self._made(), self._group, strict=True):
            yield own, coverage * (self._witnesses - coverage).clamp(0, 1)

    def _made(self) -> Iterator[Tensor]:
        return (structural_map(image) for image, _, _ in self._group)


def intrinsic_distance(group: Group) -> float:
    """The mean squared difference, between a warped image's map and the common one, in the body that two show."""
    maps, total, weight = _Maps(group), 0.0, 1e-9
    for own, covered in maps:
        counted = _solid(covered * maps.body)
        total += float(((own - maps.common).square_().sum(-1) * counted).sum())
        weight += float(counted.sum())
    return total / weight


def likenesses(group: Group) -> list[float]:
    """For each warped image, the correlation of its map with the others' mean: 0 if unrelated, in any contrast."""
    maps = _Maps(group)
    total = sum((own for own, _ in maps), torch.zeros(()))
    return [descriptor_correlation(own, total - own, _solid(covered * maps.body) > 0.5) for own, covered in maps]


def demons_equations(group: Group, step: int, weight: float) -> Iterator[NormalEquations]:
    """For each image, the Demons equations (section 4.2) of its map against the common one, in cells of `step` voxels.

    The cost is `weight` times half the squared difference of the probabilities.
    """
    maps, shape = _Maps(group), group.shape
    body, cells = maps.body * weight, [size // step for size in shape]
    upper = resize(structure_tensor(maps.common, _solid(body)).view(1, -1, *shape), cells)[0] * step**2
    curvature = upper[_SYMMETRIC[: len(shape), : len(shape)]]
    for own, covered in maps:
        # This force is twice the cost's slope, and points against it.
        pull = compare(maps.common, own, None, _solid(covered * body), force=True, matrix=np.eye(4))[: len(shape)]
        slope = resize(pull.view(1, -1, *shape), cells) * (-0.5 * step * len(group) / (len(group) - 1))
        yield NormalEquations(slope[0], curvature * resize(covered, cells))
