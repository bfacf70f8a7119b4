"""``new.ecsv``: the candidates that the latest frames brought, or saw rise."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from astropy.table import Table

from nn2.calibrate.light_curves import LightCurve
from nn2.calibrate.magnitudes import LIMIT_SIGMAS, limits
from nn2.classify.news import is_rising, last_limit
from nn2.output.tables import Spec, build_table

NEW, RISING = "new", "rising"
NEWS: Spec = {
    "status": (str, None, "new: first found with the latest frames; rising: brighter in them than the night before"),
    "limit_mjd": (float, None, "Of the last point before first_mjd that is no detection; masked if there is none"),
    "limit_mag": (float, "mag", "Its 3 sigma limit; masked without a calibration"),
    "limit_flux": (float, None, "The same in the unit of the light curves"),
    "limit_band": (str, None, "Its filter"),
}
"""They follow the columns of ``candidates.ecsv``."""

_SCORE_DECIMALS = 2
"""Scores that agree so far say the same, and the significance decides."""


def new_table(
    candidates: Table, curves: Sequence[list[LightCurve]], are_new: Sequence[bool], latest_mjd: np.ndarray
) -> Table:
    """The best first. ``curves`` and ``are_new`` have the order of ``candidates``."""
    statuses = {
        row: NEW if is_new else RISING
        for row, is_new in enumerate(are_new)
        if is_new or is_rising(curves[row], latest_mjd)
    }
    scores = np.round(_filled(candidates, "score", 0.0), _SCORE_DECIMALS)
    significance = _filled(candidates, "significance", 0.0)
    first_mjd = _filled(candidates, "first_mjd", np.nan)
    order = sorted(statuses, key=lambda row: (-scores[row], -significance[row]))
    table = candidates[np.array(order, int)]
    news = build_table(NEWS, [(statuses[row], *_limit(curves[row], first_mjd[row])) for row in order])
    table.add_columns(list(news.itercols()))
    return table


def _filled(table: Table, name: str, value: float) -> np.ndarray:
    return np.asarray(np.ma.filled(table[name], value))


def _limit(curves: Sequence[LightCurve], first_mjd: float) -> tuple[Any, ...]:
    limit = last_limit(curves, first_mjd)
    if limit is None:
        return None, None, None, None
    scale = curves[limit.band].scale
    magnitude = float(limits(np.array(limit.error))) if scale.calibrated else None
    return limit.mjd, magnitude, LIMIT_SIGMAS * limit.error, scale.band
