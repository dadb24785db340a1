"""`bayesreg register`."""

from pathlib import Path
from typing import Annotated

import typer

import bayesreg
from bayesreg.cli.methods import run_method
from bayesreg.cli.options import Checkpoint, Device, OutputFolder, Overwrite, Refine, Seed, TransformFormat
from bayesreg.cli.terminal import show_outcome

_INPUTS, _METHOD = "Optional inputs", "Method"


def _file(text: str) -> typer.models.OptionInfo:
    return typer.Option(metavar="FILE", help=text, rich_help_panel=_INPUTS)


def _choice(text: str, metavar: str | None = None) -> typer.models.OptionInfo:
    return typer.Option(metavar=metavar, help=text, rich_help_panel=_METHOD)


def register(
    fixed: Annotated[Path, typer.Argument(help="The scan that stays; results lie on its grid.")],
    moving: Annotated[Path, typer.Argument(help="The scan that is moved onto it.")],
    output: OutputFolder,
    moving_labels: Annotated[Path | None, _file("Labels to carry over, with their uncertainty.")] = None,
    fixed_labels: Annotated[Path | None, _file("True labels, for the scores and the Oracle only.")] = None,
    label_names: Annotated[Path | None, _file("A table with the columns label and name.")] = None,
    fixed_mask: Annotated[Path | None, _file("Match only inside this mask of the fixed scan.")] = None,
    moving_mask: Annotated[Path | None, _file("Match only inside this mask of the moving scan.")] = None,
    initial_transform: Annotated[Path | None, _file("Start from this fixed-to-moving transform.")] = None,
    points: Annotated[Path | None, _file("Landmarks of the moving scan to carry over.")] = None,
    preset: Annotated[str, _choice("fast is coarser and draws fewer samples.", "standard|fast")] = "standard",
    checkpoint: Checkpoint = "auto",
    refine: Refine = True,
    affine: Annotated[bool, _choice("Find an affine start.")] = True,
    similarity: Annotated[str, _choice("ncc for like contrasts, mi for unlike ones.", "auto|ncc|mi|mind")] = "auto",
    smoothness: Annotated[float | None, _choice("1 for different people, 3 for one; automatic by default.")] = None,
    candidates: Annotated[int | None, _choice("Draws to weigh: 1200, or 200 with the fast preset.")] = None,
    samples: Annotated[int | None, _choice("Draws to keep: 80, or 16 with the fast preset.")] = None,
    weighting: Annotated[str, _choice("Weigh votes at each voxel, or as whole samples.", "local|global")] = "local",
    temperature: Annotated[float, _choice("Higher trusts fewer candidates.")] = 1.5,
    covariance: Annotated[str, _choice("The form of a proposal fitted to the pair.", "D|C|LD|LC")] = "LC",
    screening: Annotated[bool, _choice("Weigh candidates at a lower resolution.")] = True,
    solver: Annotated[str, _choice("cholespy is for small grids.", "triangular|cholespy")] = "triangular",
    seed: Seed = 0,
    device: Device = "auto",
    overwrite: Overwrite = False,
    model: Annotated[str, _choice("How freely the scan may change.", "deformable|affine|rigid")] = "deformable",
    transform_format: TransformFormat = None,
    dicom_seg: Annotated[
        bool, typer.Option("--dicom-seg", help="Also write labels.dcm, with the patient fields of a DICOM fixed scan.")
    ] = False,
    fixed_landmarks: Annotated[Path | None, _file("Points that steer the fit to their moving partners.")] = None,
    moving_landmarks: Annotated[Path | None, _file("Those partners, in the same order.")] = None,
    fixed_points: Annotated[Path | None, _file("The true places of --points, for the scores only.")] = None,
) -> None:
    """Register two scans, with posterior samples and maps of uncertainty.

    By default no network is used: the pair is fitted in several ways, which are
    merged, and sampling-importance resampling (SIR) draws samples as wide as they differ.
    --checkpoint brain starts from the bundled network for T1 brains.
    """
    result: bayesreg.Registration = run_method("register", "RegistrationSettings", locals())
    quality, labels = result.quality, result.propagated
    lines = [
        f"Match {quality.match_before:.2f} after the affine start, {quality.match_after:.2f} at the end; "
        f"folding {quality.folding_pct:.3f}%; mean expected error {quality.mean_displacement_std_mm:.1f} mm."
    ]
    if labels and labels.dice:
        lines.append("Dice: transform {mean:.3f}, vote {voted:.3f}, Oracle {oracle:.3f}.".format(**labels.dice))
    if result.point_check:
        text = "Points: {error_mm:.2f} mm off, {stated_mm:.2f} mm stated; {inside_95:.0%} inside their 95% ellipsoids."
        lines.append(text.format(**result.point_check.figures()))
    show_outcome(output, result.warnings, lines)
