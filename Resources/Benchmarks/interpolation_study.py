"""The Gaussian process paper's 2D and 3D experiments: one axis subsampled by 5, 50 random starts, nine methods.

usage: interpolation_study.py DATA_FOLDER [EXPERIMENT...]

The starts are spread evenly over five brains. Prints one column of mean errors for each experiment.
"""

import sys
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np

from bayesreg import CompareSettings, RigidSettings, Volume, compare_interpolators, read_image

SUBJECTS = ("1009", "1010", "1013", "1014", "1125")
STARTS = 50
DEFAULT = RigidSettings(length_scale=2.5, robust=False, max_samples=50_000)
PAPER = replace(DEFAULT, noise_variance=0.1, fixed_noise_variance=0.1)


def whole(brain: Volume) -> Volume:
    return brain


def axial_slice(brain: Volume) -> Volume:
    level = brain.grid.shape[2] * 11 // 20
    return Volume(brain.data[:, :, level : level + 1], brain.grid.subgrid((0, 0, level), (*brain.grid.shape[:2], 1)))


def axial_square(brain: Volume) -> Volume:
    """The middle 80 mm of the slice, where equation 10 takes seconds a run rather than a minute."""
    image = axial_slice(brain)
    i, j = (size // 2 - 40 for size in image.grid.shape[:2])
    return Volume(image.data[i : i + 80, j : j + 81], image.grid.subgrid((i, j, 0), (80, 81, 1)))


EXPERIMENTS: dict[str, tuple[Callable[[Volume], Volume], RigidSettings]] = {
    "2d-full": (axial_square, replace(PAPER, similarity="full")),
    "2d": (axial_slice, PAPER),
    "2d-default": (axial_slice, DEFAULT),
    "2d-varying": (axial_slice, replace(PAPER, variance_term="varying")),
    "2d-log-determinant": (axial_slice, replace(PAPER, variance_term="log-determinant")),
    "3d": (whole, PAPER),
    "3d-default": (whole, DEFAULT),
    "3d-varying": (whole, replace(PAPER, variance_term="varying")),
    "3d-log-determinant": (whole, replace(PAPER, variance_term="log-determinant")),
}


def experiment(data: Path, name: str) -> dict[str, np.ndarray]:
    """Each method's errors in mm."""
    cut, registration = EXPERIMENTS[name]
    runs, studies = STARTS // len(SUBJECTS), []
    for seed, subject in enumerate(SUBJECTS):
        settings = CompareSettings(runs=runs, factor=5, profile_points=3, registration=registration, seed=seed)
        scan = cut(read_image(data / "brains" / f"{subject}_t1.nii.gz"))
        studies.append(compare_interpolators(scan, settings=settings).errors)
    return {method: np.concatenate([errors[method] for errors in studies]) for method in studies[0]}


def main(data: str, *names: str) -> None:
    columns = {name: experiment(Path(data), name) for name in names or EXPERIMENTS}
    print(f"| Method | {' | '.join(columns)} |\n|{'---|' * (len(columns) + 1)}")
    for method in next(iter(columns.values())):
        runs = [errors[method] for errors in columns.values()]
        cells = [f"{errors.mean():.3f} ± {errors.std(ddof=1) / np.sqrt(len(errors)):.3f}" for errors in runs]
        print(f"| {method} | {' | '.join(cells)} |")


if __name__ == "__main__":
    main(*sys.argv[1:]) if len(sys.argv) > 1 else sys.exit(__doc__)
