"""Sort all frames of a run into fields by the sky that they share, and register each field."""

import itertools
import logging
from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace

import numpy as np

from nn2.errors import NN2Error, UsageError
from nn2.model.frame import FrameSummary
from nn2.register import grids
from nn2.register.astrometry import SkyStars
from nn2.register.field import add_groups, finish_field, found_field
from nn2.register.groups import Group, find_groups
from nn2.register.head_start import HeadStart
from nn2.register.match import FEWEST_MATCHES, FEWEST_SURE_MATCHES
from nn2.register.observations import Observations
from nn2.register.registration import Registration, Registrations
from nn2.register.ties import MOST_BLIND_VIEWS, FieldSky, Tie
from nn2.wording import counted

log = logging.getLogger(__name__)

CLEAR_STAR_SIGMA = 8
"""Noise peaks do not reach this."""


def register_survey(
    seen: Observations,
    *,
    reference: str | None = None,
    catalog: SkyStars | None = None,
    patch_px: int | None = None,
    previous: Sequence[Registration] = (),
    former: Sequence[Registration] = (),
    head_start: HeadStart | None = None,
) -> Registrations:
    """Put the frames of each field on one grid, and each of its bands on one flux scale.

    Parameters
    ----------
    seen
        The frames. The sources of one field are held at a time.
    reference
        Name of the frame whose pixels the first field's grid continues. Default: a good, central one.
    catalog
        Stars that tie the grids to the sky.
    patch_px
        Largest side of a tile.
    previous
        The fields of an earlier run, which keep their grids, tiles and placements. Frames are known by name, so leave
        out the placement of any whose file has changed.
    former
        Earlier fields that cannot be kept. A new field that holds their frames takes over their number, and continues
        the pixels of their reference.
    head_start
        What has been computed ahead, with the same arguments. The result does not depend on it.

    Returns
    -------
    Registrations
        If no two exposures overlap, it has one field without patches.
    """
    if not seen.frames:
        raise NN2Error("There is no frame to register.")
    if reference is not None and reference not in seen.frames:
        raise UsageError(f"The reference {reference} is not among the usable frames. Choose another --reference.")
    kept = _fields_that_hold(previous, seen, reference, catalog)
    earlier = [*former, *previous]
    sorter = _Sorter(kept, seen, catalog, reference, references_of(earlier), head_start or HeadStart())
    sorter.sort()

    fields = []
    for numbered in _numbered(sorter.fields, earlier, reference):
        fields.append(finish_field(numbered, seen, catalog, patch_px))
        grid = fields[-1].grid
        log.info("field %d: %d frames on the grid of %s, in %d patches", numbered.number, len(numbered.placements),
                 grid.reference or "a plane", len(grid.patches))  # fmt: skip
        seen.forget_sources()
    placed = (name for field in fields for name in field.placements)
    most_placed = _most_stars(placed, seen, enough=FEWEST_SURE_MATCHES) if sorter.strangers else 0
    refused = {name: _refusal(seen, name, most_placed) for name in sorted(sorter.strangers)}
    return Registrations(tuple(sorted(fields, key=lambda field: field.number)), refused)


def references_of(earlier: Sequence[Registration]) -> set[str]:
    return {field.grid.reference for field in earlier if field.grid.reference is not None}


def _most_stars(names: Iterable[str], seen: Observations, enough: int) -> int:
    """Of the richest of these frames, or of the first that has enough."""
    most = 0
    for name in names:
        if (most := max(most, len(seen.stars(name)))) >= enough:
            break
    return most


def _numbered(
    fields: Sequence[Registration], earlier: Sequence[Registration], reference: str | None
) -> list[Registration]:
    """The reference's field is the first. Others keep the lowest number that their frames had, or get a free one."""
    former_numbers = {name: field.number for field in earlier for name in field.placements}
    numbers = [field.number or int(reference in field.placements) for field in fields]
    for n, field in enumerate(fields):
        had = {former_numbers[name] for name in field.placements if name in former_numbers}
        numbers[n] = numbers[n] or min(had - set(numbers), default=0)
    free = (number for number in itertools.count(1) if number not in numbers)
    return [replace(field, number=number or next(free)) for field, number in zip(fields, numbers, strict=True)]


def _fields_that_hold(
    previous: Sequence[Registration], seen: Observations, reference: str | None, catalog: SkyStars | None
) -> list[Registration]:
    """The earlier fields that can stay as they are, without the frames that are gone."""
    if previous and reference not in (None, previous[0].grid.reference, previous[0].asked_reference):
        return []
    kept: list[Registration] = []
    for field in previous:
        field = replace(field, placements={name: at for name, at in field.placements.items() if name in seen.frames})
        has_its_frames = bool(field.placements) and field.grid.reference in (None, *field.placements)
        if not field.grid.patches or not has_its_frames:
            continue
        has_new_catalog = catalog is not None and catalog.checksum != field.catalog
        if field.is_plane and catalog is not None and has_new_catalog:
            agrees = grids.agrees_with(field, seen, catalog)
            seen.forget_sources()
            if not agrees:
                continue
        if has_new_catalog and kept and not field.on_catalog:  # the catalogue may join it to an earlier one
            continue
        kept.append(field)
    return kept


class _Sorter:
    """Hands each group of new frames to a field: one that it ties to, or a new one.

    Attributes
    ----------
    fields : list of Registration
    strangers : list of str
        The frames that belong to none.
    """

    def __init__(
        self,
        fields: list[Registration],
        seen: Observations,
        catalog: SkyStars | None,
        reference: str | None,
        former: Collection[str],
        head_start: HeadStart,
    ) -> None:
        self._seen, self._catalog, self._reference, self._former = seen, catalog, reference, former
        self._head_start = head_start
        self._unvisited = list(map(self._sky_of, fields))
        self._complete: list[FieldSky] = []
        self.strangers: list[str] = []
        placed = {name for field in fields for name in field.placements}
        groups = find_groups(seen.frames.keys() - placed, seen, head_start.comparisons)
        self._waiting = sorted(groups, key=lambda group: reference not in group.names)
        self._blind_views = {name: iter(range(MOST_BLIND_VIEWS)) for name in seen.frames}

    @property
    def fields(self) -> list[Registration]:
        return [sky.field for sky in self._complete]

    def sort(self) -> None:
        self._trust_proven_headers()
        while self._unvisited:
            self._complete_field(self._unvisited.pop(0))
        spare: list[Group] = []
        while self._waiting:
            group = self._waiting.pop(0)
            if self._complete and not self._can_found(group):
                spare.append(group)
                continue
            field = self._head_start.field_of(group)
            field = field or found_field(group, self._seen, self._catalog, self._reference, self._former)
            self._waiting += spare  # they may belong to the new field
            self._complete_field(self._sky_of(field))
            spare = []
        self.strangers = [name for group in spare for name in group.names]

    def _sky_of(self, field: Registration) -> FieldSky:
        return FieldSky(field, self._seen, self._catalog)

    def _trust_proven_headers(self) -> None:
        """A group that matches the field where its headers put it has no stale ones, and is not sought on others."""
        if len(self._unvisited) < 2:
            return
        for sky in self._unvisited:
            for group in filter(sky.is_home_of, self._waiting):
                self._blind_views[group.names[0]] = iter(())
            self._seen.forget_sources()

    def _complete_field(self, sky: FieldSky) -> None:
        """Give a field every waiting group that ties to it, or to what has joined it."""
        while self._waiting:
            ties = self._ties_to(sky, self._waiting)
            if not ties and (on_catalog := self._put_on_catalog(sky.field)):
                sky = self._sky_of(on_catalog)
                continue
            if not ties:
                break
            tied = {tie.group.names[0] for tie in ties}
            self._waiting = [group for group in self._waiting if group.names[0] not in tied]
            self._dissolve_fields_under([tie.group for tie in ties])
            sky = self._sky_of(add_groups(sky, ties, self._seen, self._catalog))
        self._complete.append(self._sky_of(sky.field))  # afresh, and so without its stars
        if self._waiting or self._unvisited:
            self._seen.forget_sources()

    def _put_on_catalog(self, field: Registration) -> Registration | None:
        """One pointing with the catalogue's WCS, through which a group that shares no stars may yet tie to it."""
        if self._catalog is None or field.on_catalog or field.is_plane:
            return None
        return grids.with_catalog_wcs(field, self._seen, self._catalog)

    def _ties_to(self, sky: FieldSky, groups: list[Group]) -> list[Tie]:
        ties = (sky.tie(group, self._blind_views[group.names[0]]) for group in groups)
        return [tie for tie in ties if tie is not None]

    def _dissolve_fields_under(self, groups: list[Group]) -> None:
        """A group that also overlaps a later field joins the two. The later one's frames are placed again."""
        apart = []
        for sky in self._unvisited:
            if self._ties_to(sky, groups):
                log.info("field %d now overlaps an earlier one, and joins it", sky.field.number)
                self._waiting += find_groups(sky.field.placements, self._seen)
            else:
                apart.append(sky)
        self._unvisited = apart

    def _can_found(self, group: Group) -> bool:
        """Whether a group is another part of the sky: two exposures with stars, that do not claim to be elsewhere."""
        starry = set()
        for name in group.names:
            if _has_clear_stars(self._seen.with_sources(name)):
                starry.add(self._seen.exposure(name))
            if len(starry) == 2:
                return not any(sky.is_claimed_by(group) for sky in self._complete)
        return False


def _has_clear_stars(frame: FrameSummary) -> bool:
    sources = frame.sources
    return bool(np.any(sources.saturated | (sources.flux > CLEAR_STAR_SIGMA * sources.flux_error)))


def _refusal(seen: Observations, name: str, most_placed: int) -> str:
    """``most_placed`` is from `_most_stars` of the frames that have a place."""
    count = len(seen.stars(name))
    if not _has_clear_stars(seen.with_sources(name)):
        return f"no stars: none of its {count} sources reaches {CLEAR_STAR_SIGMA} sigma. Cloud, or a closed dome?"
    if count < FEWEST_MATCHES:
        return f"too few stars: it has {counted(count, 'source')}, and a match needs {FEWEST_MATCHES}"
    needed = f"a sure match takes {FEWEST_SURE_MATCHES}, unless a WCS tells the turn and scale"
    if count < FEWEST_SURE_MATCHES:
        return f"another field, or too few stars to tell: it has {count} sources, and {needed}"
    if most_placed < FEWEST_SURE_MATCHES:
        return f"another field, or too few stars on the grid: no frame there has over {most_placed}, and {needed}"
    return f"another field, or too little of this one: its {count} sources match no frame on the grid"
