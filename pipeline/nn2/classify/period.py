"""The period of a variable star, by astropy's Lomb–Scargle periodogram, where the sampling allows only one."""

import numpy as np
from scipy import special

from nn2.classify.points import Points

FALSE_ALARM, FALSE_DOUBLING = 0.01, 1e-4
LEAST_CYCLES = 2.0
LEAST_PHASES = 8
"""Points at nearly one phase of one cycle count as one. Fewer than this can be folded on any period."""
ALIAS_ODDS = 100.0
"""By which the best period must beat every other, such as the aliases of one night a day."""
SHORTEST_DAYS = 0.2
"""A shorter period is sought only if the points follow each other closely enough to show it."""
MOST_FREQUENCIES = 400_000
"""Enough for the shortest period over 27 years."""
RIVALS = 6
"""The highest peaks of the periodogram, which are fitted again with harmonics."""
POINTS_PER_HARMONIC, MOST_HARMONICS = 10, 3
PHASE_BINS = 20
_SAMPLES_PER_PEAK = 8


def find_period(points: Points) -> tuple[float, float] | None:
    """The period and its error, in days. None if noise, a slow drift or another period would do as well."""
    try:
        return _period(points)
    except np.linalg.LinAlgError:  # at exactly even steps in time, an alias cannot be told from a constant
        return None


def _period(points: Points) -> tuple[float, float] | None:
    from astropy.timeseries import LombScargle  # slow to import

    if len(np.unique(points.mjd)) < LEAST_PHASES:
        return None
    days, span = points.mjd - points.mjd[0], np.ptp(points.mjd)
    values, errors = _on_one_scale(points)
    step = 1 / (_SAMPLES_PER_PEAK * span)
    highest = max(1 / SHORTEST_DAYS, 1 / (4 * np.percentile(np.diff(np.unique(days)), 75)))
    frequencies = step * np.arange(_SAMPLES_PER_PEAK // 2, min(highest / step, MOST_FREQUENCIES))
    # A search that stopped short would give an alias of what lies beyond it.
    if len(frequencies) < _SAMPLES_PER_PEAK * LEAST_CYCLES or step * MOST_FREQUENCIES < 1 / SHORTEST_DAYS:
        return None
    powers = LombScargle(days, values, errors).power(frequencies, assume_regular_frequency=True)
    is_rising = np.diff(powers) > 0
    peaks = 1 + np.flatnonzero(is_rising[:-1] & ~is_rising[1:])
    if not len(peaks):
        return None
    # The lowest frequency stands for a drift, whose alias is a period of one day.
    rivals = frequencies[[*peaks[np.argsort(-powers[peaks], kind="stable")[:RIVALS]], 0]]
    days, values, errors = _binned(days, values, errors, 1 / (PHASE_BINS * rivals[0]))
    if len(days) < LEAST_PHASES:
        return None
    # Aliases differ only through the hours of the points, which tell only if the star's shape is fitted too.
    harmonics = min(len(days) // POINTS_PER_HARMONIC + 1, MOST_HARMONICS)
    with_shape, dof = LombScargle(days, values, errors, nterms=harmonics), len(days) - 2 * harmonics - 2
    trials = rivals[:, None] + step * np.linspace(-2, 2, 17)
    left = np.maximum(1 - with_shape.power(trials.ravel(), method="chi2").reshape(trials.shape), 1e-9)
    best, second_best = np.sort(np.r_[left.min(axis=1), 1])[:2]
    frequency, sinusoid = trials.flat[left.argmin()], LombScargle(days, values, errors)
    power = min(float(sinusoid.power(frequency, method="slow")), 1 - 1e-9)
    is_periodic = sinusoid.false_alarm_probability(power, maximum_frequency=frequencies[-1]) < FALSE_ALARM
    is_unique = dof / 2 * np.log(second_best / best) > np.log(ALIAS_ODDS)
    if not (is_periodic and is_unique and frequency * span >= LEAST_CYCLES):
        return None
    # Of a sinusoid whose residuals are as large as those of the best fit, and of the grid of trials.
    frequency_error = np.hypot(np.sqrt(best / (power * dof)) / (2 * np.pi * days.std()), step / 4 / np.sqrt(12))
    cycles = 2 if _alternates(days, values, errors, frequency, harmonics) else 1
    return float(cycles / frequency), float(cycles * frequency_error / frequency**2)


def _alternates(days: np.ndarray, values: np.ndarray, errors: np.ndarray, frequency: float, harmonics: int) -> bool:
    """Whether odd and even cycles differ, as the two eclipses of a binary do. By an F-test."""
    from astropy.timeseries import LombScargle

    dof = len(days) - 4 * harmonics - 2
    if dof < harmonics or frequency * np.ptp(days) < 2 * LEAST_CYCLES:
        return False
    single, double = (
        max(
            1 - float(LombScargle(days, values, errors, nterms=n * harmonics).power(frequency / n, method="chi2")), 1e-9
        )
        for n in (1, 2)
    )
    ratio = max(single / double - 1, 0) * dof / (2 * harmonics)
    return bool(special.fdtrc(2 * harmonics, dof, ratio) < FALSE_DOUBLING)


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
