"""What the latest frames tell of a source: whether it rises, and when it was last not there."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from nn2.calibrate.light_curves import LightCurve
from nn2.calibrate.magnitudes import LIMIT_SIGMAS
from nn2.classify.points import Points

RISE_SIGMAS = 3.0
"""Of the step from one night to the next. One steady curve in 740 makes such a step by chance."""


@dataclass(frozen=True)
class Limit:
    """A point at which a source was not detected."""

    mjd: float
    band: int
    """An index in the source's curves."""
    error: float
    """Of its flux, with that of the zero level."""


def is_rising(curves: Sequence[LightCurve], latest_mjd: np.ndarray) -> bool:
    """Whether in some band the last night is among the latest frames, detected, and brighter than the night before."""
    return any(_has_risen(Points.of([curve]), latest_mjd) for curve in curves if _may_end_detected(curve))


def last_limit(curves: Sequence[LightCurve], first_mjd: float) -> Limit | None:
    """The last point, in any band, before the first detection that is itself no detection."""
    points = Points.of(curves)
    earlier = np.flatnonzero((points.mjd < first_mjd) & (np.abs(points.pulls) < LIMIT_SIGMAS))
    if not len(earlier):
        return None
    last = earlier[-1]
    error = np.hypot(points.error[last], points.level_error[last])
    return Limit(float(points.mjd[last]), int(points.band[last]), float(error))


def _may_end_detected(each: LightCurve) -> bool:
    """A quick bound, which most of a long table of positions fail. The last night lies within a day of its end."""
    is_measured = np.isfinite(each.curve.flux + (mjd := each.mjd)) & (each.error > 0)
    is_late = is_measured & (mjd >= mjd.max(where=is_measured, initial=-np.inf) - 1)
    pulls = each.curve.flux[is_late] / each.error[is_late]
    return bool(np.sum(pulls.clip(0) ** 2) > LIMIT_SIGMAS**2)


def _has_risen(points: Points, latest_mjd: np.ndarray) -> bool:
    nights = points.nights
    if not len(points) or nights[-1] == 0 or not np.isin(points.mjd[nights == nights[-1]], latest_mjd).any():
        return False
    weights = np.bincount(nights, points.error**-2.0)  # (night,)
    flux = np.bincount(nights, points.flux * points.error**-2.0) / weights
    step_error = np.sqrt(1 / weights[-1] + 1 / weights[-2])
    is_detected = points.night_pulls[-1] > LIMIT_SIGMAS
    return bool(is_detected and flux[-1] - flux[-2] > RISE_SIGMAS * step_error)
