"""Rigid registration of thick-slice scans: known motions beside SimpleITK, and two real visits there and back.

usage: rigid_registration.py DATA_FOLDER TOOLS_FOLDER [known|visits]

TOOLS_FOLDER holds known_motion.py, which makes the cases and scores them. Times run from reading the scans to
having written the transform; bayesreg's include its uncertainty and its resampled image.
"""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import SimpleITK as sitk

from bayesreg import read_image, register_rigid, write_transform

CASES = (("1000", 0), ("1001", 1), ("1002", 2))


def with_bayesreg(case: Path, result: Path) -> float:
    """Returns the stated uncertainty."""
    found = register_rigid(read_image(case / "fixed.nii.gz"), read_image(case / "moving.nii.gz"))
    write_transform(found.transform, result / "transform.h5")
    return found.error_mm


def with_simpleitk(case: Path, result: Path) -> float:
    fixed, moving = (sitk.ReadImage(case / f"{name}.nii.gz", sitk.sitkFloat32) for name in ("fixed", "moving"))
    method = sitk.ImageRegistrationMethod()
    method.SetMetricAsMeanSquares()
    method.SetInterpolator(sitk.sitkLinear)
    method.SetOptimizerAsRegularStepGradientDescent(learningRate=1.0, minStep=1e-3, numberOfIterations=200)
    method.SetOptimizerScalesFromPhysicalShift()
    method.SetShrinkFactorsPerLevel([4, 2, 1])
    method.SetSmoothingSigmasPerLevel([2, 1, 0])
    centred = sitk.CenteredTransformInitializerFilter.GEOMETRY
    method.SetInitialTransform(sitk.CenteredTransformInitializer(fixed, moving, sitk.Euler3DTransform(), centred))
    sitk.WriteTransform(method.Execute(fixed, moving), result / "transform.h5")
    return float("nan")


def known_motions(data: Path, tools: Path) -> None:
    def tool(*arguments: object) -> str:
        command = [sys.executable, tools / "known_motion.py", *arguments]
        return subprocess.run(list(map(str, command)), check=True, capture_output=True, text=True).stdout

    rows: dict[str, list[tuple[float, float, float]]] = {"bayesreg": [], "SimpleITK, linear": []}
    for subject, seed in CASES:
        with tempfile.TemporaryDirectory() as folder:
            case = Path(folder)
            tool("make-rigid", data / "brains" / f"{subject}_t1.nii.gz", seed, case)
            for name, method in zip(rows, (with_bayesreg, with_simpleitk), strict=True):
                started = time.perf_counter()
                stated = method(case, case)
                seconds = time.perf_counter() - started
                rows[name].append((float(tool("score-rigid", case, case)), stated, seconds))
    print("| Method | Errors (mm) | Mean error | Stated uncertainty | Seconds |\n|---|---|---|---|---|")
    for name, runs in rows.items():
        error, stated, seconds = np.mean(runs, axis=0)
        each = ", ".join(f"{run[0]:.4f}" for run in runs)
        print(f"| {name} | {each} | {error:.4f} | {stated:.4f} | {seconds:.1f} |")


def visits(data: Path) -> None:
    print("| Contrast | Round trip, RMS (mm) | Worst | Stated uncertainty | Correlation |\n|---|---|---|---|---|")
    for contrast in ("T1W", "T2W", "FLAIR"):
        first, second = (read_image(data / "thick_slices" / f"study{visit}_{contrast}.nii.gz") for visit in (1, 2))
        there, back = register_rigid(first, second), register_rigid(second, first)
        head = first.grid.to_world(np.argwhere(first.data > first.data.mean())[::20])
        gaps = np.linalg.norm(back.transform(there.transform(head)) - head, axis=1)
        figures = np.sqrt((gaps**2).mean()), gaps.max(), there.error_mm, there.correlation
        print(f"| {contrast} | {' | '.join(f'{figure:.3f}' for figure in figures)} |")


def main(data: str, tools: str, part: str = "") -> None:
    if part != "visits":
        known_motions(Path(data), Path(tools))
    if part != "known":
        visits(Path(data))


if __name__ == "__main__":
    main(*sys.argv[1:]) if len(sys.argv) > 2 else sys.exit(__doc__)
