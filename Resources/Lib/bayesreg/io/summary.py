"""`summary.json`: strict JSON, stamped with its format version and the libraries' versions."""

from __future__ import annotations

import dataclasses
import enum
import json
import math
import os
import platform
import sys
from collections.abc import Mapping
from importlib import metadata
from typing import Any

import numpy as np

from bayesreg.errors import InputError
from bayesreg.io.files import StrPath, damaged, existing_file, replacing

FORMAT_VERSION = 1
_LIBRARIES = ("bayesreg", "torch", "numpy", "scipy", "numba", "SimpleITK", "nibabel")


def write_summary(summary: Mapping[str, object], path: StrPath) -> None:
    """Write `summary`; arrays, paths, enums and dataclasses are converted, NaN becomes null."""
    stamped = {"format_version": FORMAT_VERSION, **summary, "versions": _versions()}
    text = json.dumps(as_json_value(stamped), indent=2, allow_nan=False)
    with replacing(path) as temporary:
        temporary.write_text(text + "\n", encoding="ascii")


def read_summary(path: StrPath) -> dict[str, Any]:
    """Read a summary, refusing one in a format newer than this version knows."""
    path = existing_file(path)
    try:
        summary: dict[str, Any] = json.loads(path.read_bytes())
        newer = summary["format_version"] > FORMAT_VERSION
    except (ValueError, KeyError, TypeError) as error:
        raise damaged(path, error) from error
    if newer:
        raise InputError(
            f"{path} has format version {summary['format_version']}, and this bayesreg reads up "
            f"to {FORMAT_VERSION}. Upgrade bayesreg."
        )
    return summary


def as_json_value(value: object) -> object:
    """`value` in the types that JSON has."""
    if isinstance(value, enum.Enum):
        return as_json_value(value.value)
    if isinstance(value, np.ndarray | np.generic):
        return as_json_value(value.tolist())
    if dataclasses.is_dataclass(value):
        value = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    if isinstance(value, Mapping):
        return {str(key): as_json_value(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [as_json_value(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def _versions() -> dict[str, str]:
    versions = {"python": platform.python_version()}
    for name in _LIBRARIES:
        # Inside Slicer, bayesreg and SimpleITK are importable without being pip packages.
        version = getattr(sys.modules.get(name), "__version__", None)
        try:
            versions[name] = str(version or metadata.version(name))
        except metadata.PackageNotFoundError:
            continue
    return versions
