"""A light curve for a paper."""

import contextlib
import io
import uuid
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Literal, get_args

import numpy as np

from nn2.calibrate.magnitudes import LIMIT_SIGMAS, limits, magnitudes
from nn2.calibrate.stars import MAG_PER_FRACTION
from nn2.errors import NN2Error, UsageError
from nn2.model.reduction import OUTPUT_ZERO_POINT
from nn2.output.curves import DIP_SIGMAS, BandCurve, SourceCurves
from nn2.read.passbands import passband_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Quantity = Literal["mag", "flux", "mag_total", "flux_total"]
QUANTITIES = get_args(Quantity)
SUFFIXES = ".pdf", ".png", ".svg"
CREATOR = "nn2 light curve"
"""Each figure carries this in its metadata, which tells it from a file that must not be overwritten."""

COLUMN_INCHES = 3.5, 2.7
"""One column of a journal."""
SHORT_SERIES_DAYS = 1000
"""A shorter series counts its days from a round MJD, which keeps the labels short."""
# Okabe and Ito's colours, which are told apart with any common colour blindness; the markers serve in grey print.
_COLOURS = "#0072b2", "#009e73", "#d55e00", "#cc79a7", "#e69f00", "#56b4e9", "#000000"
_USUAL_COLOUR = {"u": 5, "b": 0, "g": 1, "v": 1, "r": 2, "i": 3, "z": 6, "y": 4}
_MARKERS = "osD^PX*"
_SYSTEM_NAMES = {"ab": "AB", "vega": "Vega"}


@dataclass(frozen=True)
class Points:
    """One band as it is drawn. Each epoch has a value or a limit, and NaN for the other."""

    band: str
    colour: str
    time: np.ndarray
    values: np.ndarray
    errors: np.ndarray
    limits: np.ndarray


def best_quantity(source: SourceCurves) -> Quantity:
    """Magnitudes where there is a zero point, and totals for a variable star.

    A source that only falls below its zero level would be nothing but limits, so it is shown in flux.
    """
    if source.is_star:
        return "mag_total" if source.calibrated else "flux_total"
    sigmas = np.concatenate([np.divide(*band.fluxes(total=False)) for band in source.bands] or [np.zeros(1)])
    fades = -sigmas.min() > max(sigmas.max(), DIP_SIGMAS)
    return "mag" if source.calibrated and not fades else "flux"


def points_of(source: SourceCurves, quantity: Quantity) -> tuple[list[Points], str, str]:
    """What to draw, and the labels of the two axes."""
    times, time_label = _time_axis(source.bands)
    points = []
    for band, time, colour in zip(source.bands, times, _colours(source.bands), strict=True):
        flux, error = band.fluxes(total=quantity.endswith("total"))
        values, errors, faint = flux, band.error, np.full(len(flux), np.nan)
        if quantity.startswith("mag"):
            values, errors = magnitudes(flux, error)
            faint = np.where(np.isnan(values), limits(error), np.nan)
        if quantity == "mag_total":  # the constant light's error moves all points together, and would hide the change
            errors = errors * band.error / error
        points.append(Points(band.band, colour, time, values, errors, faint))
    return points, time_label, _value_label(source, quantity)


def draw_figure(source: SourceCurves, quantity: str | None = None, title: str | None = None) -> "Figure":
    """Draw all bands of a source.

    Parameters
    ----------
    source
        Its light curves.
    quantity
        One of `QUANTITIES`. Default: `best_quantity`.
    title
        Default: its name.

    Returns
    -------
    matplotlib.figure.Figure
        As wide as one column of a journal.
    """
    from matplotlib.figure import Figure

    shown = _checked(source, quantity)
    points, time_label, value_label = points_of(source, shown)
    figure = Figure(figsize=COLUMN_INCHES, dpi=300, layout="constrained")
    axes = figure.add_subplot()
    for n, band in enumerate(points):
        _draw_band(axes, band, _MARKERS[n % len(_MARKERS)], _legend_entry(source, source.bands[n], shown))
    if any(np.isfinite(band.limits).any() for band in points):
        axes.plot([], [], "v", color="0.4", fillstyle="none", markersize=3.5, mew=0.6, label=f"{LIMIT_SIGMAS}σ limit")
    if shown == "flux":
        axes.axhline(0, color="0.6", linewidth=0.6, zorder=0)
    axes.yaxis.set_inverted(shown.startswith("mag"))
    axes.set_xlabel(time_label, fontsize=9)
    axes.set_ylabel(value_label, fontsize=9)
    axes.set_title(source.title if title is None else title, loc="left", fontsize=9, parse_math=False)
    axes.set_title(source.place if title is None else "", loc="right", fontsize=7, color="0.3")
    axes.minorticks_on()
    axes.tick_params(which="both", direction="in", top=True, right=True, labelsize=8)
    axes.ticklabel_format(useOffset=False)
    axes.locator_params(nbins=6)
    entries = len(axes.get_legend_handles_labels()[1])
    legend = figure.legend(loc="outside lower center", ncols=min(entries, 2 if shown == "mag_total" else 5),
                           fontsize=7, frameon=False, handletextpad=0.2, columnspacing=1, borderpad=0)  # fmt: skip
    for text in legend.get_texts():
        text.set_parse_math(False)
    return figure


def save_figure(figure: "Figure", path: Path, creator: str = CREATOR) -> None:
    """Write it in the format that the suffix names. An earlier one of this kind is replaced, but no other file."""
    import matplotlib

    suffix = path.suffix.lower()
    if suffix not in SUFFIXES:
        raise UsageError(f"{path}: a figure's name must end in one of {', '.join(SUFFIXES)}.")
    # In memory first: matplotlib's PDF writer turns a failed write into errors of other kinds.
    drawn = io.BytesIO()
    with matplotlib.rc_context({"pdf.fonttype": 42}):  # journals refuse Type 3 fonts
        figure.savefig(drawn, format=suffix[1:], metadata={"Software" if suffix == ".png" else "Creator": creator})
    unfinished = path.with_name(f".{uuid.uuid4().hex}.unfinished")
    try:
        if path.is_file() and path.stat().st_size and creator.encode() not in path.read_bytes():
            raise NN2Error(f"{path}: is no {creator}, and nn2 will not overwrite it. Choose another name.")
        path.parent.mkdir(parents=True, exist_ok=True)
        unfinished.write_bytes(drawn.getvalue())
        unfinished.replace(path)
    except OSError as error:
        with contextlib.suppress(OSError):
            unfinished.unlink()
        raise NN2Error(f"{path}: cannot be written ({error.strerror}). Choose another file.") from error


def _checked(source: SourceCurves, quantity: str | None) -> Quantity:
    if not source.bands:
        raise NN2Error(f"Candidate {source.id} has no flux in any epoch; the flags in lightcurves.ecsv say why.")
    if quantity is None:
        return best_quantity(source)
    shown = next((each for each in QUANTITIES if each == quantity), None)
    if shown is None:
        raise UsageError(f"A figure cannot show {quantity!r}. Choose one of: {', '.join(QUANTITIES)}.")
    if quantity.startswith("mag") and not source.calibrated:
        raise NN2Error(f"Candidate {source.id} has a band with no zero point. Show flux, or run with --catalog.")
    if quantity.endswith("total") and not source.has_totals:
        raise NN2Error(f"Candidate {source.id} has no total fluxes. Repeat the `nn2 run` command to measure them.")
    return shown


def _draw_band(axes: "Axes", band: Points, marker: str, label: str) -> None:
    axes.errorbar(band.time, band.values, band.errors, fmt=marker, color=band.colour, markersize=2.8, elinewidth=0.6,
                  label=label)  # fmt: skip
    axes.plot(band.time, band.limits, "v", color=band.colour, fillstyle="none", markersize=3.5, mew=0.6)


def _legend_entry(source: SourceCurves, band: BandCurve, quantity: Quantity) -> str:
    notes = []
    if len({each.zpsys for each in source.bands}) > 1:
        notes.append(_SYSTEM_NAMES.get(band.zpsys, "counts"))
    typical_flux = np.median(band.flux) + band.constant
    if quantity == "mag_total" and typical_flux > LIMIT_SIGMAS * band.constant_error:
        notes.append(f"level ± {MAG_PER_FRACTION * band.constant_error / typical_flux:.3f}")
    name = f" {band.band}" if band.band.startswith("_") else band.band  # or matplotlib would leave it out
    return f"{name} ({', '.join(notes)})" if notes else name


def _time_axis(bands: tuple[BandCurve, ...]) -> tuple[list[np.ndarray], str]:
    mjd = np.concatenate([band.mjd for band in bands] or [np.full(1, np.nan)])
    if np.isnan(mjd).any():
        return [band.epochs for band in bands], "Epoch"
    if np.ptp(mjd) > SHORT_SERIES_DAYS:
        return [band.mjd for band in bands], "MJD"
    step = 10 ** max(int(np.log10(max(np.ptp(mjd), 1))), 0)
    origin = int(mjd.min() // step * step)
    return [band.mjd - origin for band in bands], f"MJD − {origin}"


def _value_label(source: SourceCurves, quantity: Quantity) -> str:
    systems = {band.zpsys for band in source.bands}
    if quantity.startswith("mag"):
        system = f" ({_SYSTEM_NAMES[systems.pop()]})" if len(systems) == 1 else ""
        is_difference = quantity == "mag" and source.is_star
        return f"{'Difference magnitude' if is_difference else 'Magnitude'}{system}"
    unit = f"1 = {OUTPUT_ZERO_POINT:g} mag" if source.calibrated else "counts"
    return f"{'Total' if quantity == 'flux_total' else 'Difference'} flux ({unit})"


def _colours(bands: tuple[BandCurve, ...]) -> list[str]:
    """Each band gets its usual colour, unless another has taken it."""
    free, chosen = list(_COLOURS), []
    for band in bands:
        passband, free = passband_of(band.band), free or list(_COLOURS)
        usual = _COLOURS[_USUAL_COLOUR.get(passband.letter.lower(), 0)] if passband else None
        chosen.append(free.pop(free.index(usual) if usual in free else 0))
    return chosen
