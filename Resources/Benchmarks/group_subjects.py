"""The benchmark of groupwise.py on different people, scored by labels that no method sees."""

from collections.abc import Iterator, Sequence
from itertools import combinations
from pathlib import Path

import numpy as np
import SimpleITK as sitk
from anatomy import GREEDY
from group_runs import GroupRun, figures, print_header, print_row, with_bayesreg, with_greedy

from bayesreg.evaluation import overlap
from bayesreg.groupwise.labels import fuse_labels
from bayesreg.io import read_labels
from bayesreg.io.images import read_grid
from bayesreg.spatial import LabelMap, resample

BRAINS = ("1000", "1001", "1002", "1006", "1007", "1008", "1009", "1010")
ABDOMENS = ("08", "10", "19", "20", "21", "22", "01", "02")
HIPPOCAMPI = slice(180, 200)  # In name order: the cases that no model was trained or chosen on.
TUNING = ("1011", "1012", "1013", "1014", "1015", "1017"), ("01", "02", "03", "05", "13", "15"), slice(160, 180)


def read_set(data: Path, name: str, scratch: Path, *, tuning: bool = False) -> tuple[list[Path], list[LabelMap]]:
    brains, abdomens, hippocampi = TUNING if tuning else (BRAINS, ABDOMENS, HIPPOCAMPI)
    if name == "brains":
        images = [_at_2mm(data / f"brains/{subject}_t1.nii.gz", scratch) for subject in brains]
        labels = [data / f"brains/{subject}_labels.nii.gz" for subject in brains]
    elif name == "abdomen_mr":
        images = [data / name / subject / "image.nii.gz" for subject in abdomens]
        labels = [image.with_name("labels.nii.gz") for image in images]
    else:
        images = sorted((data / name / "images").glob("*.nii.gz"))[hippocampi]
        labels = [data / name / "labels" / image.name for image in images]
    return images, [read_labels(path) for path in labels]


def _at_2mm(path: Path, scratch: Path) -> Path:
    """A 1 mm scan averaged over blocks of eight voxels."""
    sitk.WriteImage(sitk.BinShrink(sitk.ReadImage(path, sitk.sitkFloat32), [2] * 3), scratch / path.name)
    return scratch / path.name


def _runs(images: Sequence[Path], greedy: Path, folder: Path) -> Iterator[tuple[str, GroupRun]]:
    yield "bayesreg", with_bayesreg(images, folder / "bayesreg")
    for name in ("greedy", "greedy-supple"):
        yield name, with_greedy(greedy, images, folder / name, GREEDY[name])


def _warped(labels: Sequence[LabelMap], run: GroupRun) -> list[LabelMap]:
    return [resample(own, run.grid, transform) for own, transform in zip(labels, run.transforms, strict=True)]


def pairwise_dice(warped: Sequence[LabelMap]) -> float:
    count = 1 + max(int(labels.data.max()) for labels in warped)
    return float(np.mean([np.nanmean(overlap.dice(a.data, b.data, count)) for a, b in combinations(warped, 2)]))


def compare(data: Path, sets: Sequence[str], greedy: Path, scratch: Path) -> None:
    """The brains' labels are finer than their scans, so they are also scored once reduced to those scans' voxels."""
    distances = "Surface distance (mm)", "Stated error (mm)"
    print_header("Set", "Method", "Dice", "Of reduced labels", *distances, "Folding %", "Seconds")
    for name in sets:
        (folder := scratch / name).mkdir()
        images, labels = read_set(data, name, folder)
        reduced = [resample(own, read_grid(image)) for own, image in zip(labels, images, strict=True)]
        for method, run in _runs(images, greedy, folder):
            warped = _warped(labels, run)
            coarse = pairwise_dice(_warped(reduced, run)) if name == "brains" else np.nan
            stated = float(np.mean([scan["expected_error_mm"] for scan in run.scans])) if run.scans else np.nan
            print_row(
                f"{name} ({len(images)})",
                method,
                f"{pairwise_dice(warped):.4f}",
                figures([coarse], 4),
                f"{fuse_labels(warped).surface_distance_mm:.2f}",
                figures([stated], 2),
                f"{run.folding_percent():.4f}",
                f"{run.seconds:.1f}",
            )
