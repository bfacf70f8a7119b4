"""What the field's own constant stars show of the errors: their scatter at each brightness, their drifts, their PSF."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg
from scipy.spatial import KDTree

from nn2.model.cover import breadth
from nn2.numerics.chance import UNLIKELY_SIGMAS
from nn2.numerics.statistics import weighted_median
from nn2.photometry.error_model import LEAST_MARGIN, MOST_MARGIN
from nn2.photometry.pairs import measure_pairs
from nn2.photometry.photometer import Photometer
from nn2.photometry.shape import light_under_psf, shapes_under_psf
from nn2.photometry.variation import precision_about_mean
from nn2.psf.reach import BLEND_FWHM, SAME_SOURCE_FWHM
from nn2.subtraction.clipping import SHAPE_FLOOR

SAMPLED_STARS = 16
"""Of the brightest, and as many of the others."""
NEIGHBOURS_IN_BRIGHTNESS = 7
TYPICAL_QUANTILE = 0.4
"""A little below the median, so that even three variables among seven stars do not set the floor."""
PRECISE_NOISE, LEAST_PRECISE_STARS = 3.0, 5
"""A star with more noise than this, over the error of the flux scale, could hide a tail."""
MOST_SCATTER = 0.2
"""No flat field or detector changes a star by this fraction. In a sparse field, most faint stamps may be transients."""

_TRIAL_ERRORS = np.r_[0, np.geomspace(MOST_SCATTER / 1000, MOST_SCATTER / 2, 60)]
_TAIL_DOF = 4
"""Of the Student's t that the stars' amplitudes are taken to follow, so that a variable among them counts little."""
_SIGMA_PER_SCALE = 1.2
"""A Gaussian's width, over the scale of the t that fits it best."""


@dataclass(frozen=True)
class Star:
    """The light curve of a constant star, as fractions of its flux."""

    flux: float
    """In the site's unit."""
    epochs: np.ndarray
    """Those of the series that measure it."""
    changes: np.ndarray
    noise: np.ndarray
    """Their covariance from the sky and the star's own photons."""
    leverage: float = 0.0
    """The share of its changes that the kernels have taken up."""
    is_free: bool = False
    """The kernels took it for a variable. A drift does that to the stars that show it most."""


def measure_stars(photometer: Photometer) -> list[Star]:
    """By rising flux. The brightest stars are all measured, because a detector's non-linearity shows in them alone."""
    series = photometer.series
    from_variables = KDTree(series.variables).query(series.stamps)[0] / photometer.fwhm_px
    clear = np.flatnonzero(from_variables > BLEND_FWHM)
    count = round(SAMPLED_STARS * breadth(series.cover))
    fainter = np.linspace(count, max(len(clear) - 1, count), count)
    ranks = np.unique(np.r_[np.arange(count), fainter].astype(int))
    freed = np.flatnonzero(from_variables[:count] < SAME_SOURCE_FWHM)
    leverage = series.leverage if len(series.leverage) else np.zeros(len(series.stamps))
    stars = [_measure_star(photometer, series.stamps[n], leverage[n], False) for n in clear[ranks[ranks < len(clear)]]]
    stars += [_measure_star(photometer, series.stamps[n], 0.0, True) for n in freed]
    return sorted(filter(None, stars), key=lambda star: star.flux)


def measure_drifts(stars: Sequence[Star], cameras: np.ndarray, flux_errors: np.ndarray) -> np.ndarray:
    """The changes that constant stars show over many epochs in step, each star by its own amount.

    A star of unusual colour steps from camera to camera, and any star drifts as the airmass or its place on the chip
    does. A filter that is matched to lasting events would take either for one.

    Parameters
    ----------
    stars
        From `measure_stars`.
    cameras, flux_errors : ndarray, shape (epoch,)
        A number for each epoch's camera, and the error of its flux scale.

    Returns
    -------
    ndarray, shape (epoch, pattern)
        As `Calibration.drifts`.
    """
    steps = (cameras[:, None] == np.unique(cameras)).astype(float)
    slow = np.polynomial.legendre.legvander(np.linspace(-1, 1, len(cameras)), 2)[:, 1:]
    drifts = np.zeros((len(cameras), 1))
    # Real variables rarely step just when the camera does, but many drift.
    steady = [star for star in stars if not star.is_free]
    for patterns, sample in ((steps, stars), (slow, steady)):
        if 2 * patterns.shape[1] >= len(cameras) - 1:
            continue  # among so few epochs, any scatter looks like them
        known = np.diag(flux_errors**2) + drifts @ drifts.T
        amplitudes = [_amplitudes(star, patterns, known) for star in sample]
        size = _excess_scatter(*np.hstack([np.zeros((2, 0)), *amplitudes]))
        drifts = np.hstack([drifts, size * patterns])
    return drifts


def scatter_table(stars: Sequence[Star], drifts: np.ndarray) -> np.ndarray:
    """(star, 3): its flux; the variance of its fractional changes beyond noise and drifts; and that of the noise."""
    rows = []
    for star in (each for each in stars if not each.is_free):
        own_drifts, dof = drifts[star.epochs], len(star.epochs) - 1
        precision = precision_about_mean(star.noise + own_drifts @ own_drifts.T)
        # The noise of a faint star's χ² must not pass for scatter.
        surplus_chi2 = star.changes @ precision @ star.changes - dof - np.sqrt(2 * dof)
        rows.append((star.flux, surplus_chi2 / np.trace(precision), dof / np.trace(precision)))
    return np.reshape(rows, (-1, 3))


def psf_errors(photometer: Photometer) -> np.ndarray:
    """(epoch,): by what share of their flux the brightest PSF stars miss the model, in each mode of shape.

    What a star shows in all epochs is a neighbour, and is taken out. The model also holds the noise of its stars.
    """
    count = len(photometer.units)
    excesses, variances = np.zeros((0, count)), np.zeros((0, count))
    for x, y in photometer.series.coadd.stars[: round(SAMPLED_STARS * breadth(photometer.series.cover))]:
        epochs, here = photometer.at(x, y)
        site = here.look(x, y, refill=False)
        flux, shapes = shapes_under_psf(site, photometer.space)
        is_clean = site.usable & (site.flags == 0) & (flux > 0)
        if is_clean.sum() < 2:
            continue
        fractions = shapes[is_clean] / flux[is_clean, None]
        misses = np.mean((fractions - np.median(fractions, axis=0)) ** 2, axis=1)
        excess, variance = np.zeros(count), np.full(count, np.inf)
        clean = epochs[is_clean]
        variance[clean] = (site.noise / site.psf_squares)[is_clean] / flux[is_clean] ** 2
        excess[clean] = misses - variance[clean]
        excesses, variances = np.vstack([excesses, excess]), np.vstack([variances, variance])
    errors = np.full(count, SHAPE_FLOOR)
    for epoch in np.flatnonzero(np.isfinite(variances).any(axis=0)):
        variance = variances[:, epoch]
        misfit = weighted_median(excesses[:, epoch], 1 / (variance + SHAPE_FLOOR**2) ** 2)
        errors[epoch] = np.sqrt(max(misfit, 0) + 1 / np.sum(1 / variance))
    return errors


def linear_range(table: np.ndarray) -> float:
    """The flux up to which stars vouch for the detector: the brightest cannot vouch for itself."""
    return float(table[-2, 0]) if len(table) > 1 else np.inf


def floor_margin(table: np.ndarray, flux_error: float) -> float:
    """By what factor the worst constant star exceeds the error of the flux scale. Few cannot rule out a long tail."""
    precise = table[table[:, 2] < (PRECISE_NOISE * flux_error) ** 2]
    factors = np.sqrt(np.maximum(precise[:, 1] - precise[:, 2] / 2, 0)) / flux_error
    factors = factors[factors < UNLIKELY_SIGMAS]
    return (
        MOST_MARGIN if len(factors) < LEAST_PRECISE_STARS else float(np.clip(factors.max(), LEAST_MARGIN, MOST_MARGIN))
    )


def scatter_by_brightness(table: np.ndarray) -> np.ndarray:
    """(step, 2): a flux, rising, and the fractional scatter of the stars of `scatter_table` that are so bright."""
    table = table[table[:, 1] < MOST_SCATTER**2]
    if len(table) < NEIGHBOURS_IN_BRIGHTNESS:
        return np.zeros((0, 2))
    groups = np.lib.stride_tricks.sliding_window_view(table, NEIGHBOURS_IN_BRIGHTNESS, axis=0)  # (group, 2, star)
    scatter = np.sqrt(np.maximum(np.quantile(groups[:, 1], TYPICAL_QUANTILE, axis=1), 0))
    # What makes faint sources vary by a larger share than bright ones is no error of the flux scale.
    return np.c_[np.median(groups[:, 0], 1), np.minimum.accumulate(scatter[::-1])[::-1]]


def _measure_star(photometer: Photometer, position: np.ndarray, leverage: float, is_free: bool) -> Star | None:
    x, y = position.tolist()
    epochs, photometer = photometer.sample_at(x, y)
    site = photometer.look(x, y)
    pairs = measure_pairs(photometer, site, site.noise)
    used = pairs.measured
    if not used.any():
        return None
    flux = float(np.median(light_under_psf(site, photometer.space)[0][used]))
    if flux <= 0:
        return None
    noise = pairs.covariance(site.noise)[np.ix_(used, used)]
    return Star(flux, epochs[used], pairs.solve()[used] / flux, noise / flux**2, leverage, is_free)


def _amplitudes(star: Star, patterns: np.ndarray, known: np.ndarray) -> np.ndarray:
    """(2, n): how far a star follows each independent mixture of the patterns, and the variances of those amounts."""
    precision = precision_about_mean(star.noise + known[np.ix_(star.epochs, star.epochs)])
    own = patterns[star.epochs]
    information, mixtures = linalg.eigh(own.T @ precision @ own)
    is_seen = information > MOST_SCATTER**-2
    amounts = (mixtures.T @ own.T @ precision @ star.changes)[is_seen] / information[is_seen]
    # A star that varies in other ways follows any pattern a little.
    rest_chi2 = star.changes @ precision @ star.changes - amounts**2 @ information[is_seen]
    rest_dof = max(len(star.epochs) - 1 - is_seen.sum(), 1)
    variances = max(rest_chi2 / rest_dof, 1) / information[is_seen]
    shown_share = 1 - min(star.leverage, 1 / 2)
    return np.array([amounts / shown_share, variances / shown_share**2])


def _excess_scatter(amplitudes: np.ndarray, variances: np.ndarray) -> float:
    """The likeliest scatter beyond the errors. It takes several stars to show one of more than a per cent."""
    totals = variances + _TRIAL_ERRORS[:, None] ** 2  # (trial, amplitude)
    costs = np.log(totals) + (_TAIL_DOF + 1) * np.log1p(amplitudes**2 / (_TAIL_DOF * totals))
    prior_costs = _TAIL_DOF * np.log1p((_TRIAL_ERRORS / SHAPE_FLOOR) ** 2)
    return float(_SIGMA_PER_SCALE * _TRIAL_ERRORS[np.argmin(costs.sum(axis=1) + prior_costs)])
