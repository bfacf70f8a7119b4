"""Link sources of single epochs into the tracks of movers, where chance would not line them up as well."""

from dataclasses import dataclass
from itertools import combinations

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
"""A track is kept if chance would give fewer than this many as good in the whole field."""
MOST_POINTS = 600
"""Of more sources that show in one epoch only, the first of each day are linked."""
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


def link_movers(seen: Sightings, area: float) -> np.ndarray:
    """Find the points that move along a line at a steady speed, in three epochs or more.

    Parameters
    ----------
    seen
        The most significant first.
    area
        That an epoch covers, in squares of the seeing.

    Returns
    -------
    ndarray of int, shape (source,)
        The number of each source's track, from 1; 0 for those on none.
    """
    points = _first_of_each_day(np.flatnonzero(seen.starlike & np.isfinite(seen.mjd)), seen.mjd)
    times = np.unique(seen.mjd[points])
    epochs = [points[seen.mjd[points] == time] for time in times]
    spans = [(i, j) for i, j in combinations(range(len(times)), 2) if j > i + 1 and times[j] - times[i] < MOVER_DAYS]
    ends = {(i, j): _possible_ends(seen, epochs[i], epochs[j]) for i, j in spans}
    trials = len(TOLERANCES_FWHM) * sum(len(each) for each in ends.values())
    trees = [KDTree(seen.xy[each]) for each in epochs]
    found: list[tuple[float, np.ndarray]] = []
    for (i, j), pairs in ends.items():
        if len(pairs):
            found += _tracks_between(seen, pairs, epochs[i + 1 : j], trees[i + 1 : j], area, FALSE_TRACKS / trials)

    tracks = np.zeros(len(seen.mjd), int)
    for _, members in sorted(found, key=lambda each: each[0]):
        if not tracks[members].any():
            number = tracks.max() + 1
            tracks[members] = number
            tracks[_on_path(seen, members) & (tracks == 0)] = number
    return tracks


def _first_of_each_day(points: np.ndarray, mjd: np.ndarray) -> np.ndarray:
    days = np.floor(mjd[points])
    is_early = np.zeros(len(points), bool)
    for day in np.unique(days):
        is_early[np.flatnonzero(days == day)[:MOST_POINTS]] = True
    return points[is_early]


def _possible_ends(seen: Sightings, firsts: np.ndarray, lasts: np.ndarray) -> np.ndarray:
    """Pairs (pair, 2) of points that are about equally bright, and not at one place."""
    first, last = (each.ravel() for each in np.meshgrid(firsts, lasts))
    moved = np.hypot(*(seen.xy[first] - seen.xy[last]).T) > ON_PATH_FWHM
    return np.column_stack([first, last])[moved & _alike(seen, first, last)]


def _alike(seen: Sightings, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    ratio = seen.flux[a] / seen.flux[b]
    return (seen.band[a] != seen.band[b]) | ((ratio < FLUX_RATIO) & (ratio > 1 / FLUX_RATIO))


def _tracks_between(
    seen: Sightings, ends: np.ndarray, epochs: list[np.ndarray], trees: list[KDTree], area: float, least_chance: float
) -> list[tuple[float, np.ndarray]]:
    """The chance and the members of each pair of ends that has unlikely many points of these epochs on its path."""
    first, last = ends.T
    start, end = seen.mjd[first[0]], seen.mjd[last[0]]
    shares = (np.array([seen.mjd[each[0]] for each in epochs]) - start) / (end - start)
    expected = seen.xy[first] + shares[:, None, None] * (seen.xy[last] - seen.xy[first])  # (epoch, pair, 2)
    misses, nearest = np.full(expected.shape[:2], np.inf), np.zeros(expected.shape[:2], int)
    for n, (points, tree) in enumerate(zip(epochs, trees, strict=True)):
        distance, index = tree.query(expected[n], distance_upper_bound=max(TOLERANCES_FWHM))
        nearest[n] = points[np.minimum(index, len(points) - 1)]
        misses[n] = np.where(_alike(seen, nearest[n], first) & _alike(seen, nearest[n], last), distance, np.inf)
    hopeful = np.flatnonzero(np.isfinite(misses).any(axis=0))
    if not hopeful.size:
        return []
    density = sum(_density(tree, places, area) for tree, places in zip(trees, expected[:, hopeful], strict=True))
    radii = np.array(TOLERANCES_FWHM)[:, None]
    matches = np.count_nonzero(misses[:, None, hopeful] < radii, axis=0)  # (tolerance, pair)
    poisson_tail = special.gammainc(np.maximum(matches, 1), np.pi * radii**2 * density)
    chances = np.where(matches > 0, poisson_tail, 1).min(axis=0)
    return [
        (float(chance), np.array([first[k], *nearest[np.isfinite(misses[:, k]), k], last[k]]))
        for k, chance in zip(hopeful, chances, strict=True)
        if chance < least_chance
    ]


def _density(tree: KDTree, places: np.ndarray, area: float) -> np.ndarray:
    """Of one epoch's points: over the field, or around each place if they cluster there."""
    near = tree.query_ball_point(places, CROWD_FWHM, return_length=True)
    # The mover is one of those near, and chance may well add another.
    return np.maximum(tree.n / area, (near - 2) / (np.pi * CROWD_FWHM**2))


def _on_path(seen: Sightings, members: np.ndarray) -> np.ndarray:
    """Which sources of the same night lie where the track is in their epoch."""
    days = seen.mjd - seen.mjd[members].mean()
    velocity, middle = np.polyfit(days[members], seen.xy[members], 1)
    misses = np.hypot(*(seen.xy - middle - days[:, None] * velocity).T)
    return (np.abs(days) < np.ptp(days[members]) + MOVER_DAYS / 24) & (misses < ON_PATH_FWHM)
