"""Trained checkpoints and the demo pair. Importing this loads nothing heavy."""

from pathlib import Path

_DEMO = Path(__file__).parent / "demo"


def demo_files() -> dict[str, Path]:
    """Two real brains at 2 mm and their computed tissue labels, under the names of `bayesreg.register`'s arguments."""
    return {
        "fixed": _DEMO / "icbm152.nii.gz",
        "moving": _DEMO / "colin27.nii.gz",
        "fixed_labels": _DEMO / "icbm152_tissues.seg.nrrd",
        "moving_labels": _DEMO / "colin27_tissues.seg.nrrd",
    }
