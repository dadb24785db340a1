"""What Slicer's GroupwiseBayes module asks of the worker process."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from bayesreg import io
from bayesreg.errors import require_choice
from bayesreg.groupwise.registration import register_group
from bayesreg.groupwise.settings import GroupSettings
from bayesreg.progress import ProgressCallback


def register(
    output: Path,
    progress: ProgressCallback,
    *,
    images: Sequence[str],
    names: Sequence[str],
    modalities: Sequence[str],
    labels: Sequence[str],
    structures: Sequence[tuple[int, str]],
    settings: Mapping[str, Any],
    report: bool,
) -> None:
    """`images` and `labels` are files. Messages and the report use `names` instead."""
    for key in settings:
        require_choice("The setting's name", key, tuple(field.name for field in dataclasses.fields(GroupSettings)))
    options = GroupSettings(**settings)
    volumes = [dataclasses.replace(io.read_image(path), name=name) for path, name in zip(images, names, strict=True)]
    label_maps = [
        dataclasses.replace(io.read_labels(path, names=dict(structures)), name=f"The labels of {name}")
        for path, name in zip(labels, names, strict=False)
    ]
    result = register_group(
        volumes,
        options,
        modalities=modalities,
        labels=label_maps,
        progress=lambda stage, done: progress(stage, 0.8 * done),
    )
    result.save(output, report=report, progress=lambda stage, done: progress(stage, 0.8 + 0.2 * done))
