"""One group's registration, by `bayesreg group` or by greedy, read back for the benchmarks of groupwise.py."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from measuring import run_bayesreg, run_greedy

from bayesreg.fields.jacobian import jacobian_determinant
from bayesreg.io import read_image, read_transform
from bayesreg.io.images import read_grid
from bayesreg.spatial import AffineTransform, Grid, Transform, Volume


@dataclass(frozen=True)
class GroupRun:
    """The transforms from the common space, which is `grid`, to each scan. greedy has none of the last two."""

    transforms: list[Transform]
    grid: Grid
    seconds: float
    scans: Sequence[dict[str, Any]] = ()
    expected_errors: Sequence[Volume] = ()

    def folding_percent(self) -> float:
        """Over the grid less its outer voxels, beyond which greedy's fields end, averaged over the scans."""
        inner = self.grid.subgrid((1, 1, 1), np.subtract(self.grid.shape, 2))
        return 100 * float(np.mean([np.mean(jacobian_determinant(each, inner).data <= 0) for each in self.transforms]))


def with_bayesreg(images: Sequence[Path], result: Path, options: Sequence[str] = ()) -> GroupRun:
    seconds = run_bayesreg("group", *images, "-o", result, *options).seconds
    scans = json.loads((result / "summary.json").read_text(encoding="utf-8"))["images"]
    folders = [result / scan["folder"] for scan in scans]
    transforms = [read_transform(folder / "transform.h5") for folder in folders]
    errors = [read_image(folder / "expected_error.nii.gz") for folder in folders]
    return GroupRun(transforms, read_grid(folders[0] / "warped.nii.gz"), seconds, scans, errors)


def with_greedy(python: Path, images: Sequence[Path], result: Path, variant: tuple[str, bool, str]) -> GroupRun:
    """Register each image to the first. `variant` is the metric, whether there is an affine stage, and options."""
    transforms: list[Transform] = [AffineTransform()]
    seconds = 0.0
    for number, image in enumerate(images[1:], 1):
        seconds += run_greedy(python, images[0], image, result / str(number), *variant)
        transforms.append(read_transform(result / str(number) / "total.nii"))
    return GroupRun(transforms, read_grid(images[0]), seconds)


def print_header(*titles: str) -> None:
    print_row(*titles)
    print("|---" * len(titles) + "|")


def print_row(*cells: str) -> None:
    print(f"| {' | '.join(cells)} |", flush=True)


def figures(values: Sequence[float], digits: int) -> str:
    """The values that are known, for one cell."""
    return ", ".join(f"{value:.{digits}f}" for value in values if np.isfinite(value))
