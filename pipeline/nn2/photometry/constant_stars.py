"""How much the field's own stars seem to vary, at each brightness."""

import numpy as np

from nn2.photometry.error_model import LEAST_MARGIN, MOST_MARGIN
from nn2.photometry.neighbours import BLEND_FWHM
from nn2.photometry.pairs import measure_pairs
from nn2.photometry.photometer import Photometer
from nn2.photometry.shape import light_under_psf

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


def measure_stars(photometer: Photometer) -> np.ndarray:
    """(star, 3): a flux in the site's unit, rising; the variance of its fractional changes beyond noise; that noise's.

    The brightest stars are all measured, because a detector's non-linearity shows in them alone.
    """
    series = photometer.series
    from_variables = np.linalg.norm(series.stamps[:, None] - series.variables, axis=2)
    stamps = series.stamps[np.all(from_variables > BLEND_FWHM * photometer.fwhm_px, 1)]
    fainter = np.linspace(BRIGHTEST_STARS, max(len(stamps) - 1, BRIGHTEST_STARS), FAINTER_STARS)
    chosen = np.unique(np.r_[np.arange(BRIGHTEST_STARS), fainter].astype(int))
    stars = [_excess_variance(photometer, *stamps[n].tolist()) for n in chosen[chosen < len(stamps)]]
    return np.array(sorted(star for star in stars if star is not None)).reshape(-1, 3)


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
    """(step, 2): a flux, rising, and the fractional scatter of the stars of `measure_stars` that are so bright."""
    table = table[table[:, 1] < MOST_SCATTER**2]
    if len(table) < NEIGHBOURS_IN_BRIGHTNESS:
        return np.zeros((0, 2))
    groups = np.lib.stride_tricks.sliding_window_view(table, NEIGHBOURS_IN_BRIGHTNESS, axis=0)  # (group, 2, star)
    scatter = np.sqrt(np.maximum(np.quantile(groups[:, 1], TYPICAL_QUANTILE, axis=1), 0))
    # What makes faint sources vary by a larger share than bright ones is no error of the flux scale.
    return np.c_[np.median(groups[:, 0], 1), np.minimum.accumulate(scatter[::-1])[::-1]]


def _excess_variance(photometer: Photometer, x: float, y: float) -> tuple[float, float, float] | None:
    """A star's flux, the variance of its fractional changes that noise does not explain, and that which it does."""
    photometer = photometer.sample_at(x, y)
    site = photometer.look(x, y)
    pairs = measure_pairs(photometer, site, site.noise)
    if not pairs.measured.any():
        return None
    flux = float(np.median(light_under_psf(site, photometer.space)[0][pairs.measured]))
    curve, laplacian = pairs.solve(), pairs.laplacian
    noise_chi2 = np.sum(laplacian * pairs.covariance(site.noise))
    surplus_chi2 = curve @ laplacian @ curve - noise_chi2
    # The noise of a faint star's χ² must not pass for scatter.
    surplus_chi2 -= np.sqrt(2 * (pairs.measured.sum() - 1))
    if flux <= 0:
        return None
    unit = np.trace(laplacian) * flux**2
    return flux, float(surplus_chi2 / unit), float(noise_chi2 / unit)
