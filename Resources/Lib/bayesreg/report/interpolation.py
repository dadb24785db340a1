"""The reports of resampling, rigid registration and the interpolation study."""

from __future__ import annotations

import math
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.figure import Figure

from bayesreg.report.figures import Slices, colour_scale, data_uri, heat_over, slice_picture, two_colour
from bayesreg.report.page import render_page
from bayesreg.spatial import Volume

if TYPE_CHECKING:
    from bayesreg.gp import Comparison, Resampled, RigidRegistration

_COLOURS = {"nearest": "#999999", "linear": "#0072b2", "cubic": "#009e73", "spline": "#e69f00", "gp": "#cc3311"}


def write_resample_report(result: Resampled, path: Path) -> None:
    render_page(
        "resample.html",
        path,
        title=f"Resampling of {Path(result.source.name).name}",
        warnings=result.warnings,
        result=result,
        lengths=[length for length in result.length_scales if math.isfinite(length)],
        picture=_guesswork(result.image, result.variance, "Resampled"),
        settings=asdict(result.settings),
    )


def write_rigid_report(result: RigidRegistration, path: Path) -> None:
    slices = Slices.through(result.fixed.grid)
    fixed = slices.grey(result.fixed)
    rows = [
        ("Before", two_colour(fixed, slices.grey(result.moving, result.initial_transform))),
        ("After", two_colour(fixed, slices.grey(result.moving, result.transform))),
    ]
    render_page(
        "rigid.html",
        path,
        title=f"Rigid registration of {Path(result.moving.name).name} to {Path(result.fixed.name).name}",
        warnings=result.warnings,
        result=result,
        overlay=slice_picture(rows),
        picture=_guesswork(result.warped, result.variance, "Warped"),
        settings=asdict(result.settings),
    )


def write_study_report(result: Comparison, folder: Path) -> None:
    """The page, and its two charts as files of their own."""
    charts = {"errors": _error_chart(result), "profiles": _profile_chart(result)}
    for name, chart in charts.items():
        chart.savefig(folder / f"{name}.png")
    settings = asdict(result.settings)
    shared = settings.pop("registration")
    del shared["interpolator"]
    render_page(
        "compare.html",
        folder / "report.html",
        title=f"Interpolation study of {' and '.join(Path(name).name for name in result.names)}",
        warnings=result.warnings,
        result=result,
        charts={name: data_uri(chart) for name, chart in charts.items()},
        settings={**shared, **settings},
    )


def _guesswork(image: Volume, variance: Volume, caption: str) -> str:
    slices = Slices.through(image.grid)
    grey, spread = slices.grey(image), np.sqrt(slices.values(variance))
    # Beyond the scan the variance is the prior's, which would flatten the scale for everything within it.
    within = spread[spread < 0.99 * np.nanmax(spread, initial=0)]
    top = float(np.percentile(within, 95)) if within.size else float(np.nanmax(spread, initial=0))
    scale = colour_scale(0, 1.3 * top)
    overlay = 0.2 * grey + 0.8 * heat_over(grey, spread, scale)
    return slice_picture([(caption, grey), ("Standard deviation", overlay)], scale, "the scan's intensity units")


def _error_chart(result: Comparison) -> Figure:
    figure = Figure(figsize=(10, 3.8), dpi=100, layout="constrained")
    axes = figure.subplots()
    for row in result.table():
        kind, _, weighted = row["method"].partition("+")
        bars = axes.bar(
            row["method"].replace("+", "\n+ "),
            row["mean_error_mm"],
            yerr=row["standard_error_mm"],
            capsize=4,
            color=_COLOURS[kind],
            alpha=1.0 if weighted or kind == "gp" else 0.45,
        )
        axes.bar_label(bars, fmt="%.3g", padding=2)
    axes.set_ylabel("Mean error and its standard error (mm)")
    axes.margins(y=0.1)
    axes.spines[["top", "right"]].set_visible(False)
    return figure


def _profile_chart(result: Comparison) -> Figure:
    figure = Figure(figsize=(10, 3.8), dpi=100, layout="constrained")
    panels = figure.subplots(1, len(result.profiles), sharey=True)
    for axes, profile in zip(panels, result.profiles, strict=True):
        for name, cost in profile.scaled().items():
            kind, _, weighted = name.partition("+")
            style = "-" if weighted or kind == "gp" else ":"
            axes.plot(profile.offsets, cost, style, color=_COLOURS[kind], label=name, linewidth=1.3)
        axes.set_xlabel(f"{profile.motion.capitalize()} from the answer ({profile.unit})")
        axes.spines[["top", "right"]].set_visible(False)
    panels[0].set_ylabel("Cost, each curve scaled from 0 to 1")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside right center", frameon=False)
    return figure
