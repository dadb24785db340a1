"""NIfTI-1, NIfTI-2, Analyze and MGH files, placed in space as Slicer places them."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
from nibabel.freesurfer.mghformat import MGHHeader
from nibabel.nifti1 import Nifti1Header
from nibabel.nifti2 import Nifti2Header
from nibabel.spatialimages import HeaderDataError

from bayesreg.errors import InputError
from bayesreg.io.compression import gzip_packer
from bayesreg.io.files import damaged, open_binary, suffix_of
from bayesreg.io.stored import FLIP_LPS, Content, NiftiMarks, StoredImage
from bayesreg.io.voxel_streams import RawVoxels
from bayesreg.limits import check_voxels
from bayesreg.spatial import Grid

_HEADERS = {348: Nifti1Header, 540: Nifti2Header}
_UNITS = {1: "metres", 3: "microns"}
_SECONDS = {8: 1.0, 16: 1e-3, 24: 1e-6}
_ANALYZE_UNIT = slice(56, 60)
_SCANNER_SPACE = 1
_INTENT_DISPLACEMENT, _INTENT_VECTOR = 1006, 1007
_COLOUR_INTENTS = (2003, 2004)
_MGH_HEADER_BYTES = 284
_SLAB_PLANES = 16  # Of single precision, one cache line.
_MAX_NIFTI1_LENGTH = 32767
_BAD_HEADER = (HeaderDataError, KeyError, ValueError, OverflowError)


def open_nifti(path: Path) -> StoredImage:
    """Open a .nii or .nii.gz file, or either half of a .hdr/.img pair."""
    paired = suffix_of(path).startswith((".hdr", ".img"))
    header_path, data_path = (_partner(path, ".hdr"), _partner(path, ".img")) if paired else (path, path)
    header = _read_header(header_path)
    analyze = not header["magic"].item().startswith((b"n+", b"ni"))
    try:
        shape, dtype, offset = header.get_data_shape(), header.get_data_dtype(), header.get_data_offset()
        check_voxels((*shape, 1, 1)[:3] if shape else (0,), path)
        slope, intercept = _spm_scale(header) if analyze else header.get_slope_inter()
        with np.errstate(invalid="ignore", over="ignore"):
            affine, decision = _choose_affine(header, analyze)
    except _BAD_HEADER as error:
        raise damaged(path, f"invalid header: {error}") from error
    if not dtype.itemsize or not 0 <= offset < 2**40:
        raise damaged(path, "invalid pixel type or offset")
    if not paired:
        offset = max(offset, header.single_vox_offset)
    size, channels = (*shape, 1, 1)[:3], math.prod(shape[3:])
    voxels = RawVoxels(path, lambda: open_binary(data_path), offset, dtype, size, channels)
    scaled = slope is not None and (slope, intercept) != (1, 0)

    def scale(data: np.ndarray) -> np.ndarray:
        values = data.astype(np.result_type(data.dtype, np.float32))
        with np.errstate(over="ignore", invalid="ignore"):  # `read_image` deals with values that are not finite.
            values *= slope
            values += intercept
        return values

    def read_frames(numbers: Sequence[int]) -> Iterator[np.ndarray]:
        return map(scale, voxels.consecutive(numbers)) if scaled else voxels.consecutive(numbers)

    name = header["intent_name"].item().decode("latin-1")
    marks = NiftiMarks(0 if analyze else int(header["intent_code"]), name, float(header["intent_p1"]), shape[3:])
    stored = StoredImage(path, size, affine, read_frames, channels, _content(marks, dtype), marks=marks)
    stored.oriented = not analyze and (header["sform_code"] > 0 or header["qform_code"] > 0)
    stored.sform_affine = _sform_first(header, affine) if stored.oriented else np.diag([*stored.grid.spacing, 1.0])
    if decision:
        stored.warn(decision)
    if analyze:
        _finish_analyze(stored, header, slope if scaled else None)
        return stored
    stored.use_units([_UNITS.get(int(header["xyzt_units"]) & 7, "mm")] * 3)
    if (unit := _SECONDS.get(int(header["xyzt_units"]) & 56)) and 0 < header["pixdim"][4] < np.inf:
        stored.seconds_per_frame = unit * float(header["pixdim"][4])
    return stored


def _spm_scale(header: Any) -> tuple[float | None, float | None]:
    """SPM keeps a scale factor and an offset in two spare fields of Analyze's, which NIfTI then made official."""
    slope, intercept = float(header["scl_slope"]), float(header["scl_inter"])
    return (slope, intercept if math.isfinite(intercept) else 0.0) if slope and math.isfinite(slope) else (None, None)


def _finish_analyze(stored: StoredImage, header: Any, slope: float | None) -> None:
    if slope is not None:
        stored.warn(f"has SPM's scale factor ({slope:g}). It was applied, as in SPM and nibabel; Slicer leaves it out.")
    # Many writers leave rubbish in this field, so only letters count as a unit.
    if unit := re.match(rb"[A-Za-z\xb5]+(?=[\0. ]|$)", header.binaryblock[_ANALYZE_UNIT]):
        stored.use_units([unit[0].decode("latin-1")] * 3)


def _sform_first(header: Any, chosen: np.ndarray) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        sform = header.get_sform()
    return np.asarray(sform) if header["sform_code"] > 0 and _is_usable(sform) else chosen


def _is_usable(sform: np.ndarray) -> bool:
    return bool(np.isfinite(sform).all() and np.linalg.matrix_rank(sform[:3, :3]) == 3)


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
    voxels = RawVoxels(path, lambda: open_binary(path), _MGH_HEADER_BYTES, dtype, shape[:3], shape[3])
    return StoredImage(path, shape[:3], affine.astype(float), voxels.consecutive, shape[3])


def write_nifti(data: np.ndarray, grid: Grid, path: Path, *, right_angled: bool) -> None:
    """Write values (i, j, k), or LPS displacements (i, j, k, 3) in the layout of ANTs."""
    marks = NiftiMarks(_INTENT_VECTOR, "", 0, (1, 3)) if data.ndim == 4 else NiftiMarks(0, "", 0, ())
    write_nifti_frames(
        [data] if data.ndim == 3 else np.moveaxis(data, 3, 0), marks, grid, path, right_angled=right_angled
    )


def write_nifti_frames(
    frames: Iterable[np.ndarray],
    marks: NiftiMarks,
    grid: Grid,
    path: Path,
    *,
    right_angled: bool,
    seconds_per_frame: float | None = None,
) -> None:
    """Write as many volumes of one type as `marks.extra_shape` has room for, holding one at a time."""
    frames = iter(frames)
    data = next(frames)
    header: Any = Nifti1Header() if max(grid.shape) <= _MAX_NIFTI1_LENGTH else Nifti2Header()
    header["intent_code"], header["intent_name"], header["intent_p1"] = marks[:3]
    header.set_data_dtype(data.dtype)
    header.set_data_shape(grid.shape + marks.extra_shape)
    header.set_xyzt_units("mm", "sec" if seconds_per_frame else None)
    header["pixdim"][4] = seconds_per_frame or 1
    header.set_data_offset(header.single_vox_offset)
    header.set_slope_inter(1, 0)
    # Both forms in scanner space are the one combination on which every reader agrees. A qform
    # cannot hold shear, and is then marked absent so that ITK cannot misplace the image by it.
    header.set_qform(grid.affine, _SCANNER_SPACE if right_angled else 0)
    header.set_sform(grid.affine, _SCANNER_SPACE)
    start = header.binaryblock.ljust(header.single_vox_offset, b"\0")
    planes = (slab.data for block in chain([data], frames) for slab in _slabs_as_stored(block))
    with path.open("wb") as stream:
        if suffix_of(path) != ".nii.gz":
            stream.writelines(chain([start], planes))
            return
        gzip = gzip_packer(data.dtype)
        stream.write(gzip.compress(start))
        stream.writelines(gzip.compress(plane) for plane in planes)
        stream.write(gzip.flush())


def _slabs_as_stored(data: np.ndarray) -> Iterator[np.ndarray]:
    """Each is first copied as it lies, so that it is transposed within the cache."""
    for first in range(0, data.shape[2], _SLAB_PLANES):
        yield np.ascontiguousarray(data[:, :, first : first + _SLAB_PLANES].copy("K").T)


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


def _content(marks: NiftiMarks, dtype: np.dtype) -> Content:
    intent = marks.intent
    if dtype.names or intent in _COLOUR_INTENTS:
        return "colour"
    if dtype.kind == "c":
        return "complex"
    # NiftyReg uses the vector intent too, for RAS positions.
    if marks.extra_shape == (1, 3) and not marks.intent_name.startswith("NREG"):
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
    if sform is None or not _is_usable(sform):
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
