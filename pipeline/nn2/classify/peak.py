"""The peak of a light curve, from a Gaussian process through all its bands. That presumes no shape but a smooth one."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from nn2.calibrate.magnitudes import LIMIT_SIGMAS
from nn2.classify.points import Points

BAND_CORRELATION = 0.97
"""Between the curves of two bands, each scaled to its own height. A band may peak a little earlier than another."""
SCATTER = 0.02
"""Of the height: what no smooth curve follows, such as the colour terms of different cameras."""
TIME_SCALES = 12
"""So many are tried, from the typical step between the points' times to their whole span."""
MOST_POINTS = 300
"""Of a longer curve, those nearest to its top are fitted."""
LEVEL_SLOPE = 0.5
"""Of its steepest slope. A curve that ends with less has nearly turned: a parabola would within as long again."""
TURNED_SHARE = 0.6
"""The least chance that the curve turns between its points, or is level at their end."""
_TIMES, _DRAWS = 101, 200


@dataclass(frozen=True)
class Peak:
    mjd: float
    mjd_error: float
    flux: float
    flux_error: float
    """With that of the zero level."""
    band: int
    """An index in the source's curves: the one that is measured best."""


def fit_peak(points: Points) -> Peak | None:
    """None unless the points show a significant curve that turns, or all but turns at the end of a season."""
    if len(np.unique(points.mjd)) < 3 or points.pulls.max() < LIMIT_SIGMAS:
        return None
    top = int(np.argmax(points.flux - LIMIT_SIGMAS * points.error))
    near = np.sort(np.argsort(np.abs(points.mjd - points.mjd[top]), kind="stable")[:MOST_POINTS])
    days, band = points.mjd[near] - points.mjd[top], points.band[near]
    heights = np.zeros(points.band.max() + 1)
    np.maximum.at(heights, band, np.maximum(points.flux - points.error, points.error)[near])
    values = points.flux[near] / heights[band]
    noise = np.diag((points.error[near] / heights[band]) ** 2 + (SCATTER * values) ** 2)
    best_band = int(np.bincount(points.band, points.pulls.clip(0) ** 2).argmax())
    scale, factor = _likeliest_scale(days, band, values, noise)
    centre = days[np.argmax(_covariance(days, best_band, days, band, scale) @ linalg.cho_solve(factor, values))]
    within = days[np.abs(days - centre) < 2 * scale]
    beyond = min(scale, np.ptp(within)) / 4
    times = np.linspace(within.min() - beyond, within.max() + beyond, _TIMES)
    across = _covariance(times, best_band, days, band, scale)
    mean = across @ linalg.cho_solve(factor, values)
    variances, modes = np.linalg.eigh(
        _covariance(times, best_band, times, best_band, scale) - across @ linalg.cho_solve(factor, across.T)
    )
    # The symmetric root does not depend on the signs that the processor gives to the modes.
    root = modes * np.sqrt(variances.clip(0)) @ modes.T
    draws = mean + np.random.default_rng(0).standard_normal((_DRAWS, _TIMES)) @ root
    tops = draws.argmax(axis=1)
    is_observed = (times >= within.min()) & (times <= within.max())
    if is_observed.sum() < 3 or _turned_share(draws[:, is_observed]) < TURNED_SHARE:
        return None
    height, level_error = heights[best_band], points.level_error[points.band == best_band][0]
    flux_error = np.hypot(height * draws.max(axis=1).std(), level_error)
    # The peak is never extrapolated, but its error reaches beyond the points.
    highest = np.flatnonzero(is_observed)[mean[is_observed].argmax()]
    mjd_error = np.hypot(np.sqrt(np.mean((times[tops] - times[highest]) ** 2)), times[1] - times[0])
    mjd = points.mjd[top] + times[highest]
    return Peak(float(mjd), float(mjd_error), float(height * mean[highest]), float(flux_error), best_band)


def _turned_share(draws: np.ndarray) -> float:
    """Of (draw, time): how many have their top inside, or are level at the end where it is."""
    slopes = np.diff(draws, axis=1)
    tops = draws.argmax(axis=1)
    rise_at_end = np.select([tops == 0, tops == draws.shape[1] - 1], [-slopes[:, 0], slopes[:, -1]])
    return float(np.mean(rise_at_end < LEVEL_SLOPE * np.abs(slopes).max(axis=1)))


def _likeliest_scale(
    days: np.ndarray, band: np.ndarray, values: np.ndarray, noise: np.ndarray
) -> tuple[float, tuple[np.ndarray, bool]]:
    """The time scale, and the Cholesky factor of the points' covariance under it."""
    scales = np.geomspace(np.median(np.diff(np.unique(days))), np.ptp(days), TIME_SCALES * 2)[1::2]
    factors = [linalg.cho_factor(_covariance(days, band, days, band, scale) + noise) for scale in scales]
    costs = [values @ linalg.cho_solve(each, values) + 2 * np.log(np.diag(each[0])).sum() for each in factors]
    return float(scales[np.argmin(costs)]), factors[int(np.argmin(costs))]


def _covariance(
    days: np.ndarray, band: np.ndarray | int, other_days: np.ndarray, other_band: np.ndarray | int, scale: float
) -> np.ndarray:
    """Matérn's of order 5/2 in time, for curves whose height is 1."""
    lag = np.sqrt(5) * np.abs(days[:, None] - other_days) / scale
    of_bands = np.where(np.reshape(band, (-1, 1)) == other_band, 1, BAND_CORRELATION)
    return (1 + lag + lag**2 / 3) * np.exp(-lag) * of_bands / 2
