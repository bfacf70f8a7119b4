"""Split what lies above a threshold into objects, one for each peak that stands out.

sep does the same by trying each island at many levels, which takes several times as long on a rich frame.
"""

from dataclasses import dataclass

import numpy as np

from nn2_kernels.basins import drain

LEAST_RISE = 1 / 32
"""Of a peak over its saddle, as a share of its island's whole rise over the threshold. Both are in logarithms."""
LEAST_SHARE = 1e-4
"""Of its island's light, that a peak must hold above its saddle."""


@dataclass(frozen=True)
class Objects:
    """All are (object,), the highest first."""

    row: np.ndarray
    column: np.ndarray
    """Of the highest pixel."""
    x: np.ndarray
    y: np.ndarray
    """The barycentre."""
    minor_sigma: np.ndarray
    """The RMS extent along the narrow axis."""


def find_objects(image: np.ndarray, threshold: float) -> Objects:
    """For a smoothed image, and a positive threshold."""
    above = np.flatnonzero(image > threshold)
    above = above[_falling(image.take(above))]
    values = image.take(above).astype(float)
    peak, saddle, higher = drain(above, (image.shape[0], image.shape[1]))
    is_peak = peak == np.arange(len(peak))
    stands_out = is_peak & _stand_out(values, peak, saddle, _followed(np.where(saddle < 0, peak, higher)), threshold)
    owner = _followed(np.where(stands_out | ~is_peak, peak, higher))
    return _measured(np.divmod(above, image.shape[1]), values, (np.cumsum(stands_out) - 1)[owner], stands_out)


def _falling(values: np.ndarray) -> np.ndarray:
    """The stable order of positive float32 values. With the index in the low bits, a plain sort gives it."""
    keys = (~values.astype(np.float32).view(np.uint32)).astype(np.uint64) << np.uint64(32)
    return (np.sort(keys + np.arange(len(values), dtype=np.uint64)) & np.uint64(2**32 - 1)).astype(np.intp)


def _followed(links: np.ndarray) -> np.ndarray:
    """Where each chain of links ends, in one that leads to itself."""
    while not np.array_equal(further := links[links], links):
        links = further
    return links


def _stand_out(
    values: np.ndarray, peak: np.ndarray, saddle: np.ndarray, summit: np.ndarray, threshold: float
) -> np.ndarray:
    """(pixel,): true for the summit of an island, and for a peak that is more than a bump on its flank."""
    stands_out, joined = saddle < 0, np.flatnonzero(saddle >= 0)
    rise = np.log(values[joined] / values[saddle[joined]]) / np.log(values[summit[joined]] / threshold)
    own_light = np.bincount(peak, np.maximum(values - values[saddle[peak]], 0))[joined]
    stands_out[joined] = (rise > LEAST_RISE) & (own_light > LEAST_SHARE * np.bincount(summit, values)[summit[joined]])
    return stands_out


def _measured(
    places: tuple[np.ndarray, np.ndarray], values: np.ndarray, number: np.ndarray, is_top: np.ndarray
) -> Objects:
    row, column = (each[is_top] for each in places)
    dy, dx = places[0] - row[number], places[1] - column[number]
    light = np.bincount(number, values)
    x, y, xx, yy, xy = (np.bincount(number, values * each) / light for each in (dx, dy, dx * dx, dy * dy, dx * dy))
    xx, yy, xy = xx - x * x, yy - y * y, xy - x * y
    # An object that is one pixel wide has the extent of that pixel.
    minor_variance = np.maximum((xx + yy) / 2 - np.hypot((xx - yy) / 2, xy), 1 / 12)
    return Objects(row, column, column + x, row + y, np.sqrt(minor_variance))
