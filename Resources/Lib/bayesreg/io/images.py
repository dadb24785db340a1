"""Reading and writing scans. Every method gets its images from here."""

from __future__ import annotations

import os
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from bayesreg.errors import InputError, OutputError
from bayesreg.io import itk, nifti
from bayesreg.io.dicom import DICOM_SUFFIXES, dicom_files, open_dicom
from bayesreg.io.files import StrPath, existing_file, first_bytes, replacing, suffix_of
from bayesreg.io.geometry import is_right_angled, regular_grid, regularise
from bayesreg.io.segments import segment_fields
from bayesreg.io.stored import StoredImage, smallest_integer_type
from bayesreg.spatial import Grid, LabelMap, Volume

NIFTI_SUFFIXES = (".nii", ".nii.gz")
WRITABLE_SUFFIXES = (*NIFTI_SUFFIXES, ".nrrd", ".mha")
_PAIR_SUFFIXES = (".hdr", ".img", ".hdr.gz", ".img.gz")
_PARTS = (*_PAIR_SUFFIXES, ".raw", ".raw.gz", ".zraw")
_FORMATS = "NIfTI (.nii, .nii.gz, .hdr/.img), .nrrd, .mha, .mgz or a DICOM folder"


def read_image(path: StrPath, *, series: str | int | None = None) -> Volume:
    """Read a scan as float32. What had to be decided on the way is in the volume's `warnings`.

    `path` is an image file, a DICOM folder, or one file of a DICOM series. `series` picks a series of a
    folder by its number or UID.
    """
    stored = open_image(path, series)
    require_one_channel(stored)
    with np.errstate(over="ignore"):
        data = np.ascontiguousarray(stored.load()[..., 0], np.float32)
    if not (np.isfinite(data.min()) and np.isfinite(data.max())):
        _fill_undefined(stored, data)
    volume = regularise(stored, data, outside=background_of(data))
    return Volume(volume.data, volume.grid, stored.path.name, tuple(stored.warnings))


def read_grid(path: StrPath) -> Grid:
    """The grid that `read_image` gives the file, from its header alone. A time series has one too."""
    return regular_grid(open_image(path))


def write_image(volume: Volume, path: StrPath) -> None:
    """Write a scan, mask or label map as .nii.gz, .nii, .nrrd or .mha; .seg.nrrd keeps the labels' names."""
    data = volume.data
    if data.dtype == bool:
        data = data.astype(np.uint8)
    elif isinstance(volume, LabelMap) or (data.dtype.kind in "iu" and data.itemsize == 8):
        data = data.astype(smallest_integer_type(int(data.min()), int(data.max())), copy=False)
    elif data.dtype == np.float16:
        data = data.astype(np.float32)
    as_segments = str(path).lower().endswith(".seg.nrrd")
    fields = segment_fields(volume) if as_segments and isinstance(volume, LabelMap) else {}
    write_array(data.astype(data.dtype.newbyteorder("="), copy=False), volume.grid, path, fields)


def write_array(data: np.ndarray, grid: Grid, path: StrPath, fields: Mapping[str, str]) -> None:
    """Write values (i, j, k) or LPS vectors (i, j, k, 3), with `fields` in an NRRD header."""
    suffix = suffix_of(path)
    if suffix not in WRITABLE_SUFFIXES:
        raise OutputError(f"{path} is not a name for an image. End it with one of {', '.join(WRITABLE_SUFFIXES)}.")
    with replacing(path) as temporary:
        if suffix in NIFTI_SUFFIXES:
            nifti.write_nifti(data, grid, temporary, right_angled=is_right_angled(grid))
        else:
            itk.write_itk_image(data, grid, temporary, fields)


def open_image(path: StrPath, series: str | int | None = None) -> StoredImage:
    """Read the header of any supported file or DICOM folder."""
    path = Path(path).expanduser()
    suffix = suffix_of(path)
    if _is_dicom(path):
        return open_dicom(path, series)
    if series is not None:
        raise InputError(f"{path} is not DICOM, so it has no series {series}. Leave the series out.")
    if suffix in NIFTI_SUFFIXES + _PAIR_SUFFIXES:
        return nifti.open_nifti(path)
    if suffix in (".mgz", ".mgh", ".mgh.gz"):
        return nifti.open_mgh(path)
    if suffix in (".nrrd", ".nhdr", ".mha", ".mhd"):
        return itk.open_nrrd(path) if suffix in (".nrrd", ".nhdr") else itk.open_metaimage(path)
    raise InputError(f"{path} is not in a format that bayesreg reads. Give {_FORMATS}; Slicer converts most others.")


def files_behind(path: Path) -> list[Path]:
    """The files whose content an input depends on: a DICOM series, both halves of a pair, or just itself."""
    if _is_dicom(path):
        return dicom_files(path)
    if suffix_of(path) in (*_PAIR_SUFFIXES, ".nhdr", ".mhd"):
        stem = path.name[: -len(suffix_of(path))]
        parts = (path.with_name(stem + ending) for ending in _PARTS + tuple(map(str.upper, _PARTS)))
        return sorted({path, *filter(Path.is_file, parts)})
    return [path]


def _is_dicom(path: Path) -> bool:
    if os.path.isdir(path):
        return True
    return first_bytes(existing_file(path), 132)[128:] == b"DICM" or suffix_of(path) in DICOM_SUFFIXES


def require_one_channel(stored: StoredImage) -> None:
    """Refuse colour, complex values, vector fields and time series, each with what to do instead."""
    if stored.content == "colour":
        raise InputError(
            f"{stored.path} is a colour image. Convert it to grey values first, for example with Slicer's "
            "Vector to Scalar Volume module."
        )
    if stored.content == "complex":
        raise InputError(f"{stored.path} holds complex numbers. Save their magnitude and use that.")
    if stored.content != "values":
        raise InputError(f"{stored.path} is a displacement field, not a scan. Check the order of the arguments.")
    if stored.channels > 1:
        raise InputError(
            f"{stored.path} has {stored.channels} values in each voxel: it is a time series, or has several "
            "channels, colours or layers. Save one volume, or their mean, as a 3D file and use that; with FSL, "
            "`fslroi IN OUT 0 1` takes the first."
        )


def background_of(data: np.ndarray) -> float:
    """The value of empty space: the lowest where much of the image is negative, as air is in CT, or else 0."""
    sample = data.ravel(order="K")[:: max(1, data.size // 200_000) | 1]
    return float(sample.min()) if np.mean(sample < 0) > 0.05 else 0.0


def _fill_undefined(stored: StoredImage, data: np.ndarray) -> None:
    defined = data[np.isfinite(data)]
    if not defined.size:
        raise InputError(f"{stored.path} holds no numbers, only NaN or infinity. Check the step that made it.")
    background = background_of(defined)
    np.nan_to_num(data, copy=False, nan=background, posinf=background, neginf=background)
    stored.warn(
        f"has {data.size - defined.size:,} voxels that are NaN or infinite. "
        f"They were taken as background ({background:g})."
    )
