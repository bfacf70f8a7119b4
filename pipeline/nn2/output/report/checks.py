"""The held-out stars, as the report plots them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from nn2.model.reduction import OUTPUT_ZERO_POINT, FluxScale


@dataclass(frozen=True)
class HeldOutStars:
    """Constant stars of one series, each measured with kernels that were fitted without it. Arrays are (star,)."""

    scale: FluxScale
    flux: np.ndarray
    """In the grid's unit."""
    scatter: np.ndarray
    """RMS of the curve, over the flux."""
    expected: np.ndarray
    """What the errors predict for that."""


def held_out_rows(series: Sequence[HeldOutStars]) -> list[dict[str, Any]]:
    """Without a zero point, the magnitudes are instrumental: 0 for one count."""
    rows = []
    for stars in series:
        magnitudes = OUTPUT_ZERO_POINT * stars.scale.calibrated - 2.5 * np.log10(stars.flux * stars.scale.factor)
        series_of_star = {"field": stars.scale.field + 1, "band": stars.scale.band}
        for values in np.c_[magnitudes, stars.scatter, stars.expected].round(5).tolist():
            rows.append(dict(zip(("mag", "scatter", "expected"), values, strict=True), **series_of_star))
    return rows
