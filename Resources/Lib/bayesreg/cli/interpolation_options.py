"""Options that `resample`, `rigid` and `compare` share."""

from typing import Annotated

import typer

Interpolator = Annotated[
    str, typer.Option(metavar="gp|nearest|linear|cubic|spline", help="gp is the Gaussian process.")
]
LengthScale = Annotated[
    float | None,
    typer.Option(
        metavar="MM", help="The Gaussian process's smoothness; by default 2.5, kept within 0.5 to 2.5 voxels."
    ),
]
Fit = Annotated[bool, typer.Option("--fit", help="Fit the length scale and noise, unless given, to the scan.")]
Similarity = Annotated[
    str,
    typer.Option(
        metavar="variance|ssd|full",
        help="Weigh voxels by their interpolation variance, equally, or by the full covariance (small images, gp).",
    ),
]
RegistrationNoise = Annotated[
    float | None,
    typer.Option(help="The moving scan's noise as a share of its variance, for the Gaussian process; by default 0.01."),
]
FixedNoise = Annotated[
    float | None,
    typer.Option(help="Added to each interpolation variance; by default 0.003 for gp and 0.1 for the others."),
]
MatchSlices = Annotated[bool, typer.Option(help="Blur each scan by the other's slice thickness before comparing.")]
Robust = Annotated[bool, typer.Option(help="Discount voxels that disagree grossly, such as a moved jaw.")]
Search = Annotated[bool, typer.Option("--search", help="Accept scans that start far apart, and try more orientations.")]
