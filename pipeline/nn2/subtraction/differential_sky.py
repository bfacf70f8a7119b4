"""A polynomial through the difference of a pair's two skies. On the stamps it would trade with the kernel's wings."""

from dataclasses import replace
from functools import cache

import numpy as np

from nn2.model.cover import has_data
from nn2.model.flags import UNUSABLE
from nn2.model.frame import Epoch
from nn2.model.grid import cut_squares
from nn2.numerics.polynomial import fit_smooth, spatial_terms
from nn2.numerics.statistics import median, robust_sigma
from nn2.subtraction.basis import Basis, filter_matrices
from nn2.subtraction.stamps import Stamps

_LATTICE = (np.arange(20) + 0.5) / 20
_BOX_PX = 16


def with_sky_levels(stamps: Stamps, epoch: Epoch, basis: Basis) -> Stamps:
    """An epoch's stamps with `Stamps.skies`. Who takes out a local sky anyway can do without."""
    height, width = epoch.pixels.shape
    side = _BOX_PX + 2 * basis.radius
    if side > min(height, width):
        return stamps
    y = np.rint(_LATTICE * height - side / 2).clip(0, height - side).astype(int)
    x = np.rint(_LATTICE * width - side / 2).clip(0, width - side).astype(int)
    centres = np.column_stack([each.ravel() for each in np.meshgrid(x, y)]) + side // 2
    is_whole = has_data([epoch], centres)[0]
    masks = cut_squares(epoch.mask, centres[is_whole], side)
    is_whole[is_whole] = ~np.any(masks & UNUSABLE, axis=(1, 2))
    pixels = cut_squares(epoch.pixels, centres[is_whole], side)
    averages = filter_matrices(basis, _BOX_PX).mean(axis=1)  # (filter, pixel)
    means = averages @ pixels @ averages.T  # (box, filter in y, filter in x)
    in_x, in_y = basis.products.T
    levels = np.full((len(centres), len(basis.to_fitted)), np.nan)
    levels[is_whole] = means[:, in_y, in_x] @ basis.to_fitted.T
    return replace(stamps, skies=levels)


def differential_sky(convolved: Stamps, target: Stamps, coefficients: np.ndarray) -> np.ndarray:
    """(spatial term,): under a kernel of these coefficients, (spatial term, fitted function). Zero if unknown."""
    sky = np.zeros(len(coefficients))
    if convolved.skies is None or target.skies is None:
        return sky
    seen = np.isfinite(convolved.skies[:, 0] + target.skies[:, 0])
    if np.count_nonzero(seen) < 3 * len(sky):
        return sky
    terms = _terms_at_boxes(len(sky))[seen]
    levels = target.skies[seen, 0] - np.vecdot(terms @ coefficients, convolved.skies[seen])
    sky[0] = median(levels)
    least_sigma = 1e-3 * np.sqrt(median(target.sky_variance))
    for _ in range(2):
        misses = levels - terms @ sky
        sigma = max(float(robust_sigma(misses)), least_sigma)
        weights = (np.abs(misses) < 3 * sigma) / sigma**2
        sky = fit_smooth(terms, levels, weights, prior=np.full(len(sky), 10 * sigma))
    return sky


@cache
def _terms_at_boxes(count: int) -> np.ndarray:
    return spatial_terms(_LATTICE - 0.5, _LATTICE[:, None] - 0.5, (1, 1), count).reshape(-1, count)
