"""The rows of the paper's tables 2 and 3 on 2D slices: every learned method at one budget, beside the iterative ones.

usage: groupwise_variants.py DATA_FOLDER RUNS_FOLDER [ROW ...]

Each network trains on axial patches of contrasts/patient07 with Training/group-slices.toml; finished runs are reused.
The test is twelve groups of whole axial slices of patient19 at 2 mm, each image under its own random B-spline.
A Bayesian model's weights are scored under each way of applying them. The last rows change a loss, budget or seed.
Name rows, such as X-CoReg or CD, to train and score only those.
"""

import re
import sys
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from bayesreg import Grid, GroupSettings, Volume, read_image, register_group
from bayesreg.evaluation.motion import warping_index
from bayesreg.fields.operations import resize, warp
from bayesreg.groupwise.checkpoint import load_model, save_model
from bayesreg.spatial import DisplacementField
from bayesreg.training.config import read_config
from bayesreg.training.group_data import random_spline
from bayesreg.training.group_task import GroupRecipe, GroupTask
from bayesreg.training.loop import train

CONFIGURATION = Path(__file__).parents[1] / "Training" / "group-slices.toml"
MODALITIES = ("t1", "t1post", "t2", "flair")
ITERATIVE = {"APE": "ape", "CTE": "cte", "X-CoReg": "xcoreg", "bayes": "bayes"}
PARTIAL, NETWORK = "learning.strategy=partial", "model.registration=network"
TRANSMORPH, PIVIT = "model.encoder=transmorph", "model.registration_network=pivit"
LEARNED = {
    "APE-Att": ["model.baseline=ape", "learning.aligned_steps=0"],
    "CTE-Att": ["model.baseline=cte", "learning.aligned_steps=0"],
    "PN": [PARTIAL, NETWORK],
    "CN": [NETWORK],
    "PD": [PARTIAL],
    "CD": [],
    "CN+TransMorph": [NETWORK, TRANSMORPH],
    "CD+TransMorph": [TRANSMORPH],
    "CN+PIViT": [NETWORK, PIVIT],
    "CD+PIViT": [PIVIT],
    "CN+ModeT": [NETWORK, "model.registration_network=modet"],
    "CD, `structure = 200`": ["loss.structure=200"],
    "CD, 300 steps": ["training.steps=300", "learning.aligned_steps=100", "learning.freeze_statistics_after=233"],
    "CN+TransMorph, seed 1": [NETWORK, TRANSMORPH, "training.seed=1"],
}
INFERENCES: dict[str, dict[str, Any]] = {
    "No sharpening": {"sharpening": 0.0},
    "No prior": {"sharpening": 0.0, "smoothness": 0.0, "passes": (4, 4, 4), "diffusion": 2.0},
    "One pass": {"sharpening": 0.0, "smoothness": 0.0, "passes": ()},
}
Case = tuple[list[Volume], list[DisplacementField], np.ndarray]


def make_cases(data: Path) -> Iterator[Case]:
    """The slices, the transform that each was read through, and points of the brain."""
    torch.manual_seed(0)
    scans = [read_image(data / "contrasts/patient19" / f"{name}.nii.gz").data for name in MODALITIES]
    volumes = torch.tensor(np.array(scans), dtype=torch.float32)[:, None]
    volumes = resize(volumes, [size // 2 for size in volumes.shape[2:]])
    grid = Grid((*volumes.shape[2:4], 1), np.diag([2.0, 2, 2, 1]))
    for height in (0.35, 0.45, 0.55, 0.65):
        slices = volumes[..., int(height * volumes.shape[-1])]
        for spacing_mm in (10, 15, 20):
            fields = random_spline(slices.shape[2:], spacing_mm / 2, 0.65 * spacing_mm / 2, len(slices))
            images = [Volume(image[0, ..., None].numpy(), grid) for image in warp(slices, fields)]
            vectors = np.pad(2 * fields.movedim(1, -1).numpy()[:, :, :, None], [(0, 0)] * 4 + [(0, 1)])
            yield images, [DisplacementField(each, grid) for each in vectors], grid.points()[slices[0, 0] > 0, 0]


def score(case: Case, settings: GroupSettings | None) -> float:
    images, truths, points = case
    result = None if settings is None else register_group(images, settings, modalities=MODALITIES)
    landed = np.array([truth(result.transform(n)(points) if result else points) for n, truth in enumerate(truths)])
    return warping_index(landed) / 2  # In voxels of 2 mm.


def checkpoint_of(name: str, data: Path, runs: Path) -> Path:
    output = runs / re.sub(r"\W+", "-", name).strip("-")
    places = [f"data.folder={data}", f"data.cache={runs / 'prepared'}", f"training.output={output}"]
    return train(read_config(CONFIGURATION, GroupRecipe, [*places, *LEARNED[name]]), GroupTask)


def with_inference(checkpoint: Path, changes: dict[str, Any]) -> Path:
    """A copy of a checkpoint that applies the same weights in another way."""
    trained, path = load_model(checkpoint), checkpoint.with_stem("changed")
    trained.model.architecture = replace(trained.model.architecture, **changes)
    save_model(path, trained)
    return path


def main(data: Path, runs: Path, rows: Sequence[str]) -> None:
    checkpoints = {name: checkpoint_of(name, data, runs) for name in rows if name in LEARNED}
    cases = list(make_cases(data))
    columns = ["Method", "Warping index", *INFERENCES, "Weights"]

    def scores(settings: GroupSettings | None) -> list[float]:
        return [score(case, settings) for case in cases]

    def alone(checkpoint: Path) -> list[float]:
        return scores(GroupSettings(checkpoint=str(checkpoint), refine=False, start="none"))

    def row(name: str, found: list[float], *further: str) -> None:
        cells = [name, f"{np.mean(found):.3f} ± {np.std(found):.3f}", *further]
        print("|", " | ".join(cells + [""] * (len(columns) - len(cells))), "|", flush=True)

    print("|", " | ".join(columns), "|\n" + "|---" * len(columns) + "|")
    row("Unregistered", scores(None))
    for name in (name for name in rows if name in ITERATIVE):
        row(name, scores(GroupSettings(method=ITERATIVE[name], checkpoint="none", start="none")))
    for name, checkpoint in checkpoints.items():
        model = load_model(checkpoint).model
        bayesian = model.architecture.baseline == "none"
        others = [
            f"{np.mean(alone(with_inference(checkpoint, changes))):.3f}" if bayesian else ""
            for changes in INFERENCES.values()
        ]
        row(name, alone(checkpoint), *others, f"{sum(parameter.numel() for parameter in model.parameters()):,}")


if __name__ == "__main__":
    known = [*ITERATIVE, *LEARNED]
    if len(sys.argv) < 3 or not set(sys.argv[3:]) <= set(known):
        sys.exit(f"{__doc__}The rows are {known}.")
    main(Path(sys.argv[1]), Path(sys.argv[2]), sys.argv[3:] or known)
