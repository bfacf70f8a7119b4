"""How bright a candidate gets, and when. Only the fit in ``candidates.ecsv`` is called its peak."""

from typing import Any

import numpy as np

from nn2.calibrate.magnitudes import LIMIT_SIGMAS, magnitudes
from nn2.output.curves import BandCurve, SourceCurves
from nn2.output.report.encoding import numbers, times

_SKETCH_LEVELS = 99
_BAD_NIGHT = 3.0
"""A sketch has no error bars, so it leaves out the noise of epochs with this many times the usual error."""


def brightness_of(source: SourceCurves, peak: dict[str, Any], significance: float) -> dict[str, Any]:
    """The band and epoch on which its page opens, a sketch of that band, and the ``height`` that the page states.

    Parameters
    ----------
    peak
        The columns ``peak_*``, under the page's names. Its ``mjd`` is None if no peak is fitted.
    significance
        Of its variation.
    """
    if not source.bands:
        return {"band": "", "sketch": [], "height": {"kind": "none"}}
    clearest = max(source.bands, key=lambda band: np.abs(band.pulls).max())
    if peak["mjd"] is None:
        band = clearest
        point, height = _without_peak(source, band, significance)
    else:
        band = next((each for each in source.bands if each.band == peak["band"]), clearest)
        point, height = _nearest_detection(band, peak["mjd"]), {"kind": "peak"} | peak
    return {"band": band.band, "epoch": int(band.epochs[point]), "sketch": _sketch(band), "height": height}


def _without_peak(source: SourceCurves, band: BandCurve, significance: float) -> tuple[int, dict[str, Any]]:
    """The point that shows it best, and what the terminal says of a target in its place."""
    total = source.is_star
    point = band.brightest(total)
    flux, error = (values[point] for values in band.fluxes(total))
    if total and significance < LIMIT_SIGMAS:
        level_error = np.hypot(band.constant_error, band.level_error)
        return point, {"kind": "steady", "total": True} | _flux_and_magnitude(band, band.constant, level_error)
    if source.fades and not total:
        return int(band.pulls.argmin()), {"kind": "fades"}
    if flux < LIMIT_SIGMAS * error:
        return point, {"kind": "none"}
    when = {"mjd": times([band.mjd[point]])[0], "epoch": int(band.epochs[point])}
    return point, {"kind": "brightest", "total": total} | when | _flux_and_magnitude(band, flux, error)


def _flux_and_magnitude(band: BandCurve, flux: float, error: float) -> dict[str, Any]:
    magnitude = magnitudes(np.array(flux), np.array(error)) if band.zpsys else (np.nan, np.nan)
    values = numbers(np.array([flux, error, *magnitude]), 7)
    return {"band": band.band} | dict(zip(("flux", "fluxError", "mag", "magError"), values, strict=True))


def _nearest_detection(band: BandCurve, mjd: float) -> int:
    """The point nearest to a time, of those that show the source if any does."""
    is_unseen = band.pulls < LIMIT_SIGMAS
    return int(np.lexsort((np.abs(band.mjd - mjd), is_unseen))[0])


def _sketch(band: BandCurve) -> list[int]:
    is_clear = np.abs(band.pulls) > LIMIT_SIGMAS
    is_usual = band.error <= _BAD_NIGHT * np.median(band.error)
    drawn = band.flux[is_clear | is_usual]
    if not len(drawn):
        return []
    levels = _SKETCH_LEVELS * (drawn - drawn.min()) / (np.ptp(drawn) or 1)
    return np.rint(levels).astype(int).tolist()
