"""Which pairs are subtracted."""

from collections.abc import Sequence

import numpy as np

from nn2.model.cover import covering_picks
from nn2.psf.model import Psf
from nn2.solver.graph import components
from nn2.subtraction.kernel import is_sharper

FEW_EPOCHS = 24
"""Up to so many, every stage uses every pair. Beyond, only the search and the light curves do."""
SAMPLED_EPOCHS = 12
"""So many epochs, from all through a series, show what is true of most."""
FEW_PARTNERS = 6
"""The others compare each epoch with so many of the deepest. Their noise is common to all, and so drops out."""


def choose_pairs(
    psfs: Sequence[Psf], cover: np.ndarray, preference: Sequence[int], partners: int | None
) -> list[tuple[int, int]]:
    """(convolved, target) of every pair that shares sky.

    With a limit, each epoch picks the one before it and the first epochs of ``preference``, for each part of its sky.
    All there then share the best partners, so the graph is connected, and full of triangles that check each pair.

    Parameters
    ----------
    psfs
        Of the epochs, in order of time.
    cover : ndarray of bool, shape (epoch, point)
        Which have data where.
    preference
        Their indices, from the best partner to the worst.
    partners
        The limit, if there is one.
    """
    shares_sky = cover.astype(np.float32) @ cover.T > 0
    chosen = shares_sky
    if partners is not None and partners < len(psfs) - 1:
        chosen = np.zeros_like(shares_sky)
        for epoch in range(len(psfs)):
            candidates = dict.fromkeys([preference[0], epoch - 1, *preference])
            others = [other for other in candidates if 0 <= other != epoch]
            chosen[epoch, covering_picks(cover, others, cover[epoch], partners)] = True
    pairs = np.argwhere(np.triu(chosen | chosen.T, 1)).tolist()
    return [(i, j) if is_sharper(psfs[i], psfs[j]) else (j, i) for i, j in pairs]


def thinned(linked: np.ndarray, depths: np.ndarray, partners: int, cover: np.ndarray | None = None) -> np.ndarray:
    """(epoch, epoch): the links of each epoch to its deepest partners and to the one before it, if those join all.

    With ``cover``, (epoch, point), each part of an epoch's sky has so many partners.
    """
    deepest_first = np.argsort(-depths, kind="stable")
    kept = np.eye(len(linked), k=-1, dtype=bool)
    if cover is None:
        kept[:, deepest_first] |= np.cumsum(linked[:, deepest_first], 1) <= partners
    else:
        for epoch, own in enumerate(linked[:, deepest_first]):
            kept[epoch, covering_picks(cover, deepest_first[own].tolist(), cover[epoch], partners)] = True
    kept = (kept | kept.T) & linked
    return kept if components(kept).max() == components(linked).max() else linked


def deep_and_spread(depths: np.ndarray, among: np.ndarray, count: int, wanted: np.ndarray | None = None) -> np.ndarray:
    """A sample of ``count`` epochs: the ``wanted`` ones, the deepest, and others that are spread over time."""
    chosen = among[np.argsort(-depths[among], kind="stable")[:FEW_PARTNERS]]
    chosen = np.sort(chosen) if wanted is None else np.union1d(wanted, chosen)
    others = np.setdiff1d(among, chosen)
    places = np.linspace(0, len(others) - 1, min(count - len(chosen), len(others)))
    return np.union1d(chosen, others[places.round().astype(int)])
