"""Fluxes of a catalogue's stars, on the scale of the light curves."""

from dataclasses import dataclass
from enum import StrEnum

import numpy as np
from scipy.spatial import KDTree

from nn2.model.cover import breadth
from nn2.model.flags import PointFlag
from nn2.numerics.statistics import robust_sigma, weighted_median
from nn2.photometry.photometer import SKY_REACH_FWHM, Photometer
from nn2.photometry.shape import light_under_psf
from nn2.photometry.total import measure_star_flux

MATCH_ARCSEC = 2.0
STARS_PER_PATCH = 80
"""Good ones. More would cost time, and not beat the errors that all stars share."""
LEAST_SIGNAL_TO_NOISE = 10
_LOCAL_SKY_FILTER = 2
"""Nothing is subtracted from a constant star, so galaxies under it and around it must be filtered out."""
LEAST_STARS_TO_COMPARE = 20
CLEARLY_LESS_SCATTER = 0.75
"""The scatter of that many stars is known to about a quarter."""
MAG_PER_FRACTION = 2.5 / np.log(10)


class Unused(StrEnum):
    """Why a catalogue star does not set the zero point."""

    NO_MAGNITUDE = "no magnitude in this band"
    NOT_DETECTED = "not detected"
    NOT_COVERED = "not on this camera's frames"
    SATURATED = "saturated"
    MASKED = "masked"
    FAINT = "too faint"
    SHARED = "blended with a brighter one"
    NOT_NEEDED = "enough brighter stars"
    VARIABLE = "variable"
    TARGET = "a target"
    OUTLIER = "outlier"


@dataclass(frozen=True)
class StarZeroPoints:
    """For each catalogue star: the magnitude of one unit of common flux and its error, or NaN and the reason."""

    values: np.ndarray
    errors: np.ndarray
    reasons: tuple[str, ...] = ()


def measure_catalogue(
    photometer: Photometer, stars: np.ndarray, pixel_scale_arcsec: float, is_own: np.ndarray | bool = True
) -> StarZeroPoints:
    """Measure the catalogue stars of one patch, from the brightest down, until there are enough good ones.

    Parameters
    ----------
    photometer
        Of the series on that patch.
    stars : ndarray, shape (star, 3)
        x and y in the patch's pixels, and the magnitude, which may be NaN.
    pixel_scale_arcsec
        Of the grid.
    is_own : ndarray of bool, shape (epoch,)
        The epochs to measure them in: those of one camera. Default: all.

    Returns
    -------
    StarZeroPoints
        In the order of ``stars``.
    """
    sources, magnitudes = photometer.series.coadd.sources[:, :2], stars[:, 2]
    distance_px, nearest = KDTree(sources).query(stars[:, :2])
    is_detected = distance_px < max(MATCH_ARCSEC / pixel_scale_arcsec, photometer.fwhm_px)
    values, errors = np.full((2, len(stars)), np.nan)
    reasons = [str(Unused.NOT_NEEDED if known else Unused.NO_MAGNITUDE) for known in np.isfinite(magnitudes)]
    claimed, good, enough = set(), 0, round(STARS_PER_PATCH * breadth(photometer.series.cover))
    for n in np.argsort(magnitudes, kind="stable")[: np.isfinite(magnitudes).sum()]:
        if good == enough:
            break
        if not is_detected[n] or nearest[n] in claimed:
            reasons[n] = str(Unused.SHARED if is_detected[n] else Unused.NOT_DETECTED)
            continue
        claimed.add(nearest[n])
        flux, error, reasons[n] = _constant_flux(photometer, sources[nearest[n]], is_own)
        if not reasons[n]:
            values[n], errors[n] = magnitudes[n] + 2.5 * np.log10(flux), MAG_PER_FRACTION * error / flux
            good += 1
    if good >= LEAST_STARS_TO_COMPARE:
        rows = np.flatnonzero(np.isfinite(values))
        if _is_crowded(sources[nearest[rows]], sources, photometer.fwhm_px):
            deblended = np.array([measure_star_flux(photometer, each, is_own) for each in sources[nearest[rows]]])
            values[rows] = _deblended_if_better(deblended, magnitudes[rows], values[rows])
    return StarZeroPoints(values, errors, tuple(reasons))


def _is_crowded(stars: np.ndarray, sources: np.ndarray, fwhm_px: float) -> bool:
    """Whether most stars have a neighbour in their local sky. Else fitting those moves no median."""
    to_neighbour = KDTree(sources).query(stars, k=2)[0][:, 1]
    return bool(np.median(to_neighbour) < SKY_REACH_FWHM / 2 * fwhm_px)


def _deblended_if_better(fluxes: np.ndarray, magnitudes: np.ndarray, plain: np.ndarray) -> np.ndarray:
    """The stars' zero points from fits among their neighbours, if those agree clearly better than the plain ones.

    In a crowd, a plain fit takes the neighbours for sky, and its stars come out a per cent or so too faint.
    """
    deblended = np.where(fluxes > 0, magnitudes + 2.5 * np.log10(np.where(fluxes > 0, fluxes, 1)), plain)
    return deblended if robust_sigma(deblended) < CLEARLY_LESS_SCATTER * robust_sigma(plain) else plain


def _constant_flux(photometer: Photometer, position: np.ndarray, is_own: np.ndarray | bool) -> tuple[float, float, str]:
    """The PSF flux of a star, its error, and the reason if it is not to be used."""
    is_own = np.broadcast_to(is_own, len(photometer.units))
    covering = photometer.series.covering(*position)
    own = covering[is_own[covering]]
    if not len(own):
        return np.nan, np.nan, str(Unused.NOT_COVERED)
    epochs, here = photometer.of(own if len(own) > 1 else covering)
    is_own = is_own[epochs]
    site = here.look(*position, refill=False)
    clean = is_own & site.usable & (site.flags == 0)
    saturated_epochs = np.count_nonzero(is_own & (site.flags & PointFlag.SATURATED > 0))
    # A star that saturates in most epochs is probably not linear in the rest.
    if saturated_epochs > 2 * clean.sum():
        return np.nan, np.nan, str(Unused.SATURATED)
    if not clean.any():
        return np.nan, np.nan, str(Unused.MASKED)
    fluxes = light_under_psf(site, photometer.space, photometer.sky_filters[_LOCAL_SKY_FILTER])[0][clean]
    weights = (site.psf_squares / site.noise)[clean]
    unit = photometer.series.coadd.noise
    flux, error = unit * weighted_median(fluxes, weights), unit * weights.sum() ** -0.5
    return flux, error, "" if flux > LEAST_SIGNAL_TO_NOISE * error else str(Unused.FAINT)
