"""Training images made from label maps: random anatomy, contrast, bias, noise and resolution.

Label maps use FreeSurfer's numbering. Any other label is taken for a tissue outside the brain.
Randomness comes from `rng` and from torch's global generator.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import numpy as np
import torch

from bayesreg.training.augmentation import blur, read_nearest, smooth_noise
from bayesreg.training.config import require_at_least

Contrast = Literal["t1", "t1post", "t2", "flair", "random"]

# Each tissue's labels, and its typical brightness in T1, contrast T1, T2 and FLAIR.
_CONTRASTS = ("t1", "t1post", "t2", "flair")
_TISSUES: dict[str, tuple[tuple[int, ...], tuple[float, float, float, float]]] = {
    "white matter": ((2, 41, 85), (0.90, 0.62, 0.30, 0.55)),
    "cerebellar white matter": ((7, 46), (0.86, 0.62, 0.32, 0.58)),
    "cortex": ((3, 42), (0.56, 0.46, 0.47, 0.72)),
    "cerebellar cortex": ((8, 47), (0.60, 0.50, 0.45, 0.70)),
    "ventricles": ((4, 5, 14, 15, 43, 44, 72), (0.20, 0.16, 0.95, 0.12)),
    "outer fluid": ((24,), (0.22, 0.22, 0.85, 0.18)),
    "thalamus": ((10, 49), (0.77, 0.56, 0.37, 0.62)),
    "caudate and accumbens": ((11, 26, 50, 58), (0.64, 0.50, 0.44, 0.70)),
    "putamen": ((12, 51), (0.71, 0.54, 0.37, 0.64)),
    "pallidum": ((13, 52), (0.84, 0.60, 0.24, 0.48)),
    "brain stem and ventral diencephalon": ((16, 28, 60), (0.82, 0.60, 0.33, 0.58)),
    "hippocampus and amygdala": ((17, 18, 53, 54), (0.57, 0.47, 0.49, 0.76)),
    "lesions": ((25, 57, 77), (0.68, 0.48, 0.60, 0.92)),
    "vessels": ((30, 62), (0.50, 0.70, 0.55, 0.50)),
    "choroid plexus": ((31, 63, 136, 137, 163, 164), (0.40, 0.75, 0.70, 0.55)),
}
_BRAIN_LABELS = [k for name, (ks, _) in _TISSUES.items() if name != "outer fluid" for k in ks]
_LEFT = (2, 3, 4, 5, 7, 8, 10, 11, 12, 13, 17, 18, 25, 26, 28, 30, 31, 136, 137)
_RIGHT = (41, 42, 43, 44, 46, 47, 49, 50, 51, 52, 53, 54, 57, 58, 60, 62, 63, 163, 164)
# Parts with no counterpart in another brain count as the structure around them, or as nothing.
_HOSTS = {25: 2, 57: 41, 31: 4, 136: 4, 137: 5, 63: 43, 163: 43, 164: 44, 30: 0, 62: 0, 72: 0, 77: 0, 85: 0}


@dataclass(frozen=True)
class SynthesisSettings:
    """The `[synthesis]` table. Most are upper limits: each image draws its own value below."""

    contrast: Contrast = "t1"
    skull_stripped: bool = True
    deformation_mm: float = 2.0
    tissue_spread: float = 0.04
    texture: float = 0.07
    bias: float = 0.12
    noise: float = 0.04
    slice_thickness_mm: float = 3.0
    thick_slice_share: float = 0.15

    def __post_init__(self) -> None:
        require_at_least(0, self, "deformation_mm", "tissue_spread", "texture", "bias", "noise")
        require_at_least(0, self, "slice_thickness_mm", "thick_slice_share")


def random_anatomy(
    labels: torch.Tensor,
    points: torch.Tensor,
    spacing_mm: float,
    settings: SynthesisSettings,
    rng: np.random.Generator,
) -> torch.Tensor:
    """`labels` read at (3, X, Y, Z) voxel `points` that a random smooth deformation has moved."""
    for length_mm, share in ((24.0, 1.0), (8.0, 0.3)):
        noise = smooth_noise(points.shape[1:], length_mm / spacing_mm, points.device, channels=3)
        points = points + noise * (rng.uniform(0, settings.deformation_mm) * share / spacing_mm)
    return read_nearest(labels, points)


def synthesise(
    labels: torch.Tensor, spacing_mm: float, settings: SynthesisSettings, rng: np.random.Generator
) -> torch.Tensor:
    """A scan, with values of about 0 to 1, of the isotropic (X, Y, Z) label map `labels`."""
    labels, device = labels.long(), labels.device

    def variation(length_mm: float, limit: float) -> torch.Tensor:
        noise = smooth_noise(labels.shape, max(length_mm / spacing_mm, 1.0), device)[0]
        return noise * rng.uniform(0, limit)

    brightness = _draw_brightness(max(int(labels.max()), *_BRAIN_LABELS) + 1, settings, rng)
    image = torch.as_tensor(brightness, dtype=torch.float32, device=device)[labels]
    image = image + variation(2.0, settings.texture) + variation(6.0, settings.texture / 2)
    image = blur(image, _draw_resolution_mm(settings, rng) / spacing_mm)
    image = image * variation(60.0, settings.bias).exp()
    image = (image + torch.randn_like(image) * rng.uniform(0, settings.noise)).abs()
    image = image ** float(np.exp(rng.normal(0, 0.12)))
    if not settings.skull_stripped:
        return image
    # Skull strippers differ in how much fluid they leave around the brain.
    nearness = blur(brain_mask(labels).float(), [rng.uniform(1.5, 3.5) / spacing_mm] * 3)
    return image * ((nearness > rng.uniform(0.15, 0.55)) | brain_mask(labels))


def brain_mask(labels: torch.Tensor) -> torch.Tensor:
    """Where `labels` holds brain tissue or a ventricle."""
    return _look_up(labels, dict.fromkeys(_BRAIN_LABELS, 1)).bool()


def brain_structures(labels: torch.Tensor) -> torch.Tensor:
    """The structures that a registration should bring together; all else becomes 0."""
    return _look_up(labels, {label: _HOSTS.get(label, label) for label in _BRAIN_LABELS})


def mirrored(labels: torch.Tensor) -> torch.Tensor:
    """A label map in RAS order with its left and right exchanged."""
    other_side = _look_up(labels, dict(zip(_LEFT + _RIGHT, _RIGHT + _LEFT, strict=True)))
    return torch.where(other_side > 0, other_side.to(labels.dtype), labels).flip(0)


def _look_up(labels: torch.Tensor, values: dict[int, int]) -> torch.Tensor:
    beyond = max(values) + 1
    table = torch.tensor([values.get(label, 0) for label in range(beyond + 1)], device=labels.device)
    return table[labels.long().clamp(max=beyond)]


def _draw_brightness(count: int, settings: SynthesisSettings, rng: np.random.Generator) -> np.ndarray:
    brightness = rng.uniform(0.05, 0.3 if settings.skull_stripped else 1.0, count)
    for members, typical in _TISSUES.values():
        if settings.contrast == "random":
            brightness[list(members)] = rng.uniform(0.05, 1.0)
        else:
            mean = typical[_CONTRASTS.index(settings.contrast)]
            brightness[list(members)] = rng.normal(mean, settings.tissue_spread)
    if not settings.skull_stripped:
        brightness[0] = 0.0
    return brightness


def _draw_resolution_mm(settings: SynthesisSettings, rng: np.random.Generator) -> np.ndarray:
    """The standard deviation of the point spread along each axis."""
    sigmas = np.full(3, rng.uniform(0.5, 1.0))
    if rng.random() < settings.thick_slice_share:
        axis = rng.integers(3)
        sigmas[axis] = max(sigmas[axis], 0.5 * rng.uniform(0, settings.slice_thickness_mm))
    return sigmas
