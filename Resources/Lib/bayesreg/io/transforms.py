"""Transforms in ITK's files, and displacement fields as ANTs and Slicer write them."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
import SimpleITK as sitk

from bayesreg.errors import InputError, OutputError
from bayesreg.io.files import StrPath, existing_file, suffix_of
from bayesreg.io.images import WRITABLE_SUFFIXES, open_image, write_array
from bayesreg.io.itk import affine_of, from_itk, to_itk
from bayesreg.io.stored import FLIP_LPS
from bayesreg.io.transform_files import ITK_SUFFIXES, read_itk_transform, write_itk_transform
from bayesreg.spatial import AffineTransform, CompositeTransform, DisplacementField, Grid, SplineField, Transform

_FLIP_VECTORS = np.diag(FLIP_LPS)[:3].astype(np.float32)


def read_transform(path: StrPath) -> Transform:
    """Read an ITK .h5, .tfm, .txt or .mat file, or a displacement field saved as an image."""
    path = existing_file(path)
    if suffix_of(path) not in ITK_SUFFIXES:
        return _read_field(path)
    transform = read_itk_transform(path)
    if transform.GetDimension() != 3:
        raise InputError(f"{path} is a {transform.GetDimension()}D transform. Give a 3D one.")
    steps = _from_itk(transform, path)
    return steps[0] if len(steps) == 1 else CompositeTransform(tuple(steps))


def write_transform(transform: Transform, path: StrPath) -> None:
    """Write any transform as .h5 or .tfm, an affine one also as .mat, a displacement field also as an image."""
    suffix = suffix_of(path)
    if isinstance(transform, DisplacementField) and suffix in WRITABLE_SUFFIXES:
        write_array(transform.vectors * _FLIP_VECTORS, transform.grid, path, {})
        return
    if suffix not in ITK_SUFFIXES or (suffix == ".mat" and not isinstance(transform, AffineTransform)):
        raise OutputError(f"{path} cannot hold a {type(transform).__name__}. End the name with .h5, which holds any.")
    steps = transform.steps if isinstance(transform, CompositeTransform) else (transform,)
    numbers = sum(step.vectors.size for step in steps if isinstance(step, DisplacementField | SplineField))
    write_itk_transform(_to_itk(transform), path, numbers)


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


def _grid_of(image: sitk.Image) -> Grid:
    return Grid(image.GetSize(), affine_of(image))


def _finite(values: np.ndarray, path: Path) -> np.ndarray:
    if not np.isfinite(values).all():
        raise InputError(f"{path} holds NaN or infinite values. Check the step that made it.")
    return values
