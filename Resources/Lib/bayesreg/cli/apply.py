"""`bayesreg apply`: carry another image, a label map or points through a saved transform."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from bayesreg.cli.options import Overwrite
from bayesreg.cli.terminal import show_outcome
from bayesreg.errors import InputError, SettingsError, require_choice

if TYPE_CHECKING:
    from bayesreg.spatial import Grid, Transform, Volume


def apply(
    transform: Annotated[Path, typer.Argument(help="An ITK .h5, .tfm or .mat file, or a displacement field.")],
    source: Annotated[Path, typer.Argument(metavar="INPUT", help="An image, a label map or points.")],
    output: Annotated[Path, typer.Option("--output", "-o", metavar="FILE", help="The file to create.")],
    like: Annotated[
        Path | None, typer.Option(metavar="REFERENCE", help="The image whose grid the output gets; not for points.")
    ] = None,
    kind: Annotated[
        str, typer.Option(metavar="auto|image|labels", help="Images are interpolated linearly, labels never.")
    ] = "auto",
    invert: Annotated[bool, typer.Option("--invert", help="Apply the inverse of a rigid or affine transform.")] = False,
    outside: Annotated[
        float | None, typer.Option(help="The value beyond the image's edge; by default its background.")
    ] = None,
    overwrite: Overwrite = False,
) -> None:
    """Apply a saved transform to an image, a label map or points.

    transform.h5 brings images and labels from the moving scan onto the fixed
    one but, as in ITK and ANTs, takes POINTS THE OTHER WAY: from the fixed
    scan to the moving one. inverse.h5 does the opposite of each.
    """
    from bayesreg import io
    from bayesreg.io.files import suffix_of
    from bayesreg.io.points import POINT_SUFFIXES

    require_choice("--kind", kind, ("auto", "image", "labels"))
    io.check_output_file(output, overwrite=overwrite, inputs=(transform, source, like))
    mapping = io.read_transform(transform)
    if invert:
        mapping = _inverse(mapping, transform)
    if suffix_of(source) in POINT_SUFFIXES:
        _apply_to_points(mapping, source, output)
    elif like is None:
        raise SettingsError(f"{source} is an image, so it needs a grid to land on. Add --like with the fixed image.")
    else:
        _apply_to_volume(mapping, _read_volume(source, kind), io.read_grid(like), outside, output)


def _inverse(mapping: Transform, path: Path) -> Transform:
    from bayesreg.spatial import AffineTransform, CompositeTransform

    steps = mapping.steps if isinstance(mapping, CompositeTransform) else (mapping,)
    inverses = tuple(step.inverse() for step in reversed(steps) if isinstance(step, AffineTransform))
    if len(inverses) < len(steps):
        raise SettingsError(f"{path} is deformable, and --invert is for affine transforms. Apply inverse.h5 instead.")
    return CompositeTransform(inverses)


def _read_volume(path: Path, kind: str) -> Volume:
    from bayesreg import io

    if kind != "image":
        try:
            return io.read_labels(path)
        except InputError:
            if kind == "labels":
                raise
    return io.read_image(path)


def _apply_to_points(mapping: Transform, source: Path, output: Path) -> None:
    from bayesreg import io
    from bayesreg.spatial import Points

    points = io.read_points(source)
    io.write_points(Points(mapping(points.positions), points.names), output)
    line = f"Mapped {len(points)} points. transform.h5 takes points from the fixed scan to the moving, inverse.h5 back."
    show_outcome(output, lines=[line])


def _apply_to_volume(mapping: Transform, volume: Volume, grid: Grid, outside: float | None, output: Path) -> None:
    from bayesreg import io
    from bayesreg.io.images import background_of
    from bayesreg.spatial import LabelMap, resample

    if isinstance(volume, LabelMap):
        outside = 0.0
        line = f"Resampled {volume.name} as a label map, by nearest voxel (--kind image interpolates)."
    else:
        outside = background_of(volume.data) if outside is None else outside
        line = f"Resampled {volume.name} as an image, linearly, with {outside:g} beyond its edge."
    warped = resample(volume, grid, mapping, outside=outside)
    warnings = list(volume.warnings)
    if (warped.data == outside).all():
        warnings.append(f"Nothing of {volume.name} lands on the reference. Check --like and the transform's direction.")
    io.write_image(warped, output)
    show_outcome(output, warnings, [line])
