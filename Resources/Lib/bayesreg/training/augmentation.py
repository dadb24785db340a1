"""Random smooth fields, deformations and shifts. Arrays are (X, Y, Z); lengths are in voxels."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch.nn import functional


def blur(image: torch.Tensor, sigmas: Sequence[float]) -> torch.Tensor:
    """Gaussian smoothing of the last three axes, renormalised at the edges."""
    for axis, sigma in zip((-3, -2, -1), sigmas, strict=True):
        if sigma > 0:
            index = torch.arange(image.shape[axis], device=image.device)
            distance = (index[:, None] - index).abs() / sigma
            weights = torch.exp(-0.5 * distance.clamp(max=5) ** 2) * (distance < 4)
            image = along_axis(image, weights / weights.sum(1, keepdim=True), axis)
    return image


def along_axis(image: torch.Tensor, matrix: torch.Tensor, axis: int) -> torch.Tensor:
    """Apply a (new size, old size) matrix along axis -3, -2 or -1."""
    if axis == -1:
        return image @ matrix.T
    if axis == -2:
        return matrix @ image
    return (matrix @ image.flatten(-2)).unflatten(-1, image.shape[-2:])


def smooth_noise(shape: Sequence[int], length: float, device: torch.device, channels: int = 1) -> torch.Tensor:
    """(channels, *shape) Gaussian noise of unit variance, with features about `length` wide."""
    knots = [math.ceil(size / length) + 3 for size in shape]
    noise = torch.randn(channels, *knots, device=device)
    for axis, size, count in zip((-3, -2, -1), shape, knots, strict=True):
        position = torch.arange(size, device=device) / length + 1
        distance = (position[:, None] - torch.arange(count, device=device)).abs()
        weights = torch.exp(-(distance.clamp(max=5) ** 2))
        noise = along_axis(noise, functional.normalize(weights, dim=1), axis)
    return noise


def random_linear_map(rng: np.random.Generator, degrees: float, stretch: float) -> np.ndarray:
    """A 3x3 rotation and stretch with these standard deviations about and along each axis."""
    turn = np.cross(np.eye(3), np.deg2rad(rng.normal(0, degrees, 3)))
    generator = torch.from_numpy(turn + np.diag(rng.normal(0, stretch, 3)))
    return torch.linalg.matrix_exp(generator).numpy()


def patch_points(
    shape: Sequence[int], centre: np.ndarray, linear_map: np.ndarray, device: torch.device
) -> torch.Tensor:
    """The (3, *shape) voxel positions of a patch about `centre`, turned by `linear_map`."""
    axes = [torch.arange(size, device=device) - (size - 1) / 2 for size in shape]
    offsets = torch.stack(torch.meshgrid(*axes, indexing="ij"))
    matrix = torch.as_tensor(linear_map, dtype=torch.float32, device=device)
    origin = torch.as_tensor(centre, dtype=torch.float32, device=device)
    return torch.tensordot(matrix, offsets, dims=1) + origin[:, None, None, None]


def read_nearest(volume: torch.Tensor, points: torch.Tensor) -> torch.Tensor:
    """`volume` at the voxels nearest to the (3, ...) `points`; zero outside it."""
    index = torch.zeros_like(points[0], dtype=torch.long)
    inside = torch.ones_like(index, dtype=torch.bool)
    for along, size in zip(points.round().long(), volume.shape, strict=True):
        clamped = along.clamp(0, size - 1)
        inside &= along == clamped
        index = index * size + clamped
    return volume.take(index) * inside


def shift(volume: torch.Tensor, offsets: Sequence[int]) -> torch.Tensor:
    """Move the contents by whole voxels. Edges repeat, as a blank margin would give the shift away."""
    for axis, (size, offset) in enumerate(zip(volume.shape, offsets, strict=True)):
        volume = volume.index_select(axis, (torch.arange(size, device=volume.device) - int(offset)).clamp(0, size - 1))
    return volume
