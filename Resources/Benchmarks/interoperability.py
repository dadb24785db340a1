"""Check that SimpleITK and ANTsPy reproduce a result's warped image from its transform.h5.

    python interoperability.py FIXED MOVING RESULT_DIR

It needs `pip install SimpleITK antspyx` and nothing of bayesreg, so it can run in an environment of its own.
"""

import argparse
import sys
from pathlib import Path

import ants
import numpy as np
import SimpleITK as sitk

TOLERANCE = 1e-3


def by_simpleitk(fixed: Path, moving: Path, transform: Path, outside: float) -> np.ndarray:
    images = (sitk.ReadImage(str(path), sitk.sitkFloat32) for path in (moving, fixed))
    warped = sitk.Resample(*images, sitk.ReadTransform(str(transform)), sitk.sitkLinear, outside)
    return np.asarray(sitk.GetArrayFromImage(warped).T)


def by_ants(fixed: Path, moving: Path, transform: Path, outside: float) -> np.ndarray:
    images = (ants.image_read(str(path)) for path in (fixed, moving))
    return np.asarray(ants.apply_transforms(*images, [str(transform)], defaultvalue=outside).numpy())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    for name in ("fixed", "moving", "result"):
        parser.add_argument(name, type=Path)
    parser.add_argument("--outside", type=float, default=0.0, help="the value beyond the moving image's edge")
    arguments = parser.parse_args()
    ours = sitk.GetArrayFromImage(sitk.ReadImage(str(arguments.result / "warped.nii.gz"))).T
    worst = 0.0
    for name, warp in ((f"SimpleITK {sitk.__version__}", by_simpleitk), (f"ANTsPy {ants.__version__}", by_ants)):
        theirs = warp(arguments.fixed, arguments.moving, arguments.result / "transform.h5", arguments.outside)
        difference = float(np.abs(theirs - ours).max() / np.ptp(ours))
        print(f"{name}: the largest difference is {difference:.1e} of the intensity range")
        worst = max(worst, difference)
    sys.exit(worst > TOLERANCE)


if __name__ == "__main__":
    main()
