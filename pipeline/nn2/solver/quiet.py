"""Find the epochs of a light curve in which the source is absent, or at rest.

Epochs are chosen as stretches of time, never for being low: the lowest points of a flat curve are noise, and
their mean lies below the true level.
"""

import numpy as np
from scipy.optimize import isotonic_regression

from nn2.numerics.statistics import SIGMA_PER_MAD

TYPICAL = "typical level, with no single brightening"
# So long before or after its peak, a supernova has no light that matters.
_ABSENT_DAYS = 150.0
# An epoch this many errors from its neighbours, or from the level, is an outlier.
_OUTLIER_SIGMA = 3.0
# Noise alone gives a best bump of about √(2 ln N) sigmas. An event must stand this far above that.
_EVENT_MARGIN_SIGMA = 1.0
# One rise and fall may leave this share of a curve's variance unexplained, as a second maximum does.
_UNEXPLAINED_SHARE = 0.15
# A step between stretches counts from here. Acting on a false one costs only a few epochs.
_STEP_SIGMA = 2.0
# A rise needs more, since it is the best of many knees, and cutting off a false one lowers the level.
_KNEE_SIGMA = 2.5
# In a shorter curve an odd first or last epoch is more likely the event than an outlier.
_LONG_CURVE_EPOCHS = 8
# So is one that is cut off from the rest by this share of the whole survey.
_LONE_GAP_SHARE = 0.3
# Fewer epochs than this cannot show that they are flat, and may lie on the rise.
_FLAT_EPOCHS = 3
# A tail may hide in the noise until this many lengths of the event have passed since its end.
_TAIL_LENGTHS = 2.0
# So many sudden drops may be failed measurements.
_BAD_EPOCHS = 1


def quiet_epochs(time: np.ndarray, flux: np.ndarray, sigma: np.ndarray) -> tuple[np.ndarray, str]:
    """Choose epochs for the zero level of a curve in time order. Returns their mask and the reason in words."""
    flux, sigma = (flux - np.median(flux)) / np.median(sigma), sigma / np.median(sigma)
    weight = sigma**-2
    smooth = _without_spikes(time, flux, sigma)
    typical = _typical(flux, sigma), TYPICAL
    if not _is_one_event(smooth, weight):
        return typical
    # Beside an event, a faint first or last epoch is no outlier: it may be the only one without the source.
    smooth[[0, -1]] = np.minimum(smooth, flux)[[0, -1]]
    quiet, reason = _outside_event(time, smooth, weight)
    quiet &= flux <= smooth  # a bright spike is left out here, since a short stretch cannot outvote it
    if not quiet.any():
        return typical
    quiet[quiet] = _typical(flux[quiet], sigma[quiet])
    # A source that keeps falling back to that level in mid-event is a star with eclipses, caught in one.
    level = np.average(flux[quiet], weights=weight[quiet])
    relapses = ~quiet & (smooth > flux) & (flux - level < (smooth - level) / 2)
    return typical if relapses.sum() > _BAD_EPOCHS else (quiet, reason)


def shows_absence(mjd: np.ndarray, flux: np.ndarray, quiet: np.ndarray) -> bool:
    """Whether the quiet epochs of a curve in time order are surely without its event.

    They are if one is of another season; if they stay flat for as long as the event is above half its peak; or if
    they precede it, and stay flat for as long as it then takes to rise.
    """
    if np.any(np.abs(mjd[quiet] - mjd[np.argmax(flux)]) > _ABSENT_DAYS):
        return True
    time = mjd if np.isfinite(mjd).all() else np.arange(len(mjd), dtype=float)
    is_bright = flux > (flux.max() + flux[quiet].mean()) / 2
    event_length = np.ptp(time[is_bright]) if is_bright.any() else 0.0
    peak = int(np.argmax(flux))
    before, after = time[:peak][quiet[:peak]], time[peak:][quiet[peak:]]
    if len(before) >= _FLAT_EPOCHS and np.ptp(before) >= min(event_length, time[peak] - before[-1]):
        return True
    return bool(len(after) >= _FLAT_EPOCHS and np.ptp(after) >= event_length)


def _without_spikes(time: np.ndarray, flux: np.ndarray, sigma: np.ndarray) -> np.ndarray:
    """Replace each epoch that is far from the median of itself and its neighbours by that median."""
    size = len(flux)
    if size < 3:
        return flux
    window = np.clip(np.arange(size), 1, size - 2)[:, None] + np.array([-1, 0, 1])
    middle = window[np.arange(size), np.argsort(flux[window], axis=1, kind="stable")[:, 1]]
    spike = np.abs(flux - flux[middle]) > _OUTLIER_SIGMA * np.hypot(sigma, sigma[middle])
    # An epoch alone at one end of a survey was taken to catch the source absent, or present.
    gaps = np.array([time[1] - time[0], time[-1] - time[-2]])
    spike[[0, -1]] &= (size >= _LONG_CURVE_EPOCHS) & (gaps < _LONE_GAP_SHARE * np.ptp(time))
    return np.where(spike, flux[middle], flux)


def _brightest_stretch(flux: np.ndarray, weight: np.ndarray) -> tuple[int, int, float]:
    """The epochs [start, stop) that stand most significantly above the rest, and that significance."""
    flux = flux - np.average(flux, weights=weight)
    start, stop = np.triu_indices(len(flux) + 1, 1)
    sums, share = np.append(0, np.cumsum(weight * flux)), np.append(0, np.cumsum(weight))
    inside, outside = share[stop] - share[start], share[start] + (share[-1] - share[stop])
    variance = inside * outside / share[-1]
    significance = (sums[stop] - sums[start]) / np.sqrt(np.where(variance > 0, variance, np.inf))
    best = np.argmax(significance)
    return int(start[best]), int(stop[best]), float(significance[best])


def _is_one_event(flux: np.ndarray, weight: np.ndarray) -> bool:
    """Whether a curve rises and falls once, or does only one of the two."""
    size = len(flux)
    start, stop, significance = _brightest_stretch(flux, weight)
    if significance <= np.sqrt(2 * np.log(size)) + _EVENT_MARGIN_SIGMA:
        return False
    flux = flux - np.average(flux, weights=weight)
    peak = start + np.argmax((flux - _STEP_SIGMA / np.sqrt(weight))[start:stop])
    rise = isotonic_regression(flux[: peak + 1], weights=weight[: peak + 1]).x
    fall = isotonic_regression(flux[peak:], weights=weight[peak:], increasing=False).x
    unexplained = weight @ (flux - np.append(rise, fall[1:])) ** 2 - size
    return bool(unexplained <= _UNEXPLAINED_SHARE * max(weight @ flux**2 - size, 0) + np.sqrt(2 * size))


def _outside_event(time: np.ndarray, flux: np.ndarray, weight: np.ndarray) -> tuple[np.ndarray, str]:
    """The flat epochs before an event, which are safest, or those after it, which may hold its tail."""
    start, stop, _ = _brightest_stretch(flux, weight)
    index = np.arange(len(flux))
    before = index < _flat_length(time - time[0], flux, weight, start)
    after = index[::-1] < _flat_length((time[-1] - time)[::-1], flux[::-1], weight[::-1], len(flux) - stop)
    if before.any() and after.any():
        step = np.average(flux[after], weights=weight[after]) - np.average(flux[before], weights=weight[before])
        step /= np.sqrt(1 / weight[after].sum() + 1 / weight[before].sum())
        if step < -_STEP_SIGMA:
            before[:] = False
        elif step > _STEP_SIGMA:
            after[:] = False
        elif before.sum() >= _FLAT_EPOCHS:
            after &= time >= time[after][0] + _TAIL_LENGTHS * (time[after][0] - time[before][-1])
    if not before.any():
        return after, "last epochs of the decline, which may still hold light"
    return before | after, "before and after the event" if after.any() else "before the rise"


def _flat_length(time: np.ndarray, flux: np.ndarray, weight: np.ndarray, bright: int) -> int:
    """How many of the first epochs are flat, given that the one at index `bright` is not."""
    length = bright + 1
    while length > 1:
        knee, significance = _fit_knee(time[:length], flux[:length], weight[:length])
        if significance < _KNEE_SIGMA:
            break
        length = knee + 1  # a curved rise has a foot that the straight line missed, so look again
    return min(length, bright)


def _fit_knee(time: np.ndarray, flux: np.ndarray, weight: np.ndarray) -> tuple[int, float]:
    """Fit a constant that turns into a straight rise: the last flat epoch, and the significance of the rise."""
    # The small term orders epochs of equal time.
    time = time + 1e-6 * (time[-1] or 1.0) * np.arange(len(time))
    ramps = np.maximum(time - time[:-1, None], 0)
    ramps -= (ramps @ weight)[:, None] / weight.sum()
    significance = ramps @ (weight * flux) / np.sqrt(ramps**2 @ weight)
    best = max(significance.max(), 0.0)
    # Of the knees within one unit of χ² of the best, the earliest lets in the least of the source.
    return int(np.argmax(np.maximum(significance, 0) ** 2 >= best**2 - 1)), float(best)


def _typical(flux: np.ndarray, sigma: np.ndarray) -> np.ndarray:
    """All epochs but those far from the median, by their errors and by the curve's own scatter."""
    deviation = np.abs(flux - np.median(flux)) / np.hypot(sigma, np.median(sigma) / np.sqrt(len(flux)))
    kept = np.ones(len(flux), dtype=bool)
    for _ in range(2):  # the second scatter is free of the dips or flares that inflate the first
        kept = deviation <= _OUTLIER_SIGMA * max(1.0, SIGMA_PER_MAD * np.median(deviation[kept]))
    return kept
