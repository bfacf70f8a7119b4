"""Link sources of single epochs into the tracks of movers, where chance would not line them up as well."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import special
from scipy.spatial import KDTree

MOVER_DAYS = 1.0
"""Over a longer time an asteroid's path bends, and it leaves any field."""
TOLERANCES_FWHM = 0.25, 0.5, 1.0
"""How near a straight, steady path the points must lie. Each is tried: the tighter, the less chance can do."""
FLUX_RATIO = 3.0
"""Between points of one band: more than nearly any asteroid's rotation gives."""
FALSE_TRACKS = 0.02
"""A track is kept if chance would give fewer than this many as good on the sky of one pointing."""
MOST_POINTS = 600
"""Of more sources that show in one epoch only, the first of each day and pointing are linked."""
CROWD_FWHM = 25.0
"""Artefacts come in clusters, so the density of points is also taken within this distance of each place."""
ON_PATH_FWHM = 2.0
"""A mover that is trailed, or passes a star, is found up to this far from its path."""


@dataclass(frozen=True)
class Sightings:
    """Sources of one field that each show in one epoch. All arrays have one row for each."""

    xy: np.ndarray
    """On the grid, in units of the seeing."""
    mjd: np.ndarray
    band: np.ndarray
    flux: np.ndarray
    starlike: np.ndarray
    """Only these can found a track. The others may join one."""
    extent: np.ndarray
    """(source, 2, 2): the lower and the upper corner of the sky that its epoch shows, in the unit of ``xy``."""


@dataclass(frozen=True)
class _Visit:
    """The sources of one time."""

    mjd: float
    points: np.ndarray
    tree: KDTree
    low: np.ndarray
    high: np.ndarray

    @staticmethod
    def of(seen: Sightings, points: np.ndarray) -> "_Visit":
        low = seen.extent[points, 0].min(axis=0)
        high = seen.extent[points, 1].max(axis=0)
        return _Visit(float(seen.mjd[points[0]]), points, KDTree(seen.xy[points]), low, high)

    def shows(self, xy: np.ndarray) -> np.ndarray:
        return np.all((xy >= self.low - ON_PATH_FWHM) & (xy <= self.high + ON_PATH_FWHM), axis=-1)


def link_movers(seen: Sightings, area: float, pointings: float = 1) -> np.ndarray:
    """Find the points that move along a line at a steady speed, in three epochs or more.

    Parameters
    ----------
    seen
        The most significant first.
    area
        That an epoch covers, in squares of the seeing.
    pointings
        The field's area over that.

    Returns
    -------
    ndarray of int, shape (source,)
        The number of each source's track, from 1; 0 for those on none.
    """
    founders = np.flatnonzero(seen.starlike & np.isfinite(seen.mjd))
    points = _first_of_each_day(founders, seen.mjd, round(MOST_POINTS * pointings))
    times = seen.mjd[points]
    visits = [_Visit.of(seen, points[times == time]) for time in np.unique(times)]
    spans = [(between, _possible_ends(seen, first, last)) for first, between, last in _spans(visits)]
    trials = len(TOLERANCES_FWHM) * sum(len(ends) for _, ends in spans) / pointings
    found: list[tuple[float, np.ndarray]] = []
    for between, ends in spans:
        if len(ends):
            found += _tracks_between(seen, ends, between, area, FALSE_TRACKS / trials)

    tracks = np.zeros(len(seen.mjd), int)
    for _, members in sorted(found, key=lambda each: each[0]):
        if not tracks[members].any():
            number = tracks.max() + 1
            tracks[members] = number
            tracks[_on_path(seen, members) & (tracks == 0)] = number
    return tracks


def _first_of_each_day(points: np.ndarray, mjd: np.ndarray, most: int) -> np.ndarray:
    days = np.floor(mjd[points])
    is_early = np.zeros(len(points), bool)
    for day in np.unique(days):
        is_early[np.flatnonzero(days == day)[:most]] = True
    return points[is_early]


def _spans(visits: list[_Visit]) -> Iterator[tuple[_Visit, list[_Visit], _Visit]]:
    """Each two visits of one night to overlapping sky, and those between them that show some of that sky."""
    mjd = np.array([visit.mjd for visit in visits])
    lows, highs = np.array([visit.low for visit in visits]), np.array([visit.high for visit in visits])
    for i, first in enumerate(visits):
        later = np.arange(i + 1, np.searchsorted(mjd, first.mjd + MOVER_DAYS))
        gaps = np.maximum(lows[later] - first.high, first.low - highs[later]).max(axis=1)
        for j in later[gaps < 0].tolist():
            low, high = np.minimum(first.low, lows[j]), np.maximum(first.high, highs[j])
            between = np.arange(i + 1, j)
            overlaps = (lows[between] < high) & (highs[between] > low)  # (visit, axis)
            if showing := [visits[n] for n in between[overlaps.all(axis=1)]]:
                yield first, showing, visits[j]


def _possible_ends(seen: Sightings, start: _Visit, end: _Visit) -> np.ndarray:
    """Pairs (pair, 2) of points that are about equally bright, not at one place, and both on the sky of one visit."""
    first, last = (each.ravel() for each in np.meshgrid(start.points, end.points))
    is_near = start.shows(seen.xy[last]) | end.shows(seen.xy[first])
    moved = np.hypot(*(seen.xy[first] - seen.xy[last]).T) > ON_PATH_FWHM
    return np.column_stack([first, last])[is_near & moved & _alike(seen, first, last)]


def _alike(seen: Sightings, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    ratio = seen.flux[a] / seen.flux[b]
    return (seen.band[a] != seen.band[b]) | ((ratio < FLUX_RATIO) & (ratio > 1 / FLUX_RATIO))


def _tracks_between(
    seen: Sightings, ends: np.ndarray, visits: list[_Visit], area: float, least_chance: float
) -> list[tuple[float, np.ndarray]]:
    """The chance and the members of each pair of ends that has unlikely many points of these visits on its path."""
    first, last = ends.T
    start, end = seen.mjd[first[0]], seen.mjd[last[0]]
    shares = (np.array([visit.mjd for visit in visits]) - start) / (end - start)
    expected = seen.xy[first] + shares[:, None, None] * (seen.xy[last] - seen.xy[first])  # (epoch, pair, 2)
    misses, nearest = np.full(expected.shape[:2], np.inf), np.zeros(expected.shape[:2], int)
    for n, visit in enumerate(visits):
        distance, index = visit.tree.query(expected[n], distance_upper_bound=max(TOLERANCES_FWHM))
        nearest[n] = visit.points[np.minimum(index, len(visit.points) - 1)]
        misses[n] = np.where(_alike(seen, nearest[n], first) & _alike(seen, nearest[n], last), distance, np.inf)
    hopeful = np.flatnonzero(np.isfinite(misses).any(axis=0))
    if not hopeful.size:
        return []
    sought = zip(visits, expected[:, hopeful], strict=True)
    density = sum(_density(visit, places, area) for visit, places in sought)
    radii = np.array(TOLERANCES_FWHM)[:, None]
    matches = np.count_nonzero(misses[:, None, hopeful] < radii, axis=0)  # (tolerance, pair)
    poisson_tail = special.gammainc(np.maximum(matches, 1), np.pi * radii**2 * density)
    chances = np.where(matches > 0, poisson_tail, 1).min(axis=0)
    return [
        (float(chance), np.array([first[k], *nearest[np.isfinite(misses[:, k]), k], last[k]]))
        for k, chance in zip(hopeful, chances, strict=True)
        if chance < least_chance
    ]


def _density(visit: _Visit, places: np.ndarray, area: float) -> np.ndarray:
    """Of one visit's points: over its sky, or around each place if they cluster there."""
    near = visit.tree.query_ball_point(places, CROWD_FWHM, return_length=True)
    # The mover is one of those near, and chance may well add another.
    in_crowd = (near - 2) / (np.pi * CROWD_FWHM**2)
    return visit.shows(places) * np.maximum(visit.tree.n / area, in_crowd)


def _on_path(seen: Sightings, members: np.ndarray) -> np.ndarray:
    """Which sources of the same night lie where the track is in their epoch."""
    days = seen.mjd - seen.mjd[members].mean()
    velocity, middle = np.polyfit(days[members], seen.xy[members], 1)
    misses = np.hypot(*(seen.xy - middle - days[:, None] * velocity).T)
    return (np.abs(days) < np.ptp(days[members]) + MOVER_DAYS / 24) & (misses < ON_PATH_FWHM)
