"""The zero level of a light curve, which differences alone leave free."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from nn2.errors import UsageError
from nn2.solver.external import fit_external
from nn2.solver.quiet import TYPICAL, quiet_epochs, shows_absence

Statistic = Literal["weighted", "mean", "clipmean", "median"]

_NAMED = ("auto", "last", "mean", "none")
# Pairs barely constrain an epoch far better than all the others, and its fitted error may be zero. Its weight is
# bounded by taking no less than this share of the error of its best pair.
_LEAST_ERROR_SHARE = 0.1


@dataclass(frozen=True)
class Baseline:
    """Which epochs set the zero level, and how they are averaged.

    `kind` is auto, last, mean, none, or ranges: `ranges` then holds inclusive limits in MJD, infinite where open.
    """

    kind: str = "auto"
    ranges: tuple[tuple[float, float], ...] = ()
    statistic: Statistic = "weighted"
    clip_sigma: float = 3.0


@dataclass(frozen=True)
class ZeroLevel:
    """The `level` to subtract from a curve, its `error`, the epochs `used` for it, and the `rule` in words."""

    level: float
    error: float
    used: np.ndarray
    rule: str
    may_hold_light: bool = False
    """The epochs were found automatically, beside an event that they do not show to be over."""
    is_beside_event: bool = False
    """They were found automatically, before or after a single event. Else the curve is constant, or always varies."""


def parse_baseline(text: str) -> Baseline:
    """Read auto, last, mean, none, or MJD ranges such as ``57200:57288,57400:``."""
    word = text.strip().lower()
    if word in _NAMED:
        return Baseline(word)
    return Baseline("ranges", tuple(_parse_range(part, text) for part in word.split(",")))


def zero_level(mjd: np.ndarray, flux: np.ndarray, covariance: np.ndarray, baseline: Baseline) -> ZeroLevel:
    """Set the zero level of one connected light curve.

    Parameters
    ----------
    mjd : ndarray, shape (N,)
        If one is NaN, the epochs are taken in the order given.
    flux : ndarray, shape (N,)
        Epochs with NaN are left out.
    covariance : ndarray, shape (N, N)
        Only the variances of flux differences are read from it, so it may be singular.
    baseline
        The rule.

    Returns
    -------
    ZeroLevel
        The flux to take off, its error, and the epochs that set it.
    """
    mjd, flux, covariance = (np.asarray(values, dtype=float) for values in (mjd, flux, covariance))
    used = np.zeros(len(flux), dtype=bool)
    epochs = np.flatnonzero(np.isfinite(flux))
    if baseline.kind == "none" or not len(epochs):
        return ZeroLevel(0.0, 0.0, used, "none" if len(epochs) else "none: no epoch was measured")
    if np.isfinite(mjd[epochs]).all():
        epochs = epochs[np.argsort(mjd[epochs], kind="stable")]
    sigma = _epoch_errors(covariance[epochs][:, epochs])
    # A curve without errors is still a curve: its epochs count equally, and any change in it is real.
    weighing = sigma if np.all(sigma > 0) else np.full(len(epochs), 1e-6 * np.ptp(flux[epochs]) or 1.0)
    chosen, rule = _choose(mjd[epochs], flux[epochs], weighing, baseline)
    is_beside_event = "auto: " in rule and not rule.endswith(TYPICAL)
    may_hold_light = is_beside_event and not shows_absence(mjd[epochs], flux[epochs], chosen)
    level, shares = _average(flux[epochs][chosen], weighing[chosen], baseline)
    used[epochs[chosen]] = shares > 0
    if baseline.statistic != "weighted":
        rule += f" ({baseline.statistic})"
    return ZeroLevel(level, float(np.linalg.norm(shares * sigma[chosen])), used, rule, may_hold_light, is_beside_event)


def _parse_range(part: str, text: str) -> tuple[float, float]:
    try:
        first, last = (limit.strip() for limit in part.split(":"))
        start, end = float(first or "-inf"), float(last or "inf")
    except ValueError:
        start = end = math.nan
    if not (math.isfinite(start) or math.isfinite(end)) or math.isnan(end - start):
        raise UsageError(f"baseline {text!r} is not auto, last, mean, none, or MJD ranges such as 57200:57288,57400:.")
    if start > end:
        raise UsageError(f"baseline {part.strip()} runs backwards. For the epochs outside it, write :{last},{first}:.")
    return start, end


def _epoch_errors(covariance: np.ndarray) -> np.ndarray:
    """Each epoch's own error. The diagonal will not do: it depends on how the free level was pinned."""
    variance = np.diag(covariance)
    pair_variance = variance[:, None] + variance - covariance - covariance.T
    errors = np.sqrt(np.where(pair_variance > 0, pair_variance, np.nan))
    np.fill_diagonal(errors, np.nan)
    sigma = np.maximum(fit_external(errors), _LEAST_ERROR_SHARE * np.fmin.reduce(errors, axis=1))
    return np.where(np.isnan(sigma), np.sqrt(np.fmax(variance, 0)), sigma)


def _choose(mjd: np.ndarray, flux: np.ndarray, sigma: np.ndarray, baseline: Baseline) -> tuple[np.ndarray, str]:
    """The epochs that set the level, and why."""
    if baseline.kind == "last":
        return np.arange(len(flux)) == len(flux) - 1, "last epoch"
    if baseline.kind == "mean":
        return np.ones(len(flux), dtype=bool), "mean of all epochs"
    fallback = ""
    if baseline.kind == "ranges":
        inside = np.any([(start <= mjd) & (mjd <= end) for start, end in baseline.ranges], axis=0)
        text = ",".join(":".join(f"{t:.12g}" if math.isfinite(t) else "" for t in pair) for pair in baseline.ranges)
        if inside.any():
            return inside, f"MJD {text}"
        fallback = f"no epoch in MJD {text}, so "
    time = mjd if np.isfinite(mjd).all() and np.ptp(mjd) > 0 else np.arange(len(mjd), dtype=float)
    quiet, reason = quiet_epochs(time, flux, sigma)
    return quiet, f"{fallback}auto: {reason}"


def _average(flux: np.ndarray, sigma: np.ndarray, baseline: Baseline) -> tuple[float, np.ndarray]:
    """The level, and the factor by which each epoch's error enters it."""
    if baseline.statistic == "median":
        # The median of three or more Gaussian values is up to √(π/2) times noisier than their mean.
        excess = math.sqrt(math.pi / 2) if len(flux) > 2 else 1.0
        return float(np.median(flux)), np.full(len(flux), excess / len(flux))
    weights = np.ones(len(flux)) if baseline.statistic == "mean" else (sigma.min() / sigma) ** 2
    while baseline.statistic == "clipmean" and np.count_nonzero(weights) > 1:
        # One epoch at a time, since a wild one drags the mean away from all the good ones too.
        deviation = np.where(weights > 0, np.abs(flux - np.average(flux, weights=weights)) / sigma, 0)
        if deviation.max() <= baseline.clip_sigma:
            break
        weights[np.argmax(deviation)] = 0
    shares = weights / weights.sum()
    return float(shares @ flux), shares
