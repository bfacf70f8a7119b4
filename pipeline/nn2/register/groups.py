"""Sort frames into groups that chains of common stars join. The headers only say where to look first.

A frame that shows new sky becomes an *anchor*, and the others are compared with anchors only. So the work grows with
the number of frames, and not with that of their pairs.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from nn2.register.comparisons import Comparison, Pair, claimed_overlap, compare_stars
from nn2.register.links import HEADER_ERRORS_ARCSEC, Link
from nn2.register.observations import Observations
from nn2.register.sphere import separation_arcsec

NEW_SKY_SHARE = 0.15
"""A frame has new sky if more than this share of its bright stars lies on none of its anchors."""
MOST_FAR_TRIES = 4
"""A frame that has no link yet is also compared with so many anchors that its header says it misses."""


@dataclass(frozen=True)
class Group:
    """Frames that share sky."""

    names: list[str]
    """Best first."""
    anchors: list[str]
    """Some of them that show all of that sky."""
    links: list[Link]

    @staticmethod
    def joined(groups: Sequence["Group"]) -> "Group":
        return Group(
            [name for group in groups for name in group.names],
            [name for group in groups for name in group.anchors],
            [link for group in groups for link in group.links],
        )


def find_groups(
    names: Iterable[str], seen: Observations, known: Mapping[Pair, Comparison] | None = None
) -> list[Group]:
    """The groups among these frames, the largest first. The chips of an exposure stay together.

    The ``known`` comparisons need not be made again.
    """
    names, links = seen.best_first(names), []

    def shown_by_stars(name: str, anchor: str) -> np.ndarray | None:
        found = (known or {}).get((name, anchor)) or compare_stars(name, anchor, seen)
        if found.link is not None:
            links.append(found.link)
        return found.is_shown

    anchors = _Anchors(seen, shown_by_stars)
    for name in names:
        anchors.examine(name)
    joined = _joined_exposures(names, [(link.first, link.second) for link in links], seen)
    groups: dict[str, Group] = {}

    def group_of(name: str) -> Group:
        return groups.setdefault(joined[seen.exposure(name)], Group([], [], []))

    for name in names:
        group_of(name).names.append(name)
    for name in anchors.names:
        group_of(name).anchors.append(name)
    for link in links:
        group_of(link.first).links.append(link)
    return sorted(groups.values(), key=lambda group: -len(group.names))


def expected_pairs(names: Iterable[str], seen: Observations) -> list[Pair]:
    """Those that `find_groups` will compare if the headers are right, and if frames without a WCS are one pointing."""
    pairs = []

    def shown_by_headers(name: str, anchor: str) -> np.ndarray | None:
        pairs.append((name, anchor))
        sky, other = seen.headers.get(name), seen.headers.get(anchor)
        is_shown = np.ones(1, bool) if sky is None or other is None else claimed_overlap(sky, other)
        return is_shown if is_shown.any() else None

    anchors = _Anchors(seen, shown_by_headers)
    for name in seen.best_first(names):
        anchors.examine(name)
    return pairs


def expected_regions(names: Sequence[str], pairs: Sequence[Pair], seen: Observations) -> list[list[str]]:
    """The sets of frames between which none of the ``pairs`` lies, the largest first."""
    joined = _joined_exposures(names, pairs, seen)
    regions: dict[str, list[str]] = {}
    for name in names:
        regions.setdefault(joined[seen.exposure(name)], []).append(name)
    return sorted(regions.values(), key=len, reverse=True)


def _joined_exposures(names: Sequence[str], pairs: Sequence[Pair], seen: Observations) -> DisjointSet:
    joined = DisjointSet(map(seen.exposure, names))
    for first, second in pairs:
        joined.merge(seen.exposure(first), seen.exposure(second))
    return joined


class _Anchors:
    """The frames that stand for the sky seen so far.

    ``shown(name, anchor)`` tells which of some places on a frame the anchor shows, or is None if they share none.
    """

    def __init__(self, seen: Observations, shown: Callable[[str, str], np.ndarray | None]) -> None:
        self._seen, self._shown = seen, shown
        self.names: list[str] = []
        self._without_wcs: list[str] = []
        self._with_wcs: list[str] = []
        self._centres, self._radii_arcsec = np.zeros((0, 3)), np.zeros(0)

    def examine(self, name: str) -> None:
        """Compare a frame with anchors until they account for its sky. If they do not, it becomes one."""
        if not self._seen.has_stars(name):
            return
        is_known: np.ndarray | None = None
        likely, unlikely = self._candidates(name)
        for anchor in likely + unlikely:
            if is_known is not None and anchor in unlikely:
                break
            if (is_shown := self._shown(name, anchor)) is None:
                continue
            is_known = is_shown if is_known is None else is_known | is_shown
            if np.mean(~is_known) <= NEW_SKY_SHARE:
                return
        self._add(name)

    def _add(self, name: str) -> None:
        self.names.append(name)
        if (sky := self._seen.headers.get(name)) is None:
            self._without_wcs.append(name)
            return
        self._with_wcs.append(name)
        self._centres = np.vstack([self._centres, sky.plane.centre])
        self._radii_arcsec = np.append(self._radii_arcsec, sky.radius_arcsec)

    def _candidates(self, name: str) -> tuple[list[str], list[str]]:
        """The anchors that may overlap a frame, the likeliest first; and a few that would if its header were off."""
        headers, chips = self._seen.headers, self._seen.chips(name)
        if (sky := headers.get(name)) is None:
            return list(self.names), []
        distances = separation_arcsec(self._centres, sky.plane.centre)
        gaps = distances - sky.radius_arcsec - self._radii_arcsec
        shares = {}
        for n in np.flatnonzero(gaps < HEADER_ERRORS_ARCSEC[-1]):
            if (anchor := self._with_wcs[n]) not in chips:
                shares[n] = claimed_overlap(sky, headers[anchor]).mean() if gaps[n] < 0 else 0
        order = sorted(shares, key=lambda n: (-shares[n], distances[n]))
        overlapping = [self._with_wcs[n] for n in order if shares[n] > 0]
        nearby = [self._with_wcs[n] for n in order if shares[n] == 0]
        return overlapping + self._without_wcs, nearby[:MOST_FAR_TRIES]
