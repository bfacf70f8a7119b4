"""Bright stars of an undersampled series, which no kernel subtracts as well as an aperture measures them.

Below two pixels of FWHM a star's shape depends on its place in the pixel, and no convolution follows that. Its sum
does not. So where the kernels' errors far exceed the noise of an aperture, the star is compared with others directly.
"""

import numpy as np

from nn2.model.flags import UNUSABLE
from nn2.model.grid import Box
from nn2.numerics.statistics import weighted_median
from nn2.photometry.circles import circle_weights, ring_pixels
from nn2.photometry.photometer import Photometer
from nn2.psf.model import MODEL_ERROR
from nn2.psf.reach import BLEND_FWHM, HALO_FWHM

ALIASED_FWHM_PX = 1.8
SKY_RING_FWHM = HALO_FWHM, 9.0
MOST_ERROR = 0.7
"""Of the differences' error in the typical epoch. For a smaller gain the method is not changed."""
LEAST_COMPARISONS, MOST_COMPARISONS = 2, 24
LEAST_SCATTER = 0.001
"""Fractional. Two or three comparison stars may agree better than this by chance."""


def aperture_curve(
    photometer: Photometer, position: np.ndarray, variables: np.ndarray, errors: np.ndarray
) -> tuple[np.ndarray, np.ndarray] | None:
    """Measure a source against the constant stars in apertures, if that beats its differences.

    Parameters
    ----------
    photometer
        Of the series.
    position : ndarray, shape (2,)
        x and y on the patch.
    variables : ndarray, shape (variable, 2)
        Others near it.
    errors : ndarray, shape (epoch,)
        Of its light curve from the differences, in the grid's flux unit; NaN where it has no flux.

    Returns
    -------
    flux, error : ndarray, shape (epoch,)
        With a mean of zero, and NaN in the same epochs. None if the differences are to be kept.
    """
    reach_px, used = 2 * BLEND_FWHM * photometer.fwhm_px, np.isfinite(errors)
    if photometer.fwhm_px > ALIASED_FWHM_PX or np.any(np.hypot(*(variables - position).T) < reach_px):
        return None
    if not _is_alone(photometer, position):
        return None
    flux, variance = aperture_sums(photometer, position)[:, used]
    if not np.all(flux > 0) or not _is_better(np.sqrt(variance), errors[used]):
        return None
    series = photometer.series
    from_variables = np.linalg.norm(series.stamps[:, None] - np.vstack([series.variables, position]), axis=2)
    stars = series.stamps[np.all(from_variables > reach_px, axis=1)][:MOST_COMPARISONS]
    sums = np.array([aperture_sums(photometer, star)[:, used] for star in stars]).reshape(-1, 2, used.sum())
    sums = sums[np.all(sums[:, 0] > 0, axis=1)]
    if len(sums) < LEAST_COMPARISONS:
        return None
    scales, scale_variance = _flux_scales(sums[:, 0], sums[:, 1])
    error = np.sqrt(variance + scale_variance * flux**2) / scales
    if not _is_better(error, errors[used]):
        return None
    curve = np.full((2, len(used)), np.nan)
    curve[:, used] = flux / scales - np.mean(flux / scales), error
    return curve[0], curve[1]


def _is_alone(photometer: Photometer, position: np.ndarray) -> bool:
    """Whether a star is there, with none on the aperture's edge, where the seeing would move light in and out."""
    sources = photometer.series.coadd.sources
    distance_fwhm = np.hypot(*(sources[:, :2] - position).T) / photometer.fwhm_px
    own = sources[distance_fwhm < 1, 2].sum()
    on_the_edge = sources[np.abs(distance_fwhm - BLEND_FWHM) < 2, 2].sum()
    return bool(on_the_edge < MODEL_ERROR * own)  # if a tenth of that crosses, it is within the usual error


def _is_better(error: np.ndarray, of_differences: np.ndarray) -> bool:
    ratio = error / of_differences
    return bool(np.median(ratio) < MOST_ERROR and ratio.max() < 1 / MOST_ERROR)


def aperture_sums(photometer: Photometer, position: np.ndarray) -> np.ndarray:
    """(2, epoch): the whole flux of a star from an aperture, and its variance. NaN if the aperture is incomplete."""
    series, radius_px = photometer.series, BLEND_FWHM * photometer.fwhm_px
    reach = int(np.ceil(SKY_RING_FWHM[1] * photometer.fwhm_px))
    box = Box.around(position[0], position[1], 2 * reach + 1)
    aperture = circle_weights(box, position, radius_px)
    ring = ring_pixels(box, position, SKY_RING_FWHM[0] * photometer.fwhm_px, reach)

    pixels = box.cut_all([epoch.pixels for epoch in series.epochs])
    lost = box.cut_all([epoch.mask for epoch in series.epochs], UNUSABLE) & UNUSABLE != 0
    sky = np.ma.median(np.ma.masked_array(pixels, lost)[:, ring], axis=1).filled(np.nan)
    flux = np.tensordot(pixels, aperture) - sky * aperture.sum()
    flux[lost[:, aperture > 0].any(axis=1)] = np.nan
    pixel_variance = box.cut_all([epoch.variance for epoch in series.epochs])[:, reach, reach]
    variance = pixel_variance * aperture.sum() * (1 + np.pi / 2 * aperture.sum() / ring.sum())
    variance += np.maximum(flux, 0) / photometer.calibration.gains

    psfs = [psf.image(*position) for psf in series.psfs]
    around_psfs = [Box.around(0, 0, len(psf)) for psf in psfs]
    enclosed = np.median(
        [np.sum(psf * circle_weights(own, np.zeros(2), radius_px)) for psf, own in zip(psfs, around_psfs, strict=True)]
    )
    return np.array([flux / enclosed, variance / enclosed**2])


def _flux_scales(flux: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each epoch's scale from stars (star, epoch), and the fractional variance that it leaves in another star."""
    usual = np.median(flux, axis=1, keepdims=True)
    ratios, noise = flux / usual, variance / usual**2
    own_scatter = np.zeros((len(flux), 1))  # squared, as is `scatter`
    for _ in range(4):
        weights = 1 / (noise + own_scatter + LEAST_SCATTER**2)
        total, weighted = weights.sum(axis=0), np.sum(weights * ratios, axis=0)
        misses = ratios - (weighted - weights * ratios) / (total - weights)  # of each star from all the others
        expected = noise + 1 / (total - weights)
        own_scatter = np.maximum(np.var(misses, axis=1, ddof=1) - expected.mean(axis=1), 0)[:, None]
    scatter = max(weighted_median(own_scatter[:, 0], weights.mean(axis=1)), LEAST_SCATTER**2)
    return weighted / total, 1 / total + scatter
