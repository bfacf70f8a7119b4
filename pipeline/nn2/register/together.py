"""Solve the frames of a mosaic, or of several pointings, together: no frame sees enough of the grid by itself."""

import logging
from collections import Counter
from dataclasses import replace

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from nn2.register.bundle import Bundle
from nn2.register.chain import Chain
from nn2.register.fit import MEDIAN_CHI2
from nn2.register.groups import Group
from nn2.register.links import Link, bounding_boxes, find_link, linked_tracks
from nn2.register.mapping import Mapping
from nn2.register.observations import Observations
from nn2.register.stars import CATALOG, FIELD, Stars
from nn2.register.tracks import Consensus, follow

log = logging.getLogger(__name__)

CHIP_ERROR_PX = 100.0
"""How far off a chip may be once its exposure has been placed."""
LEAST_OVERLAP_PX = 40
MOST_FAILURES = 4
"""After so many overlaps that do not match, a chip is taken to be blank."""
WIDENINGS = (2.0, 1.0, 1.0)
"""Of the match radius, in each round of identifying and solving."""
LEAST_POINTING_ERROR_PX = 1.0


def solve_together(
    group: Group, chain: Chain, fixed: dict[str, Stars], seen: Observations, catalog_search: tuple[list[float], bool]
) -> tuple[dict[str, Mapping], dict[str, Stars]]:
    """Fit the joint model to all common stars.

    Parameters
    ----------
    group, chain
        The frames with their links, and their first places.
    fixed
        The lists that lie on the grid already.
    seen
        The frames' stars.
    catalog_search
        The margins within which the catalogue is sought, and whether it is ranked by brightness.

    Returns
    -------
    dict of Mapping
        Of each frame onto the grid.
    dict of Stars
        The fixed lists: without the catalogue if it did not match, and else with the errors that it shows.
    """
    frames = [seen.frames[name] for name in group.names]
    errors_px = dict.fromkeys(chain.on_header, _pointing_error_px(group.links, chain, seen))
    stars = {name: seen.stars(name) for name in group.names} | fixed

    def rough_solution(links: list[Link]) -> Bundle:
        bundle = Bundle(frames, chain.mappings, errors_px)
        tracks = linked_tracks(stars, links)
        bundle.solve(stars, tracks, rough=True)
        bundle.solve(stars, tracks)
        return bundle

    bundle = rough_solution(group.links)
    links = _links_between_chips(group.links, stars, bundle.mappings, seen)
    if CATALOG in stars:
        to_catalog = catalog_links(group.anchors, bundle.mappings, stars[CATALOG], seen, *catalog_search)
        links += to_catalog
        if not to_catalog:
            del stars[CATALOG]
    if links:
        bundle = rough_solution(group.links + links)
    claimed = stars.get(CATALOG)
    for widen in WIDENINGS:
        placed = bundle.placed(stars)
        tracks = follow(placed, widen)
        if claimed is not None:
            stars[CATALOG] = _with_actual_errors(Consensus(tracks, placed), claimed.variance.min())
        bundle.solve(stars, tracks)
    return bundle.mappings, {name: stars[name] for name in fixed if name in stars}


def catalog_links(
    names: list[str], mappings: dict[str, Mapping], known: Stars, seen: Observations, margins: list[float], ranked: bool
) -> list[Link]:
    """For those of the frames that match the catalogue near the place where ``mappings`` put them."""
    found = (find_link((name, CATALOG), seen.stars(name), known, [mappings[name]], margins, ranked) for name in names)
    return [link for link in found if link is not None]


def _pointing_error_px(links: list[Link], chain: Chain, seen: Observations) -> float:
    """By how much the headers disagree on where the same stars are. It keeps a long field from bending."""

    def middle(name: str, rows: np.ndarray) -> np.ndarray:
        return chain.mappings[name].forward(seen.stars(name).xy[rows]).mean(axis=0)

    misses = [
        middle(link.first, link.first_rows) - middle(link.second, link.second_rows)
        for link in links
        if {link.first, link.second} <= chain.on_header
    ]
    return max(float(np.sqrt(np.mean(np.square(misses)))), LEAST_POINTING_ERROR_PX) if misses else np.inf


def _links_between_chips(
    known: list[Link], stars: dict[str, Stars], mappings: dict[str, Mapping], seen: Observations
) -> list[Link]:
    """Links that join the chips which no link has joined yet. Their narrow overlaps show only once they are placed."""
    joined = DisjointSet(stars)
    for link in known:
        joined.merge(link.first, link.second)
    links: list[Link] = []
    failures: Counter[str] = Counter()
    to_field = [(name, FIELD) for name in mappings if FIELD in stars]
    for name, other in to_field + _largest_overlaps(mappings, joined, seen):
        # A failure counts against the chip with fewer allies, so that a blank one cannot wear out a good one.
        weaker = min(name, other, key=joined.subset_size)
        if joined.connected(name, other) or failures[weaker] >= MOST_FAILURES:
            continue
        target = stars[other] if other == FIELD else stars[other].mapped(mappings[other])
        if found := find_link((name, other), stars[name], target, [mappings[name]], [CHIP_ERROR_PX]):
            joined.merge(name, other)
            links.append(found)
        elif other != FIELD:
            failures[weaker] += 1
    return links


def _largest_overlaps(mappings: dict[str, Mapping], joined: DisjointSet, seen: Observations) -> list[tuple[str, str]]:
    """Pairs of chips of different exposures that are not joined: a few for each chip, the largest overlap first."""
    names = list(mappings)
    low, high = bounding_boxes(list(mappings.values()))
    allies = np.unique([joined[name] for name in names], return_inverse=True)[1]
    exposures = np.unique([seen.exposure(name) for name in names], return_inverse=True)[1]
    areas = {}
    for n in range(len(names)):
        sides = np.minimum(high, high[n]) - np.maximum(low, low[n])
        is_wanted = (sides.min(axis=1) > LEAST_OVERLAP_PX) & (allies != allies[n]) & (exposures != exposures[n])
        others = np.flatnonzero(is_wanted)
        others = others[np.argsort(-sides[others].prod(axis=1), kind="stable")]
        # The best of each other set of allies, so that every neighbouring chip has its turn.
        for other in others[np.unique(allies[others], return_index=True)[1]].tolist():
            areas[min(n, other), max(n, other)] = sides[other].prod()
    return [(names[n], names[other]) for n, other in sorted(areas, key=lambda pair: -areas[pair])]


def _with_actual_errors(consensus: Consensus, least: float) -> Stars:
    """The catalogue, with the scatter that it shows against the frames as its error."""
    catalog = consensus.placed[CATALOG]
    rows, target, _ = consensus.seen_by_others(CATALOG)
    if not len(rows):
        return catalog
    variance = np.median(np.sum((catalog.xy[rows] - target) ** 2, axis=1)) / MEDIAN_CHI2
    log.info("catalogue: %d stars, %.3f px", len(rows), np.sqrt(variance))
    return replace(catalog, variance=np.full(len(catalog), max(variance, least)))
