"""Places that scatter more than the noise model says: noisy pixels, and ghosts or reflections that change."""

import numpy as np
from scipy import special

from nn2.numerics.statistics import SIGMA_PER_MAD, best_of_sigmas, chi2_sigmas
from nn2.photometry.photometer import Photometer
from nn2.photometry.source import Assessment
from nn2.photometry.structured_sky import sky_ring

NEGATIVE_CHANCE = 0.02
"""Of real sources that are barely significant, at most this share is lost because noise took them below zero."""
SMOOTH_SIGMAS = 2.5
"""Noise has no memory from one epoch to the next. That of one noisy pixel in 200 seems to have this much."""
RESTLESS_RING = 1.7
"""The ring holds some forty independent places, which scatter this many times their noise once in a thousand."""
MOST_RESTLESS = 2.5
"""A ring that scatters more holds the residuals of stars, or sky so rough that the errors allow for it already."""
LEAST_NOISY, MARGINAL_SIGMAS = 3, 2.0
"""A chip has many noisy pixels if so many are caught this near the threshold. Stronger ones never escape."""
ESCAPES, FALSE_CANDIDATES = 0.25, 0.1
"""For each one that is caught, so many swing mostly upwards and pass; and so many of those may stay on the list."""


def needs_negative_light(pulls: np.ndarray, threshold: float) -> bool:
    """Whether a light curve is significant only by its swings below the sky, as that of a noisy pixel is.

    Parameters
    ----------
    pulls : ndarray, shape (epoch,)
        All the light at the position, constant or not, in units of each epoch's noise.
    threshold
        Least significance of a candidate, in Gaussian sigmas.
    """
    level = min(float(np.median(pulls)), 0)
    if level < -1:  # a gap between stars, where the sky's level is not known
        return False
    changes = pulls - pulls.mean()
    if changes[1:] @ changes[:-1] > SMOOTH_SIGMAS * (changes @ changes) / np.sqrt(len(pulls)):
        return False
    below, above = np.minimum(pulls - level, 0), np.maximum(pulls - level, 0)
    # With no light, the number of epochs below zero is binomial, and each adds a degree of freedom.
    counts = np.arange(1, len(pulls) + 1)
    shares = -np.diff(special.bdtrc(np.arange(len(pulls) + 1), len(pulls), 0.5))
    chance = shares @ special.chdtrc(counts, below @ below)
    of_all = chi2_sigmas(np.sum((above - above.mean()) ** 2), len(pulls) - 1)
    of_one = best_of_sigmas(above.max() ** 2, len(pulls))
    return bool(chance < NEGATIVE_CHANCE and max(of_all, of_one) < threshold)


def noisy_pixel_limit(caught_sigmas: np.ndarray, threshold: float) -> float:
    """The significance that a chip's noisy pixels hardly reach, from the exponential tail of those that were caught."""
    excess = caught_sigmas[caught_sigmas < threshold + MARGINAL_SIGMAS] - threshold
    if excess.size < LEAST_NOISY:
        return threshold
    return float(threshold + np.median(excess) * np.log2(ESCAPES * excess.size / FALSE_CANDIDATES))


def total_pulls(source: Assessment) -> np.ndarray:
    """(measured epoch,): the light curve with its constant light, in units of each epoch's noise."""
    used = source.pairs.measured
    flux, sigma = source.flux[used], source.residuals.sigma[used]
    constant = np.average(source.total[used] - flux, weights=sigma**-2)
    return (flux + constant) / sigma


def ring_follows_curve(photometer: Photometer, source: Assessment, threshold: float) -> bool:
    """Whether the sky all around changes in step with a source, by so much that the source does not stand out."""
    pairs, space, residuals = source.cautious.pairs, photometer.space, source.residuals
    along_curve = residuals.excess / residuals.sigma**2  # (epoch,)
    response = np.where(pairs.measured, pairs.weights.sum(0), np.inf)
    left = pairs.residuals(pairs.flux_of_sums(), space.taper)  # (epoch, mode)
    pulls = space.sums_at((along_curve / response) @ left, sky_ring(photometer))
    scatter = SIGMA_PER_MAD * np.median(np.abs(pulls)) / np.sqrt(along_curve @ residuals.excess)
    return bool(
        scatter > RESTLESS_RING and source.significance_against_noise() < threshold * min(scatter, MOST_RESTLESS)
    )
