"""Peak memory of each command on a pair of 512 x 512 x 600 CT scans (Linux and macOS).

    python large_scan.py CT WORK_DIR [--commands register rigid group]

CT is any CT scan. It is enlarged to that size, and the second scan is a turned and shifted copy with its own noise,
so the error of the answer is known too.
"""

import argparse
import json
import os
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from bayesreg import io
from bayesreg.spatial import AffineTransform, LabelMap, Volume, resample

SHAPE = (512, 512, 600)
AIR, SOFT_TISSUE, BONE, NOISE = -1024, -300, 200, 10


def true_pose(ct: Volume) -> AffineTransform:
    matrix = np.eye(4)
    matrix[:3, :3] = Rotation.from_euler("xyz", (2, -3, 4), degrees=True).as_matrix()
    matrix[:3, 3] = ct.grid.centre - matrix[:3, :3] @ ct.grid.centre + (6, -4, 8)
    return AffineTransform(matrix)


def make_scans(ct: Volume, folder: Path) -> None:
    grid = ct.grid.with_spacing(ct.grid.spacing * ct.grid.shape / SHAPE)
    rng = np.random.default_rng(0)
    for name, transform in (("fixed", None), ("moving", true_pose(ct).inverse())):
        data = resample(ct, grid, transform, outside=AIR).data
        if name == "moving":
            io.write_image(LabelMap((data > SOFT_TISSUE).astype(np.uint8) + (data > BONE), grid), folder / "labels.nii")
        data += NOISE * rng.standard_normal(grid.shape, np.float32)
        io.write_image(Volume(data.astype(np.int16), grid), folder / f"{name}.nii")


def measure(command: str, ct: Volume, folder: Path) -> None:
    output = folder / command
    arguments = [command, folder / "fixed.nii", folder / "moving.nii", "-o", output, "--overwrite"]
    arguments += ["--moving-labels", folder / "labels.nii"] if command == "register" else []
    process = subprocess.Popen([sys.executable, "-m", "bayesreg", *map(str, arguments)])
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"bayesreg {command} failed.")
    steps = ("00/inverse.h5", "01/transform.h5") if command == "group" else ("transform.h5",)
    found = body = ct.grid.points()[ct.data > SOFT_TISSUE]
    for step in steps:
        found = io.read_transform(output / step)(found)
    figures = {
        "command": command,
        "peak_gb": round(usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9, 2),
        "cpu_seconds": round(usage.ru_utime + usage.ru_stime),
        "median_error_mm": round(float(np.median(np.linalg.norm(found - true_pose(ct)(body), axis=1))), 3),
    }
    print(json.dumps(figures), flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("ct", type=Path)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--commands", nargs="*", default=["register", "rigid", "group"])
    arguments = parser.parse_args()
    ct = io.read_image(arguments.ct)
    if not (arguments.folder / "moving.nii").exists():
        # In another process, because a child's peak memory starts from its parent's.
        with ProcessPoolExecutor(1) as pool:
            pool.submit(make_scans, ct, arguments.folder).result()
    for command in arguments.commands:
        measure(command, ct, arguments.folder)


if __name__ == "__main__":
    main()
