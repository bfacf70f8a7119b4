"""Carry positions from a grid that is gone to the fields of today, so that ids and positions outlive it."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy.spatial import KDTree

from nn2.model.grid import Grid
from nn2.register.coordinates import to_pixels, to_sky
from nn2.register.placement import Placement

NOWHERE = -1


@dataclass(frozen=True)
class FramesOnGrid:
    """A grid, and where frames lie on it. The names of the frames, and that of its reference, are today's."""

    grid: Grid
    placements: dict[str, Placement] = field(default_factory=dict)


def carry_by_sky(xy: np.ndarray, old: Grid, new: Sequence[Grid]) -> tuple[np.ndarray, np.ndarray]:
    """For positions (point, 2): the index of the new grid that covers their sky, or `NOWHERE`; and their pixels."""
    owners, moved = np.full(len(xy), NOWHERE), xy.copy()
    ra, dec = to_sky(old, *xy.T)
    for index, grid in enumerate(new):
        there = np.column_stack(to_pixels(grid, ra, dec))
        is_own = (owners == NOWHERE) & grid.covers(there)
        owners[is_own], moved[is_own] = index, there[is_own]
    return owners, moved


def carry_by_frames(xy: np.ndarray, old: FramesOnGrid, new: Sequence[FramesOnGrid]) -> tuple[np.ndarray, np.ndarray]:
    """The same by way of a frame that lies on both grids. That needs no WCS, and no error of one enters.

    Only positions that no such frame shows go by the sky.
    """
    for index, each in enumerate(new):
        if old.grid.reference is not None and old.grid.reference == each.grid.reference:
            return np.full(len(xy), index), xy.copy()
    owners, moved = carry_by_sky(xy, old.grid, [each.grid for each in new])
    common = [(name, index) for index, each in enumerate(new) for name in each.placements if name in old.placements]
    if not common or not len(xy):
        return owners, moved
    nearest = KDTree([old.placements[name].mapping.centre for name, _ in common]).query(xy)[1]
    for number in np.unique(nearest):
        name, index = common[number]
        before, after = old.placements[name].mapping, new[index].placements[name].mapping
        is_shown = (nearest == number) & before.covers(xy, margin_px=max(before.shape) / 2)
        owners[is_shown], moved[is_shown] = index, after.forward(before.inverse(xy[is_shown]))
    return owners, moved
