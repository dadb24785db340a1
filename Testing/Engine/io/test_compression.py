"""Slicer's Python has no ISA-L, and the command has."""

import sys

import nibabel
import numpy as np
import pytest

from bayesreg.io import write_image
from bayesreg.spatial import Grid, Volume


@pytest.mark.parametrize("with_isal", [True, False])
@pytest.mark.parametrize("dtype", [np.float32, np.int16])
def test_either_compressor_writes_what_nibabel_reads(with_isal, dtype, tmp_path, monkeypatch):
    if not with_isal:
        monkeypatch.setitem(sys.modules, "isal", None)
    data = np.random.default_rng(0).uniform(0, 99, (5, 37, 6)).astype(dtype).transpose(0, 2, 1)[::-1]
    write_image(Volume(data, Grid(data.shape, np.eye(4))), tmp_path / "scan.nii.gz")
    np.testing.assert_array_equal(nibabel.load(tmp_path / "scan.nii.gz").dataobj, data)
