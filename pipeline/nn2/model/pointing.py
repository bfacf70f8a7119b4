"""Whether exposures were aimed at one place, and so differ only by their dithers."""

from collections.abc import Sequence

import numpy as np

from nn2.model.grid import Box

LARGEST_DITHER = 0.4
"""Of an exposure's side. The pointings of a survey lie further apart, and a series that drifts stays within it."""
MOST_STRAYS = 1
"""One exposure that was aimed badly is no second pointing."""


def shares_pointing(outlines: Sequence[Box], other: Box) -> np.ndarray:
    """(exposure,): which exposures were aimed where the other was. Each is given as its box on the grid."""
    centres = np.array([box.centre for box in outlines])
    sides = np.array([box.shape[::-1] for box in outlines])
    allowed = LARGEST_DITHER * np.maximum(sides, other.shape[::-1])
    return np.all(np.abs(centres - other.centre) <= allowed, axis=1)


def is_one_pointing(outlines: Sequence[Box]) -> bool:
    """Whether the exposures are dithers about the most central of them."""
    centres = np.array([box.centre for box in outlines])
    off_centre = np.linalg.norm(centres - np.median(centres, axis=0), axis=1)
    strays = ~shares_pointing(outlines, outlines[int(np.argmin(off_centre))])
    return bool(strays.sum() <= MOST_STRAYS)
