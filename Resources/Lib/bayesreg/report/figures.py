"""Pictures of volumes for the reports: three slices in radiological orientation."""

from __future__ import annotations

import base64
import io
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from matplotlib import get_data_path
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.ticker import MaxNLocator
from PIL import Image, ImageDraw, ImageFont

from bayesreg.prepare.intensities import IntensityScale
from bayesreg.spatial import Grid, Transform, Volume
from bayesreg.spatial.resampling import values_at

if TYPE_CHECKING:
    from matplotlib.figure import Figure

VISIBLE = 0.05  # Darker grey than this is background.
_PIXELS = 300
# For the axial, coronal and sagittal views: the RAS directions of rightwards and downwards, and the left edge's letter.
_VIEWS = (((-1, 0, 0), (0, -1, 0), "R"), ((-1, 0, 0), (0, 0, -1), "R"), ((0, -1, 0), (0, 0, -1), "A"))


@dataclass(frozen=True)
class Slices:
    """Axial, coronal and sagittal squares side by side, as RAS points of shape (rows, columns, 3)."""

    points: np.ndarray

    @classmethod
    def through(cls, grid: Grid, point: np.ndarray | None = None) -> Slices:
        """Squares that hold the whole grid, cut at `point` or near the grid's centre."""
        extent = np.array(grid.shape) * grid.spacing
        if point is None:  # Off the midline, where a sagittal slice of a head shows little.
            point = grid.centre + np.where(np.array(grid.shape).min() > 1, (0.06 * extent.min(), 0, 0), 0)
        steps = np.linspace(-0.5, 0.5, _PIXELS) * extent.max()
        squares = []
        for right, down, _ in _VIEWS:
            normal = np.cross(right, down)
            middle = grid.centre + normal * np.dot(normal, point - grid.centre)
            squares.append(middle + steps[None, :, None] * right + steps[:, None, None] * down)
        return cls(np.concatenate(squares, axis=1))

    def values(self, volume: Volume, transform: Transform | None = None, *, nearest: bool = False) -> np.ndarray:
        """The volume in these slices, NaN outside it."""
        points = self.points if transform is None else transform(self.points)
        if nearest:
            return values_at(volume, points, nearest=True)
        return values_at(volume, points, outside=np.nan)

    def grey(self, volume: Volume, transform: Transform | None = None) -> np.ndarray:
        """The volume windowed to 0..1, as RGB."""
        level = IntensityScale(ceiling=1).apply(self.values(volume, transform), IntensityScale().window(volume.data))
        return np.repeat(level[..., None], 3, axis=-1)


def heat_over(grey: np.ndarray, values: np.ndarray, scale: ScalarMappable, *, clear: float = 0.0) -> np.ndarray:
    """Values in colour over a grey picture, transparent where they are near `clear`."""
    values = np.nan_to_num(values, nan=clear)
    reach = max(abs(limit - clear) for limit in scale.get_clim())
    opacity = 0.9 * np.clip(np.abs(values - clear) / (0.35 * reach), 0, 1)[..., None]
    return 0.75 * grey * (1 - opacity) + scale.to_rgba(values)[..., :3] * opacity


def colour_scale(low: float, high: float, colours: str = "inferno") -> ScalarMappable:
    return ScalarMappable(Normalize(low, max(high, low + 1e-6)), colours)


def slice_picture(rows: Sequence[tuple[str, np.ndarray]], scale: ScalarMappable | None = None, unit: str = "") -> str:
    """Captioned rows of RGB slices, with a colour bar if `scale` is given, as a data URI."""
    page = Image.new("RGB", (3 * _PIXELS + 100, _PIXELS * len(rows)))
    pen = ImageDraw.Draw(page)
    for number, (caption, picture) in enumerate(rows):
        top = _PIXELS * number
        page.paste(Image.fromarray((255 * np.clip(picture, 0, 1)).astype(np.uint8)), (0, top))
        pen.text((6, top + 4), caption, "white", _font(14))
        for view, (_, _, letter) in enumerate(_VIEWS):
            pen.text((view * _PIXELS + 3, top + _PIXELS // 2), letter, "silver", _font(11), "ls")
    if scale is not None:
        _add_colour_bar(page, scale, unit)
    return _png_uri(page)


def _add_colour_bar(page: Image.Image, scale: ScalarMappable, unit: str) -> None:
    """In the right margin. A matplotlib figure would take several times as long as the rest of the picture."""
    (low, high), left, top, height = scale.get_clim(), 3 * _PIXELS + 15, page.height // 10, page.height * 8 // 10
    colours = scale.to_rgba(np.linspace(high, low, height)[:, None], bytes=True)[..., :3]
    page.paste(Image.fromarray(colours.repeat(14, 1)), (left, top))
    pen = ImageDraw.Draw(page)
    for tick in MaxNLocator(6, steps=(1, 2, 2.5, 5, 10)).tick_values(low, high):
        if -1e-6 <= (share := (high - tick) / (high - low)) <= 1 + 1e-6:
            row = top + round(share * (height - 1))
            pen.line((left + 14, row, left + 18, row), "white")
            pen.text((left + 21, row), f"{tick + 0:.5g}".replace("-", "\N{MINUS SIGN}"), "white", _font(11), "lm")
    label = Image.new("L", (page.height, 20))
    ImageDraw.Draw(label).text((page.height // 2, 10), unit, "white", _font(14), "mm")
    page.paste("white", (page.width - 22, 0), label.transpose(Image.Transpose.ROTATE_90))


def _font(pixels: int) -> ImageFont.FreeTypeFont:
    """The typeface of the charts."""
    return ImageFont.truetype(io.BytesIO(_typeface()), pixels, layout_engine=ImageFont.Layout.BASIC)


@cache
def _typeface() -> bytes:
    return Path(get_data_path(), "fonts", "ttf", "DejaVuSans.ttf").read_bytes()


def overlay_picture(fixed: np.ndarray, rows: Mapping[str, np.ndarray]) -> str:
    """One grey picture in magenta, and each captioned other in green: grey where they agree."""
    return slice_picture([(caption, np.where([True, False, True], fixed, moving)) for caption, moving in rows.items()])


def heat_picture(
    grey: np.ndarray, rows: Mapping[str, np.ndarray], limits: tuple[float, float], unit: str, colours: str = "inferno"
) -> str:
    """Captioned maps in colour over one grey picture, with their colour bar."""
    scale = colour_scale(*limits, colours)
    return slice_picture([(caption, heat_over(grey, values, scale)) for caption, values in rows.items()], scale, unit)


def variance_picture(caption: str, image: Volume, variance: Volume) -> str:
    """An image, and below it the standard deviation of its values."""
    slices = Slices.through(image.grid)
    grey, spread = slices.grey(image), np.sqrt(slices.values(variance))
    # Beyond the scan the variance is at its ceiling, which would flatten the scale for everything within it.
    within = spread[spread < 0.99 * np.nanmax(spread, initial=0)]
    scale = colour_scale(0, 1.3 * float(np.percentile(within, 95) if within.size else np.nanmax(spread, initial=0)))
    overlay = 0.2 * grey + 0.8 * heat_over(grey, spread, scale)
    return slice_picture([(caption, grey), ("Standard deviation", overlay)], scale, "the scan's intensity units")


def spread_picture(caption: str, grey: np.ndarray, millimetres: np.ndarray, body: np.ndarray) -> str:
    """A map that is nowhere near 0, so it tints the anatomy instead of covering it."""
    body = body & np.isfinite(millimetres)
    scale = colour_scale(0, float(millimetres[body].max(initial=0)))
    tinted = scale.to_rgba(np.nan_to_num(millimetres))[..., :3] * (0.45 + 0.55 * np.sqrt(grey))
    return slice_picture([(caption, np.where(body[..., None], tinted, grey))], scale, "mm")


def data_uri(figure: Figure) -> str:
    """A matplotlib figure as a PNG for an `img` tag."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg  # A report without charts saves half a second.

    pixels, size = FigureCanvasAgg(figure).print_to_buffer()
    return _png_uri(Image.frombytes("RGBA", size, pixels).convert("RGB"))


def _png_uri(picture: Image.Image) -> str:
    buffer = io.BytesIO()
    picture.save(buffer, "PNG", compress_level=1)
    return "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode("ascii")
