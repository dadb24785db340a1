"""The commands on real scans."""

import csv
import json
import subprocess
import sys

import numpy as np
import SimpleITK as sitk

import bayesreg
from bayesreg import RegistrationSettings, io

IMAGES = "warped jacobian displacement_std displacement_entropy"
IMAGES += " labels label_confidence label_entropy oracle_labels oracle_map"
OTHERS = "transform.h5 inverse.h5 structures.csv posterior.safetensors summary.json report.html"


def test_demo_writes_every_file_and_samples_can_be_drawn_again(command, tmp_path):
    out = tmp_path / "demo"
    assert command("demo", "-o", out)[0] == 0
    assert {path.name for path in out.glob("[!.]*")} == {
        *OTHERS.split(),
        *(f"{name}.nii.gz" for name in IMAGES.split()),
    }
    summary = json.loads((out / "summary.json").read_text())
    assert summary["warnings"] == []
    assert summary["dice"]["voted"] > summary["dice"]["mean"] > 0.74
    with open(out / "structures.csv", encoding="utf-8-sig") as file:
        assert [row["name"] for row in csv.DictReader(file)][1] == "Grey matter (computed)"

    oracle = summary["oracle"]["sample"]
    assert command("sample", out, "-n", oracle + 1, "-o", tmp_path / "samples")[0] == 0
    expected = sitk.ReadImage(out / "oracle_labels.nii.gz")
    transform = sitk.ReadTransform(str(tmp_path / "samples" / f"{oracle:03}" / "transform.h5"))
    moving = sitk.ReadImage(bayesreg.bundled.demo_files()["moving_labels"])
    carried = sitk.Resample(moving, expected, transform, sitk.sitkNearestNeighbor)
    assert (sitk.GetArrayFromImage(carried) != sitk.GetArrayFromImage(expected)).mean() < 1e-4

    for arguments, message in (
        (("sample", out, "-n", 81, "-o", tmp_path / "x"), "80 samples"),
        (("demo", "-o", out), "--overwrite"),
    ):
        code, printed = command(*arguments)
        assert code == 2
        assert message in printed


def test_help_loads_no_torch():
    script = "import sys; from bayesreg.cli.main import build_app; build_app(); sys.exit('torch' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 0


def test_hippocampus_crops_gain_dice(shared_data):
    folder, gains = shared_data / "hippocampus", []
    names = sorted(path.name for path in (folder / "images").iterdir())[160:166]
    for pair in zip(names[::2], names[1::2], strict=True):
        fixed, moving = (io.read_image(folder / "images" / name) for name in pair)
        truth, labels = (io.read_labels(folder / "labels" / name) for name in pair)
        found = bayesreg.register(
            fixed, moving, RegistrationSettings(candidates=64), moving_labels=labels, fixed_labels=truth
        )
        before = bayesreg.resample(labels, truth).data
        overlaps = [
            ((before == k) & (truth.data == k)).sum() / ((before == k).sum() + (truth.data == k).sum()) for k in (1, 2)
        ]
        gains.append(found.propagated.dice["voted"] - sum(overlaps))
    assert np.mean(gains) > 0.08
