"""The training loop: the same code on a CPU, a GPU, or many of either under `torchrun`."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from datetime import timedelta
from pathlib import Path
from typing import Any, Protocol

import numpy as np
import torch
from accelerate import Accelerator
from accelerate.utils import InitProcessGroupKwargs, convert_outputs_to_fp32
from torch.utils.tensorboard import SummaryWriter

from bayesreg.devices import resolve_device
from bayesreg.errors import BayesRegError
from bayesreg.training.config import as_plain
from bayesreg.training.settings import TrainingSettings
from bayesreg.training.state import restore_state, save_state

_RANK_TIMEOUT = timedelta(hours=4)  # the other ranks wait while the first prepares the data or validates


class TrainingError(BayesRegError):
    """A run cannot start or cannot go on."""


class Task(Protocol):
    """What a network brings to the loop.

    Whatever changes from step to step must be a parameter or a buffer of `model`, and all
    randomness must come from `rng` or torch's global generator. The loop seeds both from the
    seed, the step and the rank, which is what makes a resumed run match an unbroken one.
    """

    @property
    def model(self) -> torch.nn.Module: ...

    def loss(
        self, forward: Callable[..., Any], step: int, rng: np.random.Generator
    ) -> tuple[torch.Tensor, Mapping[str, float]]:
        """Draw a batch, call `forward` once in place of `model`; give the loss and its terms."""

    def validate(self) -> Mapping[str, float]:
        """Scores on held-out data. Runs on the first rank, in eval mode, without gradients."""

    def save(self, path: Path) -> None:
        """Write the checkpoint that users load, with `io.checkpoints.write_checkpoint`."""


class Recipe(Protocol):
    """A whole configuration: a dataclass with a `[training]` table."""

    @property
    def training(self) -> TrainingSettings: ...


@dataclass(frozen=True)
class StepReport:
    """One finished step, counted from 1. `validation` is empty on most steps."""

    step: int
    steps: int
    terms: Mapping[str, float]
    validation: Mapping[str, float]


def train(
    recipe: Recipe,
    build_task: Callable[[Any, torch.device], Task],
    on_step: Callable[[StepReport], None] | None = None,
) -> Path:
    """Train `build_task(recipe, device)`, resuming from the output folder if it holds a save.

    `on_step` is called on the first rank. Returns the path of the checkpoint.
    """
    settings = recipe.training
    accelerator = _start_accelerator(settings)
    torch.manual_seed(settings.seed)
    with accelerator.main_process_first():  # the first rank fills any cache that the others read
        task = build_task(recipe, accelerator.device)
    wrapped = accelerator.prepare_model(task.model.to(accelerator.device))
    parameters = [parameter for parameter in task.model.parameters() if parameter.requires_grad]
    optimiser = settings.build_optimiser(parameters)
    state_path, checkpoint_path = settings.state, settings.checkpoint
    done = 0
    if state_path.exists():
        done = restore_state(state_path, task.model, optimiser, as_plain(recipe))
    mixed = settings.precision == "bf16"
    autocast = torch.autocast(accelerator.device.type, torch.bfloat16, enabled=mixed)
    forward = convert_outputs_to_fp32(autocast(wrapped))

    with ExitStack() as stack:
        torch.set_flush_denormal(True)  # A CPU handles vanishing gradients slowly.
        stack.callback(torch.set_flush_denormal, False)
        if accelerator.is_main_process:
            log = stack.enter_context(SummaryWriter(settings.output / "logs", purge_step=done + 1))
        for step in range(done + 1, settings.steps + 1):
            rng = np.random.default_rng([settings.seed, step, accelerator.process_index])
            torch.manual_seed(int(rng.integers(2**62)))
            task.model.train()
            try:
                loss, terms = task.loss(forward, step - 1, rng)
            except (FloatingPointError, torch.linalg.LinAlgError) as error:
                raise _not_finite(step, checkpoint_path) from error
            optimiser.zero_grad()
            accelerator.backward(loss)
            norm = torch.nn.utils.clip_grad_norm_(parameters, settings.max_gradient_norm or math.inf)
            # Reduced over the ranks, so that all of them stop together.
            mean_loss = float(accelerator.reduce(loss.detach(), "mean"))
            if not math.isfinite(mean_loss + float(norm)):
                raise _not_finite(step, checkpoint_path)
            rate = settings.learning_rate_at(step - 1)
            for group in optimiser.param_groups:
                group["lr"] = rate
            optimiser.step()
            if not accelerator.is_main_process:
                continue

            last = step == settings.steps
            if last or step % settings.save_every == 0:
                if not all(value.isfinite().all() for value in task.model.state_dict().values()):
                    raise _not_finite(step, checkpoint_path)
                task.save(checkpoint_path)
                save_state(state_path, task.model, optimiser, step, as_plain(recipe))
            scores = _validate(task) if last or step % settings.validate_every == 0 else {}
            report = StepReport(step, settings.steps, {"loss": mean_loss, **terms}, scores)
            _log(log, report, learning_rate=rate, gradient_norm=float(norm))
            if on_step is not None:
                on_step(report)
    accelerator.wait_for_everyone()
    accelerator.end_training()
    return checkpoint_path


def _start_accelerator(settings: TrainingSettings) -> Accelerator:
    on_cpu = resolve_device(settings.device).type == "cpu"
    try:
        settings.output.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise TrainingError(
            f"Cannot create {settings.output}: {error.strerror}. Choose another training.output."
        ) from error
    patience = InitProcessGroupKwargs(backend="gloo" if on_cpu else "nccl", timeout=_RANK_TIMEOUT)
    return Accelerator(cpu=on_cpu, kwargs_handlers=[patience] if "WORLD_SIZE" in os.environ else None)


def _validate(task: Task) -> Mapping[str, float]:
    task.model.eval()
    with torch.no_grad():
        return task.validate()


def _log(log: SummaryWriter, report: StepReport, **optimiser_figures: float) -> None:
    groups = {"train": report.terms, "validation": report.validation, "optimiser": optimiser_figures}
    for group, figures in groups.items():
        for name, value in figures.items():
            log.add_scalar(f"{group}/{name}", value, report.step)


def _not_finite(step: int, checkpoint_path: Path) -> TrainingError:
    kept = f"The last good save, {checkpoint_path}, is untouched."
    return TrainingError(
        f"The loss or its gradient is not finite at step {step}, so training has stopped. "
        f"{kept if checkpoint_path.exists() else 'Nothing had been saved yet.'} Check the data, "
        "or start again with a lower training.learning_rate or with training.precision = 'fp32'."
    )
