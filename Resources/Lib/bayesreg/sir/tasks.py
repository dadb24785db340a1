"""What Slicer's StructSIR module asks of the worker process."""

from __future__ import annotations

import dataclasses
import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

import bayesreg
from bayesreg import io
from bayesreg.errors import require_choice
from bayesreg.progress import ProgressCallback
from bayesreg.spatial import Points


def register(
    output: Path,
    progress: ProgressCallback,
    *,
    files: Mapping[str, str],
    names: Mapping[str, str],
    structures: Sequence[tuple[int, str, tuple[float, float, float]]],
    warnings: Sequence[str],
    settings: Mapping[str, Any],
    report: bool,
) -> None:
    """`files` and `names` are keyed by the arguments of `bayesreg.register`. Messages use the names, not the paths."""
    known = tuple(field.name for field in dataclasses.fields(bayesreg.RegistrationSettings))
    for key in settings:
        require_choice("The setting's name", key, known)
    options = bayesreg.RegistrationSettings(**settings)

    inputs: dict[str, Any] = {}
    for role, path in files.items():
        if role == "initial_transform":
            inputs[role] = io.read_transform(path)
        elif role.endswith("_labels"):
            labels = io.read_labels(path, names={value: name for value, name, _ in structures})
            colours = {value: colour for value, _, colour in structures}
            inputs[role] = dataclasses.replace(labels, name=names[role], colours=colours)
        else:
            volume = io.read_mask(path) if role.endswith("_mask") else io.read_image(path)
            inputs[role] = dataclasses.replace(volume, name=names[role])
    inputs["moving"] = dataclasses.replace(inputs["moving"], warnings=(*inputs["moving"].warnings, *warnings))

    def most_of_the_job(stage: str, fraction: float) -> None:
        progress(stage, 0.9 * fraction)

    result = bayesreg.register(settings=options, progress=most_of_the_job, **inputs)
    progress("Writing the results", 0.9)
    result.save(output, report=report)


def draw_samples(output: Path, progress: ProgressCallback, *, posterior: str, count: int, also: Sequence[int]) -> None:
    """Write the first `count` samples, or all if there are fewer, and those in `also`, as NUMBER.h5."""
    samples = bayesreg.load_posterior(posterior)
    numbers = sorted({*range(min(count, len(samples))), *also})
    output.mkdir()
    for done, number in enumerate(numbers):
        progress("Drawing samples", done / len(numbers))
        io.write_transform(samples.sample(number), output / f"{number}.h5")


def carry_points(
    output: Path, progress: ProgressCallback, *, posterior: str, positions: Sequence[Sequence[float]]
) -> None:
    """Write points.json: where RAS points of the moving image lie in the fixed image, and how surely."""
    progress("Carrying the points", 0.0)
    carried = bayesreg.load_posterior(posterior).carry_points(Points(np.array(positions)))
    output.mkdir()
    content = {"positions": carried.positions.tolist(), "errors_mm": carried.errors_mm.tolist()}
    (output / "points.json").write_text(json.dumps(content), encoding="ascii")
