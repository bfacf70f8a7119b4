"""First, rough places on a grid: from what is placed already, along the links, to every frame of a group."""

import heapq
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from nn2.register.fit import fit_mapping, similarity
from nn2.register.links import Link
from nn2.register.mapping import Mapping, lattice
from nn2.register.match import GROWTH_ORDER
from nn2.register.observations import Observations
from nn2.register.sphere import SkyMap
from nn2.register.stars import Stars

CREDIBLE_ARCSEC, CREDIBLE_TURN = 600.0, 0.05
"""A header that is further from the stars, in pointing or in rotation (radians) and scale, is of no use as a start."""


class Chain:
    """Places frames one by one, each through its strongest link to those before it.

    Attributes
    ----------
    mappings : dict of Mapping
        From the pixels of each frame that was reached to the grid.
    on_header : set of str
        The frames that stand where their headers put them. Unlike a long chain of fits, those do not drift.
    """

    def __init__(self, seen: Observations, links: Sequence[Link], grid: SkyMap | None = None) -> None:
        """With ``grid``, the headers are used wherever the stars bear them out."""
        self._seen, self._links, self._grid = seen, links, grid
        self.mappings: dict[str, Mapping] = {}
        self.on_header: set[str] = set()
        self._links_of: dict[str, list[int]] = defaultdict(list)
        for number, link in enumerate(links):
            self._links_of[link.first].append(number)
            self._links_of[link.second].append(number)

    def start_at_frame(self, name: str) -> None:
        """Place all that is linked to a frame, whose own pixels are the grid."""
        self._follow({}, self._place_exposure(name, Mapping(self._seen.frames[name].shape)))

    def start_at_header(self, name: str, grid: SkyMap) -> None:
        """Place all that is linked to a frame, which stands where its header puts it."""
        self._follow({}, self._place_on_headers(name, grid))

    def start_at_stars(self, name: str, stars: Stars) -> None:
        """Place all that is linked to a list of stars on the grid."""
        self._follow({name: stars}, [name])

    def _follow(self, fixed: dict[str, Stars], reached: list[str]) -> None:
        strongest_first: list[tuple[int, int, str]] = []
        while reached or strongest_first:
            for name in reached:
                for number in self._links_of[name]:
                    heapq.heappush(strongest_first, (-len(self._links[number].first_rows), number, name))
            if not strongest_first:
                return
            _, number, origin = heapq.heappop(strongest_first)
            reached = self._cross(self._links[number], origin, fixed)

    def _cross(self, link: Link, origin: str, fixed: dict[str, Stars]) -> list[str]:
        """Place the exposure at a link's other end, unless it has a place. Returns its chips."""
        name, rows, origin_rows = link.first, link.first_rows, link.second_rows
        if name == origin:
            name, rows, origin_rows = link.second, origin_rows, rows
        if name in self.mappings or name not in self._seen.frames:
            return []
        stars, is_mirrored = self._seen.stars(name), link.mapping.is_mirrored
        if origin in fixed:
            target = fixed[origin]
        else:
            target = self._seen.stars(origin).mapped(self.mappings[origin])
            is_mirrored ^= self.mappings[origin].is_mirrored
        base = stars.frame.mirrored() if is_mirrored else stars.frame
        xy, variance = stars.xy[rows], stars.variance[rows] + target.variance[origin_rows]
        mapping = fit_mapping(base, xy, target.xy[origin_rows], variance, order=GROWTH_ORDER).mapping
        if self._grid is not None and self._is_credible(name, mapping, self._grid):
            return self._place_on_headers(name, self._grid)
        return self._place_exposure(name, mapping)

    def _is_credible(self, name: str, mapping: Mapping, grid: SkyMap) -> bool:
        if name not in self._seen.headers:
            return False
        claimed = self._seen.headers[name].onto(grid)
        miss_arcsec = np.linalg.norm(claimed.centre - mapping.centre) * grid.mapping.magnification
        turn = claimed.matrix @ np.linalg.inv(mapping.matrix) - np.eye(2)
        return bool(miss_arcsec < CREDIBLE_ARCSEC and np.abs(turn).max() < CREDIBLE_TURN)

    def _place_on_headers(self, name: str, grid: SkyMap) -> list[str]:
        chips = self._seen.chips(name)
        self.mappings |= {chip: self._seen.headers[chip].onto(grid) for chip in chips}
        self.on_header.update(chips)
        return chips

    def _place_exposure(self, name: str, mapping: Mapping) -> list[str]:
        """The other chips keep the places beside this one that the headers give them."""
        chips, headers = self._seen.chips(name), self._seen.headers
        if len(chips) == 1:
            self.mappings[name] = mapping
            return chips
        plane = SkyMap(headers[name].plane, Mapping((1, 1)))
        focal_plane = {chip: headers[chip].onto(plane) for chip in chips}
        if focal_plane[name].is_mirrored != mapping.is_mirrored:
            focal_plane = {chip: each.mirrored() for chip, each in focal_plane.items()}
        xy = lattice(mapping.shape)
        matrix, offset = similarity(focal_plane[name].forward(xy), mapping.forward(xy))
        self.mappings |= {chip: each.followed_by(matrix, offset) for chip, each in focal_plane.items()}
        return chips
