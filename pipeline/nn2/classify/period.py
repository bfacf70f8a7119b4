"""The period of a variable star, by astropy's Lomb–Scargle periodogram, where the sampling allows only one."""

import numpy as np

from nn2.classify.points import Points

FALSE_ALARM = 0.001
LEAST_CYCLES = 2.0
LEAST_PHASES = 8
"""Points at nearly one phase of one cycle count as one. Fewer than this can be folded on any period."""
ALIAS_ODDS = 100.0
"""By which the best period must beat every other, such as the aliases of one night a day."""
SHORTEST_DAYS = 0.2
"""A shorter period is sought only if the points follow each other closely enough to show it."""
MOST_FREQUENCIES = 100_000
PHASE_BINS = 20
_SAMPLES_PER_PEAK = 8


def find_period(points: Points) -> tuple[float, float] | None:
    """The period and its error, in days. None if noise, a slow drift or another period would do as well."""
    from astropy.timeseries import LombScargle  # slow to import

    if len(np.unique(points.mjd)) < LEAST_PHASES:
        return None
    days, span = points.mjd - points.mjd[0], np.ptp(points.mjd)
    values, errors = _on_one_scale(points)
    step = 1 / (_SAMPLES_PER_PEAK * span)
    highest = max(1 / SHORTEST_DAYS, 1 / (4 * np.percentile(np.diff(np.unique(days)), 75)))
    frequencies = step * np.arange(_SAMPLES_PER_PEAK // 2, min(highest / step, MOST_FREQUENCIES))
    if len(frequencies) < _SAMPLES_PER_PEAK * LEAST_CYCLES:
        return None
    powers = LombScargle(days, values, errors).power(frequencies, assume_regular_frequency=True)
    best = frequencies[np.nanargmax(powers)]
    days, values, errors = _binned(days, values, errors, 1 / (PHASE_BINS * best))
    if best * span < LEAST_CYCLES or len(days) < LEAST_PHASES:
        return None
    periodogram = LombScargle(days, values, errors)
    close = best + step * np.linspace(-1, 1, 41)
    close_powers = periodogram.power(close, method="slow")
    best, power = close[close_powers.argmax()], min(close_powers.max(), 1 - 1e-9)
    rival = np.nanmax(powers[np.abs(frequencies - best) > 1 / span], initial=0)
    log_odds = (len(days) - 3) / 2 * np.log((1 - rival) / (1 - np.nanmax(powers) + 1e-9))
    false_alarm = periodogram.false_alarm_probability(power, maximum_frequency=frequencies[-1])
    if not false_alarm < FALSE_ALARM or log_odds < np.log(ALIAS_ODDS):
        return None
    # Of a sinusoid whose residuals are as large as those of the best fit.
    frequency_error = np.sqrt((1 - power) / (power * (len(days) - 3))) / (2 * np.pi * days.std())
    return float(1 / best), float(frequency_error / best**2)


def _on_one_scale(points: Points) -> tuple[np.ndarray, np.ndarray]:
    """Each band about its mean and over its scatter. The errors allow for a star that is no sinusoid."""
    values, errors = points.flux.copy(), points.error.copy()
    for band in np.unique(points.band):
        own = points.band == band
        scatter = np.sqrt(values[own].var() + np.median(errors[own]) ** 2)
        values[own], errors[own] = (values[own] - values[own].mean()) / scatter, errors[own] / scatter
    return values, np.hypot(errors, 1 / 3)


def _binned(days: np.ndarray, values: np.ndarray, errors: np.ndarray, width: float) -> tuple[np.ndarray, ...]:
    """Weighted means of the points that are closer in time than a width. They keep the error of one."""
    bins = np.unique(days // width, return_inverse=True)[1]
    weights = np.bincount(bins, errors**-2)
    return tuple(np.bincount(bins, each / errors**2) / weights for each in (days, values, errors))
