"""The Structured SIR paper's tables 1 to 3, rebuilt on the hippocampus crops, for docs/networks.md.

usage: python sir_variants.py HIPPOCAMPUS_FOLDER WORK_FOLDER

The mean is trained once; all eight variants go on from it for the same steps, on the same sequence of pairs.
Whatever WORK_FOLDER already holds is not done again, so an interrupted run goes on where it stopped.
"""

import argparse
from pathlib import Path

import numpy as np

from bayesreg.evaluation.calibration import rank_correlation
from bayesreg.io import read_summary, read_table
from bayesreg.sir.network import load_model
from bayesreg.training.config import read_config
from bayesreg.training.evaluate import EvaluationSettings, evaluate
from bayesreg.training.loop import train
from bayesreg.training.sir_recipe import SirRecipe
from bayesreg.training.sir_task import SirTask

CONFIG = Path(__file__).parents[1] / "Training" / "hippocampus.toml"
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
RESAMPLES = 2000


def run(options: argparse.Namespace) -> None:
    def trained(name: str, *overrides: str) -> SirRecipe:
        paths = {
            "data.images": options.data / "images",
            "data.labels": options.data / "labels",
            "data.cache": options.work / "prepared",
            "training.output": options.work / name,
        }
        recipe = read_config(CONFIG, SirRecipe, [*(f"{key}={path}" for key, path in paths.items()), *overrides])
        train(recipe, SirTask, lambda step: print(name, step.validation, flush=True) if step.validation else None)
        return recipe

    start = trained("mean", "objective.inference=mean", f"training.steps={options.mean_steps}").training.checkpoint
    for variant in options.variants:
        if not (options.work / variant / options.split).exists():
            inference = "objective.inference=" + ("sir" if variant[0] == "S" else "variational")
            recipe = trained(variant, inference, f"network.form={variant[2:]}", f"start.checkpoint={start}")
            settings = EvaluationSettings(options.split, options.pairs, options.candidates)
            scores = evaluate(load_model(recipe.training.checkpoint), recipe.data, settings)
            scores.save(options.work / variant / options.split)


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


def claims(folder: Path, rng: np.random.Generator) -> dict[str, np.ndarray]:
    """Each figure of the paper's claim: first as measured, then with the fixed subjects resampled."""
    rows = read_table(folder / "structures.csv").rows
    column = {name: np.array([row[name] for row in rows]) for name in rows[0].cells}
    subjects = [np.flatnonzero(column["fixed"] == name) for name in np.unique(column["fixed"])]
    draws = [np.arange(len(subjects)), *rng.integers(len(subjects), size=(RESAMPLES, len(subjects)))]
    choices = [np.concatenate([subjects[index] for index in draw]) for draw in draws]
    names = "dice_sir", "dice_oracle", "ece", "ause_label", "label_entropy", "label"
    dice, oracle, ece, ause, entropy, label = (column[name].astype(float) for name in names)
    means = {"Dice, vote": dice, "ECE": ece, "AUSE": ause, "Oracle gap": oracle - dice}
    figures = {name: np.array([values[chosen].mean() for chosen in choices]) for name, values in means.items()}
    by_structure = [[chosen[label[chosen] == k] for k in np.unique(label)] for chosen in choices]
    ranks = [[rank_correlation(entropy[part], dice[part]) for part in parts] for parts in by_structure]
    return figures | {"Spearman's r": np.mean(ranks, axis=1)}


def print_claims(folders: dict[str, Path]) -> None:
    baseline, sir = (claims(folders[variant], np.random.default_rng(0)) for variant in ("V+LC", "S+LC"))
    rows = []
    for name in baseline:
        difference = sir[name] - baseline[name]
        low, high = np.nanpercentile(difference[1:], (2.5, 97.5))
        interval = f"{difference[0]:+.4f} ({low:+.4f} to {high:+.4f})"
        rows.append([name, f"{baseline[name][0]:.4f}", f"{sir[name][0]:.4f}", interval])
    print("\n### S+LC against V+LC\n")
    print_table(["Figure", "V+LC", "S+LC", "Difference (95% interval)"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path, help="holds images/ and labels/")
    parser.add_argument("work", type=Path)
    parser.add_argument("--mean-steps", type=int, default=1500)
    parser.add_argument("--pairs", type=int, default=120)
    parser.add_argument("--candidates", type=int, default=300)
    parser.add_argument("--split", choices=("test", "validation"), default="test")
    parser.add_argument("--variants", nargs="+", choices=VARIANTS, default=VARIANTS)
    options = parser.parse_args()
    run(options)
    folders = {variant: options.work / variant / options.split for variant in options.variants}
    print_tables(folders)
    if {"V+LC", "S+LC"} <= folders.keys():
        print_claims(folders)


if __name__ == "__main__":
    main()
