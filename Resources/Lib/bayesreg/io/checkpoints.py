"""Checkpoints: safetensors files whose header describes the network. No pickle is ever loaded."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import safetensors
import safetensors.numpy

from bayesreg.errors import InputError
from bayesreg.io.files import replacing

if TYPE_CHECKING:
    import torch

FORMAT_VERSION = 1
SUFFIX = ".safetensors"
BUNDLED_FOLDER = Path(__file__).resolve().parent.parent / "bundled"
_HEADER_KEY = "bayesreg"


class CheckpointError(InputError):
    """A checkpoint is missing, damaged, of another kind, or too new."""


@dataclass(frozen=True)
class Checkpoint:
    """The contents of one file. `metadata` holds the architecture and the preprocessing."""

    path: Path
    arrays: dict[str, np.ndarray]
    metadata: dict[str, Any]

    def load_into(self, model: torch.nn.Module) -> None:
        """Give `model` these weights, which must be finite and fit it exactly."""
        import torch

        if not all(np.isfinite(array).all() for array in self.arrays.values()):
            raise CheckpointError(f"{self.path} holds non-finite weights. Use an earlier save.")
        try:
            model.load_state_dict({k: torch.tensor(array) for k, array in self.arrays.items()})
        except RuntimeError as error:
            raise CheckpointError(
                f"The weights in {self.path} do not fit the network's architecture. "
                "Use a checkpoint that was trained with the same architecture."
            ) from error


def write_checkpoint(
    path: str | Path, tensors: Mapping[str, torch.Tensor], *, kind: str, metadata: Mapping[str, Any]
) -> None:
    """Replace `path` in one step, so that a kill leaves either the old file or the new one."""
    path = Path(path)
    arrays = {name: tensor.detach().cpu().contiguous().numpy() for name, tensor in tensors.items()}
    header = {
        "format_version": FORMAT_VERSION,
        "kind": kind,
        "sha256": _digest(arrays),
        "metadata": dict(metadata),
    }
    with replacing(path) as temporary:
        temporary.write_bytes(safetensors.numpy.save(arrays, {_HEADER_KEY: json.dumps(header)}))


def read_checkpoint(name_or_path: str | Path, *, kind: str) -> Checkpoint:
    """Read a bundled checkpoint by its name, or any other by its path."""
    path = _locate(name_or_path, kind)
    header = _read_header(path)
    if header["kind"] != kind:
        raise CheckpointError(
            f"{path} is a '{header['kind']}' checkpoint, but a '{kind}' checkpoint is needed here. "
            f"Choose another file.{_bundled_hint(kind)}"
        )
    try:
        arrays = safetensors.numpy.load_file(path)
    except (safetensors.SafetensorError, TypeError) as error:
        raise _damaged(path, str(error)) from error
    if _digest(arrays) != header["sha256"]:
        raise _damaged(path, "its contents do not match its checksum")
    return Checkpoint(path, arrays, header["metadata"])


def bundled_checkpoints(kind: str) -> list[str]:
    """The names of the checkpoints of one kind that ship with the package."""
    paths = sorted(BUNDLED_FOLDER.glob(f"*{SUFFIX}"))
    return [path.stem for path in paths if _read_header(path)["kind"] == kind]


def _locate(name_or_path: str | Path, kind: str) -> Path:
    path = Path(name_or_path).expanduser()
    bundled = BUNDLED_FOLDER / f"{path.name}{SUFFIX}"
    if str(name_or_path) == path.name and bundled.is_file():
        return bundled
    if not path.is_file():
        raise CheckpointError(
            f"There is no checkpoint '{name_or_path}'. Give the path of a {SUFFIX} file.{_bundled_hint(kind)}"
        )
    return path


def _read_header(path: Path) -> dict[str, Any]:
    try:
        with safetensors.safe_open(path, framework="numpy") as file:
            text = (file.metadata() or {}).get(_HEADER_KEY)
    except (safetensors.SafetensorError, OSError) as error:
        raise _damaged(path, str(error)) from error
    if text is None:
        raise CheckpointError(f"{path} was written by another program. Use a checkpoint from `bayesreg train`.")
    try:
        header = json.loads(text)
        if header["format_version"] > FORMAT_VERSION:
            raise CheckpointError(
                f"{path} has format version {header['format_version']}, but this release reads "
                f"up to version {FORMAT_VERSION}. Update bayesreg."
            )
        return {key: header[key] for key in ("kind", "sha256", "metadata")}
    except (json.JSONDecodeError, KeyError, TypeError) as error:
        raise _damaged(path, "its description is incomplete") from error


def _digest(arrays: Mapping[str, np.ndarray]) -> str:
    digest = hashlib.sha256()
    for name in sorted(arrays):
        digest.update(name.encode())
        digest.update(arrays[name].tobytes())
    return digest.hexdigest()


def _damaged(path: Path, cause: str) -> CheckpointError:
    return CheckpointError(
        f"{path} is damaged or is not a safetensors checkpoint ({cause}). Copy it again, or use an earlier save."
    )


def _bundled_hint(kind: str) -> str:
    names = bundled_checkpoints(kind)
    return f" Bundled checkpoints: {', '.join(names)}." if names else ""
