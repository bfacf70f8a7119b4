"""Views: the sets of epochs that show the same stamps. One pointing is one view; a tile of a survey has several."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from nn2.model.cover import has_data
from nn2.model.frame import Epoch

LEAST_NEW_SHARE, LEAST_NEW_STAMPS = 0.1, 3
"""Of the stamps. Fewer that no view shows yet are the rim that dithers leave."""


@dataclass(frozen=True)
class View:
    """Indices of epochs that one template among them can be matched to, and of the stamps that they show."""

    epochs: np.ndarray
    stamps: np.ndarray


def views_of(epochs: Sequence[Epoch], stamps: np.ndarray) -> list[View]:
    """Views that together show nearly all of the stamps (stamp, 2), the richest first."""
    shows = has_data(epochs, stamps)  # (epoch, stamp)
    is_left = shows.sum(axis=0) > 1
    views: list[View] = []
    while True:
        counts = shows[:, is_left].sum(axis=1)
        if not counts.max() or (views and counts.max() < max(LEAST_NEW_STAMPS, LEAST_NEW_SHARE * len(stamps))):
            return views or [View(np.arange(len(epochs)), np.arange(len(stamps)))]
        is_new = is_left & shows[np.argmax(counts)]
        shared = shows[:, is_new].sum(axis=1)
        members = np.flatnonzero(shared >= min(is_new.sum() / 2, np.sort(shared)[-2]))
        views.append(View(members, np.flatnonzero(shows[members].sum(axis=0) > 1)))
        is_left &= ~is_new
