"""Measure many sources of a stack as points, and find those that are more."""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from nn2.numerics.statistics import median, robust_sigma
from nn2.psf.model import shift_images

HALO_FWHM = 0.8, 1.8
"""The ring in which a galaxy has more light than a star of the same peak."""
SKY_FWHM = 2.8, 3.6
EXTENDED_SIGMAS = 3.0
LEAST_HALO = 0.06
"""Of the PSF flux. An error of the PSF's wings puts about a third of this into the ring."""
_BLANK_PLACES = 400


@dataclass(frozen=True)
class PointFluxes:
    """Each is (source,)."""

    flux: np.ndarray
    error: np.ndarray
    halo: np.ndarray
    """The light that the PSF leaves in the ring, going by its median, which a neighbour on one side hardly moves."""
    halo_error: np.ndarray


def stamp_side(fwhm_px: float) -> int:
    return 2 * int(np.ceil(SKY_FWHM[1] * fwhm_px)) + 1


def measure_points(
    image: np.ndarray, variance: np.ndarray, xy: np.ndarray, psfs: np.ndarray, fwhm_px: float
) -> PointFluxes:
    """Fit the PSF over the median sky around it.

    Parameters
    ----------
    image, variance : ndarray, shape (y, x)
        The variance is infinite where a pixel is not to be used.
    xy : ndarray, shape (source, 2)
    psfs : ndarray, shape (source, y, x)
        Of the side that `stamp_side` gives.
    fwhm_px
        Of those.
    """
    side, pixels = psfs.shape[-1], np.rint(xy).astype(int)
    stamps, variances = _cut(image, pixels, side, 0), _cut(variance, pixels, side, np.inf)
    stars = shift_images(psfs, *(xy - pixels).T.astype(np.float32)).reshape(len(xy), side**2)
    radius_fwhm = np.hypot(*(np.indices((side, side)) - side // 2)).ravel() / fwhm_px
    in_halo, in_sky = ((radius_fwhm > inner) & (radius_fwhm < outer) for inner, outer in (HALO_FWHM, SKY_FWHM))
    is_usable = np.isfinite(variances)
    filters = stars * is_usable * (radius_fwhm < HALO_FWHM[1])
    response = np.vecdot(filters, stars)
    filters /= np.where(response > 0, response, np.nan)[:, None]
    sky = np.zeros((len(xy), 1))
    for _ in range(2):  # the star's own wings reach the sky
        flux = np.vecdot(filters, stamps - sky)
        residuals = (stamps - np.nan_to_num(flux)[:, None] * stars) * is_usable
        sky = median(residuals[:, in_sky], axis=1)[:, None]
    variances = np.where(is_usable, variances, 0)
    sky_variance = median(variances[:, in_sky], axis=1)
    level_variance = np.pi / 2 * sky_variance / in_sky.sum()
    error = np.sqrt(np.vecdot(filters**2, variances) + filters.sum(axis=1) ** 2 * level_variance)
    halo = in_halo.sum() * median((residuals - sky)[:, in_halo], axis=1)
    halo_error = in_halo.sum() * np.sqrt(level_variance * (1 + in_sky.sum() / in_halo.sum()))
    return PointFluxes(np.vecdot(filters, stamps - sky), error, halo, halo_error)


def are_extended(points: PointFluxes, confusion: float) -> np.ndarray:
    """Which sources have a halo that neither noise, nor ``confusion`` times as much, nor the PSF's error explains."""
    return points.halo > np.hypot(EXTENDED_SIGMAS * confusion * points.halo_error, LEAST_HALO * points.flux)


def confusion_factor(image: np.ndarray, variance: np.ndarray, psf: np.ndarray, fwhm_px: float) -> float:
    """By how much the halos scatter beyond their errors at random places, as they do in a crowd. At least 1."""
    places = np.random.default_rng(0).uniform(0, np.array(image.shape[::-1]) - 1, (_BLANK_PLACES, 2))
    points = measure_points(image, variance, places, np.broadcast_to(psf, (len(places), *psf.shape)), fwhm_px)
    is_known = np.isfinite(points.flux) & (points.halo_error > 0)
    return max(float(robust_sigma(points.halo[is_known] / points.halo_error[is_known])), 1) if is_known.any() else 1.0


def _cut(image: np.ndarray, pixels: np.ndarray, side: int, fill: float) -> np.ndarray:
    """(source, pixel)"""
    padded = np.pad(image, side // 2, constant_values=fill)
    return sliding_window_view(padded, (side, side))[pixels[:, 1], pixels[:, 0]].reshape(len(pixels), side**2)
