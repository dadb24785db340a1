"""The accuracy of one field on a pair of the common grid."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from bayesreg.kernels.spline import upsample, upsampling
from bayesreg.kernels.warp import Warp
from bayesreg.training.pairs import Pair


def warp_labels(field: Tensor, labels: Tensor) -> Tensor:
    taps = upsampling(tuple(field.shape[1:]), tuple(labels.shape))
    return Warp(labels.float(), np.eye(4), taps, nearest=True)(field).long()


def structure_dice(truth: Tensor, found: Tensor, structures: Tensor) -> Tensor:
    """The Dice of each of `structures`, all of which `truth` holds."""
    count = int(truth.max()) + 1
    common, first, second = (
        labels.flatten().bincount(minlength=count)[structures] for labels in (truth * (truth == found), truth, found)
    )
    return 2 * common / (first + second)


def structures_of(labels: Tensor) -> Tensor:
    return labels.flatten().bincount()[1:].nonzero()[:, 0] + 1


def field_dice(field: Tensor, pair: Pair) -> float:
    """The mean over the fixed structures."""
    truth, moving_labels = pair.labels()
    return float(structure_dice(truth, warp_labels(field, moving_labels), structures_of(truth)).mean())


def folding_percent(field: Tensor, shape: Sequence[int]) -> float:
    """The share of the grid's voxels whose Jacobian determinant is not positive."""
    slopes = torch.gradient(upsample(field, shape), dim=(1, 2, 3))
    identity = torch.eye(3, device=field.device)[..., None, None, None]
    a, b, c = (slope + axis for slope, axis in zip(slopes, identity, strict=True))
    return 100 * float(((a * torch.linalg.cross(b, c, dim=0)).sum(0) <= 0).float().mean())
