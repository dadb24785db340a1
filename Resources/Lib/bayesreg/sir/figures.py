"""The pictures of a pairwise registration's report."""

import numpy as np

from bayesreg.evaluation.landmarks import PointCheck
from bayesreg.report.figures import (
    VISIBLE,
    Slices,
    data_uri,
    heat_picture,
    overlay_picture,
    slice_picture,
    spread_picture,
)
from bayesreg.sir.label_results import PropagatedLabels
from bayesreg.spatial import AffineTransform, Grid, Transform, Volume

# The Oracle map's colours, which differ also for colour-blind readers: corrected, then spoiled.
_ORACLE_COLOURS = ((0.25, 0.7, 1.0), (1.0, 0.55, 0.1))
_LEAST_OVERLAP = 0.2  # With less of the body covered, the scans as they lie make no useful picture.
_TOP_ENTROPY = 1.1  # Nats: an even split between three labels.


def pictures(
    grid: Grid,
    fixed: Volume,
    moving: Volume,
    transform: Transform,
    spread: Volume,
    jacobian: Volume,
    labels: PropagatedLabels | None,
    check: PointCheck | None = None,
) -> dict[str, str]:
    """Slices through `grid` as data URIs, under the names that the template uses."""
    slices = Slices.through(grid)
    grey, after = slices.grey(fixed), slices.grey(moving, transform)
    body = grey[..., 0] > VISIBLE
    before, caption = slices.grey(moving), "Before"
    if (before[body] > VISIBLE).mean() < _LEAST_OVERLAP:
        shift = np.eye(4)
        shift[:3, 3] = moving.grid.centre - fixed.grid.centre
        before, caption = slices.grey(moving, AffineTransform(shift)), "Before (the scans lie apart; centred)"
    covered = body & np.isfinite(slices.values(moving, transform))  # Beyond the moving scan there is nothing to expect.
    change = np.log2(np.abs(slices.values(jacobian)).clip(1e-3)) * body
    found = {
        "scans": slice_picture([("Fixed", grey), ("Moving, registered", after)]),
        "overlays": overlay_picture(grey, {caption: before, "After": after}),
        "spread": spread_picture("Expected error", grey, slices.values(spread), covered),
        "jacobian": heat_picture(grey, {"Volume change": change}, (-2, 2), "log2 of the ratio", "RdBu_r"),
    }
    if check:
        from bayesreg.report.charts import position_chart  # Most reports have no chart, and need not load matplotlib's.

        found["points"] = data_uri(position_chart(check.stated_mm, check.errors_mm, check.levels))
    if labels:
        found["entropy"] = heat_picture(
            grey, {"Label entropy": slices.values(labels.entropy)}, (0, _TOP_ENTROPY), "nats"
        )
        if labels.reliability is not None:
            from bayesreg.report.charts import reliability_chart

            found["reliability"] = data_uri(reliability_chart(labels.reliability))
        if labels.oracle:
            changes, marked = slices.values(labels.oracle.map, nearest=True), 0.75 * grey
            for value, colour in enumerate(_ORACLE_COLOURS, 1):
                marked[changes == value] = colour
            found["oracle"] = slice_picture([("Oracle", marked)])
    return found
