"""Test the gain on differences, where nothing constant can pass for noise."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from nn2.numerics.statistics import median, unexplained, weighted_median
from nn2.subtraction.fit import Side

SOUND_GAIN = 3.0
"""Within this factor a gain stands: the test mixes two images, and undersampled stars leave fine residuals too."""
FLANK_SIGMAS = 3.0, 100.0
"""The heights at which photons are counted. On higher light, the errors of a kernel rival them."""
LEAST_PIXELS = 100


def photon_factor(differences: np.ndarray, targets: Sequence[Side], margin_px: int) -> float:
    """By what factor the photon noise differs from what the gains predict. 1 unless the stamps plainly say so.

    Parameters
    ----------
    differences : ndarray, shape (target, stamp, y, x)
        Each target less the convolved template, on its stamps with their margins.
    targets
        With those stamps and their gains.
    margin_px
        Of the stamps.
    """
    inner = np.s_[:, margin_px:-margin_px, margin_px:-margin_px]
    factors, precisions = [], []
    for difference, side in zip(differences, targets, strict=True):
        is_whole = side.stamps.valid
        noise = np.sqrt(side.stamps.sky_variance[is_whole, None, None])
        residuals = difference[is_whole][inner] / noise
        heights = side.stamps.pixels[is_whole][inner] / noise - residuals  # free of the target's own noise
        expected_excess = heights / (noise * (side.psf.gain or np.inf))
        factor, precision = _against_sky(residuals, heights, expected_excess)
        factors.append(factor)
        precisions.append(precision)
    if not any(precisions):
        return 1.0
    # A factor is never known to be less than its error.
    error = median(np.array(precisions)[np.nonzero(precisions)]) ** -0.5
    factor = weighted_median(np.array(factors), np.array(precisions))
    log_factor = np.log(np.clip(1, factor - 2 * error, max(factor, 0) + 2 * error))
    return float(np.exp(np.sign(log_factor) * np.sqrt(unexplained(log_factor**2, np.log(SOUND_GAIN) ** 2))))


def _against_sky(residuals: np.ndarray, heights: np.ndarray, expected_excess: np.ndarray) -> tuple[float, float]:
    """The factor that one difference gives, and its inverse variance. All three are (stamp, y, x), over the sky's."""
    finest_power = np.diff(np.diff(residuals, 2, axis=1), 2, axis=2) ** 2
    heights, expected_excess = (
        ndimage.uniform_filter(each, (1, 3, 3))[:, 1:-1, 1:-1] for each in (heights, expected_excess)
    )
    on_sky = heights < 1
    on_flank = (heights > FLANK_SIGMAS[0]) & (heights < FLANK_SIGMAS[1]) & (expected_excess > 0)
    if min(on_sky.sum(), on_flank.sum()) < LEAST_PIXELS or not (sky_power := median(finest_power[on_sky])) > 0:
        return 1.0, 0.0
    excess, expected = finest_power[on_flank] / sky_power - 1, expected_excess[on_flank]
    # The right factor leaves half of the flanks' pixels above the sky's median.
    factor = weighted_median(excess / expected, np.sqrt(expected))
    # A median of squares has this variance over the number of its pixels, of which neighbours share their noise.
    relative_variance = 16 * (1 / on_flank.sum() + 1 / on_sky.sum())
    return factor, float(1 / (relative_variance * (1 / np.mean(np.sqrt(expected)) ** 2 + max(factor, 0)) ** 2))
