"""Guesses at which points of two lists are the same. `nn2.register.match` puts each guess to the test."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy.spatial import cKDTree

GUESSES = 3
"""The true one is nearly always first; detector defects, or chance among few stars, can outvote it."""
ALL_TRIPLES_DEPTH = 10
NEIGHBOURS = 5
"""Deeper than all triples can go, a point makes triangles with its neighbours, which a partial overlap keeps."""
DEPTH_STEP = 2.5
"""Triangles are formed at several depths, since two lists seldom have the same density."""
SHAPE_TOLERANCE = 0.008
"""In units of a triangle's longest side."""
AGREEMENT = 0.03
"""Triangles vote together if their rotation, scale and shift (in field sizes) agree this well."""
MOST_LOOKALIKES = 4
"""Of one triangle. It bounds the work on regular patterns."""
MOST_VOTERS = 1600
CELL_HASH = np.array([73856093, 19349663, 83492791, 49979687, 15485863, 32452843])
"""Large primes, which scatter the cells of a grid over a table."""

Pairs = tuple[np.ndarray, np.ndarray]
"""Rows of the first list, and of their counterparts in the second."""


@dataclass(frozen=True)
class Triangles:
    """Triples of points, ordered so that similar triangles have their corners in the same order."""

    rows: np.ndarray
    corners: np.ndarray
    """Complex positions (n, 3)."""
    shape: np.ndarray
    """Complex position of the third corner, if the first two lay at 0 and 1."""

    @property
    def key(self) -> np.ndarray:
        """What no shift, rotation, scale or mirror changes."""
        return np.column_stack([self.shape.real, abs(self.shape.imag)])


def as_complex(xy: np.ndarray) -> np.ndarray:
    return xy[..., 0] + 1j * xy[..., 1]


def as_points(z: np.ndarray) -> np.ndarray:
    return np.stack([z.real, z.imag], axis=-1)


def common_shifts(first: np.ndarray, second: np.ndarray, tolerance: float) -> Iterator[Pairs]:
    """The largest sets of pairs that have nearly the same offset."""
    offsets = (second[None] - first[:, None]).reshape(-1, 2)
    for members in _clusters(offsets, tolerance, least=3):
        yield np.divmod(members, len(second))


def triangles(xy: np.ndarray, depth: int) -> Triangles:
    """Triangles among the first ``depth`` points."""
    depth = min(depth, len(xy))
    triples = [np.array(list(combinations(range(min(depth, ALL_TRIPLES_DEPTH)), 3)), int).reshape(-1, 3)]
    others = np.array([(0, *pair) for pair in combinations(range(1, NEIGHBOURS + 1), 2)])
    while depth > ALL_TRIPLES_DEPTH:
        near = cKDTree(xy[:depth]).query(xy[:depth], NEIGHBOURS + 1)[1]
        triples.append(near[:, others].reshape(-1, 3))
        depth = int(depth / DEPTH_STEP)
    rows = np.unique(np.sort(np.concatenate(triples), axis=1), axis=0)
    z = as_complex(xy)
    opposite = abs(z[rows[:, [1, 2, 0]]] - z[rows[:, [2, 0, 1]]])
    rows = np.take_along_axis(rows, np.argsort(opposite, axis=1), axis=1)[opposite.min(axis=1) > 0]
    corners = z[rows]
    return Triangles(rows, corners, (corners[:, 2] - corners[:, 0]) / (corners[:, 1] - corners[:, 0]))


def similar_triangles(first: Triangles, second: Triangles) -> Iterator[tuple[Pairs, bool]]:
    """The corners of the largest sets of similar triangles that imply one map, and whether that map mirrors."""
    if not len(first.rows) or not len(second.rows):
        return
    distance, nearest = cKDTree(second.key).query(first.key, MOST_LOOKALIKES, distance_upper_bound=SHAPE_TOLERANCE)
    i, column = np.nonzero(np.isfinite(distance))
    j = nearest[i, column]
    mirrored = first.shape.imag[i] * second.shape.imag[j] < 0
    source = first.corners[i] - first.corners.mean()
    source, target = np.where(mirrored[:, None], source.conj(), source), second.corners[j]
    turn = (target[:, 1] - target[:, 0]) / (source[:, 1] - source[:, 0])
    centre = (target.mean(axis=1) - turn * source.mean(axis=1)) / (2 * second.corners.std())
    maps = np.column_stack([as_points(turn / abs(turn)), np.log(abs(turn)), as_points(centre), mirrored])
    for members in _clusters(maps, AGREEMENT, least=2):
        pairs = np.unique([first.rows[i[members]].ravel(), second.rows[j[members]].ravel()], axis=1)
        yield (pairs[0], pairs[1]), bool(mirrored[members[0]])


def _clusters(points: np.ndarray, radius: float, least: int) -> Iterator[np.ndarray]:
    """The rows of the densest clump, then of those that stand out from the next ones."""
    if len(points) < least:
        return
    rows = _crowded_rows(points, radius)
    tree = cKDTree(points[rows])
    votes = 1 + np.bincount(tree.query_pairs(radius, output_type="ndarray").ravel(), minlength=len(rows))
    peaks = []
    for _ in range(GUESSES):
        peaks.append((votes.max(), tree.data[np.argmax(votes)]))
        votes[tree.query_ball_point(peaks[-1][1], 2 * radius)] = 0
    for rank, (height, centre) in enumerate(peaks):
        if height >= least and (rank == 0 or height > votes.max() + 1):
            yield np.flatnonzero(np.sum((points - centre) ** 2, axis=1) <= radius**2)


def _crowded_rows(points: np.ndarray, radius: float) -> np.ndarray:
    """The points in the fullest cells of a few staggered grids: a quick first cut."""
    if len(points) <= MOST_VOTERS:
        return np.arange(len(points))
    company = np.zeros(len(points), int)
    for stagger in (0, 1 / 3, 2 / 3):
        cells = np.floor(points / (2 * radius) + stagger).astype(np.int64) @ CELL_HASH[: points.shape[1]]
        cells %= 8 * len(points) + 1
        company = np.maximum(company, np.bincount(cells)[cells])
    return np.argsort(-company, kind="stable")[:MOST_VOTERS]
