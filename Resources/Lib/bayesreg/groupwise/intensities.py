"""Bringing scans of any scale to the range that the model and the similarities expect."""

import numpy as np

TISSUE_LEVEL = 0.5
BRIGHTEST = 2.0


def intensity_range(values: np.ndarray) -> tuple[float, float]:
    """The background's value, and the value of 1 above it.

    The mean of the tissue goes to one half. Unlike the maximum, it does not move with lesions, vessels or fat.
    """
    sample = values.reshape(-1)[:: max(1, values.size // 200_000) | 1].astype(np.float32)
    low = float(np.percentile(sample, 2))
    if not (sample > low).any():
        sample, low = values.astype(np.float32), float(values.min())
    above = sample[sample > low] - low
    level = float(above.mean()) if above.size else TISSUE_LEVEL
    for _ in range(3 if above.size else 0):
        level = float(above[above > level / 3].mean())
    return low, level / TISSUE_LEVEL


def normalise(values: np.ndarray) -> np.ndarray:
    """float32, with the background at 0 and the mean of the tissue at one half."""
    low, unit = intensity_range(values)
    return np.clip((values.astype(np.float32) - low) / unit, 0, BRIGHTEST)
