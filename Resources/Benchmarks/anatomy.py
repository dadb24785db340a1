"""`bayesreg register` beside greedy on any table of cases.

    anatomy.py run   CASES.csv OUT --runs default greedy --greedy PYTHON    skips what OUT already holds
    anatomy.py score CASES.csv OUT --runs default greedy                    prints each set's means

The table's columns are set, case, fixed, moving, fixed_truth and moving_truth, as paths from its own folder. A truth is
a label map or a table of landmarks. PYTHON has picsl-greedy installed.
"""

from __future__ import annotations

import argparse
import csv
import json
from collections import defaultdict
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import SimpleITK as sitk
from measuring import run_bayesreg, run_greedy

if TYPE_CHECKING:  # A timed command starts from this process, whose memory would count as its own.
    from bayesreg import Transform

RUNS = {
    "default": (),
    "fast": ("--preset", "fast"),
    "network": ("--checkpoint", "brain", "--no-refine"),
    "network-refined": ("--checkpoint", "brain"),
    "global": ("--weighting", "global"),
    "rigid": ("--model", "rigid"),
    "affine": ("--model", "affine"),
}
# The metric, whether there is an affine stage, and further options: what a practised user would try.
GREEDY = {
    "greedy": ("NCC 2x2x2", True, ""),
    "greedy-supple": ("NCC 2x2x2", True, "-s 1.5vox 0.3vox"),
    "greedy-nmi": ("NMI", False, ""),
}
_FEWEST_SLICES, _SLICE_FACTOR = 24, 4  # greedy's pyramid fails on fewer, so it is given interpolated ones.
_ROUND_TRIP_STRIDE = 50  # Of the labelled voxels; a brain still gives tens of thousands.


@dataclass(frozen=True)
class Case:
    set: str
    name: str
    fixed: Path
    moving: Path
    fixed_truth: Path
    moving_truth: Path

    @property
    def has_landmarks(self) -> bool:
        return self.fixed_truth.suffix == ".csv"


def read_cases(table: Path, sets: list[str] | None, most: int | None = None) -> list[Case]:
    with open(table, newline="", encoding="utf-8-sig") as file:
        rows = [row for row in csv.DictReader(file) if not sets or row["set"] in sets]
    rows = [row for n, row in enumerate(rows) if not most or sum(r["set"] == row["set"] for r in rows[:n]) < most]
    roles = "fixed", "moving", "fixed_truth", "moving_truth"
    return [Case(row["set"], row["case"], *(table.parent / row[role] for role in roles)) for row in rows]


def _for_greedy(path: Path, copy: Path) -> Path:
    image = sitk.ReadImage(path, sitk.sitkFloat32)
    factors = [_SLICE_FACTOR if size < _FEWEST_SLICES else 1 for size in image.GetSize()]
    if max(factors) == 1:
        return path
    sitk.WriteImage(sitk.Expand(image, factors), copy)
    return copy


def run_case(case: Case, run: str, folder: Path, greedy: Path | None) -> dict[str, float]:
    if run in GREEDY:
        if greedy is None:
            raise SystemExit(f"{run} needs --greedy PYTHON.")
        folder.mkdir(parents=True, exist_ok=True)
        scans = _for_greedy(case.fixed, folder / "fixed.nii"), _for_greedy(case.moving, folder / "moving.nii")
        metric, affine, options = GREEDY[run]
        return {"seconds": run_greedy(greedy, scans[0], scans[1], folder, metric, affine, options)}
    truths: tuple[object, ...] = ("--points", case.moving_truth)
    if not case.has_landmarks:
        truths = ("--moving-labels", case.moving_truth, "--fixed-labels", case.fixed_truth)
    return asdict(run_bayesreg("register", case.fixed, case.moving, "-o", folder, "--overwrite", *truths, *RUNS[run]))


def accuracy(case: Case, transform: Transform) -> float:
    """The landmarks' mean error in mm, or the labels' mean Dice."""
    import bayesreg
    from bayesreg.evaluation.overlap import mean_dice

    if case.has_landmarks:
        fixed, moving = (bayesreg.read_points(path).positions for path in (case.fixed_truth, case.moving_truth))
        return float(np.linalg.norm(transform(fixed) - moving, axis=1).mean())
    truth = bayesreg.read_labels(case.fixed_truth)
    return mean_dice(truth.data, bayesreg.resample(bayesreg.read_labels(case.moving_truth), truth, transform).data)


def score_case(case: Case, folder: Path) -> dict[str, float]:
    from label_scores import Truth

    import bayesreg

    ours = (folder / "summary.json").exists()
    transform = bayesreg.read_transform(folder / ("transform.h5" if ours else "total.nii"))
    row = {"flagged": float(json.loads((folder / "summary.json").read_text())["probably_failed"])} if ours else {}
    if case.has_landmarks:
        fixed, moving = (bayesreg.read_points(path).positions for path in (case.fixed_truth, case.moving_truth))
        before, after = (float(np.linalg.norm(points - moving, axis=1).mean()) for points in (fixed, transform(fixed)))
        return {"start_mm": before, "error_mm": after, **row, **(stated_errors(folder, fixed) if ours else {})}
    truth, labels = Truth(bayesreg.read_labels(case.fixed_truth)), bayesreg.read_labels(case.moving_truth)
    placed, carried = (bayesreg.resample(labels, truth.labels, each).data for each in (None, transform))
    row |= {"start": truth.dice(placed), "dice": truth.dice(carried), "folding_pct": truth.folding_pct(transform)}
    if not ours:
        return row
    points = truth.labels.grid.to_world(np.argwhere(truth.labels.data > 0)[::_ROUND_TRIP_STRIDE])
    misses = np.linalg.norm(bayesreg.read_transform(folder / "inverse.h5")(transform(points)) - points, axis=1)
    row |= {"inverse_mean_mm": float(misses.mean()), "inverse_p99_mm": float(np.percentile(misses, 99))}
    return row | truth.posterior_scores(folder, carried, labels)


def stated_errors(folder: Path, truth: np.ndarray) -> dict[str, float]:
    from bayesreg import Points
    from bayesreg.evaluation.landmarks import PointCheck

    with open(folder / "points.csv", newline="", encoding="utf-8-sig") as file:
        rows = list(csv.DictReader(file))
    names = [f"cov_{''.join(sorted(a + b, key='ras'.index))}_mm2" for a in "ras" for b in "ras"]
    values = np.array([[float(row[name]) for name in (*"ras", *names)] for row in rows])
    found = PointCheck.of(Points(values[:, :3], (), values[:, 3:].reshape(-1, 3, 3)), truth).figures()
    return {name: float(found[name] or 0) for name in ("stated_mm", "inside_50", "inside_95", "rank")}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("step", choices=("run", "score"))
    parser.add_argument("table", type=Path)
    parser.add_argument("out", type=Path)
    parser.add_argument("--greedy", type=Path)
    parser.add_argument("--sets", nargs="+")
    parser.add_argument("--most", type=int, help="cases of each set")
    parser.add_argument("--runs", nargs="+", choices=[*RUNS, *GREEDY], default=["default"])
    arguments = parser.parse_args()
    rows = defaultdict(list)
    for case in read_cases(arguments.table, arguments.sets, arguments.most):
        for run in arguments.runs:
            folder = arguments.out / run / case.set / case.name
            cost = folder.with_name(f"{case.name}.cost.json")
            if arguments.step == "run" and not cost.exists():
                folder.parent.mkdir(parents=True, exist_ok=True)
                cost.write_text(json.dumps(run_case(case, run, folder, arguments.greedy)))
            if arguments.step == "score" and folder.exists():
                rows[case.set, run].append(
                    score_case(case, folder) | (json.loads(cost.read_text()) if cost.exists() else {})
                )
    for (name, run), found in rows.items():
        means = "  ".join(f"{key} {np.mean([row[key] for row in found]):.3f}" for key in found[0])
        print(f"{name} ({len(found)}), {run}: {means}")


if __name__ == "__main__":
    main()
