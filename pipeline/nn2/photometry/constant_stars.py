"""What the field's own constant stars show of the errors: their scatter at each brightness, their drifts, their PSF."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from nn2.model.cover import breadth
from nn2.numerics.statistics import weighted_median
from nn2.photometry.error_model import LEAST_MARGIN, LEAST_PSF_ERROR, MOST_MARGIN
from nn2.photometry.neighbours import BLEND_FWHM
from nn2.photometry.pairs import measure_pairs
from nn2.photometry.photometer import Photometer
from nn2.photometry.shape import light_under_psf, shapes_under_psf
from nn2.photometry.variation import precision_about_mean

BRIGHTEST_STARS = 16
FAINTER_STARS = 16
NEIGHBOURS_IN_BRIGHTNESS = 7
TYPICAL_QUANTILE = 0.4
"""A little below the median, so that even three variables among seven stars do not set the floor."""
PRECISE_NOISE, LEAST_PRECISE_STARS = 3.0, 5
"""A star with more noise than this, over the error of the flux scale, could hide a tail."""
VARIABLE_FACTOR = 3.0
"""A star that scatters more, over that error, is taken for a variable. A long tail has members below this too."""
MOST_SCATTER = 0.2
"""No flat field or detector changes a star by this fraction. In a sparse field, most faint stamps may be transients."""

_TRIAL_ERRORS = np.r_[0, np.geomspace(MOST_SCATTER / 1000, MOST_SCATTER / 2, 60)]
_TAIL_DOF = 4
"""Of the Student's t that the stars' amplitudes are taken to follow, so that a variable among them counts little."""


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


def measure_stars(photometer: Photometer) -> list[Star]:
    """By rising flux. The brightest stars are all measured, because a detector's non-linearity shows in them alone."""
    series = photometer.series
    from_variables = np.linalg.norm(series.stamps[:, None] - series.variables, axis=2)
    stamps = series.stamps[np.all(from_variables > BLEND_FWHM * photometer.fwhm_px, 1)]
    brightest, others = (round(count * breadth(series.cover)) for count in (BRIGHTEST_STARS, FAINTER_STARS))
    fainter = np.linspace(brightest, max(len(stamps) - 1, brightest), others)
    chosen = np.unique(np.r_[np.arange(brightest), fainter].astype(int))
    stars = [_measure_star(photometer, *stamps[n].tolist()) for n in chosen[chosen < len(stamps)]]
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
    for patterns in (steps, slow):
        if 2 * patterns.shape[1] >= len(cameras) - 1:
            continue  # among so few epochs, any scatter looks like them
        known = np.diag(flux_errors**2) + drifts @ drifts.T
        amplitudes = [_amplitudes(star, patterns, known) for star in stars]
        size = _excess_scatter(*np.hstack([np.zeros((2, 0)), *amplitudes]))
        drifts = np.hstack([drifts, size * patterns])
    return drifts


def scatter_table(stars: Sequence[Star], drifts: np.ndarray) -> np.ndarray:
    """(star, 3): its flux; the variance of its fractional changes beyond noise and drifts; and that of the noise."""
    rows = []
    for star in stars:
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
    for x, y in photometer.series.coadd.stars[: round(BRIGHTEST_STARS * breadth(photometer.series.cover))]:
        epochs, here = photometer.at(x, y)
        site = here.look(x, y)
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
    errors = np.full(count, LEAST_PSF_ERROR)
    for epoch in np.flatnonzero(np.isfinite(variances).any(axis=0)):
        variance = variances[:, epoch]
        misfit = weighted_median(excesses[:, epoch], 1 / (variance + LEAST_PSF_ERROR**2) ** 2)
        errors[epoch] = np.sqrt(max(misfit, 0) + 1 / np.sum(1 / variance))
    return errors


def linear_range(table: np.ndarray) -> float:
    """The flux up to which stars vouch for the detector: the brightest cannot vouch for itself."""
    return float(table[-2, 0]) if len(table) > 1 else np.inf


def floor_margin(table: np.ndarray, flux_error: float) -> float:
    """By what factor the worst constant star exceeds the error of the flux scale. Few cannot rule out a long tail."""
    precise = table[table[:, 2] < (PRECISE_NOISE * flux_error) ** 2]
    factors = np.sqrt(np.maximum(precise[:, 1] - precise[:, 2] / 2, 0)) / flux_error
    factors = factors[factors < VARIABLE_FACTOR]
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


def _measure_star(photometer: Photometer, x: float, y: float) -> Star | None:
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
    return Star(flux, epochs[used], pairs.solve()[used] / flux, noise / flux**2)


def _amplitudes(star: Star, patterns: np.ndarray, known: np.ndarray) -> np.ndarray:
    """(2, n): how far a star follows each independent mixture of the patterns, and the variances of those amounts."""
    precision = precision_about_mean(star.noise + known[np.ix_(star.epochs, star.epochs)])
    own = patterns[star.epochs]
    information, mixtures = linalg.eigh(own.T @ precision @ own)
    is_seen = information > MOST_SCATTER**-2
    amounts = mixtures.T @ own.T @ precision @ star.changes
    return np.array([amounts[is_seen] / information[is_seen], 1 / information[is_seen]])


def _excess_scatter(amplitudes: np.ndarray, variances: np.ndarray) -> float:
    """The likeliest scatter beyond the errors. It takes several stars to show one of more than a per cent."""
    totals = variances + _TRIAL_ERRORS[:, None] ** 2  # (trial, amplitude)
    costs = np.log(totals) + (_TAIL_DOF + 1) * np.log1p(amplitudes**2 / (_TAIL_DOF * totals))
    prior_costs = _TAIL_DOF * np.log1p((_TRIAL_ERRORS / LEAST_PSF_ERROR) ** 2)
    return float(_TRIAL_ERRORS[np.argmin(costs.sum(axis=1) + prior_costs)])
