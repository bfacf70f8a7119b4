"""Part the pixels above a threshold among their peaks."""

import numpy as np

from nn2_kernels.jit import kernel, vector_part


def drain(falling: np.ndarray, shape: tuple[int, int]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Let a level sink through the pixels at the flat indices ``falling``, which are ordered from the highest down.

    Pixels are named by their rank in that order, and a peak by its highest pixel.

    Returns
    -------
    peak : (pixel,)
        The one that is reached by climbing.
    saddle, higher : (pixel,)
        For a peak, the pixel at which its island joins a higher one, and the peak across that saddle; otherwise −1.
    """
    rows, columns = np.divmod(falling, shape[1])
    ranks = np.zeros((shape[0] + 2) * (shape[1] + 2), np.int32)
    peak, island, saddle, higher = np.full((4, len(falling)), -1, np.int32)
    _drain((rows + 1) * (shape[1] + 2) + columns + 1, shape[1] + 2, ranks, peak, island, saddle, higher)
    return peak, saddle, higher


@kernel
def _drain(
    places: np.ndarray,
    width: int,
    ranks: np.ndarray,
    peak: np.ndarray,
    island: np.ndarray,
    saddle: np.ndarray,
    higher: np.ndarray,
) -> None:
    """``ranks`` is an image with a border, and takes each rank plus 1. ``island`` leads to the highest joined peak."""
    steps = -width - 1, -width, 1 - width, -1, 1, width - 1, width, width + 1
    for n in range(len(places)):
        highest = n
        for step in steps:
            if ranks[places[n] + step]:
                highest = min(highest, ranks[places[n] + step] - 1)
        peak[n] = island[n] = n if highest == n else peak[highest]
        ranks[places[n]] = n + 1
        for step in steps:
            other = ranks[places[n] + step] - 1
            if other >= 0 and peak[other] != peak[n]:
                mine, theirs = _summit(island, peak[n]), _summit(island, peak[other])
                if mine != theirs:
                    lower = max(mine, theirs)
                    island[lower], saddle[lower] = min(mine, theirs), n
                    higher[lower] = peak[other] if lower == mine else peak[n]


@vector_part
def _summit(island: np.ndarray, peak: int) -> int:
    while island[peak] != peak:
        island[peak] = island[island[peak]]
        peak = island[peak]
    return peak
