"""What the training loop needs to train a proposal network."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

from bayesreg.errors import InputError, SettingsError
from bayesreg.sir.network import Model, load_model
from bayesreg.sir.network.architecture import ProposalNetwork
from bayesreg.sir.network.domain import usual_ranges
from bayesreg.training.config import as_plain
from bayesreg.training.coverage import coverage_loss
from bayesreg.training.feed import Feed
from bayesreg.training.listing import list_subjects
from bayesreg.training.objective import Target, training_loss
from bayesreg.training.pairs import Pair, PairSource
from bayesreg.training.scores import field_dice, folding_percent
from bayesreg.training.selection import Criterion
from bayesreg.training.sir_recipe import SirRecipe
from bayesreg.training.subjects import CommonSpace

_DESCRIBED_PAIRS = 6
_CPU = torch.device("cpu")


class SirTask:
    def __init__(self, recipe: SirRecipe, device: torch.device) -> None:
        self.recipe, self._device = recipe, device
        start = None if recipe.start.checkpoint is None else load_model(recipe.start.checkpoint)
        self.model = _initial_network(recipe, start)
        files = list_subjects(recipe.data)
        if len(files["training"]) < 2:
            raise InputError(
                f"{recipe.data.source} leaves {len(files['training'])} subjects for training, and 2 are needed. "
                "Add subjects, or lower data.validation and data.test."
            )
        labelled = recipe.objective.label_weight > 0 or recipe.objective.inference == "labels"
        if labelled and files["training"][0].labels is None:
            key = "label_weight" if recipe.objective.label_weight else "inference = 'labels'"
            raise SettingsError(f"objective.{key} needs label maps. Add them under [data], or change that key.")
        space = CommonSpace(files["training"][0], recipe.data, recipe.data.cache or recipe.training.output / "prepared")
        self._training = PairSource(space.on_demand(files["training"]), recipe.data, recipe.synthesis, _CPU)
        self._validation = PairSource(space.on_demand(files["validation"]), recipe.data, recipe.synthesis, _CPU)
        self.feed = Feed(partial(_draw, self._training, labelled=labelled))
        self.criterion = Criterion("dice" if files["training"][0].labels else "similarity", higher_is_better=True)
        if recipe.start.freeze_backbone and recipe.objective.inference == "labels":  # The Dice cannot change.
            self.criterion = Criterion("label_surprise", higher_is_better=False)
        rng = np.random.default_rng(0)
        pairs = (self._training.draw(rng, augment=False, whole=True) for _ in range(_DESCRIBED_PAIRS))
        self._ranges = usual_ranges((image for pair in pairs for image in pair[:2]), recipe.data.spacing_mm)

    def loss(
        self, forward: Callable[..., Any], step: int, rng: np.random.Generator
    ) -> tuple[torch.Tensor, dict[str, float]]:
        objective, pair = self.recipe.objective, self.feed.take(step, rng).to(self._device)
        prediction = forward(pair.fixed, pair.moving, objective.inference != "mean")
        return training_loss(
            prediction, Target(pair, objective, prediction.mean), self.model.log_weight_spread, int(rng.integers(2**62))
        )

    def validate(self) -> dict[str, float]:
        """The scores of the mean field, and of a local spread, on the same pairs every time."""
        if not self._validation.subjects:
            return {}
        torch.manual_seed(0)
        rng, rows = np.random.default_rng(0), []
        for _ in range(self.recipe.data.validation_pairs):
            pair = self._validation.draw(rng, augment=False).to(self._device)
            found = self.model(pair.fixed, pair.moving, self.recipe.network.covariance == "local")
            mean = found.mean
            row = {"similarity": float(Target(pair, self.recipe.objective).similarity(mean))}
            if pair.fixed_labels is not None:
                row |= {"dice_before": field_dice(0 * mean, pair), "dice": field_dice(mean, pair)}
                if found.spread is not None:
                    row["label_surprise"] = float(coverage_loss(mean, found.spread, pair, 0))
            rows.append(row | {"folding_percent": folding_percent(mean, pair.fixed.shape)})
        return {name: float(np.nanmean([row[name] for row in rows])) for name in rows[0]}

    def save(self, path: Path) -> None:
        Model(self.model, self.recipe.data.spacing_mm, self._ranges, as_plain(self.recipe, paths=False)).save(path)


def _draw(source: PairSource, step: int, rng: np.random.Generator, *, labelled: bool) -> Pair:
    pair = source.draw(rng)
    return pair if labelled else Pair(pair.fixed, pair.moving, None, None)


def _initial_network(recipe: SirRecipe, start: Model | None) -> ProposalNetwork:
    network = ProposalNetwork(recipe.network)
    has_heads = start is not None and start.network.architecture == recipe.network
    if recipe.network.covariance == "local" and recipe.objective.inference == "mean" and not has_heads:
        raise SettingsError(
            "objective.inference = 'mean' would leave the 'local' network.covariance untrained. Train the mean with "
            "the default covariance, and then the spread with inference = 'labels'."
        )
    if start is not None:
        earlier = start.network
        if has_heads:
            network.heads.load_state_dict(earlier.heads.state_dict())
        try:
            network.backbone.load_state_dict(earlier.backbone.state_dict())
        except RuntimeError as error:
            raise SettingsError(
                f"start.checkpoint {recipe.start.checkpoint} has a '{earlier.architecture.backbone}' backbone of "
                f"widths {list(earlier.architecture.widths)}. Give the same under [network]."
            ) from error
    network.backbone.requires_grad_(not recipe.start.freeze_backbone)
    network.heads.requires_grad_(recipe.objective.inference != "mean")
    return network
