"""Saving and loading the group model."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from bayesreg.groupwise.model.baseline import BaselineModel
from bayesreg.groupwise.model.network import Architecture, GroupModel
from bayesreg.io.checkpoints import CheckpointError, read_checkpoint, write_checkpoint

KIND = "group"
_INTENSITIES = "tissue mean at one half"


@dataclass(frozen=True)
class TrainedModel:
    """A model, and the voxel size that it was trained at."""

    model: GroupModel | BaselineModel
    spacing_mm: float
    name: str = "the model"


def build_model(architecture: Architecture) -> GroupModel | BaselineModel:
    """An untrained model of the kind that the architecture names."""
    return GroupModel(architecture) if architecture.baseline == "none" else BaselineModel(architecture)


def save_model(path: str | Path, trained: TrainedModel, recipe: Mapping[str, Any] | None = None) -> None:
    """`recipe` records the training settings, less their paths."""
    preprocessing = {"spacing_mm": trained.spacing_mm, "intensities": _INTENSITIES}
    metadata = {"architecture": asdict(trained.model.architecture), "preprocessing": preprocessing, "recipe": recipe}
    write_checkpoint(path, trained.model.state_dict(), kind=KIND, metadata=metadata)


def load_model(name_or_path: str | Path) -> TrainedModel:
    """A bundled checkpoint by its name, or any other by its path, on the CPU and ready to register."""
    checkpoint = read_checkpoint(name_or_path, kind=KIND)
    try:
        model = build_model(Architecture(**checkpoint.metadata["architecture"]))
        preprocessing = checkpoint.metadata["preprocessing"]
        if preprocessing["intensities"] != _INTENSITIES:
            raise ValueError(f"intensities are '{preprocessing['intensities']}'")
        spacing_mm = float(preprocessing["spacing_mm"])
    except (KeyError, TypeError, ValueError) as error:
        raise CheckpointError(
            f"{checkpoint.path} describes a model that this release cannot build ({error}). Update bayesreg."
        ) from error
    checkpoint.load_into(model)
    return TrainedModel(model.eval(), spacing_mm, checkpoint.path.stem)
