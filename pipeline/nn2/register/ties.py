"""Tie a group of frames to a field: through the stars of all its placed frames together, or through the catalogue."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from nn2.register.astrometry import SkyStars
from nn2.register.groups import NEW_SKY_SHARE, Group
from nn2.register.links import (
    ANYWHERE,
    HEADER_ERRORS_ARCSEC,
    Link,
    bounding_boxes,
    find_link,
    header_margins,
    hints_between,
    rows_near,
)
from nn2.register.mapping import Mapping, lattice
from nn2.register.observations import Observations
from nn2.register.registration import Registration
from nn2.register.sphere import SkyMap, separation_arcsec
from nn2.register.stars import FIELD, Stars, usable_rows
from nn2.register.together import catalog_links
from nn2.register.tracks import Consensus, follow

EXTRA_TRIES = 4
"""Besides a group's anchors, so many of its frames are compared with a field."""
MOST_BLIND_VIEWS = 16
"""A group whose headers put it elsewhere is still sought on so many frames' worth of sky, in case they are stale."""


@dataclass(frozen=True)
class Tie:
    """How a group joins a field."""

    group: Group
    links: list[Link]
    """To the field's stars. There are none if the two overlap too little, and both lie on the catalogue."""


def field_stars(field: Registration, seen: Observations) -> Stars:
    """The sources of the placed frames on the grid, brightest first. Of one frame alone, they keep their rows."""
    names = seen.best_first(field.placements)
    placed = {name: seen.stars(name).mapped(field.placements[name].mapping) for name in names}
    if len(placed) == 1:
        return replace(placed[names[0]], region=None)
    tracks = follow(placed)
    consensus = Consensus(tracks, placed)
    radius = float(np.median([stars.radius for stars in placed.values()]))
    stars = Stars(consensus.xy, 1 / consensus.weight + consensus.wander, radius, None)

    # What one frame alone shows is a hit, unless no other frame sees that sky.
    is_kept = tracks.sightings > 1
    if is_kept.any():
        is_kept |= ~stars.subset(np.flatnonzero(is_kept)).surround(stars.xy)
    else:
        is_kept[:] = True
    fluxes = {}
    for name in names:
        frame = seen.with_sources(name)
        fluxes[name] = np.nan_to_num(frame.sources.flux[usable_rows(frame)]) * field.placements[name].scale
    mean_flux = tracks.total(fluxes) / tracks.sightings
    rows = np.flatnonzero(is_kept)[np.argsort(-mean_flux[is_kept], kind="stable")]
    return Stars(stars.xy[rows], stars.variance[rows], radius, None)


class FieldSky:
    """A field as it stands, for groups to be compared with."""

    def __init__(self, field: Registration, seen: Observations, catalog: SkyStars | None) -> None:
        self.field, self._seen, self._catalog = field, seen, catalog
        self._mappings = [placement.mapping for placement in field.placements.values()]
        self._near_links: dict[str, list[Link]] = {}

    @cached_property
    def stars(self) -> Stars:
        return field_stars(self.field, self._seen)

    def tie(self, group: Group, blind_views: Iterator[int]) -> Tie | None:
        """None if the group is of other sky. A search that the headers advise against takes from ``blind_views``."""
        if links := self._links_near(group):
            return Tie(group, links)
        if self._is_tied_by_catalog(self._claims(group)):
            return Tie(group, [])
        has_no_hint = self.field.sky is None or group.names[0] not in self._seen.headers
        names = _to_try(group, group.names) if has_no_hint else group.names[:1]
        for view in self._views():
            if not has_no_hint and next(blind_views, None) is None:
                break
            for name in names:
                if link := self._link_anywhere(name, view):
                    return Tie(group, [link])
        return None

    def is_claimed_by(self, group: Group) -> bool:
        """Whether the headers put most of a group on this field."""
        sky, headers = self.field.sky, self._seen.headers
        centres = np.array([headers[name].plane.centre for name in group.names if name in headers]).reshape(-1, 3)
        return sky is not None and 2 * self._footprints.cover(sky.to_pixels(centres)).sum() > len(group.names)

    def is_home_of(self, group: Group) -> bool:
        """Whether the headers put most of a group on this field, and its stars bear that out."""
        return self.is_claimed_by(group) and bool(self._links_near(group))

    def _claims(self, group: Group) -> dict[str, Mapping]:
        """Where the headers put those frames to try that may reach the field."""
        sky, headers = self.field.sky, self._seen.headers
        if sky is None:
            return {}
        names = [name for name in group.names if name in headers]
        gaps = {name: self._gap_arcsec(headers[name]) for name in names}
        near = [name for name in sorted(gaps, key=gaps.__getitem__) if gaps[name] < HEADER_ERRORS_ARCSEC[-1]]
        return {name: headers[name].onto(sky) for name in _to_try(group, near)}

    @cached_property
    def _circles(self) -> tuple[np.ndarray, np.ndarray]:
        """Around the placed frames: their centres on the sky, and their radii in arcseconds."""
        sky = self.field.sky
        assert sky is not None
        centres = sky.to_sky(np.array([mapping.centre for mapping in self._mappings]))
        radii_px = np.array([np.hypot(*mapping.shape) * mapping.magnification / 2 for mapping in self._mappings])
        return centres, radii_px * sky.mapping.magnification

    def _gap_arcsec(self, header: SkyMap) -> float:
        centres, radii_arcsec = self._circles
        distances = separation_arcsec(centres, header.plane.centre) - header.radius_arcsec
        return float(np.min(distances - radii_arcsec))

    def _links_near(self, group: Group) -> list[Link]:
        """Of the frames that match where their headers put them."""
        sky, key = self.field.sky, group.names[0]
        if sky is not None and key not in self._near_links:
            found = (
                find_link((name, FIELD), self._seen.stars(name), self.stars, [claim], header_margins(sky))
                for name, claim in self._claims(group).items()
            )
            self._near_links[key] = [link for link in found if link is not None]
        return self._near_links.get(key, [])

    def _is_tied_by_catalog(self, claims: dict[str, Mapping]) -> bool:
        """Whether a frame that the catalogue places overlaps the field."""
        sky, catalog = self.field.sky, self._catalog
        if not claims or catalog is None or sky is None or not self.field.on_catalog:
            return False
        search = header_margins(sky), catalog.ranked
        links = catalog_links(list(claims), claims, catalog.on_grid(sky), self._seen, *search)
        return any(self._footprints.cover(link.mapping.outline()).any() for link in links)

    def _link_anywhere(self, name: str, view: Mapping) -> Link | None:
        rows = rows_near(self.stars.xy, view, 0)
        rows = rows[view.covers(self.stars.xy[rows])]
        stars, sky = self._seen.stars(name), self._seen.headers.get(name)
        hints = hints_between(stars.frame.shape, sky, self.field.sky)
        link = find_link((name, FIELD), stars, replace(self.stars.subset(rows), region=view), hints, ANYWHERE)
        return link and replace(link, second_rows=rows[link.second_rows])

    def _views(self) -> Iterator[Mapping]:
        """Enough of the placed frames to cover the field, the reference first."""
        placements = self.field.placements
        shown = _Footprints([])
        for name in sorted(self._seen.best_first(placements), key=lambda name: name != self.field.grid.reference):
            mapping = placements[name].mapping
            points = mapping.forward(lattice(mapping.shape))
            if shown.cover(points, margin_px=1).mean() < 1 - NEW_SKY_SHARE:
                shown = _Footprints([*shown.frames, mapping])
                yield mapping

    @cached_property
    def _footprints(self) -> "_Footprints":
        return _Footprints(self._mappings)


class _Footprints:
    """Some frames on the grid."""

    def __init__(self, frames: list[Mapping]) -> None:
        self.frames = frames
        self._low, self._high = bounding_boxes(frames)

    def cover(self, xy: np.ndarray, margin_px: float = 0) -> np.ndarray:
        """Which points of the grid lie on one of the frames."""
        low, high = self._low - (margin_px + 1), self._high + (margin_px + 1)
        may_reach = (low < xy.max(axis=0, initial=-np.inf)) & (high > xy.min(axis=0, initial=np.inf))
        is_covered = np.zeros(len(xy), bool)
        for n in np.flatnonzero(may_reach.all(axis=1)):
            is_in_box = np.all((xy > low[n]) & (xy < high[n]), axis=1)
            if len(rows := np.flatnonzero(is_in_box & ~is_covered)):
                is_covered[rows] = self.frames[n].covers(xy[rows], margin_px)
        return is_covered


def _to_try(group: Group, names: list[str]) -> list[str]:
    """The anchors among these frames of a group, and the first few of the others."""
    anchors = set(group.anchors)
    return [name for name in names if name in anchors] + [name for name in names if name not in anchors][:EXTRA_TRIES]
