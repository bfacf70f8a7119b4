"""Does a curve survive leaving out its own stamp, and any one star?"""

import numpy as np

from nn2.checks.doubt import Doubt, MeasuredSource
from nn2.checks.refit import Refits
from nn2.numerics.chance import UNLIKELY_SIGMAS
from nn2.photometry.photometer import Photometer
from nn2.photometry.source import first_look
from nn2.subtraction.variables import on_stamps

HARMLESS_SHARE = 0.03
"""Of the curve's range. The PSF's wings are known no better."""


def check_leaving_out(refits: Refits, source: MeasuredSource) -> list[Doubt]:
    """Measure a source under each set of refitted kernels, and compare."""
    if refits.with_all is None or not source.uses_kernels:
        return []
    expected, error = _curve(refits.with_all, source.position), source.error[refits.epochs]
    series = refits.with_all.series
    own_groups = refits.group[on_stamps(source.position[None], series.stamps, series.basis)[0]]
    for group, photometer in enumerate(refits.without):
        shift = 0.0 if photometer is None else _significant_shift(expected, _curve(photometer, source.position), error)
        if shift:
            left_out = "its own stamp" if group in own_groups else "one of the stars that fix the kernels"
            sentence = (
                f"the curve of source {source.id} changes by {shift:.0%} of its range without {left_out}. "
                "Name every variable with --target, or use frames that hold more constant stars"
            )
            return [Doubt(sentence, (source.id,))]
    return []


def _curve(photometer: Photometer, position: np.ndarray) -> np.ndarray:
    source = first_look(photometer, photometer.look(*position), is_centred=True)
    return np.where(source.pairs.measured, source.flux * photometer.series.coadd.noise, np.nan)


def _significant_shift(expected: np.ndarray, flux: np.ndarray, error: np.ndarray) -> float:
    """By what share of its range a curve has changed; zero if its errors allow for that."""
    used = np.isfinite(expected + flux + error)
    if used.sum() < 2 or not np.ptp(expected[used]):
        return 0.0
    weights = error[used] ** -2
    expected, flux = (each[used] - np.average(each[used], weights=weights) for each in (expected, flux))
    shift, signal = flux - expected, weights @ expected**2
    change_of_scale = abs(weights @ (shift * expected)) / signal
    if change_of_scale > max(HARMLESS_SHARE, UNLIKELY_SIGMAS / np.sqrt(signal)):
        return float(change_of_scale)
    # Leaving out a star moves a curve by about its own error at most, if that error is honest.
    allowed = np.maximum(HARMLESS_SHARE * np.ptp(expected), UNLIKELY_SIGMAS * error[used])
    return float(np.max(np.abs(shift) * (np.abs(shift) > allowed)) / np.ptp(expected))
