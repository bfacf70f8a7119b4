"""Found a field on a group of frames, and add groups to it. What is placed once never moves."""

import hashlib
import logging
from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from nn2.model.pointing import is_one_pointing
from nn2.register import grids
from nn2.register.astrometry import SkyStars
from nn2.register.chain import Chain
from nn2.register.groups import Group
from nn2.register.links import Link, header_margins
from nn2.register.mapping import Mapping
from nn2.register.match import FEWEST_MATCHES, pair_up
from nn2.register.observations import Observations
from nn2.register.place import place_frames
from nn2.register.placement import Placement, extent_of
from nn2.register.reference import choose_reference
from nn2.register.registration import Registration
from nn2.register.scales import Standards, tie_band
from nn2.register.stars import CATALOG, FIELD, Stars
from nn2.register.ties import FieldSky, Tie
from nn2.register.tiles import choose_tiling, cut_patches
from nn2.register.together import solve_together

log = logging.getLogger(__name__)

TEACHING_EXPOSURES = 3
"""So many placed exposures of a mosaic are solved again with its new ones, to show how the chips lie."""


def found_field(
    group: Group, seen: Observations, catalog: SkyStars | None, wanted: str | None, former: Collection[str]
) -> Registration:
    """Choose a grid for a group, and place its frames.

    Parameters
    ----------
    group, seen, catalog
        The frames, and the stars that tie them to the sky.
    wanted
        The reference that the user chose, which need not be in the group.
    former
        Frames that were references before. One stays so, and pixel positions keep their meaning.
    """
    asked = wanted if wanted in group.names else None
    chain = Chain(seen, group.links)
    chain.start_at_frame(group.names[0])
    central = choose_reference([seen.frames[name] for name in group.names], chain.mappings, seen.headers)
    chosen = asked or next((name for name in group.names if name in former), None)
    if _needs_a_plane(group, chain.mappings, seen, chosen):
        field = replace(grids.on_plane(group.names, seen, asked), asked_reference=asked)
        return _add_together(field, group, {}, seen, catalog, first=asked or central)

    reference = chosen or central
    field = grids.on_reference(reference, {name: chain.mappings[name] for name in group.names}, seen)
    field = replace(field, asked_reference=asked)
    others = Group(
        [name for name in group.names if name != reference],
        [name for name in group.anchors if name != reference],
        [_to_field(link, reference) for link in group.links],
    )
    return add_groups(FieldSky(field, seen, catalog), [Tie(others, [])], seen, catalog) if others.names else field


def add_groups(placed: FieldSky, ties: Sequence[Tie], seen: Observations, catalog: SkyStars | None) -> Registration:
    """The field with the frames of these groups. The links of each `Tie` are to its stars."""
    group = Group.joined([replace(tie.group, links=tie.group.links + tie.links) for tie in ties])
    group = replace(group, names=seen.best_first(group.names))
    field, stars = placed.field, placed.stars
    if field.is_plane:
        return _add_together(field, group, {FIELD: stars}, seen, catalog)
    chain = Chain(seen, group.links)
    chain.start_at_stars(FIELD, stars)
    if _outgrows(field, group, chain, seen):
        field, stars = _widened(field, stars, seen, catalog)
        return _add_together(field, group, {FIELD: stars}, seen, catalog)
    starts = {name: chain.mappings[name] for name in group.names}
    placements = place_frames(starts, {FIELD: stars}, seen, field.sky, are_solved=False)
    return _with_scales(field, placements, seen, catalog)


def finish_field(
    field: Registration, seen: Observations, catalog: SkyStars | None, patch_px: int | None
) -> Registration:
    """Give new sky its patches, and bring the WCS up to date with the catalogue."""
    exposures, before = field.exposures(seen), field.grid.patches
    tiling = field.tiling
    if tiling is None or tiling.asked_px != patch_px:
        is_mosaic = any(seen.frames[name].meta.camera for name in field.placements) and field.grid.reference is None
        frames = [seen.with_sources(name) for name in field.placements]
        tiling, before = choose_tiling(exposures, frames, patch_px, is_mosaic), ()
    patches = () if tiling is None else cut_patches(tiling, exposures, before)
    checksum = "" if catalog is None else catalog.checksum
    has_changed = (patches, checksum) != (field.grid.patches, field.catalog)
    grid = replace(field.grid, patches=patches, key=field.grid.key or _grid_key(field))
    field = replace(field, grid=grid, tiling=tiling, catalog=checksum)
    return _with_best_wcs(field, seen, catalog) if has_changed else field


def _needs_a_plane(group: Group, mappings: dict[str, Mapping], seen: Observations, reference: str | None) -> bool:
    if not any(name in seen.headers for name in group.names):
        return False
    if seen.has_mosaic(group.names):
        return True
    if reference is not None:
        return False
    is_known_camera = all(seen.frames[name].meta.camera for name in group.names)
    return is_known_camera or not is_one_pointing([Placement(mappings[name]).bounds for name in group.names])


def _to_field(link: Link, reference: str) -> Link:
    """A link of the reference as one of the field that holds only that frame."""
    first, second = (FIELD if name == reference else name for name in (link.first, link.second))
    return replace(link, first=first, second=second)


def _outgrows(field: Registration, group: Group, chain: Chain, seen: Observations) -> bool:
    """Whether a group brings a mosaic or another pointing to the grid of a reference."""
    if seen.has_mosaic(group.names) or not chain.mappings.keys() >= set(group.names):
        return True
    placements = [*field.placements.values(), *map(Placement, chain.mappings.values())]
    return not is_one_pointing([placement.bounds for placement in placements])


def _widened(
    field: Registration, stars: Stars, seen: Observations, catalog: SkyStars | None
) -> tuple[Registration, Stars]:
    """The field as a tangent plane if it can be one, and its stars on that, in the same order."""
    if catalog is not None and not field.on_catalog:
        field = grids.with_catalog_wcs(field, seen, catalog) or field
    if not grids.can_become_plane(field):
        return field, stars
    plane = grids.as_plane(field)
    if plane.grid.reference is None:
        assert plane.sky is not None
        stars = replace(stars, xy=grids.onto_plane(field.grid, plane.sky, stars.xy))
    return plane, stars


def _add_together(
    field: Registration,
    group: Group,
    fixed: dict[str, Stars],
    seen: Observations,
    catalog: SkyStars | None,
    first: str | None = None,
) -> Registration:
    """Add a group by way of a joint solution. ``first`` is the frame that an empty field starts from."""
    whole = Group.joined([group, _teachers(field, group, fixed[FIELD], seen)]) if FIELD in fixed else group
    plane = field.sky if field.is_plane else None
    chain = Chain(seen, whole.links, plane)
    if FIELD in fixed:
        chain.start_at_stars(FIELD, fixed[FIELD])
    for name in whole.names if first is None else [first, *whole.names]:
        if field.sky is not None and name in seen.headers and name not in chain.mappings:
            chain.start_at_header(name, field.sky)
    search: tuple[list[float], bool] = [], False
    if catalog is not None and plane is not None and (field.on_catalog or not field.placements):
        search = header_margins(plane), catalog.ranked
        fixed = fixed | {CATALOG: _catalog_on_new_sky(catalog.on_grid(plane), chain, fixed.get(FIELD), search[0][-1])}
    mappings, fixed = solve_together(whole, chain, fixed, seen, search)
    starts = {name: mappings[name] for name in group.names}
    placements = place_frames(starts, fixed, seen, field.sky, are_solved=True)
    return _with_scales(replace(field, on_catalog=field.on_catalog or CATALOG in fixed), placements, seen, catalog)


def _catalog_on_new_sky(known: Stars, chain: Chain, placed: Stars | None, margin_px: float) -> Stars:
    """The stars within reach of the new frames, where the field has none of its own: there, those decide."""
    reach = extent_of(map(Placement, chain.mappings.values())).grown(round(margin_px))
    known = known.subset(np.flatnonzero(reach.contains(*known.xy.T)))
    return known if placed is None else known.subset(np.flatnonzero(~placed.surround(known.xy)))


def _teachers(field: Registration, group: Group, stars: Stars, seen: Observations) -> Group:
    """For each mosaic of a group, the placed exposures that are nearest in time, with their links to the field."""
    times = {seen.frames[name].meta.camera: _mjd(name, seen) for name in group.names if len(seen.chips(name)) > 1}
    names, links = [], []
    for camera, mjd in times.items():
        own = seen.by_exposure(name for name in field.placements if seen.frames[name].meta.camera == camera)
        whole = [chips for chips in own if len(chips) == len(seen.chips(chips[0]))]
        for chips in sorted(whole, key=lambda chips: abs(_mjd(chips[0], seen) - mjd))[:TEACHING_EXPOSURES]:
            found = [_link_of_placed(name, field, stars, seen) for name in chips]
            links += [link for link in found if len(link.first_rows) >= FEWEST_MATCHES]
            names += chips
    return Group(names, [], links)


def _link_of_placed(name: str, field: Registration, stars: Stars, seen: Observations) -> Link:
    mapping = field.placements[name].mapping
    placed = seen.stars(name).mapped(mapping)
    return Link(name, FIELD, *pair_up(placed.xy, stars.tree, placed.radius), mapping)


def _mjd(name: str, seen: Observations) -> float:
    return seen.frames[name].meta.mjd or 0.0


def _with_scales(
    field: Registration, new: dict[str, Placement], seen: Observations, catalog: SkyStars | None
) -> Registration:
    """The field with its new frames, each on the flux scale of its band."""
    placements = field.placements | new
    mappings = {name: placement.mapping for name, placement in placements.items()}
    names = sorted(seen.best_first(placements), key=lambda name: name != field.asked_reference)
    for band in sorted({seen.frames[name].meta.band for name in new}):
        frames = [seen.with_sources(name) for name in names if seen.frames[name].meta.band == band]
        kept = {frame.name: placements[frame.name].scale for frame in frames if frame.name not in new}
        standards = None
        if catalog is not None and field.on_catalog and field.sky is not None and band in catalog.magnitudes:
            standards = Standards.of(catalog.on_grid(field.sky), catalog.magnitudes[band])
        for name, scale in tie_band(frames, mappings, kept, standards).items():
            placements[name] = replace(placements[name], scale=scale)
    for name in new:
        placement = placements[name]
        log.info("%s: %d matches, %.3f px, flux scale %.4g", name, placement.matches, placement.rms_px, placement.scale)
    return replace(field, placements=dict(sorted(placements.items())))


def _with_best_wcs(field: Registration, seen: Observations, catalog: SkyStars | None) -> Registration:
    if field.is_plane and (field.on_catalog or catalog is None):
        return field
    if not field.is_plane:
        field = grids.with_header_wcs(field, seen)
    if catalog is not None:
        if corrected := grids.with_catalog_wcs(field, seen, catalog):
            return corrected
        result = "positions rest on the header WCS" if field.grid.wcs else "there are no sky positions"
        log.warning("The catalogue's %d stars do not match the frames, so %s. Check that it covers the field.",
                    len(catalog.vectors), result)  # fmt: skip
    if field.grid.wcs is not None and not field.is_plane and not field.is_one_pointing(seen):
        log.warning("Beyond %s, RA and Dec rest on its distortion far outside the frame, and may be off by much. "
                    "Leave out --reference, or give a --catalog.", field.grid.reference)  # fmt: skip
    return field


def _grid_key(field: Registration) -> str:
    """Two grids are the same if the same frames lie at the same places on them."""
    digest = hashlib.sha256()
    for name, placement in sorted(field.placements.items()):
        digest.update(name.encode(errors="surrogatepass") + placement.mapping.offset.tobytes())
    return digest.hexdigest()[:32]
