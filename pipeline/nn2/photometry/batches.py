"""Batches of positions that are measured together, chosen so that one more position changes few of them."""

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


class Surroundings:
    """The other positions that the curves of a batch depend on."""

    def __init__(self, variables: np.ndarray, fixed: np.ndarray, fwhm_px: float) -> None:
        """All ``variables`` count, since blank sky must avoid them. Of the ``fixed`` positions, only neighbours do."""
        self._variables, self._fixed = variables, fixed
        self._tree = KDTree(fixed)
        self._reach_px = SEEING_MARGIN * HALO_FWHM * fwhm_px

    def around(self, batch: np.ndarray) -> np.ndarray:
        """(position, 2), without those of the batch."""
        near = sorted({n for each in self._tree.query_ball_point(batch, self._reach_px) for n in each})
        others = np.vstack([self._variables, self._fixed[near]])
        is_in_batch = (others[:, None] == batch).all(axis=2).any(axis=1)
        return others[~is_in_batch]
