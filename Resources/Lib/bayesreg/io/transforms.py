"""Transforms in ITK's files, and displacement fields as ANTs and Slicer write them."""

from __future__ import annotations

import threading
from pathlib import Path
from typing import Any

import numpy as np
import SimpleITK as sitk

from bayesreg.errors import InputError, OutputError
from bayesreg.io.files import (
    StrPath,
    damaged,
    existing_file,
    first_bytes,
    named_for_itk,
    replacing,
    suffix_of,
    write_failure,
)
from bayesreg.io.images import WRITABLE_SUFFIXES, open_image, write_array
from bayesreg.io.itk import affine_of, from_itk, to_itk
from bayesreg.io.stored import FLIP_LPS
from bayesreg.spatial import AffineTransform, CompositeTransform, DisplacementField, Grid, SplineField, Transform

_HDF5_SUFFIXES = (".h5", ".hdf5")
_ITK_SUFFIXES = (*_HDF5_SUFFIXES, ".tfm", ".txt", ".mat")
_FLIP_VECTORS = np.diag(FLIP_LPS)[:3].astype(np.float32)
# The HDF5 library inside ITK is built without thread safety.
_ITK_FILES = threading.Lock()


def read_transform(path: StrPath) -> Transform:
    """Read an ITK .h5, .tfm, .txt or .mat file, or a displacement field saved as an image."""
    path = existing_file(path)
    if suffix_of(path) not in _ITK_SUFFIXES:
        return _read_field(path)
    _check_start(path)
    try:
        with named_for_itk(path) as name, _ITK_FILES:
            transform = sitk.ReadTransform(name)
    except RuntimeError as error:
        if "Inverse" in str(error) or "KernelTransform" in str(error):
            raise InputError(
                f"{path} holds an inverted or thin-plate transform that only Slicer reads. In Slicer's Transforms "
                "module, convert it to a grid transform and save that."
            ) from error
        raise damaged(path, error) from error
    if transform.GetDimension() != 3:
        raise InputError(f"{path} is a {transform.GetDimension()}D transform. Give a 3D one.")
    steps = _from_itk(transform, path)
    return steps[0] if len(steps) == 1 else CompositeTransform(tuple(steps))


def write_transform(transform: Transform, path: StrPath) -> None:
    """Write any transform as .h5 or .tfm, an affine one also as .mat, a displacement field also as an image."""
    suffix = suffix_of(path)
    if isinstance(transform, DisplacementField) and suffix in WRITABLE_SUFFIXES:
        write_array(transform.vectors * _FLIP_VECTORS, transform.grid, path)
        return
    if suffix not in _ITK_SUFFIXES or (suffix == ".mat" and not isinstance(transform, AffineTransform)):
        raise OutputError(f"{path} cannot hold a {type(transform).__name__}. End the name with .h5, which holds any.")
    converted = _to_itk(transform)
    with replacing(path) as temporary, _ITK_FILES:
        try:
            sitk.WriteTransform(converted, str(temporary))
            _check_start(temporary)
            if suffix not in _HDF5_SUFFIXES:
                # These writers overlook a full disk.
                sitk.ReadTransform(str(temporary))
        except (RuntimeError, InputError) as error:
            raise write_failure("ITK stopped before the end") from error


def _to_itk(transform: Transform) -> sitk.Transform:
    if isinstance(transform, AffineTransform):
        matrix = FLIP_LPS @ transform.matrix @ FLIP_LPS
        return sitk.AffineTransform(matrix[:3, :3].ravel().tolist(), matrix[:3, 3].tolist())
    if isinstance(transform, CompositeTransform):
        return sitk.CompositeTransform([_to_itk(step) for step in reversed(transform.steps or (AffineTransform(),))])
    if not isinstance(transform, DisplacementField | SplineField):
        raise TypeError(f"ITK has no counterpart of {type(transform).__name__}.")
    vectors = (transform.vectors * _FLIP_VECTORS).astype(np.float64)
    if isinstance(transform, DisplacementField):
        return sitk.DisplacementFieldTransform(to_itk(vectors, transform.grid))
    # Coefficient images are copied as blocks; SetParameters would pass every number through Python.
    return sitk.BSplineTransform([to_itk(vectors[..., axis], transform.grid) for axis in range(3)], 3)


def _from_itk(transform: Any, path: Path) -> list[Transform]:
    """The steps that a point passes through, in order."""
    transform = transform.Downcast()
    if isinstance(transform, sitk.CompositeTransform):
        parts = (transform.GetNthTransform(n) for n in reversed(range(transform.GetNumberOfTransforms())))
        return [step for part in parts for step in _from_itk(part, path)]
    if isinstance(transform, sitk.DisplacementFieldTransform):
        image = transform.GetDisplacementField()
        return [DisplacementField(_finite(from_itk(image), path) * _FLIP_VECTORS, _grid_of(image))]
    if isinstance(transform, sitk.BSplineTransform) and transform.GetOrder() == 3:
        images = transform.GetCoefficientImages()
        vectors = np.concatenate([from_itk(image) for image in images], axis=-1)
        return [SplineField(_finite(vectors, path) * _FLIP_VECTORS, _grid_of(images[0]))]
    if not transform.IsLinear():
        raise InputError(f"{path} holds a kind of transform that bayesreg lacks. Convert it to a displacement field.")
    origin, *tips = (np.array(transform.TransformPoint(point.tolist())) for point in np.eye(4, 3, -1))
    matrix = np.eye(4)
    matrix[:3] = np.column_stack([*(tip - origin for tip in tips), origin])
    if np.linalg.matrix_rank(_finite(matrix, path)[:3, :3]) < 3:
        raise InputError(f"{path} flattens space, so it cannot relate two scans. Check the step that made it.")
    return [AffineTransform(FLIP_LPS @ matrix @ FLIP_LPS)]


def _read_field(path: Path) -> DisplacementField:
    if suffix_of(path) in (".xfm", ".lta", ".m3z", ".1d", ".json", ".csv"):
        raise InputError(f"{path} is not an ITK transform. Convert it to .tfm or .h5 with the program that made it.")
    stored = open_image(path)
    if stored.channels == 1:
        raise InputError(f"{path} is an image, not a transform. Check the order of the arguments.")
    if stored.channels != 3 or stored.content not in ("lps vectors", "ras vectors"):
        raise InputError(
            f"{path} is not marked as a displacement field of ITK, ANTs or Slicer, and other programs' fields "
            "(FSL, SPM, NiftyReg) use other axes and units. Convert it to an ITK field, as .nrrd or .h5."
        )
    vectors = _finite(stored.load(), path)
    return DisplacementField(vectors * _FLIP_VECTORS if stored.content == "lps vectors" else vectors, stored.grid)


def _check_start(path: Path) -> None:
    """Name the mistakes that ITK answers with pages of diagnostics."""
    start = first_bytes(path, 4096)
    if suffix_of(path) in _HDF5_SUFFIXES:
        if not start.startswith(b"\x89HDF") or len(start) < 52:
            raise damaged(path, "no HDF5 header")
        # The superblock records the file's length, at a place that depends on its version.
        place = {0: 40, 1: 44}.get(start[8], 28)
        if int.from_bytes(start[place : place + 8], "little") > path.stat().st_size:
            raise damaged(path, "it is shorter than its header says")
    elif b"Transform" not in start:
        raise InputError(
            f"{path} is not an ITK transform. A bare matrix, as FSL, SPM and greedy write, does not say which "
            "coordinates it is in: convert it, for example with `c3d_affine_tool ... -oitk out.tfm`."
        )


def _grid_of(image: sitk.Image) -> Grid:
    return Grid(image.GetSize(), affine_of(image))


def _finite(values: np.ndarray, path: Path) -> np.ndarray:
    if not np.isfinite(values).all():
        raise InputError(f"{path} holds NaN or infinite values. Check the step that made it.")
    return values
