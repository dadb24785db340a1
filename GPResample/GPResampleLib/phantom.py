"""Two thick-slice scans of a computed head that moved by a known amount, for the demo and the self-test."""

from __future__ import annotations

import numpy as np
import slicer
from numpy.typing import NDArray

from bayesreg_slicer.scene import Node

_TURN = np.radians(6)
MOTION = np.array(
    [[np.cos(_TURN), -np.sin(_TURN), 0, 4], [np.sin(_TURN), np.cos(_TURN), 0, -3], [0, 0, 1, 2.5], [0, 0, 0, 1]]
)
"""From the axial scan's RAS to the sagittal scan's."""
_PLANES_A_SLICE = 4
_VOXEL_MM = 1.5


def load() -> dict[str, Node]:
    return {"fixed": _scan("Demo axial", 2, np.eye(4)), "moving": _scan("Demo sagittal", 0, np.linalg.inv(MOTION))}


def _scan(name: str, thick_axis: int, to_head: NDArray[np.float64]) -> Node:
    axes = [_VOXEL_MM * (np.arange(count) - (count - 1) / 2) for count in (72, 80, 64)]
    points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
    planes = np.moveaxis(_head(points @ to_head[:3, :3].T + to_head[:3, 3]), thick_axis, 0)
    slices = np.moveaxis(planes.reshape(-1, _PLANES_A_SLICE, *planes.shape[1:]).mean(axis=1), 0, thick_axis)
    noisy = np.abs(slices + np.random.default_rng(thick_axis).normal(0, 2, slices.shape))
    spacing = np.where(np.arange(3) == thick_axis, _PLANES_A_SLICE, 1) * _VOXEL_MM
    ijk_to_ras = np.diag([*spacing, 1.0])
    ijk_to_ras[:3, 3] = -spacing * (np.array(slices.shape) - 1) / 2
    return slicer.util.addVolumeFromArray(np.ascontiguousarray(noisy.T, np.float32), ijk_to_ras, name)


def _head(points: NDArray[np.float64]) -> NDArray[np.float64]:
    def within(centre: tuple[float, ...], radii: tuple[float, ...]) -> NDArray[np.float64]:
        depth = (1 - np.linalg.norm((points - centre) / radii, axis=-1)) * min(radii)
        return np.asarray(np.clip(0.5 + depth / 2, 0, 1))

    folds = 5 * np.sin(points / 3.5).prod(axis=-1)
    inner = np.clip((1 - np.linalg.norm(points / (35, 43, 30), axis=-1)) * 15 + folds, 0, 1)
    head = within((0, 0, 0), (42, 50, 37)) * (70 + 45 * inner)
    head *= 1 - 0.8 * (within((-9, 4, 3), (5, 18, 7)) + within((9, 2, 3), (4, 16, 6)))
    return np.asarray(head + 70 * within((18, -20, 10), (5, 5, 5)))
