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
from bayesreg.io.dicom_planes import Planes, planes_of_frames, planes_of_slice
from bayesreg.io.files import damaged, existing_file, first_bytes
from bayesreg.io.itk import header_reader, read_voxels
from bayesreg.io.stored import StoredImage

_IMAGE_TYPE, _MODALITY, _DESCRIPTION = "0008|0008", "0008|0060", "0008|103e"
_SERIES_UID, _SERIES_NUMBER, _ECHO = "0020|000e", "0020|0011", "0018|0086"
_POSITION, _ORIENTATION, _INSTANCE_UID = "0020|0032", "0020|0037", "0008|0018"
_PLACEMENT = (_POSITION, _ORIENTATION, "0028|0030")
_TAGS = (_IMAGE_TYPE, _MODALITY, _DESCRIPTION, _SERIES_UID, _SERIES_NUMBER, _ECHO, _INSTANCE_UID, *_PLACEMENT)
# Storage classes that lie beside images in an export: DICOMDIR, waveforms, presentation states,
# raw data and segmentations, reports, documents, radiotherapy objects, and vendors' own.
_NOT_AN_IMAGE = re.compile(
    rb"\x02\x00\x02\x00UI..(1\.2\.840\.10008\.(1\.3\.10|5\.1\.4\.1\.1\.(9|11|66|88|104|481)(?!\d))|1\.3\.)", re.DOTALL
)
_PIXEL_DATA = re.compile(rb"\xe0\x7f\x10\x00(?:O[BW]\x00\x00)?(....)", re.DOTALL)  # The tag, and its length.
_LONGEST_HEADER = 2**18
DICOM_SUFFIXES = (".dcm", ".dicom", ".ima")
_SAME_PLACE_MM = 1e-3
_CONVERT = "Convert it to NIfTI with dcm2niix or Slicer, and use one 3D volume."


@dataclass(frozen=True)
class _Slice:
    path: Path
    size: tuple[int, ...]
    planes: Planes | None
    colour: bool
    tags: dict[str, str]


def open_dicom(path: Path, series: str | int | None) -> StoredImage:
    """Open the one series in a folder, the one that `series` names, or the one that a file belongs to."""
    return _assemble(path, _choose_stack(path, series))


def dicom_files(path: Path) -> list[Path]:
    return [image.path for image in _choose_stack(path, None)]


def _choose_stack(path: Path, series: str | int | None) -> list[_Slice]:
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
    return wanted[0]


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
    marked = start[128:132] == b"DICM" or path.suffix.lower() in DICOM_SUFFIXES
    return marked and not _NOT_AN_IMAGE.search(start)


def _read_slice(path: Path) -> _Slice:
    reader = header_reader(path, "GDCMImageIO")
    tags = {tag: reader.GetMetaData(tag).strip(" \0") if reader.HasMetaDataKey(tag) else "" for tag in _TAGS}
    size = (*reader.GetSize(), 1)[:3]
    planes = planes_of_slice(*(tags[tag] for tag in _PLACEMENT)) if size[2] == 1 else planes_of_frames(path, size[2])
    return _Slice(path, size, planes, reader.GetNumberOfComponents() > 1, tags)


def _same_stack(one: _Slice, other: _Slice) -> bool:
    if one.size != other.size or any(one.tags[tag] != other.tags[tag] for tag in (_SERIES_UID, _ECHO)):
        return False
    if one.planes is None or other.planes is None:
        return one.planes is other.planes
    return bool(np.allclose(one.planes.axes, other.planes.axes, rtol=0, atol=1e-3))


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
    if first.planes is None:
        raise InputError(f"{path} does not record where its slices lie, as a screenshot does not. {_CONVERT}")
    normal = np.cross(first.planes.axes[0], first.planes.axes[1])
    normal /= np.linalg.norm(normal)
    origins = np.concatenate([image.planes.origins for image in stack if image.planes])
    order = np.argsort(origins @ normal)
    affine, positions = np.eye(4), None
    affine[:3] = np.column_stack([*first.planes.axes, normal, origins[order[0]]])
    note = "is a single DICOM slice: no other file of its series lies beside it."
    if len(origins) > 1:
        affine[:3, 2], positions, note = _slice_step(path, origins[order], normal)
    shape = (*first.size[:2], len(origins))

    def load() -> np.ndarray:
        if first.size[2] > 1:
            return _read_pixels(first.path)[:, :, order]
        data = np.empty((*shape, 1), np.float32, order="F")
        for index, source in enumerate(order):
            data[:, :, index] = _read_pixels(stack[source].path)[:, :, 0]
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
    pixels = read_voxels(path, "GDCMImageIO", sitk.sitkFloat32)
    # The GDCM of SimpleITK 2.4 fills in missing pixels without a word.
    for element in _PIXEL_DATA.finditer(first_bytes(path, _LONGEST_HEADER)):
        length = int.from_bytes(element[1], "little")
        plausible = length in (pixels.size, 2 * pixels.size, 4 * pixels.size)
        if plausible and element.end() + length > path.stat().st_size:
            raise damaged(path, EOFError("its last pixels are missing"))
    return pixels
