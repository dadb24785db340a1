"""From a trained model and a folder of scans to a whole configuration, for either network."""

from __future__ import annotations

import glob
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch

from bayesreg.errors import InputError, InputWarning, SettingsError
from bayesreg.groupwise import checkpoint as group_checkpoint
from bayesreg.io.checkpoints import Checkpoint, CheckpointError, read_checkpoint
from bayesreg.sir.network import model as sir_checkpoint
from bayesreg.training.card import write_cards
from bayesreg.training.config import build_config
from bayesreg.training.group_data import scans_of
from bayesreg.training.group_task import GroupRecipe, GroupTask
from bayesreg.training.listing import DataSettings, list_subjects
from bayesreg.training.sir_recipe import SirRecipe
from bayesreg.training.sir_task import SirTask

_LEARNING_RATE = 3e-4  # A tenth of a fresh run's, so that what was learnt is kept.
_VALIDATIONS = 10
_HELD_OUT_SHARE = 0.1
_LABEL_TERMS = {"label_weight": 1.0, "folding_weight": 2.0}  # As the bundled brain's mean was trained.


@dataclass
class FineTuning:
    """Give `recipe` and `build_task` to `loop.train`, and then call `write_cards`."""

    recipe: SirRecipe | GroupRecipe
    start: Checkpoint
    training_subjects: int
    validation_subjects: int
    _before: Mapping[str, float] = field(default_factory=dict)
    _criterion: Any = None

    def build_task(self, recipe: SirRecipe | GroupRecipe, device: torch.device) -> SirTask | GroupTask:
        """Also scores the starting model, which a resumed run replaces only afterwards."""
        task = SirTask(recipe, device) if isinstance(recipe, SirRecipe) else GroupTask(recipe, device)
        task.model.to(device).eval()
        with torch.no_grad():
            self._before, self._criterion = task.validate(), task.criterion
        return task

    def write_cards(self) -> str:
        """Returns a sentence on what the best model has gained."""
        subjects = self.training_subjects, self.validation_subjects
        return write_cards(self.recipe.training, self.start.path, subjects, self._criterion, self._before)


def plan_fine_tuning(
    scans: Path,
    output: Path,
    *,
    start: str = "brain",
    labels: Path | None = None,
    steps: int = 1000,
    overrides: Sequence[str] = (),
) -> FineTuning:
    """`scans` holds one scan of each subject or, for a groupwise `start`, one folder of scans for each.

    The architecture, voxel size and patch are those of `start`. The last subjects by name are held out.
    """
    if not scans.is_dir():
        raise InputError(f"{scans} is not a folder. Give the folder that holds your scans.")
    checkpoint, pairwise = _read_start(start)
    if checkpoint.path.resolve().parent == output.resolve():
        raise SettingsError(f"{start} lies in {output}, where it would be replaced. Choose another output folder.")
    every = max(1, steps // _VALIDATIONS)
    training = {"output": output, "steps": steps, "learning_rate": _LEARNING_RATE, "validate_every": every}
    tables = {"training": training, "start": {"checkpoint": start}}
    if pairwise:
        recipe = build_config(tables | _pairwise(checkpoint, scans, labels), SirRecipe, overrides, "fine-tuning")
        splits = list_subjects(recipe.data)
        return FineTuning(recipe, checkpoint, len(splits["training"]), len(splits["validation"]))
    if labels is not None:
        raise SettingsError(f"{start} is a groupwise model, which learns without labels. Leave them out.")
    group = build_config(tables | _groupwise(checkpoint, scans, output), GroupRecipe, overrides, "fine-tuning")
    return FineTuning(group, checkpoint, len(group.data.subjects), len(group.data.validation_subjects))


def _read_start(start: str) -> tuple[Checkpoint, bool]:
    """The checkpoint, and whether it is pairwise."""
    try:
        return read_checkpoint(start, kind=sir_checkpoint.KIND), True
    except CheckpointError as error:
        try:
            return read_checkpoint(start, kind=group_checkpoint.KIND), False
        except CheckpointError:
            raise error from None


def _held_out(count: int, least: int, scans: Path, what: str) -> int:
    if count < 2 * least:
        raise InputError(
            f"{scans} holds {count} {what}, and fine-tuning needs {2 * least}: {least} to learn from and "
            f"{least} to validate on. Add more, or check the folder."
        )
    return max(least, round(_HELD_OUT_SHARE * count))


def _stored(checkpoint: Checkpoint, table: str, *keys: str) -> dict[str, Any]:
    """Those keys of the table that the model was trained with, or all of them."""
    found = (checkpoint.metadata.get("recipe") or {}).get(table, {})
    return {key: value for key, value in found.items() if key in keys or not keys}


def _pairwise(checkpoint: Checkpoint, scans: Path, labels: Path | None) -> dict[str, Any]:
    count = len(list_subjects(DataSettings(scans, labels, validation=0))["training"])
    data = _stored(checkpoint, "data", "patch", "alignment", "coherent_shift", "independent_shift") | {
        "images": scans,
        "labels": labels,
        "validation": _held_out(count, 2, scans, "scans in NIfTI, NRRD, MetaImage or MGH files"),
        "spacing_mm": checkpoint.metadata["preprocessing"]["spacing_mm"],
    }
    objective = _stored(checkpoint, "objective", "inference", "candidates", "kept") | (_LABEL_TERMS if labels else {})
    network = checkpoint.metadata["architecture"]
    if network.get("covariance") == "local":  # Only labels can teach it; without them it is kept as it is.
        objective["inference"] = "labels" if labels else "mean"
    return {"data": data, "network": network, "objective": objective}


def _groupwise(checkpoint: Checkpoint, scans: Path, output: Path) -> dict[str, Any]:
    known, subjects = checkpoint.metadata["architecture"]["modalities"], {}
    for folder in sorted(scans.iterdir()):
        if folder.is_dir() and not folder.name.startswith(".") and folder.resolve() != output.resolve():
            if found := scans_of(folder, known):
                subjects[glob.escape(folder.name)] = found
            else:
                warnings.warn(f"{folder} holds no scan named after {known}, and is left out.", InputWarning, 2)
    held_out = _held_out(len(subjects), 1, scans, f"folders with scans named like {known[0]}.nii.gz")
    shared = [name for name in known if all(name in found for found in subjects.values())]
    if len(shared) < 2:
        raise InputError(
            f"The subjects in {scans} have only {shared} in common, and a group needs two of {known}. "
            "Add the missing scans, or move those subjects out."
        )
    data = _stored(checkpoint, "data", "patch", "batch", "control_spacings_mm", "largest_move") | {
        "folder": scans,
        "subjects": list(subjects)[:-held_out],
        "validation_subjects": list(subjects)[-held_out:],
        "spacing_mm": checkpoint.metadata["preprocessing"]["spacing_mm"],
    }
    learning = _stored(checkpoint, "learning", "strategy") | {"modalities": shared, "freeze_statistics_after": 0}
    model, loss = checkpoint.metadata["architecture"], _stored(checkpoint, "loss")
    return {"data": data, "model": model, "learning": learning, "loss": loss}
