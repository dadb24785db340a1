"""NIfTI-1, NIfTI-2, Analyze and MGH files, placed in space as Slicer places them."""

from __future__ import annotations

import math
import zlib
from pathlib import Path
from typing import Any

import numpy as np
from nibabel.freesurfer.mghformat import MGHHeader
from nibabel.nifti1 import Nifti1Header
from nibabel.nifti2 import Nifti2Header
from nibabel.spatialimages import HeaderDataError

from bayesreg.errors import InputError
from bayesreg.io.files import damaged, open_binary, read_to_end, suffix_of
from bayesreg.io.stored import FLIP_LPS, Content, StoredImage
from bayesreg.spatial import Grid

_HEADERS = {348: Nifti1Header, 540: Nifti2Header}
_UNITS = {1: ("metres", 1000.0), 3: ("microns", 0.001)}
_SCANNER_SPACE = 1
_INTENT_DISPLACEMENT, _INTENT_VECTOR = 1006, 1007
_COLOUR_INTENTS = (2003, 2004)
_MGH_HEADER_BYTES = 284
_MAX_NIFTI1_LENGTH = 32767
_CHUNK_BYTES = 1 << 22
_BAD_HEADER = (HeaderDataError, KeyError, ValueError, OverflowError)


def open_nifti(path: Path) -> StoredImage:
    """Open a .nii or .nii.gz file, or either half of a .hdr/.img pair."""
    paired = suffix_of(path).startswith((".hdr", ".img"))
    header_path, data_path = (_partner(path, ".hdr"), _partner(path, ".img")) if paired else (path, path)
    header = _read_header(header_path)
    analyze = not header["magic"].item().startswith((b"n+", b"ni"))
    try:
        shape, dtype, offset = header.get_data_shape(), header.get_data_dtype(), header.get_data_offset()
        slope, intercept = (None, None) if analyze else header.get_slope_inter()
        affine, decision = _choose_affine(header, analyze)
    except _BAD_HEADER as error:
        raise damaged(path, f"invalid header: {error}") from error
    if not dtype.itemsize or offset < 0:
        raise damaged(path, "invalid pixel type or offset")
    if not paired:
        offset = max(offset, header.single_vox_offset)
    size, channels = (*shape, 1, 1)[:3], math.prod(shape[3:])

    def load() -> np.ndarray:
        data = _read_voxels(data_path, offset, dtype, (*size, channels))
        if slope is None or (slope, intercept) == (1, 0):
            return data
        scaled = data.astype(np.result_type(data.dtype, np.float32))
        scaled *= slope
        scaled += intercept
        return scaled

    stored = StoredImage(path, size, affine, load, channels, _content(header, shape, dtype))
    if decision:
        stored.warn(decision)
    if not analyze and (unit := _UNITS.get(int(header["xyzt_units"]) & 7)):
        stored.convert_to_mm(*unit)
    return stored


def open_mgh(path: Path) -> StoredImage:
    """Open one of FreeSurfer's .mgz or .mgh files."""
    with open_binary(path) as stream:
        block = stream.read(_MGH_HEADER_BYTES)
    if len(block) < _MGH_HEADER_BYTES or block[:4] != b"\0\0\0\1":
        raise damaged(path, "no MGH header")
    try:
        header: Any = MGHHeader(block, check=False)
        shape, dtype, affine = tuple(header["dims"].tolist()), header.get_data_dtype(), header.get_affine()
    except _BAD_HEADER as error:
        raise damaged(path, f"invalid header: {error}") from error
    return StoredImage(
        path, shape[:3], affine.astype(float), lambda: _read_voxels(path, _MGH_HEADER_BYTES, dtype, shape), shape[3]
    )


def write_nifti(data: np.ndarray, grid: Grid, path: Path, *, right_angled: bool) -> None:
    """Write values (i, j, k), or LPS displacements (i, j, k, 3) in the layout of ANTs."""
    header: Any = Nifti1Header() if max(grid.shape) <= _MAX_NIFTI1_LENGTH else Nifti2Header()
    if data.ndim == 4:
        data = data[:, :, :, None]
        header.set_intent(_INTENT_VECTOR)
    header.set_data_dtype(data.dtype)
    header.set_data_shape(data.shape)
    header.set_xyzt_units("mm")
    header.set_data_offset(header.single_vox_offset)
    header.set_slope_inter(1, 0)
    # Both forms in scanner space are the one combination on which every reader agrees. A qform
    # cannot hold shear, and is then marked absent so that ITK cannot misplace the image by it.
    header.set_qform(grid.affine, _SCANNER_SPACE if right_angled else 0)
    header.set_sform(grid.affine, _SCANNER_SPACE)
    start = header.binaryblock.ljust(header.single_vox_offset, b"\0")
    planes = (np.ascontiguousarray(plane).data for block in _volumes(data) for plane in block.T)
    with path.open("wb") as stream:
        if suffix_of(path) != ".nii.gz":
            stream.writelines((start, *planes))
            return
        # Measured values hardly repeat but in runs, and looking for runs alone is several times faster.
        strategy = zlib.Z_RLE if data.dtype.kind == "f" else zlib.Z_DEFAULT_STRATEGY
        gzip = zlib.compressobj(1, wbits=31, strategy=strategy)
        stream.write(gzip.compress(start))
        stream.writelines(gzip.compress(plane) for plane in planes)
        stream.write(gzip.flush())


def _volumes(data: np.ndarray) -> list[np.ndarray]:
    return [data] if data.ndim == 3 else list(np.moveaxis(data[:, :, :, 0], -1, 0))


def _partner(path: Path, extension: str) -> Path:
    """The header or the voxel file of a pair, in whatever letter case it has."""
    if suffix_of(path).startswith(extension):
        return path
    stem = path.name[: -len(suffix_of(path))]
    for ending in (extension, extension.upper(), extension + ".gz", extension.upper() + ".GZ"):
        if (partner := path.with_name(stem + ending)).is_file():
            return partner
    raise InputError(f"{path} is one of a pair of files, and {stem}{extension} is missing. Put both in one folder.")


def _read_header(path: Path) -> Any:
    with open_binary(path) as stream:
        block = stream.read(max(_HEADERS))
    for code, length in (("<", int.from_bytes(block[:4], "little")), (">", int.from_bytes(block[:4], "big"))):
        if length in _HEADERS and len(block) >= length:
            return _HEADERS[length](block[:length], endianness=code, check=False)
    raise damaged(path, "no NIfTI header")


def _read_voxels(path: Path, offset: int, dtype: np.dtype, shape: tuple[int, ...]) -> np.ndarray:
    data = np.empty(math.prod(shape), dtype)
    buffer, filled = data.view(np.uint8), 0
    with open_binary(path) as stream:
        stream.seek(offset)
        while filled < len(buffer):
            chunk = stream.read(min(_CHUNK_BYTES, len(buffer) - filled))
            if not chunk:
                raise damaged(path, f"it holds {filled:,} of {len(buffer):,} bytes of voxels")
            buffer[filled : filled + len(chunk)] = np.frombuffer(chunk, np.uint8)
            filled += len(chunk)
        read_to_end(stream)
    return data.astype(dtype.newbyteorder("="), copy=False).reshape(shape, order="F")


def _content(header: Any, shape: tuple[int, ...], dtype: np.dtype) -> Content:
    intent = int(header["intent_code"])
    if dtype.names or intent in _COLOUR_INTENTS:
        return "colour"
    if dtype.kind == "c":
        return "complex"
    # NiftyReg uses the vector intent too, for RAS positions.
    if shape[3:] == (1, 3) and not header["intent_name"].item().startswith(b"NREG"):
        if intent == _INTENT_DISPLACEMENT:
            return "ras vectors"
        if intent == _INTENT_VECTOR:
            return "lps vectors"
    return "values"


def _choose_affine(header: Any, analyze: bool) -> tuple[np.ndarray, str]:
    """The voxel-to-RAS matrix by ITK's rules, which are Slicer's, and a sentence if there was a choice."""
    spacing = np.abs(header["pixdim"][1:4]).astype(float)
    unsized = ~(spacing > 0) | ~np.isfinite(spacing)
    spacing[unsized] = 1.0
    note = " It gives no voxel size, so 1 mm was assumed." if unsized[: int(header["dim"][0])].any() else ""
    qform_code, sform_code = (0, 0) if analyze else (int(header["qform_code"]), int(header["sform_code"]))
    if qform_code <= 0 and sform_code <= 0:
        return FLIP_LPS @ np.diag([*spacing, 1.0]), (
            "does not record its orientation. It was placed as Slicer places it, with its axes towards left, "
            f"posterior and superior: check that left and right are correct.{note}"
        )
    header["pixdim"][:4] = (-1 if header["pixdim"][0] < 0 else 1), *spacing
    qform, sform = (_qform(header) if qform_code > 0 else None), (header.get_sform() if sform_code > 0 else None)
    if sform is None or not np.isfinite(sform).all() or np.linalg.matrix_rank(sform[:3, :3]) < 3:
        if qform is None:
            raise ValueError("its sform is degenerate and it has no qform")
        return qform, f"was placed by its qform.{note}" if note else ""

    lengths = np.linalg.norm(sform[:3, :3], axis=0)
    axes = sform[:3, :3] / lengths
    right_angled = np.allclose(axes @ axes.T, np.eye(3), rtol=0, atol=1e-4)
    if qform is None and not right_angled:
        return sform, ""
    by_sform = qform is None or (right_angled and sform_code == _SCANNER_SPACE)
    chosen = qform
    if by_sform or chosen is None:
        # ITK takes the directions and origin from the sform, but always the voxel size from pixdim.
        chosen = sform @ np.diag([*np.where(unsized, 1.0, spacing / lengths), 1.0])
    corners = Grid((*header.get_data_shape(), 1, 1)[:3], np.eye(4)).corners()
    corners = np.column_stack([corners, np.ones(8)]).T

    def distance(other: np.ndarray | None) -> float:
        return 0.0 if other is None else float(np.linalg.norm((chosen - other) @ corners, axis=0).max())

    if distance(sform) < 1e-3 * lengths.min():
        chosen = sform
    apart = max(distance(sform), distance(qform))
    if apart < 0.1 * lengths.min():
        return chosen, ""
    rivals = "qform and sform" if not by_sform or distance(qform) > distance(sform) else "sform and voxel size (pixdim)"
    used = "the qform" if not by_sform else "the sform with the voxel size of pixdim"
    return chosen, (
        f"has a header whose {rivals} disagree by up to {apart:.3g} mm. As in Slicer and ITK, {used} was used; "
        "nibabel and FSL may show the image elsewhere."
    )


def _qform(header: Any) -> np.ndarray:
    # Rounding can leave the quaternion of a half turn a little too long, which nibabel refuses.
    names = ("quatern_b", "quatern_c", "quatern_d")
    length = math.hypot(*(float(header[name]) for name in names))
    if length > 1:
        for name in names:
            header[name] = float(header[name]) / length
    return np.asarray(header.get_qform(), float)
