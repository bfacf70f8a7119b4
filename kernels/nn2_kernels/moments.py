"""Centroids and shapes of sources, through a Gaussian window that adapts to each (Bernstein & Jarvis 2002)."""

import numpy as np

from nn2_kernels.jit import vector_kernel, vector_part

ROUNDS = 40
WINDOW_SIGMAS = 3.5
TOLERANCE = 2e-3
LEAST_VARIANCE = 0.1
"""In px². A window this narrow has collapsed onto one row of pixels."""
_TINY = 1e-100


def adaptive_moments(image: np.ndarray, starts: np.ndarray, largest_sigma: float) -> np.ndarray:
    """The elliptical Gaussians that fit best, from rows of (x, y, sigma, background).

    Returns rows of (x, y, xx, yy, xy, peak), NaN where the window ran away. A collapsed window stops there.
    """
    out = np.full((len(starts), 6), np.nan)
    _adaptive_moments(image, starts, largest_sigma, out)
    return out


@vector_kernel
def _adaptive_moments(image: np.ndarray, starts: np.ndarray, largest_sigma: float, out: np.ndarray) -> None:
    for n in range(len(starts)):
        x, y, sigma, background = starts[n, 0], starts[n, 1], starts[n, 2], starts[n, 3]
        xx, yy, xy = sigma**2, sigma**2, 0.0
        for _ in range(ROUNDS):
            total, dx, dy, mxx, myy, mxy = _windowed_moments(image, x, y, xx, yy, xy, background)
            if not (total > 0 and mxx + myy < largest_sigma**2):
                break
            peak = total / (np.pi * np.sqrt(xx * yy - xy * xy))
            change = (abs(2 * mxx - xx) + abs(2 * myy - yy)) / (xx + yy) + np.sqrt((dx * dx + dy * dy) / (xx + yy))
            x, y, xx, yy, xy = x + 1.5 * dx, y + 1.5 * dy, 2 * mxx, 2 * myy, 2 * mxy
            minor = (xx + yy) / 2 - np.sqrt((xx - yy) ** 2 / 4 + xy * xy)
            if change < TOLERANCE or minor < LEAST_VARIANCE:
                out[n, 0], out[n, 1], out[n, 2], out[n, 3], out[n, 4], out[n, 5] = x, y, xx, yy, xy, peak
                break


@vector_part
def _windowed_moments(
    image: np.ndarray, x: float, y: float, xx: float, yy: float, xy: float, background: float
) -> tuple[float, float, float, float, float, float]:
    determinant = xx * yy - xy * xy
    a, b, c = yy / determinant / 2, -xy / determinant, xx / determinant / 2
    reach_x, reach_y = WINDOW_SIGMAS * np.sqrt(xx), WINDOW_SIGMAS * np.sqrt(yy)
    left, right = max(int(x - reach_x), 0), min(int(x + reach_x) + 2, image.shape[1])
    total = su = sv = suu = svv = suv = 0.0
    top = max(int(y - reach_y), 0)
    u0, v = left - x, top - y
    # The ratio of neighbouring weights is geometric along both axes, so a few exponentials serve the whole window.
    curvature_x, curvature_y, twist = np.exp(-2 * a), np.exp(-2 * c), np.exp(-b)
    first_weight = first_ratio = down = 0.0
    for row in range(top, min(int(y + reach_y) + 2, image.shape[0])):
        if first_weight < _TINY:  # at the start, or in the corner of a thin, slanting window
            first_weight = np.exp(-(a * u0 * u0 + b * u0 * v + c * v * v))
            first_ratio, down = np.exp(-(a * (2 * u0 + 1) + b * v)), np.exp(-(c * (2 * v + 1) + b * u0))
        weight, ratio, u, pixels = first_weight, first_ratio, u0, image[row, left:]
        s0 = s1 = s2 = 0.0
        for column in range(right - left):
            value = weight * (pixels[column] - background)
            s0, s1, s2 = s0 + value, s1 + value * u, s2 + value * u * u
            weight, ratio, u = weight * ratio, ratio * curvature_x, u + 1
        total, su, sv = total + s0, su + s1, sv + s0 * v
        suu, svv, suv = suu + s2, svv + s0 * v * v, suv + s1 * v
        first_weight, first_ratio, down, v = first_weight * down, first_ratio * twist, down * curvature_y, v + 1
    dx, dy = su / total, sv / total
    return total, dx, dy, suu / total - dx * dx, svv / total - dy * dy, suv / total - dx * dy
