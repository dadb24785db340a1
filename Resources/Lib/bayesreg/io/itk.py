"""NRRD and MetaImage files, and the passage between our arrays (RAS) and SimpleITK's images (LPS)."""

from __future__ import annotations

import math
import re
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import SimpleITK as sitk

from bayesreg.io.files import damaged, first_bytes, itk_source, itk_target, write_failure
from bayesreg.io.stored import FLIP_LPS, Content, StoredImage
from bayesreg.spatial import Grid

_UNITS = {"m": 1000.0, "cm": 10.0, "um": 1e-3, "µm": 1e-3, "micron": 1e-3, "microns": 1e-3, "nm": 1e-6}
_HEADER_BYTES = 1 << 16


def affine_of(image: Any) -> np.ndarray:
    """The voxel-to-RAS matrix of a SimpleITK image or reader of two to five dimensions."""
    dimensions = len(image.GetSpacing())
    axes = np.reshape(image.GetDirection(), (dimensions, dimensions)) * image.GetSpacing()
    kept = min(dimensions, 3)
    matrix = np.eye(4)
    matrix[:kept, :kept] = axes[:kept, :kept]
    matrix[:kept, 3] = image.GetOrigin()[:kept]
    return np.asarray(FLIP_LPS @ matrix)


def to_itk(data: np.ndarray, grid: Grid) -> sitk.Image:
    """An array (i, j, k) or (i, j, k, components) as a SimpleITK image. Values are not flipped."""
    image = sitk.GetImageFromArray(np.ascontiguousarray(data.swapaxes(0, 2)), isVector=data.ndim == 4)
    image.SetSpacing(grid.spacing.tolist())
    image.SetOrigin((FLIP_LPS[:3, :3] @ grid.origin).tolist())
    image.SetDirection((FLIP_LPS[:3, :3] @ grid.directions).ravel().tolist())
    return image


def from_itk(image: sitk.Image) -> np.ndarray:
    """A SimpleITK image's voxels as (i, j, k, channels)."""
    size = (*image.GetSize(), 1)[:3]
    data = sitk.GetArrayFromImage(image).reshape(-1, *size[::-1], image.GetNumberOfComponentsPerPixel())
    return data.transpose(3, 2, 1, 0, 4).reshape(*size, -1)


def header_reader(path: Path, image_io: str) -> sitk.ImageFileReader:
    """A reader that has read the header. Naming the format frees it from the extension's letter case."""
    reader = sitk.ImageFileReader()
    reader.SetImageIO(image_io)
    try:
        with itk_source(path) as name:
            reader.SetFileName(name)
            reader.ReadImageInformation()
    except RuntimeError as error:
        raise damaged(path, error) from error
    return reader


def read_voxels(path: Path, image_io: str, pixel_type: int = sitk.sitkUnknown) -> np.ndarray:
    try:
        with itk_source(path) as name:
            return from_itk(sitk.ReadImage(name, pixel_type, image_io))
    except RuntimeError as error:
        raise damaged(path, error) from error


def open_nrrd(path: Path) -> StoredImage:
    header = first_bytes(path, _HEADER_BYTES).replace(b"\r\n", b"\n").partition(b"\n\n")[0].decode(errors="replace")
    fields = {key.lower(): value.strip() for key, value in re.findall(r"^([\w ]+): (.*)$", header, re.MULTILINE)}
    stored = _open(path, "NrrdImageIO")
    if "color" in fields.get("kinds", "").lower():
        stored.content = "colour"
    elif fields.get("space", "").lower() not in ("left-posterior-superior", "lps") and stored.content == "lps vectors":
        stored.content = "values"
    if "space" not in fields:
        stored.warn(
            "does not record its orientation. It was placed as Slicer places it, with its coordinates towards left, "
            "posterior and superior: check that left and right are correct."
        )
    units = set(re.findall(r'"([^"]*)"', fields.get("space units", "")))
    if len(units) == 1 and (unit := units.pop()) in _UNITS:
        stored.convert_to_mm(f'"{unit}"', _UNITS[unit])
    return stored


def open_metaimage(path: Path) -> StoredImage:
    stored = _open(path, "MetaImageIO")
    read = stored.load

    def load() -> np.ndarray:
        _check_compressed_voxels(path)
        return read()

    stored.load = load
    return stored


def _check_compressed_voxels(path: Path) -> None:
    """ITK returns whatever it has when a MetaImage's compressed voxels are corrupt."""
    start = first_bytes(path, _HEADER_BYTES)
    last_line = re.search(rb"^ElementDataFile\s*=\s*(.*?)\s*?\n", start, re.MULTILINE)
    if not last_line or not re.search(rb"^CompressedData\s*=\s*[Tt1]", start[: last_line.end()], re.MULTILINE):
        return
    local = last_line[1].upper() == b"LOCAL"
    source = path if local else path.parent / last_line[1].decode(errors="replace")
    if not source.is_file():
        return  # A list or pattern of files, or a missing file, which ITK reports.
    inflater = zlib.decompressobj(wbits=47)
    with open(source, "rb") as stream:
        stream.seek(last_line.end() if local else 0)
        try:
            while not inflater.eof and (chunk := stream.read(_HEADER_BYTES)):
                inflater.decompress(chunk)
        except zlib.error as error:
            raise damaged(path, error) from error
    if not inflater.eof:
        raise damaged(path, "its compressed voxels end early")


def _open(path: Path, image_io: str) -> StoredImage:
    reader = header_reader(path, image_io)
    size, components = reader.GetSize(), reader.GetNumberOfComponents()
    fields = {key: reader.GetMetaData(key) for key in reader.GetMetaDataKeys() if key.startswith("Segment")}
    content: Content = "values"
    if reader.GetPixelID() in (sitk.sitkComplexFloat32, sitk.sitkComplexFloat64):
        content = "complex"
    elif components == 3 and reader.GetPixelID() in (sitk.sitkVectorFloat32, sitk.sitkVectorFloat64):
        content = "lps vectors"
    elif components in (3, 4) and reader.GetPixelID() == sitk.sitkVectorUInt8 and not fields:
        content = "colour"
    return StoredImage(
        path,
        (*size, 1, 1)[:3],
        affine_of(reader),
        lambda: read_voxels(path, image_io),
        components * math.prod(size[3:]),
        content,
        fields,
    )


def write_itk_image(data: np.ndarray, grid: Grid, path: Path, fields: Mapping[str, str]) -> None:
    """Write an NRRD or MetaImage file. ITK can overlook a full disk, so the file is read back."""
    image = to_itk(data, grid)
    for key, value in fields.items():
        image.SetMetaData(key, value)
    try:
        with itk_target(path) as target:
            sitk.WriteImage(image, str(target), useCompression=data.dtype.kind != "f", compressionLevel=1)
            written = from_itk(sitk.ReadImage(str(target)))
    except RuntimeError as error:
        raise write_failure() from error
    if not np.array_equal(written.reshape(data.shape), data, equal_nan=data.dtype.kind == "f"):
        raise write_failure()
