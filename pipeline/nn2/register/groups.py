"""Sort frames into groups that chains of common stars join. The headers only say where to look first.

A frame that shows new sky becomes an *anchor*, and the others are compared with anchors only. So the work grows with
the number of frames, and not with that of their pairs.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from nn2.register.links import ANYWHERE, HEADER_ERRORS_ARCSEC, Link, find_link, header_margins, hints_between
from nn2.register.mapping import lattice
from nn2.register.observations import Observations
from nn2.register.sphere import separation_arcsec

NEW_SKY_SHARE = 0.15
"""A frame has new sky if more than this share of its bright stars lies on none of its anchors."""
SAMPLED_STARS = 100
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


def find_groups(names: Iterable[str], seen: Observations) -> list[Group]:
    """The groups among these frames, the largest first. The chips of an exposure stay together."""
    names = seen.best_first(names)
    anchors, links = _Anchors(seen), []
    for name in names:
        links += anchors.link(name)
    joined = DisjointSet(map(seen.exposure, names))
    for link in links:
        joined.merge(seen.exposure(link.first), seen.exposure(link.second))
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


class _Anchors:
    """The frames that stand for the sky seen so far."""

    def __init__(self, seen: Observations) -> None:
        self._seen = seen
        self.names: list[str] = []

    def link(self, name: str) -> list[Link]:
        """Compare a frame with anchors until they account for its sky. If they do not, it becomes one."""
        seen, stars = self._seen, self._seen.stars[name]
        if not len(stars):
            return []
        links: list[Link] = []
        sample = stars.xy[:SAMPLED_STARS]
        is_new = np.ones(len(sample), bool)
        likely, unlikely = self._candidates(name)
        for anchor in likely + unlikely:
            if links and anchor in unlikely:
                break
            if (link := self._find_link(name, anchor)) is None:
                continue
            links.append(link)
            there, others = link.mapping.forward(sample), seen.stars[anchor]
            is_new &= ~(others.frame.covers(there) & others.surround(there))  # padding is no sky
            if is_new.mean() <= NEW_SKY_SHARE:
                return links
        self.names.append(name)
        return links

    def _find_link(self, name: str, anchor: str) -> Link | None:
        seen = self._seen
        sky, other = seen.headers.get(name), seen.headers.get(anchor)
        hints = hints_between(seen.frames[name].shape, sky, other)
        margins = ANYWHERE if sky is None or other is None else (header_margins(other)[0], *ANYWHERE)
        return find_link((name, anchor), seen.stars[name], seen.stars[anchor], hints, margins)

    def _candidates(self, name: str) -> tuple[list[str], list[str]]:
        """The anchors that may overlap a frame, the likeliest first; and a few that would if its header were off."""
        seen = self._seen
        others = [anchor for anchor in self.names if anchor not in seen.chips(name)]
        claimed = [anchor for anchor in others if anchor in seen.headers]
        if name not in seen.headers or not claimed:
            return others, []
        sky, skies = seen.headers[name], [seen.headers[anchor] for anchor in claimed]
        distances = separation_arcsec(np.array([each.plane.centre for each in skies]), sky.plane.centre)
        gaps = distances - sky.radius_arcsec - np.array([each.radius_arcsec for each in skies])
        points = sky.to_sky(lattice(sky.mapping.shape))
        shares = np.zeros(len(claimed))
        for n in np.flatnonzero(gaps < 0):
            shares[n] = skies[n].mapping.covers(skies[n].plane.project(points)).mean()
        order = np.lexsort((distances, -shares))
        overlapping = [claimed[n] for n in order if shares[n] > 0]
        nearby = [claimed[n] for n in order if shares[n] == 0 and gaps[n] < HEADER_ERRORS_ARCSEC[-1]]
        without_wcs = [anchor for anchor in others if anchor not in seen.headers]
        return overlapping + without_wcs, nearby[:MOST_FAR_TRIES]
