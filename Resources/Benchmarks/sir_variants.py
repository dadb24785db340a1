"""The Structured SIR paper's tables 1 to 3, rebuilt on the hippocampus crops, for docs/networks.md.

usage: python sir_variants.py HIPPOCAMPUS_FOLDER WORK_FOLDER

A mean is trained on the images alone, as in the paper, and a second on the labels too. Each variant goes on from one
of them for the same steps, and with one seed on the same sequence of pairs.
Whatever WORK_FOLDER already holds is not done again, so an interrupted run goes on where it stopped.
"""

import argparse
import sys
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch

import bayesreg
from bayesreg.evaluation.overlap import mean_dice
from bayesreg.io import read_summary, read_table
from bayesreg.sir.network import load_model
from bayesreg.spatial import Grid, LabelMap, Volume
from bayesreg.training.config import read_config
from bayesreg.training.evaluate import EvaluationSettings, evaluate
from bayesreg.training.listing import list_subjects
from bayesreg.training.loop import StepReport, train
from bayesreg.training.pairs import pair_of
from bayesreg.training.sir_recipe import SirRecipe
from bayesreg.training.sir_task import SirTask
from bayesreg.training.subjects import CommonSpace

CONFIG = Path(__file__).parents[1] / "Training" / "hippocampus-pyramid.toml"
VARIANTS = ("V+D", "V+LD", "V+C", "V+LC", "S+D", "S+LD", "S+C", "S+LC")
TABLES = {
    "Table 1: accuracy": {
        "dice_mean": "Dice, mean",
        "dice_sir": "Dice, vote",
        "dice_oracle": "Dice, Oracle",
        "folding_mean_percent": "Fold %, mean",
        "folding_samples_percent": "Fold %, samples",
        "folding_oracle_percent": "Fold %, Oracle",
    },
    "Table 2: calibration by label entropy": {
        "ece": "ECE",
        "ause_label": "AUSE",
        "label_entropy": "Label entropy",
        "spearman_label": "Spearman's r",
    },
    "Table 3: calibration by displacement entropy": {
        "ause_displacement": "AUSE",
        "displacement_entropy": "Displacement entropy",
        "spearman_displacement": "Spearman's r",
    },
}
CLAIMS = {
    "dice_mean": "Dice, mean",
    "dice_sir": "Dice, vote",
    "ece": "ECE",
    "ause_label": "AUSE",
    "oracle_gap": "Oracle gap",
    "spearman_label": "Spearman's r",
}


@dataclass(frozen=True)
class Study:
    """Where each run lies, and how it is made."""

    options: argparse.Namespace

    def mean(self, teacher: str) -> Path:
        """The labels go on from the mean that the images taught."""
        steps, start = self.options.mean_steps, []
        if teacher == "labels":
            steps, start = self.options.label_steps, [f"start.checkpoint={self.mean('images')}"]
        return self._trained(teacher, "mean", steps, "objective.inference=mean", *start).training.checkpoint

    def scores(self, teacher: str, variant: str, seed: int) -> Path:
        """The folder of one run's evaluation."""
        options, name = self.options, f"{variant}-{seed}"
        folder = options.work / teacher / name / options.split
        if not folder.exists():
            inference = "objective.inference=" + ("sir" if variant[0] == "S" else "variational")
            overrides = inference, f"network.form={variant[2:]}", f"start.checkpoint={self.mean(teacher)}"
            recipe = self._trained(teacher, name, options.variant_steps, *overrides, f"training.seed={seed}")
            settings = EvaluationSettings(options.split, options.pairs, options.candidates, seed=seed)
            evaluate(load_model(recipe.training.checkpoint), recipe.data, settings).save(folder)
        return folder

    def fitted_dice(self) -> float:
        """Of `bayesreg.register` with no network, on the pairs that the networks are scored on."""
        data, split = self._recipe("images", "mean", 1).data, self.options.split
        files = list_subjects(data)
        subjects = {s.name: s for s in CommonSpace(files["training"][0], data, data.cache).load(files[split])}
        settings, found = bayesreg.RegistrationSettings(candidates=2, samples=2), []
        for row in read_table(self.scores("images", self.options.variants[0], 0) / "pairs.csv").rows:
            pair = pair_of(subjects[row["fixed"]], subjects[row["moving"]], torch.device("cpu"))
            grid = Grid(tuple(pair.fixed.shape), np.eye(4))
            fixed, moving = (Volume(image.numpy(), grid) for image in (pair.fixed, pair.moving))
            truth, labels = (LabelMap(each.numpy(), grid) for each in pair.labels())
            carried = bayesreg.resample(labels, truth, bayesreg.register(fixed, moving, settings).transform)
            found.append(mean_dice(truth.data, carried.data))
        return float(np.mean(found))

    def _recipe(self, teacher: str, name: str, steps: int, *overrides: str) -> SirRecipe:
        values = {
            "data.images": self.options.data / "images",
            "data.labels": self.options.data / "labels",
            "data.cache": self.options.work / "prepared",
            "training.output": self.options.work / teacher / name,
            "training.steps": steps,
            "objective.label_weight": float(teacher == "labels"),
        }
        return read_config(CONFIG, SirRecipe, [*(f"{key}={value}" for key, value in values.items()), *overrides])

    def _trained(self, teacher: str, name: str, steps: int, *overrides: str) -> SirRecipe:
        recipe = self._recipe(teacher, name, steps, *overrides)

        def show(step: StepReport) -> None:
            if step.validation:
                print(teacher, name, step.step, f"Dice {step.validation['dice']:.4f}", file=sys.stderr, flush=True)

        train(recipe, SirTask, show)
        return recipe


def print_table(header: list[str], rows: list[list[str]]) -> None:
    for cells in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(cells) + " |")


def print_tables(folders: dict[str, Path]) -> None:
    scores = {variant: read_summary(folder / "summary.json")["scores"] for variant, folder in folders.items()}
    print("\nDice before: {mean:.3f} ({std:.3f})".format(**next(iter(scores.values()))["dice_before"]))
    for title, columns in TABLES.items():
        print(f"\n### {title}\n")
        rows = [[name, *("{mean:.3f} ({std:.3f})".format(**s[key]) for key in columns)] for name, s in scores.items()]
        print_table(["Model", *columns.values()], rows)


def claims(folder: Path) -> list[float]:
    scores = read_summary(folder / "summary.json")["scores"]
    return [scores[key]["mean"] for key in CLAIMS]


def print_claims(study: Study, teacher: str) -> None:
    """A seed gives both variants the same first weights and the same pairs, so their difference is taken by seed."""
    seeds = range(study.options.seeds)
    found = np.array([[claims(study.scores(teacher, variant, seed)) for variant in ("V+LC", "S+LC")] for seed in seeds])
    rows = []
    for name, (baseline, sir) in zip(CLAIMS.values(), found.T, strict=True):
        difference = sir - baseline
        spread = f"{difference.mean():+.4f} ({difference.min():+.4f} to {difference.max():+.4f})"
        rows.append([name, f"{baseline.mean():.4f}", f"{sir.mean():.4f}", spread])
    print(f"\n### S+LC against V+LC, with a mean taught by the {teacher}\n")
    print_table(["Figure", "V+LC", "S+LC", "Difference (range over seeds)"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path, help="holds images/ and labels/")
    parser.add_argument("work", type=Path)
    parser.add_argument("--mean-steps", type=int, default=3000)
    parser.add_argument("--label-steps", type=int, default=800)
    parser.add_argument("--variant-steps", type=int, default=300)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--pairs", type=int, default=120)
    parser.add_argument("--candidates", type=int, default=300)
    parser.add_argument("--split", choices=("test", "validation"), default="test")
    parser.add_argument("--variants", nargs="+", choices=VARIANTS, default=VARIANTS)
    study = Study(parser.parse_args())
    if {"V+LC", "S+LC"} <= set(study.options.variants):
        for teacher in ("images", "labels"):
            print_claims(study, teacher)
    print_tables({variant: study.scores("images", variant, 0) for variant in study.options.variants})
    print(f"\nDice of the per-pair fit: {study.fitted_dice():.3f}")


if __name__ == "__main__":
    main()
