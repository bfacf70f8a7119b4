"""The light of neighbours in the cut-outs of PSF stars. One star at a time stays in the cache."""

import numpy as np

from nn2_kernels.jit import read_only, vector_kernel


def crowded_weights(
    residuals: np.ndarray,
    valid: np.ndarray,
    sky_variance: np.ndarray,
    flux: np.ndarray,
    profile: np.ndarray,
    *,
    side: int,
    own_noise: tuple[float, float],
    allowed: tuple[float, float],
) -> np.ndarray:
    """(star, y, x): inverse variances, in which light that the model of a star leaves over counts as noise.

    Parameters
    ----------
    residuals, valid : ndarray, shape (star, y, x)
        The cut-outs are square. Pixels that are not valid get no weight.
    sky_variance, flux : ndarray, shape (star,)
    profile : ndarray, shape (y, x)
        Times its flux, it is a star's own light.
    side
        Odd. The residuals are averaged over such a square, and the largest excess within a pixel counts.
    own_noise
        The variance of a star's own light is these factors times that light, and times its square.
    allowed
        The squared mean is no excess up to these factors times its variance, and times the squared light.
    """
    size = residuals.shape[-1]
    mirrored = np.pad(np.arange(size), side // 2, mode="symmetric")
    weights, excess, row = np.empty(residuals.shape), np.zeros((size + 2, size + 2)), np.empty(size + side)
    stars = read_only(residuals, float), read_only(valid), read_only(sky_variance, float), read_only(flux, float)
    _crowded_weights(*stars, read_only(profile, float), mirrored, own_noise, allowed, excess, row, weights)
    return weights


@vector_kernel
def _crowded_weights(
    residuals: np.ndarray,
    valid: np.ndarray,
    sky_variance: np.ndarray,
    flux: np.ndarray,
    profile: np.ndarray,
    mirrored: np.ndarray,
    own_noise: tuple[float, float],
    allowed: tuple[float, float],
    excess: np.ndarray,
    row: np.ndarray,
    weights: np.ndarray,
) -> None:
    """``excess`` has a rim of zeros. ``row`` takes the sums down the columns, between mirrored margins."""
    size = len(profile)
    side = len(mirrored) - size + 1
    half, area = side // 2, side * side
    for star in range(len(flux)):
        sky, amount = sky_variance[star], flux[star]
        for y in range(size):
            columns, sums, shape = row[half:], excess[y + 1, 1:], profile[y]
            for x in range(size):
                columns[x] = sums[x] = 0
            for k in range(side):
                source = residuals[star, mirrored[y + k]]
                for x in range(size):
                    columns[x] += source[x]
            for k in range(half):
                row[k], row[half + size + k] = columns[mirrored[k]], columns[mirrored[half + size + k]]
            for k in range(side):
                shifted = row[k:]
                for x in range(size):
                    sums[x] += shifted[x]
            for x in range(size):
                mean, light = sums[x] / area, amount * shape[x]
                sums[x] = max(mean * mean - allowed[0] * sky / area - allowed[1] * light * light, 0.0)
        for y in range(size):
            above, level, below = excess[y], excess[y + 1], excess[y + 2]
            for x in range(size + 2):
                row[x] = max(above[x], level[x], below[x])
            middle, right, shape, is_valid, out = row[1:], row[2:], profile[y], valid[star, y], weights[star, y]
            for x in range(size):
                light = amount * shape[x]
                variance = sky + light * (own_noise[0] + light * own_noise[1])
                out[x] = is_valid[x] / (variance + area * max(row[x], middle[x], right[x]))
