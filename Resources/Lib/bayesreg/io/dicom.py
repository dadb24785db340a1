"""DICOM series. Only the tags named here are read, so no patient field can reach an output."""

from __future__ import annotations

import os
import re
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import SimpleITK as sitk

from bayesreg.errors import InputError
from bayesreg.io.files import damaged, existing_file, first_bytes
from bayesreg.io.itk import affine_of, header_reader, read_voxels
from bayesreg.io.stored import FLIP_LPS, StoredImage

_IMAGE_TYPE, _MODALITY, _DESCRIPTION = "0008|0008", "0008|0060", "0008|103e"
_SERIES_UID, _SERIES_NUMBER, _ECHO = "0020|000e", "0020|0011", "0018|0086"
_POSITION, _ORIENTATION, _INSTANCE_UID = "0020|0032", "0020|0037", "0008|0018"
_TAGS = (
    _IMAGE_TYPE,
    _MODALITY,
    _DESCRIPTION,
    _SERIES_UID,
    _SERIES_NUMBER,
    _ECHO,
    _POSITION,
    _ORIENTATION,
    _INSTANCE_UID,
)
# Storage classes that lie beside images in an export: DICOMDIR, waveforms, presentation states,
# raw data and segmentations, reports, documents, radiotherapy objects, and vendors' own.
_NOT_AN_IMAGE = re.compile(
    rb"\x02\x00\x02\x00UI..(1\.2\.840\.10008\.(1\.3\.10|5\.1\.4\.1\.1\.(9|11|66|88|104|481)(?!\d))|1\.3\.)", re.DOTALL
)
_SAME_PLACE_MM = 1e-3
_CONVERT = "Convert it to NIfTI with dcm2niix or Slicer, and use one 3D volume."


@dataclass(frozen=True)
class _Slice:
    path: Path
    size: tuple[int, ...]
    affine: np.ndarray
    colour: bool
    tags: dict[str, str]


def open_dicom(path: Path, series: str | int | None) -> StoredImage:
    """Open the one series in a folder, the one that `series` names, or the one that a file belongs to."""
    if path.is_dir():
        stacks = _stacks([Path(folder, name) for folder, _, names in os.walk(path) for name in names])
    else:
        chosen = _read_slice(existing_file(path))
        stacks = _stacks([path] if chosen.size[2] > 1 else [path, *path.parent.iterdir()])
        stacks = [stack for stack in stacks if _same_stack(stack[0], chosen)]
    if not stacks:
        raise InputError(f"{path} holds no DICOM images. Give an image file, or the folder of a DICOM series.")
    wanted = [s for s in stacks if series is None or str(series) in (s[0].tags[_SERIES_NUMBER], s[0].tags[_SERIES_UID])]
    if len(wanted) != 1:
        problem = f"holds {len(wanted)} DICOM series" if wanted else f"has no series {series}"
        listing = "".join(f"\n  {_describe(stack)}" for stack in wanted or stacks)
        raise InputError(f"{path} {problem}. Choose one by giving any of its files in place of the folder:{listing}")
    return _assemble(path, wanted[0])


def _stacks(paths: list[Path]) -> list[list[_Slice]]:
    """Slices grouped by series, and within a series by echo, size and orientation, which parts scouts from scans."""
    by_series: dict[str, list[list[_Slice]]] = defaultdict(list)
    seen = set()
    for path in sorted(filter(_is_dicom_image, set(paths))):
        image = _read_slice(path)
        identity = (image.tags[_SERIES_UID], image.tags[_INSTANCE_UID] or path, image.tags[_POSITION])
        if identity in seen:
            continue
        seen.add(identity)
        stacks = by_series[image.tags[_SERIES_UID]]
        stack = next((stack for stack in stacks if image.size[2] == 1 and _same_stack(stack[0], image)), None)
        if stack is None:
            stacks.append([image])
        else:
            stack.append(image)
    return [stack for stacks in by_series.values() for stack in stacks]


def _is_dicom_image(path: Path) -> bool:
    if path.name.startswith(".") or not path.is_file():
        return False
    try:
        start = first_bytes(path, 512)
    except OSError as error:
        raise damaged(path, error) from error
    marked = start[128:132] == b"DICM" or path.suffix.lower() in (".dcm", ".dicom", ".ima")
    return marked and not _NOT_AN_IMAGE.search(start)


def _read_slice(path: Path) -> _Slice:
    reader = header_reader(path, "GDCMImageIO")
    tags = {tag: reader.GetMetaData(tag).strip(" \0") if reader.HasMetaDataKey(tag) else "" for tag in _TAGS}
    return _Slice(path, (*reader.GetSize(), 1)[:3], affine_of(reader), reader.GetNumberOfComponents() > 1, tags)


def _same_stack(one: _Slice, other: _Slice) -> bool:
    return (
        all(one.tags[tag] == other.tags[tag] for tag in (_SERIES_UID, _ECHO))
        and one.size == other.size
        and np.allclose(one.affine[:3, :2], other.affine[:3, :2], rtol=0, atol=1e-3)
    )


def _describe(stack: list[_Slice]) -> str:
    first = stack[0]
    size = f"{first.size[0]} x {first.size[1]} x {first.size[2] * len(stack)}"
    about = " ".join(filter(None, (first.tags[_MODALITY], first.tags[_DESCRIPTION])))
    about = "".join(filter(str.isprintable, about))
    return f"series {first.tags[_SERIES_NUMBER] or '?'} ({about}, {size}): {first.path}"


def _assemble(path: Path, stack: list[_Slice]) -> StoredImage:
    first = stack[0]
    if "MOSAIC" in first.tags[_IMAGE_TYPE]:
        raise InputError(f"{path} is a Siemens mosaic, with many slices in each picture. {_CONVERT}")
    if first.size[2] == 1 and not all(image.tags[_POSITION] and image.tags[_ORIENTATION] for image in stack):
        raise InputError(f"{path} does not record where its slices lie, as screenshots do not. Use the scan itself.")
    normal = np.cross(*(FLIP_LPS @ first.affine)[:3, :2].T) @ FLIP_LPS[:3, :3]
    normal /= np.linalg.norm(normal)
    stack = sorted(stack, key=lambda image: float(image.affine[:3, 3] @ normal))
    affine, positions, note = stack[0].affine.copy(), None, ""
    if len(stack) > 1:
        affine[:3, 2], positions, note = _slice_step(path, np.array([image.affine[:3, 3] for image in stack]), normal)
    elif first.size[2] > 1:
        note = "is a multi-frame DICOM file. Its frames were taken as one stack of evenly spaced slices."
    else:
        note = "is a single DICOM slice: no other file of its series lies beside it."
    shape = (*first.size[:2], first.size[2] * len(stack))

    def load() -> np.ndarray:
        data = np.empty((*shape, 1), np.float32, order="F")
        for index, image in enumerate(stack):
            data[:, :, index : index + image.size[2]] = _read_pixels(image.path)
        return data

    stored = StoredImage(path, shape, affine, load, 1, "colour" if first.colour else "values", {}, positions)
    if note:
        stored.warn(note)
    return stored


def _slice_step(path: Path, origins: np.ndarray, normal: np.ndarray) -> tuple[np.ndarray, np.ndarray | None, str]:
    """The vector from one slice to the next and, if the gaps are uneven, each slice's place in such steps."""
    heights = (origins - origins[0]) @ normal
    gaps = np.diff(heights)
    if gaps.min() < _SAME_PLACE_MM:
        raise InputError(
            f"{path} has {len(origins)} images at only {np.count_nonzero(gaps >= _SAME_PLACE_MM) + 1} positions: "
            f"it is a time series, or holds several phases or diffusion directions. {_CONVERT}"
        )
    span = origins[-1] - origins[0]
    along = heights / heights[-1]
    if np.linalg.norm(origins - origins[0] - along[:, None] * span, axis=1).max() > 0.25:
        raise InputError(f"{path} has slices that are shifted sideways against each other. {_CONVERT}")
    if np.abs(along * len(gaps) - np.arange(len(origins))).max() < 0.05:
        return span / len(gaps), None, ""
    steps = round(heights[-1] / max(gaps.min(), gaps.mean() / 4))
    note = (
        f"has uneven gaps between its slices, from {gaps.min():.3g} to {gaps.max():.3g} mm; files may be missing. "
        f"It was interpolated to slices {heights[-1] / steps:.3g} mm apart."
    )
    return span / steps, along * steps, note


def _read_pixels(path: Path) -> np.ndarray:
    reader = header_reader(path, "GDCMImageIO")
    reader.SetOutputPixelType(sitk.sitkFloat32)
    return read_voxels(reader)
