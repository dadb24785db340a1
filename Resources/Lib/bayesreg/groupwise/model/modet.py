"""The motion decomposition transformer, ModeT (Wang et al. 2023), as a registration module (section 5.7)."""

from itertools import product
from operator import add

import torch
from torch import Tensor, nn
from torch.nn import functional

from bayesreg.groupwise.model.layers import SLOPE, convolution
from bayesreg.groupwise.model.velocity import RegistrationModule

_HEAD_CHANNELS = 6  # As in ModeT.


def _competitive_weights(dimensions: int, modes: int) -> nn.Sequential:
    """ModeT's competitive weighting module: from all modes' vectors to each mode's share of a voxel."""
    inputs, layers = modes * dimensions, nn.Sequential()
    for channels in (inputs, 2 * inputs):
        instance_norm = nn.GroupNorm(2 * inputs, 2 * inputs, affine=False)
        layers.extend(
            [convolution(dimensions, channels, 2 * inputs, 3, bias=False), instance_norm, nn.LeakyReLU(SLOPE)]
        )
    return layers.extend([convolution(dimensions, 2 * inputs, modes, 3), nn.Softmax(1)])


class ModeTModule(RegistrationModule):
    """Each head finds one mode of motion: the mean offset to the neighbours in an image that resemble the common map.

    A mode is at most one voxel long on each axis. Several modes compete for each voxel.
    """

    def __init__(self, dimensions: int, classes: int, width: int, *, modes: int) -> None:
        super().__init__(dimensions, classes, width)
        self.modes = modes
        self.project = nn.Sequential(nn.Linear(classes, modes * _HEAD_CHANNELS), nn.LayerNorm(modes * _HEAD_CHANNELS))
        self.offset_bias = nn.Parameter(torch.zeros(modes, 3**dimensions, *[1] * dimensions))
        self.weights = _competitive_weights(dimensions, modes) if modes > 1 else None

    def mean(self, own: Tensor, common: Tensor) -> Tensor:
        shape = own.shape[2:]
        query, key = (self.project(maps.movedim(1, -1)).movedim(-1, 1).contiguous() for maps in (common, own))
        key, corners = functional.pad(key, [1, 1] * len(shape), "replicate"), list(product(range(3), repeat=len(shape)))
        likeness = []
        for corner in corners:
            neighbour = key[(slice(None), slice(None), *map(slice, corner, map(add, corner, shape)))]
            likeness.append((query * neighbour).unflatten(1, (self.modes, -1)).sum(2))
        attention = (torch.stack(likeness, 2) / _HEAD_CHANNELS**0.5 + self.offset_bias).softmax(2)
        vectors = torch.einsum("nmo...,od->nmd...", attention, attention.new_tensor(corners) - 1)
        if self.weights is not None:
            vectors = vectors * self.weights(vectors.flatten(1, 2))[:, :, None]
        return vectors.sum(1).float()
