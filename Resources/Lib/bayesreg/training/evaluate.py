"""Evaluating a trained proposal network on pairs of labelled subjects."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import torch

from bayesreg.devices import resolve_device
from bayesreg.errors import InputError, require_choice, require_range
from bayesreg.evaluation.calibration import rank_correlation
from bayesreg.io.results import Files, write_result
from bayesreg.limits import MAX_CANDIDATES, MAX_SAMPLES
from bayesreg.progress import Progress, ProgressCallback
from bayesreg.report.page import render_page
from bayesreg.sir.network import Model
from bayesreg.sir.proposal import Proposal
from bayesreg.sir.weights import effective_sample_size, resample_indices, tempered_weights
from bayesreg.training.assessment import PairScores, assess_pair
from bayesreg.training.listing import DataSettings, Split, list_subjects
from bayesreg.training.objective import ObjectiveSettings, Target
from bayesreg.training.pairs import pair_of
from bayesreg.training.subjects import CommonSpace, Subject

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FEW_PAIRS = 20  # Spearman's r of fewer values has a standard error above 0.2.


@dataclass(frozen=True)
class EvaluationSettings:
    """`pairs` limits the number of ordered pairs; each subject is then fixed and moving equally often."""

    split: Split = "test"
    pairs: int | None = None
    candidates: int = 1200
    samples: int = 80
    seed: int = 0
    device: str = "auto"

    def __post_init__(self) -> None:
        require_choice("split", self.split, ("training", "validation", "test"))
        require_range("candidates", self.candidates, 2, MAX_CANDIDATES)
        require_range("samples", self.samples, 2, MAX_SAMPLES)
        require_range("seed", self.seed, 0, 2**32)
        if self.pairs is not None:
            require_range("pairs", self.pairs, 1, 10**9)


@dataclass(frozen=True)
class Evaluation:
    """`scores` has an entry for each (fixed, moving) of `names`. `variant` is the paper's name, such as S+LC."""

    variant: str
    settings: EvaluationSettings
    names: list[tuple[str, str]]
    scores: list[PairScores]

    def structure_rows(self) -> list[dict[str, object]]:
        return [
            {"fixed": fixed, "moving": moving, "label": part.label, **part.figures}
            for (fixed, moving), pair in zip(self.names, self.scores, strict=True)
            for part in pair.structures
        ]

    def by_structure(self, figure: str) -> dict[int, np.ndarray]:
        """One figure's values over the pairs, for each label."""
        parts = [part for pair in self.scores for part in pair.structures]
        labels = sorted({part.label for part in parts})
        return {label: np.array([part.figures[figure] for part in parts if part.label == label]) for label in labels}

    def summary(self) -> dict[str, dict[str, float]]:
        """Each figure's mean and standard deviation: over the pairs, but for Spearman's r over the structures."""
        columns = {name: [pair.figures[name] for pair in self.scores] for name in self.scores[0].figures}
        dice = self.by_structure("dice_sir")
        for kind in ("label", "displacement"):
            found = [rank_correlation(values, dice[k]) for k, values in self.by_structure(f"{kind}_entropy").items()]
            columns[f"spearman_{kind}"] = [r for r in found if np.isfinite(r)] or [np.nan]
        return {
            name: {"mean": float(np.mean(values)), "std": float(np.std(values))} for name, values in columns.items()
        }

    def save(self, folder: str | Path, *, overwrite: bool = False, report: bool = True) -> None:
        """Write the result folder, whole or not at all. Without `report`, matplotlib and Jinja2 are not needed."""
        pairs = zip(self.names, self.scores, strict=True)
        rows = [{"fixed": fixed, "moving": moving, **pair.figures} for (fixed, moving), pair in pairs]
        summary = {"variant": self.variant, "settings": self.settings, "pairs": len(rows), "scores": self.summary()}
        files: Files = [
            ("report.html", self._write_report if report else None),
            ("pairs.csv", rows),
            ("structures.csv", self.structure_rows()),
        ]
        write_result(folder, files, summary, overwrite=overwrite)

    def _write_report(self, path: Path) -> None:
        from bayesreg.report.figures import data_uri

        pairs = len(self.scores)
        few = [f"Only {pairs} pairs were scored, too few to trust the correlations."] if pairs < _FEW_PAIRS else []
        title = f"Evaluation of a {self.variant} network"
        values = {
            "result": self,
            "accuracy": data_uri(accuracy_figure(self)),
            "calibration": data_uri(calibration_figure(self)),
        }
        render_page("training/evaluation.html", path, title=title, warnings=few, **values)


def accuracy_figure(evaluation: Evaluation) -> Figure:
    from bayesreg.report.charts import dice_chart

    kinds = {"Before": "dice_before", "Mean": "dice_mean", "Vote": "dice_sir", "Oracle": "dice_oracle"}
    return dice_chart({caption: evaluation.by_structure(name) for caption, name in kinds.items()})


def calibration_figure(evaluation: Evaluation) -> Figure:
    from bayesreg.report.charts import calibration_chart

    parts, dice = [part for pair in evaluation.scores for part in pair.structures], evaluation.by_structure("dice_sir")
    by_label, by_displacement = np.mean([part.curves for part in parts], axis=0)
    return calibration_chart(
        np.sum([part.reliability for part in parts], axis=0),
        {"By label entropy": by_label, "By displacement entropy": by_displacement},
        [(entropy, dice[label]) for label, entropy in evaluation.by_structure("label_entropy").items()],
    )


def evaluate(
    model: Model, data: DataSettings, settings: EvaluationSettings, progress: ProgressCallback | None = None
) -> Evaluation:
    """Register pairs of one split by the model's own inference, with no refinement, and score them."""
    device, stages = resolve_device(settings.device), Progress(progress)
    model.network.to(device)
    objective = ObjectiveSettings(**model.recipe["objective"])
    local = model.network.architecture.covariance == "local"
    with stages.stage("Preparing the subjects", 0.05):
        subjects = _labelled_subjects(model, data, settings.split)
    count = len(subjects)
    rounds = ((subjects[i], subjects[(i + gap) % count]) for gap in range(1, count) for i in range(count))
    chosen, scores = list(islice(rounds, settings.pairs)), []
    with stages.stage("Registering and scoring", 1.0) as tick:
        for number, (fixed, moving) in enumerate(chosen):
            pair, seed = pair_of(fixed, moving, device), settings.seed * len(chosen) + number
            proposal = model.propose(pair.fixed, pair.moving)
            samples, figures = list(range(settings.samples)), {}
            if local or objective.inference == "sir":
                weights = _weights(model, proposal, Target(pair, objective, proposal.mean), seed, settings.candidates)
                samples = resample_indices(weights, settings.samples, seed)
                figures = {"effective_candidates": effective_sample_size(weights)}
            found = assess_pair(proposal, pair, seed, samples, model.spacing_mm)
            scores.append(PairScores(found.figures | figures, found.structures))
            tick((number + 1) / len(chosen))
    letter = "local" if local else {"sir": "S", "variational": "V", "mean": "untrained "}[objective.inference]
    names = [(fixed.name, moving.name) for fixed, moving in chosen]
    return Evaluation(f"{letter}+{model.network.architecture.form}", settings, names, scores)


def _weights(model: Model, proposal: Proposal, target: Target, seed: int, candidates: int) -> torch.Tensor:
    """Scaled by the spread that training ended on (section 4.3), unless it saw no draws or mere patches."""
    spread = None if model.recipe["data"]["patch"] else float(model.network.log_weight_spread) or None
    return tempered_weights(target.log_weights(proposal, seed, candidates), target.settings.temperature, spread)


def _labelled_subjects(model: Model, data: DataSettings, split: Split) -> list[Subject]:
    files = list_subjects(data)
    if len(files[split]) < 2:
        raise InputError(
            f"The {split} split of {data.source} holds {len(files[split])} subjects, and 2 are needed. "
            "Choose another split, or change data.validation and data.test."
        )
    if not (files[split][0].image and files[split][0].labels):
        raise InputError(f"{data.source}: evaluation needs both images and label maps. Give both under [data].")
    first = next(subject for part in files.values() for subject in part)
    subjects = CommonSpace(first, replace(data, spacing_mm=model.spacing_mm), data.cache).load(files[split])
    for subject in subjects:
        if subject.labels is None or not subject.labels.any():
            raise InputError(f"The label map of {subject.name} is empty on the common grid. Check that they match.")
    return subjects
