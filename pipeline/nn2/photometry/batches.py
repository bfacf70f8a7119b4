"""Batches of positions that are measured together, chosen so that one more position changes few of them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from nn2.psf.reach import HALO_FWHM

MOST_POSITIONS = 16
"""In one batch. They are neighbours, and share the transforms of their blank sky."""
LEAST_CELL_PX = 2.0**-10
"""Bounds the splitting where one position is given many times."""
SEEING_MARGIN = 1.3
"""The epochs that cover a position may have poorer seeing than their series."""


def batches(positions: np.ndarray, shape: tuple[int, int]) -> dict[str, np.ndarray]:
    """Halve a patch again and again, until no cell holds too many of the positions, (position, 2).

    Returns the indices in each cell that has some, by a name that tells the halves that lead to it.
    """
    result = {}
    cells = [("0", np.arange(len(positions)), np.zeros(2), np.array(shape[::-1], float))]
    while cells:
        name, members, corner, size = cells.pop()
        if len(members) > MOST_POSITIONS and size.max() > LEAST_CELL_PX:
            axis = int(np.argmax(size))
            step = size * (np.arange(2) == axis) / 2
            is_upper = positions[members, axis] >= corner[axis] + step[axis]
            cells.append((f"{name}1", members[is_upper], corner + step, size - step))
            cells.append((f"{name}0", members[~is_upper], corner, size - step))
        elif len(members):
            result[name] = members
    return result


@dataclass(frozen=True)
class Batch:
    """Some positions, and all others that their curves depend on. None depends on its company."""

    positions: np.ndarray
    """(position, 2)"""
    beside: tuple[np.ndarray, ...]
    """For each, the fixed positions that are near enough to be fitted with it."""
    variables: np.ndarray
    """(variable, 2): all on the patch, since blank sky must avoid them."""

    def only(self, chosen: Sequence[int]) -> "Batch":
        return Batch(self.positions[list(chosen)], tuple(self.beside[n] for n in chosen), self.variables)

    def with_others(self, index: int) -> np.ndarray:
        """(position, 2): one of the batch, and then all others that it may be fitted with."""
        own, others = self.positions[index], np.vstack([self.variables, self.beside[index]])
        return np.vstack([own, others[(others != own).any(axis=1)]])


class Surroundings:
    """The variables and the fixed positions on a patch, each (position, 2)."""

    def __init__(self, variables: np.ndarray, fixed: np.ndarray, fwhm_px: float) -> None:
        self._variables, self._fixed = variables, fixed
        self._tree = KDTree(fixed)
        self._reach_px = SEEING_MARGIN * HALO_FWHM * fwhm_px

    def batch_of(self, positions: np.ndarray) -> Batch:
        near = self._tree.query_ball_point(positions, self._reach_px, return_sorted=True)
        return Batch(positions, tuple(self._fixed[each] for each in near), self._variables)
