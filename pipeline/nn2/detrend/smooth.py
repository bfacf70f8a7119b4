"""Robust statistics, binning and smoothing, as the masters need them."""

import numpy as np
from scipy import ndimage

from nn2.numerics.statistics import SIGMA_PER_MAD, median, percentiles

SAMPLE_SIZE = 50_000
"""Enough pixels to give a level to 1/200 of their scatter."""
LARGE_SCALE_CELL_PX = 32
LARGE_SCALE_SIGMA_PX = 128
"""Wider than fringes, and narrower than vignetting."""


def sample(image: np.ndarray, good: np.ndarray | None = None) -> np.ndarray:
    """An even sample of the good pixels."""
    # An odd step does not fall on the same few columns of a chip whose width is a power of two.
    step = (image.size // SAMPLE_SIZE) | 1
    values = image.ravel()[::step]
    return values if good is None else values[good.ravel()[::step]]


def level_and_scatter(image: np.ndarray, good: np.ndarray | None = None) -> tuple[float, float]:
    """Median and robust standard deviation of the good pixels; zeros if there are none."""
    values = sample(image, good)
    if not values.size:
        return 0.0, 0.0
    level = float(median(values))
    return level, SIGMA_PER_MAD * float(median(np.abs(values - level)))


def clipped_variance(image: np.ndarray, good: np.ndarray | None = None) -> float:
    """Variance without the outliers. Unlike the median deviation, it is not upset by integer values."""
    values = sample(image, good).astype(float)
    if not values.size:
        return 0.0
    values -= median(values)
    return float(np.var(values[np.abs(values) <= 3 * percentiles(np.abs(values), [90])[0]]))


def pixel_variance(image: np.ndarray, good: np.ndarray) -> float:
    """The noise of one pixel, from the differences of neighbours along rows."""
    return clipped_variance(np.diff(image), good[:, 1:] & good[:, :-1]) / 2


def block_sum(image: np.ndarray, size: int) -> np.ndarray:
    """Sums over squares; those at the upper edges may be partial."""
    rows = image[::size].astype(np.float32)
    for offset in range(1, size):
        part = image[offset::size]
        rows[: len(part)] += part
    return np.add.reduceat(rows, np.arange(0, image.shape[1], size), axis=1)


def block_mean(image: np.ndarray, good: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Means of the good pixels in squares, and the share of each square that is good."""
    count = block_sum(good, size)
    return block_sum(image * good, size) / np.maximum(count, 1), count / size**2


def enlarge(binned: np.ndarray, size: int, shape: tuple[int, ...]) -> np.ndarray:
    """Interpolate the values of squares to their pixels, with Catmull-Rom cubics."""
    wide = _enlarge_rows(binned.T.astype(np.float32), size)[: shape[1]].T
    return _enlarge_rows(np.ascontiguousarray(wide), size)[: shape[0]]


def _enlarge_rows(image: np.ndarray, size: int) -> np.ndarray:
    distance = np.abs(((np.arange(size) + 0.5) / size - 0.5)[:, None] - np.arange(-2, 3))
    near, far = np.polyval([1.5, -2.5, 0, 1], distance), np.polyval([-0.5, 2.5, -4, 2], distance)
    weights = np.select([distance <= 1, distance < 2], [near, far]).astype(np.float32)
    padded = np.pad(image, ((2, 2), (0, 0)), "reflect", reflect_type="odd")
    windows = np.lib.stride_tricks.sliding_window_view(padded, 5, axis=0).transpose(0, 2, 1)
    return (weights @ windows).reshape(-1, image.shape[1])


def weighted_blur(image: np.ndarray, weight: np.ndarray, sigma: float) -> np.ndarray:
    """A Gaussian blur that goes over holes. It fades to zero in those much wider than itself."""
    total = ndimage.gaussian_filter(weight.astype(np.float32), sigma, mode="constant", truncate=3)
    return ndimage.gaussian_filter(image * weight, sigma, mode="constant", truncate=3) / (total + 1e-4)


def large_scale(image: np.ndarray, good: np.ndarray, pixel_px: int = 1) -> np.ndarray:
    """The part of an image that is smoother than fringes; `pixel_px` is its binning."""
    cell = LARGE_SCALE_CELL_PX // pixel_px
    means, weight = block_mean(image, good, cell)
    y, x = (axis.ravel() for axis in np.meshgrid(*(np.linspace(-1, 1, n) for n in means.shape), indexing="ij"))
    # A blur alone would flatten a gradient at the edges. A chip of few cells gets only a plane.
    order = 2 if min(means.shape) * LARGE_SCALE_CELL_PX > 4 * LARGE_SCALE_SIGMA_PX else 1
    terms = np.stack([x**i * y**j for i in range(order + 1) for j in range(order + 1 - i)], axis=1)
    root = np.sqrt(weight.ravel())
    trend = (terms @ np.linalg.lstsq(terms * root[:, None], means.ravel() * root)[0]).reshape(means.shape)
    rest = weighted_blur(means - trend, weight, LARGE_SCALE_SIGMA_PX / LARGE_SCALE_CELL_PX)
    return enlarge(trend + rest, cell, image.shape)


def neighbours(image: np.ndarray, y: np.ndarray, x: np.ndarray, step: int) -> np.ndarray:
    """The four values (pixel, 4) that lie `step` pixels to each side of these pixels; at an edge, the nearest."""
    rows = np.clip(y[:, None] + step * np.array([0, 0, -1, 1]), 0, image.shape[0] - 1)
    columns = np.clip(x[:, None] + step * np.array([-1, 1, 0, 0]), 0, image.shape[1] - 1)
    return image[rows, columns]


def grow(mask: np.ndarray, rows: int, columns: int) -> np.ndarray:
    """Widen a boolean mask by so many pixels on each side."""
    grown = mask.copy()
    for _ in range(rows):
        grown[1:] |= grown[:-1]
        grown[:-1] |= grown[1:]
    for _ in range(columns):
        grown[:, 1:] |= grown[:, :-1]
        grown[:, :-1] |= grown[:, 1:]
    return grown


def shrink(values: np.ndarray, noise_variance: float) -> np.ndarray:
    """Keep as much of zero-mean values as is signal: Wiener's share of all of them, and all of each outlier."""
    total = clipped_variance(values)
    share = max(0.0, 1 - noise_variance / total) if total else 0.0
    return np.where(values**2 > 5**2 * noise_variance, values, share * values)
