"""Which epochs are reduced on a patch, and with which of their chips."""

from collections.abc import Mapping, Sequence

import numpy as np

from nn2.model.cover import sample_points
from nn2.model.grid import Box, Patch
from nn2.register.placement import Placement

_CORE_STEP_PX = 8
"""A narrower strip of a core cannot hold a source."""
_MOST_SAMPLES = 96


def covered_points(placement: Placement, xy: np.ndarray) -> np.ndarray:
    """Which positions (point, 2) of the grid a frame holds."""
    covered = placement.bounds.contains(*xy.T)
    if covered.any():
        covered[covered] = placement.mapping.covers(xy[covered])
    return covered


def touches(bounds: Box, patch: Patch) -> bool:
    return min(bounds.overlap(patch.box).shape) > 0


def epochs_on(patch: Patch, chips: Mapping[str, Sequence[Placement]], bands: Mapping[str, str]) -> list[str]:
    """The epochs that share some of a patch's core with another of their band. Both arguments are by epoch."""
    points = sample_points(patch.core, min(-(-max(patch.core.shape) // _CORE_STEP_PX), _MOST_SAMPLES))
    covers = {epoch: np.any([covered_points(chip, points) for chip in own], axis=0) for epoch, own in chips.items()}
    depths = {band: np.zeros(len(points), int) for band in bands.values()}
    for epoch, cover in covers.items():
        depths[bands[epoch]] += cover
    return [epoch for epoch, cover in covers.items() if np.any(cover & (depths[bands[epoch]] > 1))]
