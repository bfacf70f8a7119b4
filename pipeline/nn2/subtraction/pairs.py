"""Which pairs are subtracted."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from nn2.psf.model import Psf
from nn2.solver.graph import components
from nn2.subtraction.kernel import is_sharper

FEW_EPOCHS = 24
"""Up to so many, every stage uses every pair. Beyond, only the search and the light curves do."""
FEW_PARTNERS = 6
"""The others compare each epoch with so many of the deepest. Their noise is common to all, and so drops out."""


def choose_pairs(psfs: Sequence[Psf], preference: Sequence[int], partners: int | None) -> list[tuple[int, int]]:
    """(convolved, target) of every pair, for epochs in order of time.

    With a limit, each epoch picks the one before it and the first epochs of ``preference``. All then share the
    best partners, so the graph is connected, and full of triangles whose closure checks each pair.
    """
    count = len(psfs)
    chosen = set(combinations(range(count), 2))
    if partners is not None and partners < count - 1:
        chosen = set()
        for epoch in range(count):
            picks = [other for other in dict.fromkeys([preference[0], epoch - 1, *preference]) if 0 <= other != epoch]
            chosen.update((min(epoch, other), max(epoch, other)) for other in picks[:partners])
    return [(i, j) if is_sharper(psfs[i], psfs[j]) else (j, i) for i, j in sorted(chosen)]


def thinned(linked: np.ndarray, depths: np.ndarray, partners: int) -> np.ndarray:
    """(epoch, epoch): the links of each epoch to its deepest partners and to the one before it, if those join all."""
    deepest_first = np.argsort(-depths, kind="stable")
    kept = np.eye(len(linked), k=-1, dtype=bool)
    kept[:, deepest_first] |= np.cumsum(linked[:, deepest_first], 1) <= partners
    kept = (kept | kept.T) & linked
    return kept if components(kept).max() == components(linked).max() else linked


def deep_and_spread(depths: np.ndarray, among: np.ndarray, count: int, wanted: np.ndarray | None = None) -> np.ndarray:
    """A sample of ``count`` epochs: the ``wanted`` ones, the deepest, and others that are spread over time."""
    chosen = among[np.argsort(-depths[among], kind="stable")[:FEW_PARTNERS]]
    chosen = np.sort(chosen) if wanted is None else np.union1d(wanted, chosen)
    others = np.setdiff1d(among, chosen)
    places = np.linspace(0, len(others) - 1, min(count - len(chosen), len(others)))
    return np.union1d(chosen, others[places.round().astype(int)])
