"""The group model's task for the training loop, and the configuration that describes it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor, nn

from bayesreg.evaluation import motion
from bayesreg.fields.operations import exponential, warp
from bayesreg.groupwise.checkpoint import KIND, TrainedModel, build_model, save_model
from bayesreg.groupwise.inference import run_network
from bayesreg.groupwise.intensities import TISSUE_THRESHOLD
from bayesreg.groupwise.iterative.similarity import Group
from bayesreg.groupwise.model.baseline import BaselineModel, baseline_loss
from bayesreg.groupwise.model.elbo import LossWeights, negative_elbo
from bayesreg.groupwise.model.network import Architecture, GroupModel
from bayesreg.groupwise.stacks import Store
from bayesreg.io.checkpoints import read_checkpoint
from bayesreg.training.config import as_plain, require_at_least
from bayesreg.training.feed import Feed
from bayesreg.training.group_data import GroupData, GroupSampler
from bayesreg.training.selection import Criterion
from bayesreg.training.settings import TrainingSettings


@dataclass(frozen=True)
class Learning:
    """The `[learning]` table. docs/groupwise-training.md describes each key."""

    strategy: Literal["complete", "partial"] = "complete"
    images_per_modality: int = 1
    aligned_steps: int = 0
    freeze_statistics_after: int | None = None
    modalities: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        require_at_least(1, self, "images_per_modality")
        require_at_least(0, self, "aligned_steps", "freeze_statistics_after")


@dataclass(frozen=True)
class GroupStart:
    """The `[start]` table: weights to begin from."""

    checkpoint: Path | None = None


@dataclass(frozen=True)
class GroupRecipe:
    """A whole configuration of `bayesreg train group`."""

    training: TrainingSettings
    data: GroupData
    model: Architecture
    learning: Learning = field(default_factory=Learning)
    loss: LossWeights = field(default_factory=LossWeights)
    start: GroupStart = field(default_factory=GroupStart)

    def __post_init__(self) -> None:
        patch, stride = self.data.patch, self.model.stride
        if len(patch) != self.model.dimensions or any(size % stride or size < 2 * stride for size in patch):
            raise ValueError(
                f"'data.patch' must be {self.model.dimensions} multiples of {stride}, "
                f"each at least {2 * stride}, not {list(patch)}."
            )
        if unknown := sorted(set(self.learning.modalities) - set(self.model.modalities)):
            raise ValueError(f"'learning.modalities' holds {unknown}, which 'model.modalities' lacks.")
        if len(set(self.learning.modalities or self.model.modalities)) * self.learning.images_per_modality < 2:
            raise ValueError("a group needs two images: add a modality, or raise 'learning.images_per_modality'.")
        if self.learning.aligned_steps and self.data.across_subjects:
            raise ValueError("different subjects are never aligned: set 'learning.aligned_steps' to 0.")
        if self.training.patience and self.data.held_out() is None:
            raise ValueError("'training.patience' needs 'data.validation_subjects' or 'data.validation_label_maps'.")
        if self.model.baseline != "none":
            self._check_baseline()

    def _check_baseline(self) -> None:
        learning, model = self.learning, self.model
        if learning.strategy == "partial" or set(learning.modalities or model.modalities) != set(model.modalities):
            raise ValueError(
                "a baseline takes every modality in every group: "
                "leave out 'learning.strategy' and 'learning.modalities'."
            )
        if learning.images_per_modality != model.baseline_repeats:
            raise ValueError(
                "a baseline's group size is fixed: set 'model.baseline_repeats' to 'learning.images_per_modality'."
            )
        if learning.aligned_steps:
            raise ValueError("a baseline learns nothing from aligned groups: set 'learning.aligned_steps' to 0.")


class _Objective(nn.Module):
    """The loss as one forward pass, which is what distributed training wraps."""

    def __init__(self, network: GroupModel | BaselineModel, weights: LossWeights) -> None:
        super().__init__()
        self.network, self.weights = network, weights

    def forward(self, images: Tensor, modalities: Sequence[int], aligned: bool) -> dict[str, Tensor]:
        if isinstance(self.network, BaselineModel):
            terms = baseline_loss(self.network, images, self.weights)
        else:
            terms = negative_elbo(self.network, images, modalities, self.weights, aligned=aligned)
        if torch.distributed.is_available() and torch.distributed.is_initialized():
            # Ranks wait for a gradient of every parameter, also of modalities that this step left out.
            terms["loss"] = terms["loss"] + 0 * sum(parameter.sum() for parameter in self.parameters())
        return terms


@dataclass(frozen=True)
class _Groups:
    """What a step trains on: images, the modality of each, and whether they are still aligned."""

    sampler: GroupSampler
    names: Sequence[str]
    complete: list[int]
    learning: Learning

    def __call__(self, step: int, rng: np.random.Generator) -> tuple[Tensor, list[int], bool]:
        modalities, aligned = self.complete, step < self.learning.aligned_steps
        if self.learning.strategy == "partial":
            modalities = sorted(rng.choice(modalities, 2, replace=False).tolist())
        images, _ = self.sampler.draw([self.names[modality] for modality in modalities], rng, aligned=aligned)
        return images.contiguous(), modalities, aligned


class GroupTask:
    """Maximises the weighted ELBO, or a baseline's similarity. Pass `network` to train a model of your own parts."""

    def __init__(self, recipe: GroupRecipe, device: torch.device, network: GroupModel | None = None) -> None:
        self.recipe, self.device = recipe, device
        self.network = (network or build_model(recipe.model)).channels_last()
        if recipe.data.mask:
            self.network.architecture = replace(self.network.architecture, masked=True)
        if recipe.start.checkpoint is not None:
            read_checkpoint(recipe.start.checkpoint, kind=KIND).load_into(self.network)
        self.model = _Objective(self.network, recipe.loss)
        data = replace(recipe.data, cache=recipe.data.cache or recipe.training.output / "prepared")
        names = recipe.learning.modalities or recipe.model.modalities
        self.sampler, held_out = GroupSampler(data, names), data.held_out()
        self._validation = GroupSampler(held_out, names) if held_out else self.sampler
        shown = [number for number, name in enumerate(recipe.model.modalities) if name in names]
        self._complete = np.repeat(shown, recipe.learning.images_per_modality).tolist()
        self.feed = Feed(_Groups(self.sampler, recipe.model.modalities, self._complete, recipe.learning))
        self.criterion = Criterion("warping_index", higher_is_better=False)

    def loss(self, forward: Callable[..., Any], step: int, rng: np.random.Generator) -> tuple[Tensor, dict[str, float]]:
        frozen_from = self.recipe.learning.freeze_statistics_after
        if frozen_from is not None and step >= frozen_from:
            self.network.eval()
        images, modalities, aligned = self.feed.take(step, rng)
        terms = forward(images.to(self.device, non_blocking=True), modalities, aligned)
        loss = terms.pop("loss")
        return loss, dict(zip(terms, torch.stack(list(terms.values())).tolist(), strict=True))

    def validate(self) -> Mapping[str, float]:
        """The warping index in voxels, before and after, on fixed groups of any held-out subjects."""
        rng, before, after = np.random.default_rng(0), list[float](), list[float]()
        names = [self.recipe.model.modalities[modality] for modality in self._complete]
        count = self.recipe.data.validation_batches
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(0)
            batches = [self._validation.draw(names, rng, aligned=False) for _ in range(count)]
        for images, truths in batches:
            for group, truth in zip(images.to(self.device).unbind(1), truths.to(self.device).unbind(1), strict=True):
                store = Store(len(group), group[0].numel(), self.device)
                stack = store.stack(group[rows.start : rows.stop] for rows in store.chunks)
                coverage = store.stack(torch.ones_like(chunk) for chunk in stack)
                velocities, _ = run_network(self.network, Group(stack, coverage, self._complete), self._complete)
                found = exponential(torch.cat(list(velocities.total)))
                tissue = group.mean((0, 1)) > TISSUE_THRESHOLD
                for scores, landed in ((before, truth), (after, found + warp(truth, found))):
                    scores.append(motion.warping_index(landed.movedim(1, -1)[:, tissue].cpu().numpy()))
        return {"warping_index_before": float(np.nanmean(before)), "warping_index": float(np.nanmean(after))}

    def save(self, path: Path) -> None:
        recipe = as_plain(self.recipe, paths=False)
        for key in ("subjects", "label_maps", "validation_subjects", "validation_label_maps"):
            recipe["data"][key] = []  # A checkpoint is passed on, and these may name patients.
        save_model(path, TrainedModel(self.network, self.recipe.data.spacing_mm), recipe)
