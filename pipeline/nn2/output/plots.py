"""A small plot of each light curve, for a quick look. `nn2 plot` makes the figure for a paper.

These are drawn with Pillow: a survey has thousands, and matplotlib takes several times as long for each.
"""

import math
from dataclasses import dataclass
from functools import cache, partial
from importlib.util import find_spec
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from nn2.engine.store.files import OutputFiles
from nn2.output.curves import SourceCurves
from nn2.output.figure import Points, best_quantity, points_of

SIZE_PX = 640, 360
LEFT, RIGHT, TOP, BOTTOM = 84, 620, 36, 310
"""The edges of the axes, in pixels."""
MARGIN = 0.05
"""Of an axis's range, left empty at each end."""
MOST_INTERVALS = 6
MOST_DIGITS = 9
"""A longer label would leave the picture, and takes an exponent."""
TEXT_PX, MARKER_PX, TICK_PX = 14, 9, 4
_COLOURS = 64


@dataclass(frozen=True)
class Axis:
    """A linear scale: ``low`` lies at the pixel ``start``, and ``high`` at ``end``."""

    low: float
    high: float
    start: int
    end: int

    def pixel(self, value: float) -> int:
        return round(self.start + (value - self.low) / (self.high - self.low) * (self.end - self.start))

    def ticks(self) -> dict[int, str]:
        """The labels of round values, by their pixel."""
        least_step = (self.high - self.low) / MOST_INTERVALS
        decade = 10.0 ** math.floor(math.log10(least_step))
        step = next(factor * decade for factor in (1, 2, 5, 10) if factor * decade >= least_step)
        decimals = max(0, -math.floor(math.log10(step)))
        values = [n * step for n in range(math.ceil(self.low / step), math.floor(self.high / step) + 1)]
        is_long = len(f"{max(-self.low, self.high):.{decimals}f}") > MOST_DIGITS
        form = ".3g" if is_long else f".{decimals}f"
        return {self.pixel(value): format(value, form).replace("-", "−") for value in values}


def axis_around(arrays: list[np.ndarray], start: int, end: int) -> Axis:
    """The axis that holds all finite values."""
    values = np.concatenate([*arrays, []])
    values = values[np.isfinite(values)]
    low, high = (float(values.min()), float(values.max())) if len(values) else (0.0, 0.0)
    margin = MARGIN * (high - low) or 1.0
    return Axis(low - margin, high + margin, start, end)


def draw_curves(files: OutputFiles, plots: dict[str, SourceCurves]) -> None:
    """Write PNG files."""
    for name, source in plots.items():
        # With a palette there is a third as much to compress, and no filter to choose for each row.
        image = draw_curve(source).quantize(_COLOURS, Image.Quantize.FASTOCTREE, dither=Image.Dither.NONE)
        files.write(name, partial(image.save, format="PNG", compress_level=1))


def draw_curve(source: SourceCurves) -> Image.Image:
    """All bands of a source, in the quantity that suits it."""
    quantity = best_quantity(source)
    bands, time_label, value_label = points_of(source, quantity)
    extremes = [each for band in bands for each in (band.values - band.errors, band.values + band.errors, band.limits)]
    if quantity == "flux":
        extremes.append(np.zeros(1))
    x = axis_around([band.time for band in bands], LEFT, RIGHT)
    y = axis_around(extremes, TOP, BOTTOM) if quantity.startswith("mag") else axis_around(extremes, BOTTOM, TOP)

    image = Image.new("RGB", SIZE_PX, "white")
    pen = ImageDraw.Draw(image)
    if quantity == "flux":
        pen.line((LEFT, y.pixel(0), RIGHT, y.pixel(0)), "silver")
    _draw_axes(pen, x, y)
    pen.text((LEFT, TOP - 8), f"{source.title}   {source.place}", "black", _font(), "ls")
    pen.text(((LEFT + RIGHT) // 2, SIZE_PX[1] - 10), time_label, "black", _font(), "ms")
    pen.bitmap((4, TOP), _upright(value_label), "black")
    for n, band in enumerate(bands):
        _draw_band(pen, band, x, y)
        pen.text((RIGHT, TOP - 8 + n * (TEXT_PX + 4)), band.band, band.colour, _font(), "rs")
    return image


def _draw_axes(pen: ImageDraw.ImageDraw, x: Axis, y: Axis) -> None:
    pen.line((LEFT, TOP, LEFT, BOTTOM, RIGHT, BOTTOM), "black")
    for column, label in x.ticks().items():
        pen.line((column, BOTTOM, column, BOTTOM + TICK_PX), "black")
        pen.text((column, BOTTOM + 2 * TICK_PX), label, "black", _font(), "mt")
    for row, label in y.ticks().items():
        pen.line((LEFT - TICK_PX, row, LEFT, row), "black")
        pen.text((LEFT - 2 * TICK_PX, row), label, "black", _font(), "rm")


def _draw_band(pen: ImageDraw.ImageDraw, band: Points, x: Axis, y: Axis) -> None:
    radius = MARKER_PX // 2
    for time, value, error, limit in zip(band.time, band.values, band.errors, band.limits, strict=True):
        column = x.pixel(time)
        if math.isfinite(value + error):
            pen.line((column, y.pixel(value - error), column, y.pixel(value + error)), band.colour)
            pen.bitmap((column - radius, y.pixel(value) - radius), _dot(), band.colour)
        elif math.isfinite(limit):
            row = y.pixel(limit)
            corners = (column - radius, row - radius), (column + radius, row - radius), (column, row + radius)
            pen.polygon(corners, outline=band.colour)


@cache
def _dot() -> Image.Image:
    """A marker's opacity, with a soft edge."""
    rows, columns = np.indices((MARKER_PX, MARKER_PX)) - MARKER_PX // 2
    opacity = np.clip(MARKER_PX // 2 - np.hypot(rows, columns), 0, 1)
    return Image.fromarray((255 * opacity).astype(np.uint8))


@cache
def _upright(label: str) -> Image.Image:
    """The opacity of a label that runs up the whole height of the axes."""
    strip = Image.new("L", (BOTTOM - TOP, TEXT_PX + 6))
    ImageDraw.Draw(strip).text((strip.width / 2, strip.height / 2), label, 255, _font(), "mm")
    return strip.transpose(Image.Transpose.ROTATE_90)


@cache
def _font() -> ImageFont.FreeTypeFont | ImageFont.ImageFont:
    """matplotlib's, which has most alphabets; or Pillow's own, where a distribution has taken that away."""
    spec = find_spec("matplotlib")
    path = Path(spec.origin or "" if spec else "").parent / "mpl-data/fonts/ttf/DejaVuSans.ttf"
    if path.exists():
        return ImageFont.truetype(path, TEXT_PX, layout_engine=ImageFont.Layout.BASIC)
    return ImageFont.load_default(TEXT_PX)
