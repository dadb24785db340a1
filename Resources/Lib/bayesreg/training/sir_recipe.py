"""The configuration of `bayesreg train sir`."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from bayesreg.sir.network.architecture import Architecture
from bayesreg.training.listing import DataSettings
from bayesreg.training.objective import ObjectiveSettings
from bayesreg.training.settings import TrainingSettings
from bayesreg.training.synthesis import SynthesisSettings


@dataclass(frozen=True)
class StartSettings:
    """The `[start]` table: weights to begin from."""

    checkpoint: Path | None = None
    freeze_backbone: bool = False

    def __post_init__(self) -> None:
        if self.freeze_backbone and self.checkpoint is None:
            raise ValueError("'freeze_backbone' needs a 'checkpoint' to take the backbone from.")


@dataclass(frozen=True)
class SirRecipe:
    training: TrainingSettings
    data: DataSettings
    network: Architecture = field(default_factory=Architecture)
    objective: ObjectiveSettings = field(default_factory=ObjectiveSettings)
    synthesis: SynthesisSettings = field(default_factory=SynthesisSettings)
    start: StartSettings = field(default_factory=StartSettings)

    def __post_init__(self) -> None:
        if self.start.freeze_backbone and self.objective.inference == "mean":
            raise ValueError("with start.freeze_backbone, objective.inference = 'mean' leaves nothing to train.")
        inference, covariance = self.objective.inference, self.network.covariance
        if inference != "mean" and (inference == "labels") != (covariance == "local"):
            raise ValueError(
                f"objective.inference = '{inference}' cannot train network.covariance = '{covariance}': "
                "'labels' trains a 'local' one, and 'sir' or 'variational' a 'free' one."
            )
        if self.training.patience and not self.data.validation:
            raise ValueError("'training.patience' needs subjects to validate on: raise 'data.validation'.")

    def resuming(self, saved: Mapping[str, Any]) -> SirRecipe:
        """The recipe under which to go on with a run that was saved under `saved`."""
        return replace(self, objective=self.objective.resuming(saved.get("objective", {})))


@dataclass(frozen=True)
class EvaluationRecipe:
    """Any training configuration, or just a `[data]` table: the rest comes from the checkpoint."""

    data: DataSettings
    training: TrainingSettings | None = None
    network: Architecture | None = None
    objective: ObjectiveSettings | None = None
    synthesis: SynthesisSettings | None = None
    start: StartSettings | None = None
