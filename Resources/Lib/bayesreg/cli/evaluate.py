"""`bayesreg evaluate`."""

from __future__ import annotations

from typing import Annotated, Any, cast

import typer

from bayesreg.cli.options import Device, OutputFolder, Overwrite, Seed
from bayesreg.cli.terminal import progress_bar, show_outcome
from bayesreg.cli.train import Config, Overrides


def evaluate(
    config: Config,
    output: OutputFolder,
    checkpoint: Annotated[
        str | None, typer.Option(metavar="NAME|PATH", help="By default, the model that CONFIG.toml trained.")
    ] = None,
    split: Annotated[str, typer.Option(metavar="test|validation|training", help="Whose pairs to score.")] = "test",
    pairs: Annotated[int | None, typer.Option(help="At most this many ordered pairs; by default all.")] = None,
    candidates: Annotated[int, typer.Option(help="Draws that SIR weighs for each pair.")] = 1200,
    samples: Annotated[int, typer.Option(help="Posterior samples for each pair.")] = 80,
    overrides: Overrides = None,
    seed: Seed = 0,
    device: Device = "auto",
    overwrite: Overwrite = False,
) -> None:
    """Score a trained Structured SIR network's accuracy and calibration on the labelled data of CONFIG.toml."""
    from bayesreg.errors import SettingsError
    from bayesreg.io import check_destination
    from bayesreg.sir.network import load_model
    from bayesreg.training import evaluate as evaluation
    from bayesreg.training.config import read_config
    from bayesreg.training.sir_recipe import EvaluationRecipe

    check_destination(output, overwrite=overwrite, inputs=[config, checkpoint])
    settings = evaluation.EvaluationSettings(cast(Any, split), pairs, candidates, samples, seed, device)
    recipe = read_config(config, EvaluationRecipe, overrides or [])
    source = checkpoint or (recipe.training.checkpoint if recipe.training else None)
    if source is None:
        raise SettingsError(f"{config} has no [training] table to name a model. Give --checkpoint.")
    with progress_bar() as progress:
        result = evaluation.evaluate(load_model(source), recipe.data, settings, progress)
    result.save(output, overwrite=overwrite)
    lines = [f"{name:<26}{value['mean']:9.4f} ({value['std']:.4f})" for name, value in result.summary().items()]
    show_outcome(output, lines=[f"{result.variant} on {len(result.scores)} pairs: mean (standard deviation)", *lines])
