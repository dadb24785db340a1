"""`bayesreg group`."""

from pathlib import Path
from typing import Annotated

import typer

from bayesreg.cli.methods import settings_among
from bayesreg.cli.options import Checkpoint, Device, OutputFolder, Overwrite, Refine
from bayesreg.cli.terminal import progress_bar, show_outcome
from bayesreg.progress import portion


def group(
    images: Annotated[list[Path], typer.Argument(metavar="IMAGE...", help="Two or more scans, of any contrasts.")],
    output: OutputFolder,
    modalities: Annotated[
        str | None, typer.Option(metavar="t1,t2,...", help="One for each image. By default guessed from the names.")
    ] = None,
    labels: Annotated[
        list[Path] | None, typer.Option(metavar="FILE", help="Labels to fuse and score; repeat it for each image.")
    ] = None,
    checkpoint: Checkpoint = "auto",
    refine: Refine = True,
    method: Annotated[
        str,
        typer.Option(metavar="auto|bayes|xcoreg|ape|cte|local", help="What is optimised. auto is bayes."),
    ] = "auto",
    start: Annotated[str, typer.Option(metavar="affine|rigid|none", help="The first alignment.")] = "affine",
    smoothness: Annotated[
        float | None, typer.Option(help="Higher is stiffer. By default chosen from the group.")
    ] = None,
    spacing: Annotated[float | None, typer.Option(metavar="MM", help="The working voxel size.")] = None,
    device: Device = "auto",
    overwrite: Overwrite = False,
    masks: Annotated[
        list[Path] | None,
        typer.Option(
            "--masks", "--mask", metavar="FILE|none", help="Match only inside this; repeat it for each image."
        ),
    ] = None,
    freedom: Annotated[
        str, typer.Option(metavar="auto|deformable|affine|rigid", help="auto deforms only if the group shows a need.")
    ] = "auto",
) -> None:
    """Co-register any number of scans of mixed contrasts into their own mean space.

    By default no network is used: the Bayesian model is inferred from the
    scans alone, and states each one's expected error.
    --checkpoint brain-group starts from the bundled network for brains.
    """
    from bayesreg import GroupSettings, io, register_group

    io.check_destination(output, overwrite=overwrite, inputs=[*images, *(labels or ()), *(masks or ())])
    settings = GroupSettings(**settings_among(locals(), GroupSettings), spacing_mm=spacing)
    named = None if modalities is None else modalities.split(",")
    inside = [None if str(mask) == "none" else mask for mask in masks or ()]
    with progress_bar() as progress:
        progress("Reading the scans", 0.0)
        result = register_group(
            images, settings, modalities=named, labels=labels, masks=inside, progress=portion(progress, 0, 0.8)
        )
        result.save(output, overwrite=overwrite, progress=portion(progress, 0.8, 1))
    line = "{folder}  {modality:<10} fit {fit:.2f}  expected error {expected_error_mm:.1f} mm  {name}"
    lines = [line.format(**scan) for scan in result.summary()["images"]]
    if (fused := result.labels) is not None:
        lines.append(f"Groupwise Dice {fused.dice:.3f}, surface distance {fused.surface_distance_mm:.2f} mm")
    show_outcome(output, result.warnings, lines)
