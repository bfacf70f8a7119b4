"""Robust estimates and significances that several stages share."""

from collections.abc import Sequence

import numpy as np

FWHM_PER_SIGMA = 2.3548
SIGMA_PER_MAD = 1.4826
TINY = np.float32(1e-30)
"""Added to a divisor that is zero where the dividend is."""
MOST_ROUNDS, SETTLED = 5, 0.05
"""Robust weights are iterated so often, or until none changes by more than this fraction."""
_SELECTED_ABOVE = 3000
"""Among more values, selecting a rank is faster than sorting them."""


def median(values: np.ndarray, axis: int | None = None) -> np.ndarray:
    """`numpy.median`, three to five times as fast: numpy sorts in vector registers, but takes a median without."""
    if values.size == 0 or values.dtype.kind != "f":
        return np.median(values, axis)
    if axis is None and values.size > _SELECTED_ABOVE:
        below, above = _around(values, (values.size - 1) // 2)
        return np.minimum(below if values.size % 2 else (below + above) / 2, values.max())  # which spreads a NaN
    ordered = np.sort(values.ravel() if axis is None else np.moveaxis(values, axis, -1))
    half, is_odd = divmod(ordered.shape[-1], 2)
    middle = ordered[..., half] if is_odd else (ordered[..., half - 1] + ordered[..., half]) / 2
    return np.minimum(middle, ordered[..., -1])  # NaN is sorted last, and spreads as in numpy


def percentiles(values: np.ndarray, percents: Sequence[float]) -> np.ndarray:
    """`numpy.percentile` of finite values, by sorting as in `median`."""
    ranks, share = np.divmod(np.array(percents) / 100 * (values.size - 1), 1)
    if values.size > _SELECTED_ABOVE and len(percents) < 3:
        low, high = np.array([_around(values, int(rank)) for rank in ranks]).T
    else:
        ordered = np.sort(values, None)
        low, high = ordered[ranks.astype(int)], ordered.take(ranks.astype(int) + 1, mode="clip")
    return low + (high - low) * share


def _around(values: np.ndarray, rank: int) -> tuple[np.ndarray, np.ndarray]:
    """The value of a rank, and the next. numpy selects in vector registers too, but only one rank at a time."""
    parted = np.partition(values, rank, axis=None)
    return parted[rank], parted[min(rank + 1, parted.size - 1) :].min()


def robust_sigma(values: np.ndarray, axis: int | None = None) -> np.ndarray:
    """The standard deviation of Gaussian values, from their median absolute deviation."""
    values = np.asanyarray(values)
    middle = median(values, axis)
    return SIGMA_PER_MAD * median(np.abs(values - (middle if axis is None else np.expand_dims(middle, axis))), axis)


def weighted_median(values: np.ndarray, weights: np.ndarray) -> float:
    order = np.argsort(values)
    cumulative = np.cumsum(weights[order])
    return float(values[order][np.searchsorted(cumulative, cumulative[-1] / 2)])


def chi2_sigmas(chi2: np.ndarray | float, dof: np.ndarray | float) -> np.ndarray:
    """The Gaussian deviation that is as unlikely as this χ².

    This is the saddle-point form: within 0.1 of the exact value from 3σ on, and finite where the probability
    itself underflows.
    """
    dof = np.maximum(dof, 1e-3)
    ratio = np.maximum(chi2 / dof, 1.01)
    root = np.sqrt(dof * (ratio - 1 - np.log(ratio)))
    return np.where(chi2 > dof, root + np.log((ratio - 1) * np.sqrt(dof / 2) / root) / root, 0)


def best_of_sigmas(chi2: np.ndarray | float, trials: np.ndarray | float) -> np.ndarray:
    """The Gaussian deviation that is as unlikely as the largest of several χ² of one degree of freedom."""
    return np.sqrt(np.maximum(chi2 - 2 * np.log(2 * np.maximum(trials, 1)), 0))


def unexplained(chi2: np.ndarray, limit: float) -> np.ndarray:
    """The part of a χ², or of a ratio of variances, that is put down to a defect.

    It is zero up to the limit that chance explains, and then rises smoothly to the whole. Added to a variance, it is
    the one robust weight of epochs, pairs and local noise: no flux or error jumps as a defect grows.
    """
    return chi2 * unexplained_share(chi2, limit)


def unexplained_share(chi2: np.ndarray, limit: float) -> np.ndarray:
    """`unexplained`, over the whole χ²."""
    return (1 - (limit / np.maximum(chi2, limit)) ** 2) ** 2


def vertex_offset(values: np.ndarray, peak: int) -> float:
    """The offset of the top of the parabola through a peak and its two neighbours."""
    if not 0 < peak < len(values) - 1:
        return 0.0
    before, at, after = values[peak - 1 : peak + 2].tolist()
    return (after - before) / (2 * (2 * at - before - after) + 1e-30)
