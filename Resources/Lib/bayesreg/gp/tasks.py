"""What Slicer's GPResample module asks of the worker process.

`files` and `names` are keyed by the arguments of the Python functions. Messages use the names, not the paths.
"""

from collections.abc import Mapping
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

from bayesreg import gp, io
from bayesreg.errors import require_choice
from bayesreg.progress import ProgressCallback

Texts = Mapping[str, str]


def resample(
    output: Path, progress: ProgressCallback, *, files: Texts, names: Texts, settings: Mapping[str, Any], report: bool
) -> None:
    options = _changed(gp.ResampleSettings(), settings)
    result = gp.resample_image(settings=options, progress=_most_of(progress), **_read(files, names))
    _save(result, output, progress, report)


def register(
    output: Path, progress: ProgressCallback, *, files: Texts, names: Texts, settings: Mapping[str, Any], report: bool
) -> None:
    options = _changed(gp.RigidSettings(), settings)
    result = gp.register_rigid(settings=options, progress=_most_of(progress), **_read(files, names))
    _save(result, output, progress, report)


def compare(
    output: Path, progress: ProgressCallback, *, files: Texts, names: Texts, settings: Mapping[str, Any], report: bool
) -> None:
    """`settings` holds those of the study and those of its registrations, side by side."""
    defaults = gp.CompareSettings()
    own = {key: value for key, value in settings.items() if key != "registration" and hasattr(defaults, key)}
    shared = _changed(defaults.registration, {key: value for key, value in settings.items() if key not in own})
    options = replace(defaults, registration=shared, **own)
    result = gp.compare_interpolators(settings=options, progress=_most_of(progress), **_read(files, names))
    _save(result, output, progress, report)


def _changed(defaults: Any, changes: Mapping[str, Any]) -> Any:
    for key in changes:
        require_choice("The setting's name", key, tuple(field.name for field in fields(defaults)))
    return replace(defaults, **changes)


def _read(files: Texts, names: Texts) -> dict[str, Any]:
    return {
        role: io.read_transform(path) if path.endswith(".h5") else replace(io.read_image(path), name=names[role])
        for role, path in files.items()
    }


def _most_of(progress: ProgressCallback) -> ProgressCallback:
    return lambda stage, fraction: progress(stage, 0.9 * fraction)


def _save(
    result: gp.Resampled | gp.RigidRegistration | gp.Comparison, output: Path, progress: ProgressCallback, report: bool
) -> None:
    progress("Writing the results", 0.9)
    result.save(output, report=report)
