"""report.html of a pairwise registration."""

from __future__ import annotations

from pathlib import Path, PurePath
from typing import TYPE_CHECKING

import numpy as np

from bayesreg.report.figures import Slices, colour_scale, heat_over, slice_picture, spread_picture, two_colour
from bayesreg.report.page import render_page
from bayesreg.spatial import AffineTransform

if TYPE_CHECKING:
    from bayesreg.sir import Registration

# The Oracle map's colours, which differ also for colour-blind readers: corrected, then spoiled.
_ORACLE_COLOURS = ((0.25, 0.7, 1.0), (1.0, 0.55, 0.1))


def write_report(result: Registration, path: Path) -> None:
    slices = Slices.through(result.posterior.working_grid)
    fixed = slices.grey(result.fixed)
    body = fixed[..., 0] > 0.05
    before, caption = slices.grey(result.moving), "Before"
    if (before[body] > 0.05).mean() < 0.2:
        shift = np.eye(4)
        shift[:3, 3] = result.moving.grid.centre - result.fixed.grid.centre
        before, caption = slices.grey(result.moving, AffineTransform(shift)), "Before (the scans lie apart; centred)"
    after = slices.grey(result.moving, result.transform)
    rows = [("Fixed", fixed), ("Moving, registered", after)]
    overlays = [(caption, two_colour(fixed, before)), ("After", two_colour(fixed, after))]
    pictures = {"scans": slice_picture(rows), "overlays": slice_picture(overlays)}

    pictures["spread"] = spread_picture("Displacement spread", fixed, slices.values(result.displacement_std), body)
    change = np.log2(np.abs(slices.values(result.jacobian)).clip(1e-3)) * body
    scale = colour_scale(-2, 2, "RdBu_r")
    pictures["jacobian"] = slice_picture(
        [("Volume change", heat_over(fixed, change, scale))], scale, "log2 of the ratio"
    )
    if labels := result.propagated:
        scale = colour_scale(0, 1.1)
        entropy = heat_over(fixed, slices.values(labels.entropy), scale)
        pictures["entropy"] = slice_picture([("Label entropy", entropy)], scale, "nats")
        if labels.oracle:
            changes, marked = slices.values(labels.oracle.map, nearest=True), 0.75 * fixed
            for value, colour in enumerate(_ORACLE_COLOURS, 1):
                marked[changes == value] = colour
            pictures["oracle"] = slice_picture([("Oracle", marked)])
    names = {role: PurePath(getattr(result, role).name).name for role in ("fixed", "moving")}
    render_page(
        "registration.html",
        path,
        title=f"{names['moving']} registered to {names['fixed']}",
        warnings=result.warnings,
        result=result,
        labels=labels,
        pictures=pictures,
    )
