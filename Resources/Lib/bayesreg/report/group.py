"""The report of a group."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from matplotlib import colormaps

from bayesreg.report.figures import Slices, colour_scale, heat_over, slice_picture, spread_picture
from bayesreg.report.page import render_page

if TYPE_CHECKING:
    from bayesreg.groupwise.result import GroupRegistration

_MOST_SHOWN = 6


def write_report(result: GroupRegistration, path: Path) -> None:
    slices, summary = Slices.through(result.grid), result.summary()
    worst_first = np.argsort(result.fits, kind="stable").tolist()
    shown, worst = sorted({*worst_first[: _MOST_SHOWN - 1], worst_first[-1]}), worst_first[0]
    captions = {number: f"{number:02} {Path(result.names[number]).name}" for number in shown}
    before = {number: slices.grey(result.image(number), result.affine(number)) for number in shown}
    after = {number: slices.grey(result.image(number), result.transform(number)) for number in shown}
    tissue = np.max(list(after.values()), 0) > 0.05
    anatomy = _by_brightness(slices.values(result.anatomy(), nearest=True), after[worst_first[-1]]) * tissue

    spread = slices.values(result.velocity_std(worst))
    moves = [np.linalg.norm(each(slices.points) - slices.points, axis=-1) for each in result.level_transforms(worst)]
    moves = [move * tissue[..., 0] for move in moves]
    move_scale = colour_scale(0, float(np.percentile(moves, 99.5)))
    levels = [(f"Level {n}", heat_over(after[worst], move, move_scale)) for n, move in enumerate(moves, 1)]
    pictures = {
        "stripes": slice_picture([("Affine start", _stripes(before)), ("Registered", _stripes(after))]),
        "scans": slice_picture([(captions[number], after[number]) for number in shown]),
        "anatomy": slice_picture([("Common anatomy", anatomy)]),
        "levels": slice_picture(levels, move_scale, "mm"),
        "spread": spread_picture(captions[worst], after[worst], spread, tissue[..., 0]),
    }
    shared = [(name, volume) for name, volume in result.templates.items() if result.modalities.count(name) > 1]
    if shared:
        pictures["templates"] = slice_picture([(name, slices.grey(volume)) for name, volume in shared[:_MOST_SHOWN]])
    if (fused := result.labels) is not None:
        grey, scale = after[worst_first[-1]], colour_scale(0, float(fused.entropy.data.max()))
        labels = slices.values(fused.labels, nearest=True)
        painted = np.where(labels[..., None] > 0, 0.5 * (grey + _coloured(labels)), grey)
        rows = [("Fused labels", painted), ("Entropy", heat_over(grey, slices.values(fused.entropy), scale))]
        pictures["labels"] = slice_picture(rows, scale, "nats")
    render_page(
        "group.html",
        path,
        title=f"Groupwise registration of {len(result)} scans",
        warnings=summary["warnings"],
        summary=summary,
        pictures=pictures,
        shown=len(shown),
        worst=captions[worst],
        structures=fused.structures if fused else [],
    )


def _stripes(pictures: dict[int, np.ndarray]) -> np.ndarray:
    """Diagonal bands that take the scans in turn, so that an edge breaks wherever they disagree."""
    stack = np.stack(list(pictures.values()))
    rows, columns = np.indices(stack.shape[1:3])
    return stack[(rows + columns) // 24 % len(stack), rows, columns]


def _by_brightness(classes: np.ndarray, grey: np.ndarray) -> np.ndarray:
    """Classes in colours that follow their brightness in a picture, so that like tissues look alike."""
    means = np.bincount(classes.ravel(), grey[..., 0].ravel()) / np.bincount(classes.ravel()).clip(1)
    return colormaps["viridis"](means.argsort().argsort()[classes] / max(len(means) - 1, 1))[..., :3]


def _coloured(labels: np.ndarray) -> np.ndarray:
    return colormaps["tab20"](labels % 20)[..., :3]
