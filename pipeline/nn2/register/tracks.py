"""Follow each source through the frames, to learn its mean position and how far it can be trusted."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import cKDTree

from nn2.register.match import pair_up
from nn2.register.stars import Stars

SCATTER_ALLOWANCE = 2.0
"""A source is held to move (proper motion, a blend) only where its scatter exceeds this many standard errors."""


@dataclass(frozen=True)
class Tracks:
    """For each frame, the number of the source that each of its stars is."""

    ids: dict[str, np.ndarray]
    count: int

    def total(self, values: dict[str, np.ndarray]) -> np.ndarray:
        """Sum, for each source, of a value given for each star of each frame."""
        ids = np.concatenate([self.ids[name] for name in values])
        flat = np.concatenate(list(values.values()))
        if flat.ndim == 1:
            return np.bincount(ids, flat, self.count)
        return np.column_stack([np.bincount(ids, column, self.count) for column in flat.T])

    @property
    def sightings(self) -> np.ndarray:
        return np.bincount(np.concatenate(list(self.ids.values())), minlength=self.count)


def follow(placed: dict[str, Stars], widen: float = 1.0) -> Tracks:
    """Identify the sources of several lists by their place on the grid."""
    known = _KnownSources(most=sum(map(len, placed.values())), lists=len(placed))
    ids = {}
    for name, stars in placed.items():
        radius = widen * stars.radius
        low, high = _box(stars.xy)
        near = known.within(low - radius, high + radius)
        tree = cKDTree(known.xy[near], balanced_tree=False, compact_nodes=False)
        rows, sources = pair_up(stars.xy, tree, radius)
        own = ids[name] = np.full(len(stars), -1)
        own[rows] = near[sources]
        is_new = own < 0
        own[is_new] = known.add(stars.xy[is_new])
    return Tracks(ids, known.count)


class _KnownSources:
    """Where each was first seen. They are kept by the list that brought them, so that far ones cost no time."""

    def __init__(self, most: int, lists: int) -> None:
        self.xy, self.count = np.empty((most, 2)), 0
        self._ids: list[np.ndarray] = []
        self._low, self._high = np.full((lists, 2), np.inf), np.full((lists, 2), -np.inf)

    def add(self, xy: np.ndarray) -> np.ndarray:
        """Returns their numbers."""
        ids = self.count + np.arange(len(xy))
        self.xy[ids] = xy
        self.count += len(xy)
        self._low[len(self._ids)], self._high[len(self._ids)] = _box(xy)
        self._ids.append(ids)
        return ids

    def within(self, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """The rising numbers of those in a box."""
        lists = np.flatnonzero(_in_both((self._low < high) & (self._high > low)))
        ids = np.concatenate([np.zeros(0, int), *(self._ids[n] for n in lists)])
        xy = self.xy[ids]
        return ids[_in_both((xy > low) & (xy < high))]


def _box(xy: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return xy.min(axis=0, initial=np.inf), xy.max(axis=0, initial=-np.inf)


def _in_both(by_axis: np.ndarray) -> np.ndarray:
    """``all`` along x and y, which numpy is slow at."""
    return by_axis[:, 0] & by_axis[:, 1]


class Consensus:
    """Weighted mean positions of the sources, kept up to date while frames are fitted one by one."""

    def __init__(self, tracks: Tracks, placed: dict[str, Stars]) -> None:
        self.tracks = tracks
        self.placed = dict(placed)
        self.wander = np.zeros(tracks.count)
        """Variance that each source shows beyond its errors."""
        self._sum_up()
        self.wander = self._excess_variance()
        self._sum_up()

    @property
    def xy(self) -> np.ndarray:
        return self._moment / self.weight[:, None]

    def seen_by_others(self, name: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """A frame's rows that other frames share, their positions there, and the variance of the difference."""
        ids, stars, own = self.tracks.ids[name], self.placed[name], self._weights(name)
        rows = np.flatnonzero(self._sightings[ids] > 1)
        ids, own = ids[rows], own[rows]
        weight = self.weight[ids] - own
        return rows, (self._moment[ids] - own[:, None] * stars.xy[rows]) / weight[:, None], 1 / weight + 1 / own

    def move(self, name: str, xy: np.ndarray) -> None:
        """Give a frame's stars new positions."""
        old = self.placed[name]
        self._moment[self.tracks.ids[name]] += self._weights(name)[:, None] * (xy - old.xy)
        self.placed[name] = Stars(xy, old.variance, old.radius, old.region)

    def _weights(self, name: str) -> np.ndarray:
        return 1 / (self.placed[name].variance + self.wander[self.tracks.ids[name]])

    def _sum_up(self) -> None:
        weights = {name: self._weights(name) for name in self.placed}
        self._sightings = self.tracks.sightings
        self.weight = self.tracks.total(weights)
        self._moment = self.tracks.total({name: w[:, None] * self.placed[name].xy for name, w in weights.items()})

    def _excess_variance(self) -> np.ndarray:
        mean = self.xy
        chi2 = self.tracks.total(
            {
                name: np.sum((stars.xy - mean[self.tracks.ids[name]]) ** 2, axis=1) / stars.variance
                for name, stars in self.placed.items()
            }
        )
        return excess_variance(chi2 / 2, self._sightings, self.weight)


def excess_variance(chi2: np.ndarray, sightings: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """The variance to add to each sighting of a source, from their chi-square and total weight."""
    freedom = np.maximum(sightings - 1, 1)
    excess = np.maximum(chi2 / freedom - 1 - SCATTER_ALLOWANCE / np.sqrt(freedom), 0)
    return excess * sightings / np.where(weight > 0, weight, 1)
