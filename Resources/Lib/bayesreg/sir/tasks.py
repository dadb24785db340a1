"""What Slicer's StructSIR module asks of the worker process."""

from __future__ import annotations

import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy import ndimage

from bayesreg import io, sir
from bayesreg.errors import require_choice
from bayesreg.io.background import background_of
from bayesreg.prepare.intensities import intensity_window
from bayesreg.progress import ProgressCallback
from bayesreg.running import changed, read_inputs, run_and_save
from bayesreg.spatial import AffineTransform, Points, Volume, resample


def _centre_of_mass(scan: Volume) -> np.ndarray:
    darkest = intensity_window(scan)[0]
    return scan.grid.to_world(np.array(ndimage.center_of_mass(np.nan_to_num(scan.data - darkest).clip(min=0))))


# For each start, the point of a scan that is laid on the same point of the other.
_ANCHORS: dict[str, Callable[[Volume], np.ndarray]] = {
    "placed": lambda scan: np.zeros(3),
    "centres": lambda scan: scan.grid.centre,
    "mass": _centre_of_mass,
}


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
    start: str = "search",
    interpolation: str = "linear",
    preview: str | None = None,
) -> None:
    """`files` and `names` are keyed by the arguments of `bayesreg.register`. Messages use the names, not the paths.

    `start` stands in for an initial transform, and `interpolation` is that of warped.nii.gz. The transform is
    written to the file `preview` as soon as it exists.
    """
    require_choice("start", start, ("search", *_ANCHORS))
    require_choice("interpolation", interpolation, ("linear", "nearest"))
    options, inputs = changed(sir.RegistrationSettings(), settings), read_inputs(files, names)
    titles = {value: name for value, name, _ in structures}
    for role in {"moving_labels", "fixed_labels"} & inputs.keys():
        colours = {value: colour for value, _, colour in structures}
        inputs[role] = replace(inputs[role], names={**inputs[role].names, **titles}, colours=colours)
    inputs["moving"] = replace(inputs["moving"], warnings=(*inputs["moving"].warnings, *warnings))
    if start != "search" and "initial_transform" not in inputs:
        shift = np.eye(4)
        shift[:3, 3] = _ANCHORS[start](inputs["moving"]) - _ANCHORS[start](inputs["fixed"])
        inputs["initial_transform"] = AffineTransform(shift)
    if preview is not None:
        inputs["on_transform"] = lambda transform: io.write_transform(transform, preview)
    method = sir.register if interpolation == "linear" else _register_keeping_values
    run_and_save(method, options, inputs, output, progress, report=report)


def _register_keeping_values(fixed: Volume, moving: Volume, **arguments: Any) -> sir.Registration:
    result = sir.register(fixed, moving, **arguments)
    warped = resample(moving, fixed, result.transform, nearest=True, outside=background_of(moving.data))
    return replace(result, warped=replace(warped, warnings=()))


def draw_samples(output: Path, progress: ProgressCallback, *, posterior: str, count: int, also: Sequence[int]) -> None:
    """Write the first `count` samples, or all if there are fewer, and those in `also`, as NUMBER.h5."""
    samples = sir.load_posterior(posterior)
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
    carried = sir.load_posterior(posterior).carry_points(Points(np.array(positions)))
    output.mkdir()
    content = {"positions": carried.positions.tolist(), "errors_mm": np.asarray(carried.errors_mm).tolist()}
    (output / "points.json").write_text(json.dumps(content), encoding="ascii")
