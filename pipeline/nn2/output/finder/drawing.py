"""A finder chart as a page, dark on white for printing."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from astropy.stats import mad_std
from astropy.table import Row, Table
from astropy.wcs import WCS

from nn2.output.curves import sexagesimal_place
from nn2.output.finder.chart import Chart

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

CREATOR = "nn2 finder chart"
PAGE_INCHES = 7.0, 9.4
"""It fits on A4 and on Letter."""
WHITE_SIGMAS, BLACK_SIGMAS, SOFT_SIGMAS = -2.0, 300.0, 3.0
"""The stretch, in units of the sky's noise: linear up to the last, and then logarithmic."""
_MARGIN_INCHES, _HEAD_INCHES, _LINE_INCHES = 0.35, 1.45, 0.2
_TARGET_COLOUR, _STAR_COLOUR, _BLANK_COLOUR = "#d55e00", "#0072b2", "#f3ecdc"
_BAR_ARCSEC = 1, 2, 5, 10, 20, 30, 60, 120, 300, 600, 1200, 1800, 3600, 7200, 18000
_LABEL_BOX = {"facecolor": "white", "alpha": 0.75, "edgecolor": "none", "pad": 1}


@dataclass(frozen=True)
class Finder:
    """A finder chart.

    Attributes
    ----------
    figure : `matplotlib.figure.Figure`
        The page.
    stars : `~astropy.table.Table`
        The offset stars. ``east`` and ``north`` lead from each to the target, in arcseconds on the sky.
    image, wcs
        The joined stacks, north up and east left, with NaN where there are no data; and their WCS.
    """

    figure: "Figure"
    stars: Table
    image: np.ndarray
    wcs: WCS


def draw_finder(chart: Chart) -> Finder:
    """The target's lines, the image, and the offsets."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=PAGE_INCHES, dpi=150)
    width, height = PAGE_INCHES
    side = width - 2 * _MARGIN_INCHES
    bottom = height - _HEAD_INCHES - side
    axes = figure.add_axes((_MARGIN_INCHES / width, bottom / height, side / width, side / height))
    _draw_image(axes, chart.image)
    _mark_target(axes)
    for star in chart.stars:
        _mark_star(axes, star, chart)
    _draw_compass(axes)
    _draw_scale(axes, len(chart.image) * chart.pixel_arcsec)

    position = f"{sexagesimal_place(chart.ra, chart.dec)}    {chart.ra:.6f}° {chart.dec:+.6f}°"
    _write(figure, [chart.title], height - 0.25, fontsize=15, weight="bold")
    _write(figure, [position, *chart.notes], height - 0.58, fontsize=10)
    _write(figure, offset_lines(chart.stars), bottom - 0.15, fontsize=9, family="monospace")
    side_arcmin = len(chart.image) * chart.pixel_arcsec / 60
    footnotes = [
        "Offsets lead from the star to the target, in arcseconds on the sky. PA is from north through east.",
        f"Stack of band {chart.band}, {side_arcmin:.1f}′ wide. The varying light of candidates is not in it.",
    ]
    _write(figure, footnotes, bottom - 0.2 - 4 * _LINE_INCHES, fontsize=8, color="0.3")
    return Finder(figure, chart.stars, chart.image, chart.wcs)


def offset_lines(stars: Table) -> list[str]:
    """The table of offset stars, for a fixed-width font."""
    if not len(stars):
        return ["No star on this chart is fit for an offset."]
    lines = [f"{'Star':6}{'RA':12}{'Dec':11}{'mag':>7}{'to the target':>24}{'PA':>9}"]
    for star in stars:
        mag = "" if np.ma.is_masked(star["mag"]) else f"{star['mag']:.1f}"
        east = f"{abs(star['east']):.2f}″ {'E' if star['east'] >= 0 else 'W'}"
        north = f"{abs(star['north']):.2f}″ {'N' if star['north'] >= 0 else 'S'}"
        place = sexagesimal_place(star["ra"], star["dec"])
        lines.append(f"{star['star']:6}{place}{mag:>7}{east:>12}{north:>12}{star['position_angle']:8.1f}°")
    return lines


def _write(figure: "Figure", lines: list[str], top_inches: float, **style: object) -> None:
    for n, line in enumerate(lines):
        place = _MARGIN_INCHES, top_inches - n * _LINE_INCHES
        figure.text(place[0] / PAGE_INCHES[0], place[1] / PAGE_INCHES[1], line, style, va="top", parse_math=False)


def _draw_image(axes: "Axes", image: np.ndarray) -> None:
    values = image[np.isfinite(image)]
    sigmas = (image - np.median(values)) / (mad_std(values) or 1.0)
    white, black = np.arcsinh(np.array([WHITE_SIGMAS, BLACK_SIGMAS]) / SOFT_SIGMAS)
    axes.imshow(np.arcsinh(sigmas / SOFT_SIGMAS), cmap="gray_r", vmin=white, vmax=black, origin="lower")
    axes.set(xticks=[], yticks=[], facecolor=_BLANK_COLOUR)
    axes.autoscale(False)


def _mark_target(axes: "Axes") -> None:
    """Ticks that leave the place itself clear."""
    ends = 0.5 + np.array([0.012, 0.045, np.nan, -0.012, -0.045])
    middle = np.full(len(ends), 0.5)
    axes.plot(ends, middle, middle, ends, color=_TARGET_COLOUR, linewidth=1.4, transform=axes.transAxes)


def _mark_star(axes: "Axes", star: Row, chart: Chart) -> None:
    x, y = map(float, chart.wcs.world_to_pixel_values(star["ra"], star["dec"]))
    axes.plot(x, y, "o", color=_STAR_COLOUR, fillstyle="none", markersize=16, mew=1.2)
    towards_middle = 1 if x < len(chart.image) / 2 else -1
    axes.annotate(star["star"], (x, y), (16 * towards_middle, 0), textcoords="offset points", ha="center", va="center",
                  color=_STAR_COLOUR, fontsize=12, weight="bold", bbox=_LABEL_BOX)  # fmt: skip


def _draw_compass(axes: "Axes") -> None:
    corner = 0.95, 0.05
    arrow = {"arrowstyle": "<-", "shrinkB": 0, "linewidth": 1.2}
    for letter, tip in (("N", (0.95, 0.16)), ("E", (0.84, 0.05))):
        axes.annotate(letter, corner, tip, "axes fraction", ha="center", va="center", arrowprops=arrow, bbox=_LABEL_BOX)


def _draw_scale(axes: "Axes", side_arcsec: float) -> None:
    arcsec = max((length for length in _BAR_ARCSEC if length <= side_arcsec / 3.5), default=_BAR_ARCSEC[0])
    start, end = 0.05, 0.05 + arcsec / side_arcsec
    axes.plot([start, end], [0.05, 0.05], color="black", linewidth=2, solid_capstyle="butt", transform=axes.transAxes)
    label = f"{arcsec}″" if arcsec < 60 else f"{arcsec // 60}′"
    axes.text((start + end) / 2, 0.065, label, ha="center", transform=axes.transAxes, bbox=_LABEL_BOX)
