import os
import shutil
import subprocess
import sys
from pathlib import Path

import bayesreg

RESAMPLE = """
import numpy as np
from bayesreg import Grid, ResampleSettings, Volume, resample_image
from bayesreg.cli.terminal import progress_bar

image = Volume(np.random.rand(6, 6, 6).astype(np.float32), Grid((6, 6, 6), np.eye(4)))
with progress_bar() as progress:
    resample_image(image, image.grid.with_spacing(0.7), ResampleSettings(interpolator="linear"), progress=progress)
"""


def test_the_first_run_says_that_it_compiles_and_caches_outside_an_unwritable_installation(tmp_path):
    package = tmp_path / "installed" / "bayesreg"
    shutil.copytree(Path(bayesreg.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__", "demo"))
    for module in list(package.rglob("__init__.py")):
        module.with_name("__pycache__").touch()  # A file in the folder's place also stops root.
    environment = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    environment |= {"PYTHONPATH": str(package.parent), "HOME": str(tmp_path), "XDG_CACHE_HOME": str(tmp_path / "cache")}

    def printed():
        command = [sys.executable, "-c", RESAMPLE]
        return subprocess.run(command, env=environment, check=True, capture_output=True, text=True).stderr

    assert "first run: compiling" in printed()
    assert "compiling" not in printed()
