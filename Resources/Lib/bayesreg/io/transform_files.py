"""ITK's transform files, with the checks that ITK leaves out.

ITK reads a text or MATLAB file that was cut short as the identity, overlooks a full disk when it writes them, and
its HDF5 library crashes the process after a failed write.
"""

from __future__ import annotations

import re
import shutil
import tempfile
import threading
from pathlib import Path

import SimpleITK as sitk

from bayesreg.errors import InputError
from bayesreg.io.files import StrPath, damaged, first_bytes, itk_source, itk_target, replacing, suffix_of, write_failure
from bayesreg.io.text import read_text

HDF5_SUFFIXES = (".h5", ".hdf5")
ITK_SUFFIXES = (*HDF5_SUFFIXES, ".tfm", ".txt", ".mat")
_TEXT_BYTES_PER_NUMBER = 26
_OVERHEAD_BYTES = 1 << 17
# The HDF5 library inside ITK is built without thread safety.
_LOCK = threading.Lock()


def read_itk_transform(path: Path) -> sitk.Transform:
    suffix = suffix_of(path)
    with tempfile.TemporaryDirectory() as folder:
        # ITK picks its reader by a lower-case extension, and wants plain text.
        plain = Path(folder, "transform" + suffix)
        if suffix in (".tfm", ".txt"):
            plain.write_text(_whole_text(path), encoding="ascii", errors="replace")
        else:
            (_check_hdf5 if suffix in HDF5_SUFFIXES else _check_matlab)(path)
            plain = path if path.suffix == suffix else shutil.copyfile(path, plain)
        try:
            with itk_source(plain) as name, _LOCK:
                return sitk.ReadTransform(name)
        except RuntimeError as error:
            if re.search(r'"(Inverse\w+|\w+Kernel)Transform_', str(error).partition("Currently registered")[0]):
                raise InputError(
                    f"{path} holds an inverted or thin-plate transform that only Slicer reads. In Slicer's "
                    "Transforms module, convert it to a grid transform and save that."
                ) from error
            raise damaged(path, error) from error


def write_itk_transform(transform: sitk.Transform, path: StrPath, numbers: int) -> None:
    """Write a transform of about `numbers` parameters, having first made sure that there is room for it."""
    size = _OVERHEAD_BYTES + numbers * (8 if suffix_of(path) in HDF5_SUFFIXES else _TEXT_BYTES_PER_NUMBER)
    with replacing(path) as partial, itk_target(partial) as temporary, _LOCK:
        temporary.write_bytes(bytes(size))
        temporary.unlink()
        try:
            sitk.WriteTransform(transform, str(temporary))
            if suffix_of(path) in HDF5_SUFFIXES:
                _check_hdf5(temporary)
            else:
                (_check_matlab if suffix_of(path) == ".mat" else _whole_text)(temporary)
        except (RuntimeError, InputError) as error:
            raise write_failure() from error


def _check_hdf5(path: Path) -> None:
    start = first_bytes(path, 52)
    if not start.startswith(b"\x89HDF") or len(start) < 52:
        raise damaged(path, "no HDF5 header")
    # The superblock records the file's length, at a place that depends on its version.
    place = {0: 40, 1: 44}.get(start[8], 28)
    if int.from_bytes(start[place : place + 8], "little") > path.stat().st_size:
        raise damaged(path, "it is shorter than its header says")


def _check_matlab(path: Path) -> None:
    from scipy.io import loadmat, matlab

    if b"Transform_" not in first_bytes(path, 100):
        raise _not_itk(path)
    try:
        variables = loadmat(path)
    except (matlab.MatReadError, ValueError, TypeError, OSError) as error:
        raise damaged(path, "its numbers end early") from error
    if "fixed" not in variables:
        raise damaged(path, "its fixed parameters are missing")


def _whole_text(path: Path) -> str:
    text = read_text(path, [])
    kinds = re.findall(r"^\s*Transform\s*:\s*(\w+)", text, re.MULTILINE)
    if not kinds:
        raise _not_itk(path)
    parts = sum(not kind.startswith("Composite") for kind in kinds)
    for key in ("Parameters", "FixedParameters"):
        lines = re.findall(rf"^\s*{key}\s*:(.*)", text, re.MULTILINE)
        if len(lines) < max(parts, 1):
            raise damaged(path, f"a line of {key} is missing")
        if any(re.search(r"[^\s\d.eE+-]", line) for line in lines):
            raise damaged(path, f"its {key} are not plain numbers")
    # A typed file may lack the last line break; a cut one may also have lost digits.
    if re.search(r"(\.\d*|[:-])\Z", text[-40:]):
        raise damaged(path, "it ends within a number, with no line break")
    return text + "\n"


def _not_itk(path: Path) -> InputError:
    return InputError(
        f"{path} is not an ITK transform. A bare matrix, as FSL, SPM and greedy write, does not say which "
        "coordinates it is in: convert it, for example with `c3d_affine_tool ... -oitk out.tfm`."
    )
