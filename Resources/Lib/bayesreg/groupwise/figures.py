"""The pictures of a group's report."""

from collections.abc import Collection, Mapping, Sequence

import numpy as np
from matplotlib import colormaps

from bayesreg.groupwise.labels import FusedLabels
from bayesreg.moved import formerly
from bayesreg.report import figures
from bayesreg.spatial import Grid, LabelMap, Transform, Volume

MOST_SHOWN = 6
_BAND_PIXELS = 24


@formerly(velocity_std="expected_error")
def pictures(
    grid: Grid,
    scans: Mapping[str, tuple[Volume, Transform, Transform]],
    best: str,
    worst: str,
    levels: Sequence[Transform],
    expected_error: Volume,
    anatomy: LabelMap,
    templates: Mapping[str, Volume],
    fused: FusedLabels | None,
    anatomy_entropy: Volume | None = None,
    left_out: Collection[str] = (),
) -> dict[str, str]:
    """Slices through `grid` as data URIs, under the names that the template uses.

    `scans` holds each caption's image, affine start and transform. `levels` and `expected_error` are `worst`'s.
    Scans that were `left_out` appear only by themselves.
    """
    slices = figures.Slices.through(grid)
    before = {
        caption: slices.grey(image, affine) for caption, (image, affine, _) in scans.items() if caption not in left_out
    }
    after = {caption: slices.grey(image, transform) for caption, (image, _, transform) in scans.items()}
    members = {caption: after[caption] for caption in before}
    tissue = np.median(list(members.values()), 0)[..., 0] > figures.VISIBLE
    classes = _by_brightness(slices.values(anatomy, nearest=True), after[best]) * tissue[..., None]
    lengths = [np.linalg.norm(level(slices.points) - slices.points, axis=-1) * tissue for level in levels]
    moves = {f"Level {number}": length for number, length in enumerate(lengths, 1)}
    found = {
        "stripes": figures.slice_picture([("Affine start", _stripes(before)), ("Registered", _stripes(members))]),
        "scans": figures.slice_picture(list(after.items())),
        "anatomy": figures.slice_picture([("Common anatomy", classes)]),
        "levels": figures.heat_picture(after[worst], moves, (0, float(np.percentile(lengths, 99.5))), "mm"),
        "spread": figures.spread_picture(worst, after[worst], slices.values(expected_error), tissue),
    }
    if anatomy_entropy is not None:
        nats = slices.values(anatomy_entropy) * tissue
        found["entropy"] = figures.heat_picture(after[best], {"Entropy": nats}, (0, float(np.nanmax(nats))), "nats")
    if shown := list(templates)[:MOST_SHOWN]:
        found["templates"] = figures.slice_picture([(name, slices.grey(templates[name])) for name in shown])
    if fused is not None:
        grey, scale = after[best], figures.colour_scale(0, float(fused.entropy.data.max()))
        labels = slices.values(fused.labels, nearest=True)
        painted = np.where(labels[..., None] > 0, 0.5 * (grey + colormaps["tab20"](labels % 20)[..., :3]), grey)
        entropy = figures.heat_over(grey, slices.values(fused.entropy), scale)
        found["labels"] = figures.slice_picture([("Fused labels", painted), ("Entropy", entropy)], scale, "nats")
    return found


def _stripes(pictures: Mapping[str, np.ndarray]) -> np.ndarray:
    """Diagonal bands that take the scans in turn, so that an edge breaks wherever they disagree."""
    stack = np.stack(list(pictures.values()))
    rows, columns = np.indices(stack.shape[1:3])
    return stack[(rows + columns) // _BAND_PIXELS % len(stack), rows, columns]


def _by_brightness(classes: np.ndarray, grey: np.ndarray) -> np.ndarray:
    """Classes in colours that follow their brightness in a picture, so that like tissues look alike."""
    means = np.bincount(classes.ravel(), grey[..., 0].ravel()) / np.bincount(classes.ravel()).clip(1)
    return colormaps["viridis"](means.argsort().argsort()[classes] / max(len(means) - 1, 1))[..., :3]
