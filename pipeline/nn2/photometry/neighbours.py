"""Which positions are one source, and which are close enough to be fitted together."""

import numpy as np
from scipy.spatial import KDTree

from nn2.psf.reach import BLEND_FWHM, HALO_FWHM, SAME_SOURCE_FWHM

MOST_NEIGHBOURS = 4


def distinct(positions: np.ndarray, priority: np.ndarray, radius: float) -> np.ndarray:
    """Indices, by falling priority, of the positions that have no better one within ``radius``."""
    order = np.argsort(-priority, kind="stable")
    keep = np.ones(len(order), bool)
    for better, worse in sorted(KDTree(positions[order].reshape(-1, 2)).query_pairs(radius)):
        keep[worse] &= ~keep[better]
    return order[keep]


def neighbours_of(positions: np.ndarray, index: int, fwhm_px: float, stronger: np.ndarray | bool = True) -> np.ndarray:
    """Indices of the sources that are fitted along with one of them: the stronger ones first, and then the nearest."""
    distance = np.hypot(*(positions - positions[index]).T) / fwhm_px
    is_stronger = np.broadcast_to(stronger, len(positions))
    near = np.flatnonzero((distance < BLEND_FWHM) | (is_stronger & (distance < HALO_FWHM)))
    near = near[near != index]
    return near[np.lexsort((distance[near], ~is_stronger[near]))][:MOST_NEIGHBOURS]


def companions(positions: np.ndarray, index: int, fwhm_px: float) -> np.ndarray:
    """(neighbour, 2): the other variables that a light curve must allow for."""
    group = positions[[index, *neighbours_of(positions, index, fwhm_px)]]
    # A forced position on a found source is that source, not its neighbour.
    return group[distinct(group, -np.arange(len(group)), SAME_SOURCE_FWHM * fwhm_px)][1:]
