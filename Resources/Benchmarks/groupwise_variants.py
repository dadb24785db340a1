"""The rows of the paper's tables 2 and 3 on 2D slices: every learned method at one budget, beside the iterative ones.

usage: groupwise_variants.py DATA_FOLDER RUNS_FOLDER

Each network trains on axial patches of contrasts/patient07 with Training/group-slices.toml; finished runs are reused.
The test is twelve groups of whole axial slices of patient19 at 2 mm, each image under its own random B-spline.
A Bayesian model is scored twice: as configured, and with the same weights applied once a level, as in the paper.
"""

import sys
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch

from bayesreg import Grid, GroupSettings, Volume, read_image, register_group
from bayesreg.evaluation.motion import warping_index
from bayesreg.fields.operations import resize, warp
from bayesreg.groupwise.checkpoint import load_model, save_model
from bayesreg.groupwise.settings import METHODS
from bayesreg.spatial import DisplacementField
from bayesreg.training.config import read_config
from bayesreg.training.group_data import random_spline
from bayesreg.training.group_task import GroupRecipe, GroupTask
from bayesreg.training.loop import train

CONFIGURATION = Path(__file__).parents[1] / "Training" / "group-slices.toml"
MODALITIES = ("t1", "t1post", "t2", "flair")
ITERATIVE = {"APE": "ape", "CTE": "cte", "X-CoReg": "xcoreg", "`--method bayes`": "bayes"}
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


def train_all(data: Path, runs: Path) -> Iterator[tuple[str, Path]]:
    for name, overrides in LEARNED.items():
        places = [f"data.folder={data}", f"data.cache={runs / 'prepared'}", f"training.output={runs / name}"]
        yield name, train(read_config(CONFIGURATION, GroupRecipe, [*places, *overrides]), GroupTask)


def with_one_pass(checkpoint: Path) -> Path:
    """A copy of a checkpoint that adds each level's mean once, with no prior and no smoothing."""
    trained, path = load_model(checkpoint), checkpoint.with_stem("one-pass")
    trained.model.architecture = replace(trained.model.architecture, passes=(), diffusion=0.0, smoothness=0.0)
    save_model(path, trained)
    return path


def main(data: Path, runs: Path) -> None:
    checkpoints, cases = dict(train_all(data, runs)), list(make_cases(data))

    def cell(settings: GroupSettings | None) -> str:
        scores = [score(case, settings) for case in cases]
        return f"{np.mean(scores):.3f} ± {np.std(scores):.3f}"

    def network_cell(checkpoint: Path) -> str:
        return cell(GroupSettings(checkpoint=str(checkpoint), refine=False, start="none"))

    print("| Method | Warping index | With one pass a level | Weights |\n|---|---|---|---|")
    print(f"| None | {cell(None)} | | |")
    for name, method in ITERATIVE.items():
        if method in METHODS:
            print(f"| {name} | {cell(GroupSettings(method=method, checkpoint='none', start='none'))} | | |", flush=True)
    for name, checkpoint in checkpoints.items():
        model = load_model(checkpoint).model
        once = network_cell(with_one_pass(checkpoint)) if model.architecture.baseline == "none" else ""
        weights = sum(parameter.numel() for parameter in model.parameters())
        print(f"| {name} | {network_cell(checkpoint)} | {once} | {weights:,} |", flush=True)


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    main(Path(sys.argv[1]), Path(sys.argv[2]))
