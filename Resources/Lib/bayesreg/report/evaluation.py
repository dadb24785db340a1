"""The report of `bayesreg evaluate`."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bayesreg.report.figures import data_uri
from bayesreg.report.page import render_page

if TYPE_CHECKING:
    from bayesreg.training.evaluate import Evaluation

_TITLES = {
    "dice_before": "Dice before deformable registration",
    "dice_mean": "Dice of the proposal's mean",
    "dice_sir": "Dice of the samples' vote",
    "dice_oracle": "Dice of the Oracle: the best whole sample",
    "dice_oracle_per_structure": "Dice of the best sample for each structure",
    "oracle_gap": "Oracle gap: the best whole sample less the vote",
    "folding_mean_percent": "Folded voxels of the mean, %",
    "folding_samples_percent": "Folded voxels of the samples, %",
    "folding_oracle_percent": "Folded voxels of the Oracle, %",
    "ece": "Expected calibration error",
    "ause_label": "AUSE by label entropy",
    "ause_displacement": "AUSE by displacement entropy",
    "label_entropy": "Label entropy, nats",
    "displacement_entropy": "Displacement entropy, nats",
    "spearman_label": "Spearman's r of label entropy and Dice",
    "spearman_displacement": "Spearman's r of displacement entropy and Dice",
    "effective_candidates": "Effective candidates",
}
_FEW_PAIRS = 20


def write_report(evaluation: Evaluation, path: Path) -> None:
    summary, pairs = evaluation.summary(), len(evaluation.scores)
    warnings = [f"Only {pairs} pairs were scored, too few to trust the correlations."] if pairs < _FEW_PAIRS else []
    render_page(
        "evaluation.html",
        path,
        title=f"Evaluation of a {evaluation.variant} network",
        warnings=warnings,
        settings=evaluation.settings,
        pairs=pairs,
        rows=[(title, summary[name]) for name, title in _TITLES.items() if name in summary],
        accuracy=data_uri(accuracy_figure(evaluation)),
        calibration=data_uri(calibration_figure(evaluation)),
    )


def accuracy_figure(evaluation: Evaluation) -> Figure:
    figure = Figure(figsize=(10, 3.6), layout="constrained")
    axes = figure.subplots()
    kinds = {"dice_before": "Before", "dice_mean": "Mean", "dice_sir": "Vote", "dice_oracle": "Oracle"}
    for number, (name, caption) in enumerate(kinds.items()):
        values = evaluation.by_structure(name)
        boxes = axes.boxplot(
            list(values.values()),
            positions=np.arange(len(values)) + 0.2 * number - 0.3,
            widths=0.17,
            patch_artist=True,
            boxprops={"facecolor": ("silver", "C0", "C1", "C2")[number], "linewidth": 0.4},
            medianprops={"color": "black"},
            flierprops={"markersize": 2},
        )
        boxes["boxes"][0].set_label(caption)
    axes.set_xticks(range(len(values)), [str(label) for label in values])
    axes.set(xlabel="Label", ylabel="Dice")
    figure.legend(loc="outside upper center", ncols=len(kinds), frameon=False)
    return figure


def calibration_figure(evaluation: Evaluation) -> Figure:
    figure = Figure(figsize=(10, 3.4), layout="constrained")
    reliability, sparsification, scatter = figure.subplots(1, 3)
    parts = [part for pair in evaluation.scores for part in pair.structures]
    _draw_reliability(reliability, np.sum([part.reliability for part in parts], axis=0))
    for curve, caption in zip(np.mean([part.curves for part in parts], axis=0), ("label", "displacement"), strict=True):
        sparsification.plot(np.linspace(0, 100, len(curve), endpoint=False), curve, label=f"By {caption} entropy")
    sparsification.set(xlabel="Most uncertain voxels removed, %", ylabel="Error above the best order", ylim=(0, None))
    sparsification.legend(frameon=False)
    dice = evaluation.by_structure("dice_sir")
    for label, entropy in evaluation.by_structure("label_entropy").items():
        scatter.scatter(entropy, dice[label], s=9)
    scatter.set(xlabel="Label entropy, nats", ylabel="Dice of the vote")
    return figure


def _draw_reliability(axes: Axes, table: np.ndarray) -> None:
    voxels, predicted, observed = table[:, table[0] > 0]
    axes.plot([0, 1], [0, 1], ":", color="grey")
    axes.plot(predicted / voxels, observed / voxels, "o-")
    axes.set(xlabel="Predicted probability", ylabel="Observed frequency")
