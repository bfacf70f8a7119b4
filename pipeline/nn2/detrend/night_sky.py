"""The sky of a science frame, binned and without its sources."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from nn2.detrend.smooth import block_mean, grow, large_scale, level_and_scatter, sample, weighted_blur
from nn2.numerics.statistics import SIGMA_PER_MAD

BIN_PX = 4
"""About the size of a star, and a fifth of the finest fringes' period."""
OBVIOUS_SIGMA = 3.5
SCATTER_BLOCK_BINS = 24
"""About a fringe's period, and larger than nearly all galaxies."""
SOURCE_SIGMA = 3.0
WING_SIGMA_BINS = 1.5
"""Galaxies, and the wings of stars, are sought after smoothing by this much."""
WAVE_SIGMA_BINS = 8.0
"""A blur of this width erases fringes, and leaves large galaxies, scattered light and errors of the flat."""


@dataclass(frozen=True)
class BinnedSky:
    """A frame in bins of `BIN_PX`, less its large-scale level."""

    ripple: np.ndarray
    smooth: np.ndarray
    cover: np.ndarray
    """The share of each bin that is not masked."""
    clear: np.ndarray
    """The bins that hold no obvious source."""
    level: float
    noise: float
    """Of a full bin."""


def bin_sky(pixels: np.ndarray, good: np.ndarray) -> BinnedSky:
    means, cover = block_mean(pixels, good, BIN_PX)
    level, scatter = level_and_scatter(means, cover > 0)
    rough = large_scale(means, (cover > 0) & (means <= level + 5 * scatter), BIN_PX)
    clear = (cover > 0) & ~_obvious_sources(means - rough, cover > 0)
    smooth = large_scale(means, clear, BIN_PX)
    # Second differences are blind to fringes.
    _, curvature = level_and_scatter(np.diff(means, 2, axis=0), clear[1:-1])
    level = float(np.median(sample(smooth)))
    return BinnedSky(means - smooth, smooth, cover, clear, level, curvature / 6**0.5)


def _obvious_sources(ripple: np.ndarray, good: np.ndarray) -> np.ndarray:
    """Sources that stand out among the fringes around them, by their height or their sharpness."""
    ripple = np.where(good, ripple, weighted_blur(ripple, good, WING_SIGMA_BINS))
    sharp = ripple - ndimage.gaussian_filter(ripple, WING_SIGMA_BINS, truncate=3)
    high = ripple > OBVIOUS_SIGMA * _local_scatter(ripple)
    return grow(high | (np.abs(sharp) > OBVIOUS_SIGMA * _local_scatter(sharp)), 1, 1)


def _local_scatter(image: np.ndarray) -> np.ndarray:
    """The largest robust scatter about zero among the nearby blocks, since fringes may grow towards an edge."""
    side = SCATTER_BLOCK_BINS
    padded = np.pad(np.abs(image), [(0, -size % side) for size in image.shape], "reflect")
    blocks = padded.reshape(-1, side, padded.shape[1] // side, side)[:, ::2, :, ::2]
    scatter = ndimage.maximum_filter(SIGMA_PER_MAD * np.median(blocks, axis=(1, 3)), 3)
    return scatter.repeat(side, 0).repeat(side, 1)[: image.shape[0], : image.shape[1]]


def find_sources(residual: np.ndarray, good: np.ndarray) -> np.ndarray:
    """The bins that stand above the rest, with a margin that is wider for brighter sources."""
    level, scatter = level_and_scatter(residual, good)
    excess = (residual - level) * good
    blurred = ndimage.gaussian_filter(excess, WING_SIGMA_BINS, truncate=3)
    blurred_level, blurred_scatter = level_and_scatter(blurred, good)
    found = (excess > SOURCE_SIGMA * scatter) | (blurred > blurred_level + SOURCE_SIGMA * blurred_scatter)
    return grow(found, 1, 1)


def short_waves(image: np.ndarray, good: np.ndarray) -> np.ndarray:
    """A binned image without what is too broad to be evidence of fringes."""
    return image - weighted_blur(image, good, WAVE_SIGMA_BINS)


def local_sky(sky: BinnedSky, sigma_bins: float) -> np.ndarray:
    """The binned sky with its fringes."""
    return sky.smooth + weighted_blur(sky.ripple, sky.cover * sky.clear, sigma_bins)
