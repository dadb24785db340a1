"""Synthetic scans with known answers, defined in physical space so that any grid can sample them."""

import numpy as np
from scipy.spatial.transform import Rotation

from bayesreg.spatial import Grid, LabelMap, Volume

# Centre and radii in mm, and intensity in two contrasts. Later ellipsoids paint over earlier ones.
_PARTS = (
    ((0, 0, 0), (26, 32, 23), (50, 70)),
    ((1, -2, 1), (19, 25, 16), (90, 40)),
    ((-8, 8, 3), (6, 10, 6), (20, 110)),
    ((9, -10, -3), (7, 6, 8), (60, 85)),
    ((6, 13, 6), (5, 5, 5), (130, 15)),
    ((-7, -14, 7), (5, 6, 4), (35, 100)),
)

AXES = {
    "ras": np.eye(3) * 2,
    "las": np.diag([-2.0, 2, 2]),
    "lps": np.diag([-2.0, -2, 2]),
    "sagittal": np.array([[0, 0, 2.0], [-2, 0, 0], [0, -2, 0]]),
    "oblique": Rotation.from_euler("xyz", (12, -20, 25), degrees=True).as_matrix() * 2,
    "anisotropic": np.diag([1.5, 1.5, 4.0]),
}


def make_grid(kind="ras", extent=(70, 80, 64), centre=(0, 0, 0), scale=1.0):
    axes = AXES[kind] * scale
    spacing = np.linalg.norm(axes, axis=0)
    shape = np.round(np.abs(axes / spacing).T @ extent / spacing).astype(int)
    affine = np.eye(4)
    affine[:3, :3], affine[:3, 3] = axes, np.array(centre) - axes @ (shape - 1) / 2
    return Grid(tuple(shape), affine)


def bend(points, millimetres=2.5, scale=13):
    """A smooth, invertible warp."""
    return points + millimetres * np.sin(points[..., [1, 2, 0]] / scale + (0.3, 1.0, 2.0))


def phantom(grid, to_head=lambda points: points, contrast=0, noise=1.0, seed=0):
    """A textured head and its labels, seen at `to_head(point)`. A thick slice is averaged across, as by a scanner."""
    depths = (-0.375, -0.125, 0.125, 0.375) if grid.spacing[2] > 2 * grid.spacing.min() else (0,)
    image = np.mean([_head(to_head(grid.points() + d * grid.affine[:3, 2]), contrast)[0] for d in depths], axis=0)
    image += (image > 0) * np.random.default_rng(seed).normal(0, noise, grid.shape)
    return Volume(np.abs(image).astype(np.float32), grid), LabelMap(_head(to_head(grid.points()), contrast)[1], grid)


def _head(points, contrast):
    image, labels = np.zeros(points.shape[:3]), np.zeros(points.shape[:3], np.uint8)
    for label, (centre, radii, values) in enumerate(_PARTS, 1):
        depth = (1 - np.linalg.norm((points - centre) / radii, axis=-1)) * min(radii)
        image += np.clip(0.5 + depth / 2, 0, 1) * (values[contrast] - image)
        labels[depth > 0] = label
    return image * (1 + 0.12 * np.sin(points / 2.7).prod(-1)), labels
