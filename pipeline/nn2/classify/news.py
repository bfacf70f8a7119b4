"""What the latest frames tell of a source: whether it rises, and when it was last not there."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from nn2.calibrate.light_curves import LightCurve
from nn2.calibrate.magnitudes import LIMIT_SIGMAS
from nn2.classify.classes import DIP_SIGMAS
from nn2.classify.points import NIGHT_GAP_DAYS, Points
from nn2.model.flags import SourceFlag

RISE_SIGMAS = 3.0
"""Of the step from one night to the next. One steady curve in 740 makes such a step by chance."""


@dataclass(frozen=True)
class Limit:
    """A point at which a source was not detected."""

    point: int
    flux: float
    """The most that it can have had then."""


def is_rising(curves: Sequence[LightCurve], latest_mjd: np.ndarray) -> bool:
    """Whether in some band the last night is among the latest frames, detected, and brighter than the night before."""
    return any(_has_risen(Points.of([curve]), latest_mjd) for curve in curves)


def last_limit(mjd: np.ndarray, flux: np.ndarray, error: np.ndarray, first_mjd: float, flags: int) -> Limit | None:
    """Of the nights before a discovery, the last non-detection that is deeper than it; if none is, the deepest.

    Parameters
    ----------
    mjd, flux, error : ndarray, shape (point,)
        In order of time, and in all bands. The errors include that of the zero level.
    first_mjd, flags
        Of the source.

    Returns
    -------
    Limit or None
        None too if the source may have light at its zero level.
    """
    pulls = flux / error
    detected = np.flatnonzero((pulls >= LIMIT_SIGMAS) & (mjd >= first_mjd))
    undetected = np.flatnonzero((np.abs(pulls) < LIMIT_SIGMAS) & (mjd < first_mjd - NIGHT_GAP_DAYS))
    if not len(detected) or not len(undetected):
        return None
    if flags & SourceFlag.UNCERTAIN_ZERO or pulls.min() <= -DIP_SIGMAS:
        return None
    # A rising source at 2.9σ is as likely to be brighter than the plain 3σ limit as fainter.
    most_flux = np.maximum(flux, 0) + LIMIT_SIGMAS * error
    telling = undetected[most_flux[undetected] < flux[detected[0]]]
    best = telling[-1] if len(telling) else undetected[most_flux[undetected].argmin()]
    return Limit(int(best), float(most_flux[best]))


def _has_risen(points: Points, latest_mjd: np.ndarray) -> bool:
    nights = points.nights
    if not len(points) or nights[-1] == 0 or points.night_pulls[-1] <= LIMIT_SIGMAS:
        return False
    weights = np.bincount(nights, points.error**-2.0)  # (night,)
    flux = np.bincount(nights, points.flux * points.error**-2.0) / weights
    step_error = np.sqrt(1 / weights[-1] + 1 / weights[-2])
    is_latest = np.isin(points.mjd[nights == nights[-1]], latest_mjd).any()
    return bool(is_latest and flux[-1] - flux[-2] > RISE_SIGMAS * step_error)
