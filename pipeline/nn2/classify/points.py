"""The measured points of one source, in all its bands together."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from nn2.calibrate.light_curves import LightCurve
from nn2.calibrate.magnitudes import LIMIT_SIGMAS

DETECTION_SIGMAS = 5.0
NIGHT_GAP_DAYS = 0.4
"""A longer pause between two points holds a day."""


@dataclass(frozen=True)
class Points:
    """In order of time. Each array is (point,)."""

    mjd: np.ndarray
    band: np.ndarray
    """An index in the source's curves."""
    flux: np.ndarray
    error: np.ndarray
    level_error: np.ndarray
    """Of its band's zero level."""

    @staticmethod
    def of(curves: Sequence[LightCurve]) -> "Points":
        """Those that have a time and a flux."""
        parts = [np.zeros((5, 0))]
        for n, each in enumerate(curves):
            ones = np.ones(len(each.curve.flux))
            parts.append(np.array([each.mjd, n * ones, each.curve.flux, each.error, each.zero.error * ones]))
        columns = np.concatenate(parts, axis=1)
        columns = columns[:, np.isfinite(columns).all(axis=0) & (columns[3] > 0)]
        mjd, band, flux, error, level_error = columns[:, np.argsort(columns[0], kind="stable")]
        return Points(mjd, band.astype(int), flux, error, level_error)

    def __len__(self) -> int:
        return len(self.mjd)

    @property
    def pulls(self) -> np.ndarray:
        """Above the zero level."""
        return self.flux / np.hypot(self.error, self.level_error)

    @property
    def nights(self) -> np.ndarray:
        """A number for each point's night, from 0. A watch that never pauses, as from space, has one for each day."""
        return _nights(tuple(self.mjd.tolist()))

    @property
    def night_pulls(self) -> np.ndarray:
        """(night,): all points of each together."""
        nights = self.nights
        return np.bincount(nights, self.pulls) / np.sqrt(np.bincount(nights))


@lru_cache(maxsize=256)
def _nights(times: tuple[float, ...]) -> np.ndarray:
    """Most sources of a long table have the same times as another."""
    mjd = np.array(times, float)
    is_after_pause = np.diff(mjd, prepend=-np.inf) > NIGHT_GAP_DAYS
    watch_start = mjd[is_after_pause][np.cumsum(is_after_pause) - 1]
    is_new_day = np.diff(np.floor(mjd - watch_start), prepend=0) > 0
    nights = np.cumsum(is_after_pause | is_new_day) - 1
    nights.setflags(write=False)
    return nights


def first_detection(points: Points) -> float:
    """The time of the first point above 3σ that is plain by itself or with the next two; else of the best such one."""
    pulls = points.pulls
    if not np.any(pulls > LIMIT_SIGMAS):
        return np.nan
    with_next = np.convolve(pulls, np.ones(3))[2:] / np.sqrt(3)
    is_sure = (pulls > LIMIT_SIGMAS) & (np.maximum(pulls, with_next) > DETECTION_SIGMAS)
    return float(points.mjd[is_sure.argmax() if is_sure.any() else pulls.argmax()])
