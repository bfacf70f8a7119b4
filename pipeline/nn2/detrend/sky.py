"""The sky of a science frame, binned and without its sources."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from nn2.detrend.smooth import block_mean, grow, large_scale, level_and_scatter, sample, weighted_blur
from nn2.frame import Frame

BIN_PX = 4
"""About the size of a star, and a fifth of the finest fringes' period."""
SOURCE_SIGMA = 3.0
WING_SIGMA_BINS = 1.5
"""Galaxies, and the wings of stars, are sought after smoothing by this much."""


@dataclass(frozen=True)
class BinnedSky:
    """A frame in bins of `BIN_PX`, less its large-scale level."""

    ripple: np.ndarray
    smooth: np.ndarray
    cover: np.ndarray
    """The share of each bin that is neither masked nor part of an obvious source."""
    level: float
    noise: float
    """Of a full bin."""


def bin_sky(frame: Frame) -> BinnedSky:
    means, cover = block_mean(frame.pixels, frame.mask == 0, BIN_PX)
    level, scatter = level_and_scatter(means, cover > 0)
    smooth = large_scale(means, (cover > 0) & (means <= level + 5 * scatter), BIN_PX)
    cover *= ~find_sources(means - smooth, cover > 0)
    smooth = large_scale(means, cover > 0, BIN_PX)
    # Second differences are blind to fringes.
    _, curvature = level_and_scatter(np.diff(means, 2, axis=0), cover[1:-1] > 0.5)
    return BinnedSky(means - smooth, smooth, cover, float(np.median(sample(smooth))), float(curvature / np.sqrt(6)))


def find_sources(residual: np.ndarray, good: np.ndarray) -> np.ndarray:
    """The bins that stand above the rest, with a margin that is wider for brighter sources."""
    level, scatter = level_and_scatter(residual, good)
    excess = (residual - level) * good
    blurred = ndimage.gaussian_filter(excess, WING_SIGMA_BINS, truncate=3)
    blurred_level, blurred_scatter = level_and_scatter(blurred, good)
    found = (excess > SOURCE_SIGMA * scatter) | (blurred > blurred_level + SOURCE_SIGMA * blurred_scatter)
    return grow(found, 1, 1)


def local_sky(sky: BinnedSky, sigma_bins: float) -> np.ndarray:
    """The binned sky with its fringes."""
    return sky.smooth + weighted_blur(sky.ripple, sky.cover, sigma_bins)
