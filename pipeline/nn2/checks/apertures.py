"""Do the PSF fluxes agree with plain apertures on the differences? They do not if the PSF is wrong."""

import numpy as np
from scipy import ndimage

from nn2.checks.doubt import Doubt, MeasuredSource
from nn2.model.grid import Box
from nn2.numerics.chance import UNLIKELY_SIGMAS
from nn2.numerics.statistics import FWHM_PER_SIGMA, robust_sigma
from nn2.photometry.circles import circle_weights, ring_pixels
from nn2.photometry.photometer import Photometer
from nn2.psf.reach import BLEND_FWHM, DISC_FWHM, HALO_FWHM
from nn2.subtraction.difference import subtract_box, whole_strips

SKY_FWHM = BLEND_FWHM, HALO_FWHM
TOLERANCE = 0.08
"""The aperture's correction hangs on the wings, which few stars fix to some per cent."""
MOST_PAIRS = 8


def check_apertures(photometer: Photometer, source: MeasuredSource) -> list[Doubt]:
    """Fit one ratio of aperture to PSF flux, over the pairs in which the source changes most."""
    pairs = _telling_pairs(photometer, source)
    if not pairs:
        return []
    changes = np.array([source.flux[target] - source.flux[convolved] for convolved, target in pairs])
    fluxes, errors = np.transpose([_aperture_flux(photometer, pair, source.position) for pair in pairs])
    errors = np.hypot(errors, [np.hypot(*source.error[list(pair)]) for pair in pairs])
    weights = (changes / errors) ** 2
    ratio = weights @ (fluxes / changes) / weights.sum()
    # The pairs share their epochs, so their mean is taken to be no better than that of two.
    ratio_error = np.sort(weights)[-2:].sum() ** -0.5
    if abs(ratio - 1) <= np.hypot(TOLERANCE, UNLIKELY_SIGMAS * ratio_error):
        return []
    sentence = (
        f"apertures on the differences hold {ratio:.0%} ± {ratio_error:.0%} of the PSF flux of source {source.id}. "
        "Either it is no point, or the PSF is wrong: look at its stamps, or use frames that hold more stars"
    )
    return [Doubt(sentence, (source.id,))]


def _telling_pairs(photometer: Photometer, source: MeasuredSource) -> list[tuple[int, int]]:
    pairs = np.array(list(photometer.series.kernels))
    pairs = pairs[source.is_clean[pairs].all(1)]
    sigmas = np.abs(np.diff(source.flux[pairs])[:, 0]) / np.hypot(*source.error[pairs].T)
    best = np.argsort(-sigmas, kind="stable")[:MOST_PAIRS]
    return [(convolved, target) for convolved, target in pairs[best[sigmas[best] > UNLIKELY_SIGMAS]].tolist()]


def _aperture_flux(photometer: Photometer, pair: tuple[int, int], position: np.ndarray) -> tuple[float, float]:
    """The flux in one difference and its error, in the grid's unit."""
    series, (convolved, target) = photometer.series, pair
    kernel, psf = series.kernels[pair], series.psfs[target]
    fwhm_px = np.sqrt(psf.longest_fwhm_px**2 + FWHM_PER_SIGMA**2 * kernel.smoothing)
    size = 2 * int(SKY_FWHM[1] * fwhm_px) + 3
    box = Box.around(position[0], position[1], size)
    (difference,) = subtract_box(
        series.epochs[convolved], [series.epochs[target]], [kernel], series.basis, whole_strips(box)
    )
    difference = difference[:, :size]
    aperture = circle_weights(box, position, DISC_FWHM * fwhm_px)
    area_px, annulus = float(aperture.sum()), ring_pixels(box, position, SKY_FWHM[0] * fwhm_px, SKY_FWHM[1] * fwhm_px)

    def flux_in(image: np.ndarray) -> float:
        return float(np.sum(aperture * (image - np.median(image[annulus]))))

    middle = len(psf.modes[0]) // 2
    star = Box.around(middle, middle, size).cut(psf.stamp(*position))
    enclosed = flux_in(ndimage.gaussian_filter(star, np.sqrt(kernel.smoothing)))
    # The scatter of equal areas in the annulus holds noise of every kind, and structured sky.
    area_means = ndimage.uniform_filter(difference, round(np.sqrt(area_px)))
    sky_error = area_px * robust_sigma(area_means[annulus])
    host_error = np.hypot(kernel.sum_error, kernel.flux_error) * flux_in(box.cut(series.epochs[target].pixels))
    unit = enclosed * photometer.calibration.scales[target]
    return flux_in(difference) / unit, float(np.hypot(sky_error, host_error)) / unit
