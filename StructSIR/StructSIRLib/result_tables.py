"""A pair's result as the texts of the panel's tables and lists."""

from __future__ import annotations

import math
from typing import Any

from bayesreg_slicer import controls
from StructSIRLib.result import StructSIRResult

Row = dict[str, Any]


def structures(result: StructSIRResult) -> tuple[list[int], list[str], list[list[str]]]:
    """The structures, most uncertain first: their labels, the table's header, and its cells.

    A column is left out if the result has no figures for it, as one of release 0.1.0 has none for some.
    """
    rows = sorted(result.structures, key=_certainty)
    columns = {
        "Structure": [row["name"] for row in rows],
        "Expected\nDice": [_figure(row, "expected_dice") for row in rows],
        "Entropy": [] if rows and "expected_dice" in rows[0] else [_figure(row, "mean_entropy") for row in rows],
        "Dice": [_figure(row, "dice_voted") for row in rows],
        "Volume\n(ml)": [controls.volume_text(row).replace(" ", "\n") for row in rows],
        "Change\n(%)": [_change(row) for row in rows],
    }
    columns = {title: cells for title, cells in columns.items() if any(cells)}
    return [row["label"] for row in rows], list(columns), [list(cells) for cells in zip(*columns.values(), strict=True)]


def doubts(result: StructSIRResult) -> list[list[str]]:
    """What not to trust, and why: the structures, and then the regions."""
    by_name = {row["name"]: _figure(row, "expected_dice") for row in result.structures}
    return [
        *([name, f"Expected Dice {by_name[name]}" if by_name.get(name) else ""] for name in result.doubtful_structures),
        *(
            [f"Region {number}", f"{_size(region['volume_ml'])} ml, off by about {region['expected_error_mm']:.2g} mm"]
            for number, region in enumerate(result.doubtful_regions, 1)
        ),
    ]


def modes(result: StructSIRResult) -> list[str]:
    if len(result.modes) == 1:
        return ["The only mode"]
    return [
        f"Mode {number}: {mode['share']:.0%}" + (f", {mode['distance_mm']:.2g} mm off" if mode.get("position") else "")
        for number, mode in enumerate(result.modes, 1)
    ]


def choices(result: StructSIRResult) -> str:
    """What the engine chose and why. A result of release 0.1.0 has only the settings that were used."""
    if chosen := result.summary.get("choices"):
        return controls.choices_text(chosen)
    used = result.summary.get("settings", {})
    return "\n".join(f"{key.capitalize()}: {used[key]}." for key in ("similarity", "smoothness") if used.get(key))


def _certainty(row: Row) -> float:
    value = row.get("expected_dice", -row["mean_entropy"])
    return float(value) if math.isfinite(value) else math.inf  # a structure outside the fixed scan comes last


def _figure(row: Row, key: str) -> str:
    value = row.get(key, math.nan)
    return f"{value:.2f}" if math.isfinite(value) else ""


def _change(row: Row) -> str:
    values = [row.get(key, math.nan) for key in ("change_pct", "change_low_pct", "change_high_pct")]
    return "{:+d}\n({:+d} to {:+d})".format(*map(round, values)) if all(map(math.isfinite, values)) else ""


def _size(millilitres: float) -> str:
    return f"{millilitres:.0f}" if millilitres >= 10 else f"{millilitres:.2g}"
