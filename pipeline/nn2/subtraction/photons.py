"""Test the gain on differences, where nothing constant can pass for noise."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from nn2.numerics.statistics import median, unexplained, weighted_median
from nn2.psf.stars import PHASE_ERROR
from nn2.subtraction.clipping import SHAPE_FLOOR
from nn2.subtraction.fit import Side

SOUND_GAIN = 3.0
"""Within this factor a gain stands: the test mixes two images, whose depths may differ."""
FLANK_SIGMAS = 3.0, 100.0
"""The heights at which photons are counted. On higher light, the errors of a kernel rival them."""
LEAST_PIXELS = 100
_FINEST_NOISE = 36 * 0.455
"""The median square of white noise of unit variance, after second differences along both axes."""


def photon_factor(differences: np.ndarray, targets: Sequence[Side], shown: np.ndarray, margin_px: int) -> float:
    """By what factor the photon noise differs from what the gains predict. 1 unless the stamps plainly say so.

    Parameters
    ----------
    differences : ndarray, shape (target, shown stamp, y, x)
        Each target less the convolved template, on the stamps with their margins.
    targets
        With their stamps and gains.
    shown
        The indices of the stamps that the template shows.
    margin_px
        Of the stamps.
    """
    inner = np.s_[:, margin_px:-margin_px, margin_px:-margin_px]
    bounds = []
    for difference, side in zip(differences, targets, strict=True):
        is_whole = side.stamps.valid[shown]
        shared = shown[is_whole]
        noise = np.sqrt(side.stamps.sky_variance[shared, None, None]).astype(np.float32)
        residuals = difference[inner][is_whole] / noise
        pixels = side.stamps.pixels[inner][side.stamps.rows[shared]]
        heights = pixels / noise - residuals  # free of the target's own noise
        misfit = float(np.hypot(PHASE_ERROR / side.psf.fwhm_px**3, SHAPE_FLOOR))
        if side.psf.gain and (own := _bounds(residuals, heights, noise * side.psf.gain, misfit)):
            bounds.append(own)
    if not bounds:
        return 1.0
    least, most = np.median(bounds, axis=0)
    if least <= 1 <= most:
        return 1.0
    # The nearer bound decides whether the gain is wrong. Its correction then errs towards more noise.
    nearest, estimate = (most, most) if most < 1 else (least, np.sqrt(least * most))
    disbelief = unexplained(np.log(nearest) ** 2, np.log(SOUND_GAIN) ** 2) / np.log(nearest) ** 2
    return float(estimate ** np.sqrt(disbelief))


def _bounds(
    residuals: np.ndarray, heights: np.ndarray, noise_e: np.ndarray, misfit: float
) -> tuple[float, float] | None:
    """The least and the most that the factor can be, by one difference.

    The images are (stamp, y, x), over the sky's noise. A kernel may leave the share ``misfit`` of a star in its pixels.
    """
    finest_power = np.diff(np.diff(residuals, 2, axis=1), 2, axis=2) ** 2
    smoothed = ndimage.uniform_filter(heights, (1, 3, 3))[:, 1:-1, 1:-1]
    on_sky, on_flank = smoothed < 1, (smoothed > FLANK_SIGMAS[0]) & (smoothed < FLANK_SIGMAS[1])
    if min(on_sky.sum(), on_flank.sum()) < LEAST_PIXELS or not (sky_power := median(finest_power[on_sky])) > 0:
        return None
    excess, expected = finest_power[on_flank] / sky_power - 1, (smoothed / noise_e)[on_flank]
    highest_near = ndimage.maximum_filter(heights, (1, 5, 5))[:, 1:-1, 1:-1][on_flank]
    of_misfit = _FINEST_NOISE * (misfit * highest_near) ** 2 / sky_power
    # The right factor leaves half of the flanks' pixels above the sky's median.
    least, most = (weighted_median(each / expected, np.sqrt(expected)) for each in (excess - of_misfit, excess))
    # Of a median of squares, in which neighbouring pixels share their noise.
    relative_error = 4 * np.sqrt(1 / on_flank.sum() + 1 / on_sky.sum())
    error = relative_error * (1 / np.mean(np.sqrt(expected)) ** 2 + max(most, 0))
    return least - 2 * error, max(most, 0) + 2 * error
