"""Find the first common stars of a mosaic's chips, while their places are still uncertain by arcminutes."""

from collections import Counter
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.cluster.hierarchy import DisjointSet
from scipy.sparse.csgraph import connected_components

from nn2.register.mapping import Mapping
from nn2.register.match import find_match
from nn2.register.stars import Stars
from nn2.register.tracks import Tracks

LEAST_OVERLAP_PX = 40
MOST_FAILURES = 4
"""After so many overlaps that do not match, a chip is taken to be blank or of another field."""
PLAUSIBLE_TURN = 0.05
"""No mosaic's header is further off in rotation (radians) or scale."""


@dataclass(frozen=True)
class Link:
    """Rows of two lists that are the same stars."""

    first: str
    second: str
    first_rows: np.ndarray
    second_rows: np.ndarray


def bounding_boxes(mappings: list[Mapping]) -> tuple[np.ndarray, np.ndarray]:
    """Lower and upper corners."""
    outlines = np.array([mapping.outline(2) for mapping in mappings])
    return outlines.min(axis=1), outlines.max(axis=1)


def rows_near(xy: np.ndarray, mapping: Mapping, margin: float) -> np.ndarray:
    """The points within a margin of a frame's bounding box."""
    low, high = bounding_boxes([mapping])
    return np.flatnonzero(np.all((xy > low - margin) & (xy < high + margin), axis=1))


def match_chip(
    stars: Stars, mapping: Mapping, target: Stars, margins: tuple[float, ...], ranked: bool = True
) -> tuple[np.ndarray, np.ndarray] | None:
    """Rows of a chip and of a list on the grid that match, if ``mapping`` is right to within one of the margins."""
    placed = mapping.forward(stars.xy)
    for margin in margins:
        own = np.arange(len(stars)) if target.region is None else rows_near(placed, target.region, margin)
        others = rows_near(target.xy, mapping, margin)
        match = find_match(stars.subset(own), target.subset(others), [mapping], ranked=ranked)
        if match and abs(match.fit.mapping.matrix @ np.linalg.inv(mapping.matrix) - np.eye(2)).max() < PLAUSIBLE_TURN:
            return own[match.rows[match.fit.inliers]], others[match.target_rows[match.fit.inliers]]
    return None


def link_chips(
    stars: dict[str, Stars],
    mappings: dict[str, Mapping],
    exposures: dict[str, str],
    margins: tuple[float, ...],
    known: list[Link],
) -> list[Link]:
    """Links that join the chips not yet joined, largest overlaps first: about one match a chip."""
    names = list(mappings)
    joined = DisjointSet(names)
    for link in known:
        joined.merge(link.first, link.second)
    links: list[Link] = []
    failures: Counter[str] = Counter()
    for i, j in _overlaps(list(mappings.values())):
        first, second = names[i], names[j]
        if exposures[first] == exposures[second] or joined.connected(first, second):
            continue
        # A failure counts against the chip with fewer allies, so that strangers cannot wear out a good one.
        weaker = min(second, first, key=joined.subset_size)
        if failures[weaker] >= MOST_FAILURES:
            continue
        rows = match_chip(stars[first], mappings[first], stars[second].mapped(mappings[second]), margins)
        if rows is None:
            failures[weaker] += 1
        else:
            joined.merge(first, second)
            links.append(Link(first, second, *rows))
    return links


def linked_tracks(stars: dict[str, Stars], links: list[Link]) -> Tracks:
    """The sources that the links imply."""
    ends = np.cumsum([len(own) for own in stars.values()])
    starts = {name: end - len(own) for (name, own), end in zip(stars.items(), ends, strict=True)}
    first = np.concatenate([np.zeros(0, int)] + [starts[link.first] + link.first_rows for link in links])
    second = np.concatenate([np.zeros(0, int)] + [starts[link.second] + link.second_rows for link in links])
    graph = sparse.coo_array((np.ones(len(first)), (first, second)), shape=(ends[-1], ends[-1]))
    count, labels = connected_components(graph, directed=False)
    return Tracks(dict(zip(stars, np.split(labels, ends[:-1]), strict=True)), count)


def _overlaps(mappings: list[Mapping]) -> list[tuple[int, int]]:
    low, high = bounding_boxes(mappings)
    sides = np.minimum(high[:, None], high) - np.maximum(low[:, None], low)
    i, j = np.nonzero(np.triu(sides.min(axis=2) > LEAST_OVERLAP_PX, 1))
    order = np.argsort(-sides[i, j].prod(axis=1), kind="stable")
    return list(zip(i[order].tolist(), j[order].tolist(), strict=True))
