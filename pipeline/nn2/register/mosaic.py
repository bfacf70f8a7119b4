"""Solve all chips and exposures of a mosaic field onto one tangent plane."""

import logging
from dataclasses import replace

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from nn2.model.frame import FrameSummary
from nn2.read.catalogs.catalog import Catalog
from nn2.register.astrometry import CATALOG_ERROR_ARCSEC, CATALOG_RADIUS_ARCSEC, SkyStars
from nn2.register.bundle import CATALOG, Bundle
from nn2.register.fit import MEDIAN_CHI2, fit_mapping
from nn2.register.links import Link, bounding_boxes, link_chips, linked_tracks, match_chip
from nn2.register.mapping import Mapping
from nn2.register.placement import Placement
from nn2.register.solution import AstrometricSolution, placement_of
from nn2.register.sphere import SkyMap, TangentPlane, header_maps, mean_direction, tangent_cards
from nn2.register.stars import Stars, exposure_of
from nn2.register.tracks import Consensus, follow

log = logging.getLogger(__name__)

HEADER_ERRORS_ARCSEC = (70.0, 420.0)
"""How far off a header usually is at worst, and how far two may be from each other."""
CHIP_ERROR_ARCSEC = 20.0
"""How far off a chip may be once its exposure has been placed."""
CATALOG_TRIES = 3
"""Exposures in which each chip of a camera is looked up in the catalogue; the rest follow from common stars."""
WIDENINGS = (2.0, 1.0, 1.0)
"""Of the match radius, in each round of identifying and solving."""
FEWEST_FOR_OWN_FIT = 12
"""With fewer stars a chip is better placed by the joint model alone."""
OWN_ORDER = 3


def is_mosaic(frames: list[FrameSummary], reference: str | None) -> bool:
    """Chips of a known camera are a mosaic, unless they are all one chip and the user chose its pixels."""
    if not all(frame.meta.camera for frame in frames) or not any(frame.meta.wcs for frame in frames):
        return False
    return reference is None or len({(frame.meta.camera, frame.meta.chip) for frame in frames}) > 1


def lay_out_mosaic(
    frames: list[FrameSummary], stars: dict[str, Stars], reference: str | None, catalog: Catalog | None
) -> AstrometricSolution:
    """Place the chips (given best first) of the largest set of exposures that stars join."""
    skies = header_maps(frames)
    frames = sorted((frame for frame in frames if frame.name in skies), key=lambda frame: frame.name != reference)
    grid = _tangent_grid(frames, skies, reference)
    arcsec = 1 / grid.mapping.magnification
    headers = {frame.name: skies[frame.name].onto(grid) for frame in frames}
    exposures = {frame.name: exposure_of(frame) for frame in frames}
    stars = {name: stars[name] for name in headers}

    wide = tuple(error * arcsec for error in HEADER_ERRORS_ARCSEC)
    links = link_chips(stars, headers, exposures, wide, [])
    links += _stray_links(frames, stars, headers, _largest_group(exposures, links))
    bundle = Bundle(frames, headers)
    bundle.solve(stars, linked_tracks(stars, links), rough=True)
    links += link_chips(stars, bundle.mappings, exposures, (CHIP_ERROR_ARCSEC * arcsec,), links)
    if catalog is not None:
        known = SkyStars.of(catalog, frames[0].meta.band)
        stars[CATALOG] = _on_grid(known, grid)
        links += _catalog_links(frames, stars, bundle.mappings, wide, known.ranked)

    kept = _largest_group(exposures | {CATALOG: CATALOG}, links)
    frames = [frame for frame in frames if frame.name in kept]
    stars = {name: own for name, own in stars.items() if name in kept}
    bundle = Bundle(frames, headers)
    bundle.solve(stars, linked_tracks(stars, [link for link in links if link.first in kept]), rough=True)
    consensus = _converge(bundle, stars, exposures)
    placements = {name: _own_fit(name, stars[name], mapping, consensus) for name, mapping in bundle.mappings.items()}
    return AstrometricSolution(placements, consensus, None, tangent_cards(grid), CATALOG in stars)


def _tangent_grid(frames: list[FrameSummary], skies: dict[str, SkyMap], reference: str | None) -> SkyMap:
    """North up, east left, at the finest camera's scale; or turned and shifted to follow a chosen chip."""
    centres = np.array([skies[frame.name].plane.centre for frame in frames])
    plane = TangentPlane(mean_direction(np.median(centres, axis=0, keepdims=True)))
    scale = min(
        np.median([skies[frame.name].mapping.magnification for frame in frames if frame.meta.camera == camera])
        for camera in {frame.meta.camera for frame in frames}
    )
    centred = SkyMap(plane, Mapping((1, 1), np.diag([-scale, scale])))
    chips = [skies[frame.name].onto(centred) for frame in frames]
    low, high = bounding_boxes(chips)
    turn, origin = np.eye(2), low.min(axis=0)
    if reference == frames[0].name:
        log.warning("A mosaic's grid is a tangent plane: it follows the pixels of %s only roughly.", reference)
        left, _, right = np.linalg.svd(chips[0].matrix)
        turn, origin = left @ right, chips[0].forward(np.zeros(2))
    width, height = np.ceil(high.max(axis=0) - low.min(axis=0)).astype(int).tolist()
    matrix = centred.mapping.matrix @ turn
    return SkyMap(plane, Mapping((height, width), matrix, -matrix @ np.round(-origin @ turn)))


def _on_grid(known: SkyStars, grid: SkyMap) -> Stars:
    arcsec = 1 / grid.mapping.magnification
    xy = grid.to_pixels(known.vectors)
    reach = max(grid.mapping.shape) + HEADER_ERRORS_ARCSEC[-1] * arcsec
    xy = xy[np.all(abs(xy - grid.to_pixels(grid.plane.centre)) < reach, axis=1)]
    return Stars(xy, np.full(len(xy), (CATALOG_ERROR_ARCSEC * arcsec) ** 2), CATALOG_RADIUS_ARCSEC * arcsec / 2, None)


def _stray_links(
    frames: list[FrameSummary], stars: dict[str, Stars], headers: dict[str, Mapping], joined: set[str]
) -> list[Link]:
    """A header may be off by more than a chip's size, so look for each chip left over in the same chip of the rest."""
    twins = {(frame.meta.camera, frame.meta.chip): frame.name for frame in frames[::-1] if frame.name in joined}
    links = []
    for frame in frames:
        twin = twins.get((frame.meta.camera, frame.meta.chip))
        if frame.name not in joined and twin is not None:
            rows = match_chip(stars[frame.name], headers[frame.name], stars[twin].mapped(headers[twin]), (np.inf,))
            links += [] if rows is None else [Link(frame.name, twin, *rows)]
    return links


def _catalog_links(
    frames: list[FrameSummary],
    stars: dict[str, Stars],
    mappings: dict[str, Mapping],
    margins: tuple[float, ...],
    ranked: bool,
) -> list[Link]:
    chips: dict[tuple[str | None, int | None], list[str]] = {}
    for frame in frames:
        chips.setdefault((frame.meta.camera, frame.meta.chip), []).append(frame.name)
    links = []
    for name in (name for names in chips.values() for name in names[:CATALOG_TRIES]):
        rows = match_chip(stars[name], mappings[name], stars[CATALOG], margins, ranked)
        if rows is not None:
            links.append(Link(name, CATALOG, *rows))
    return links


def _largest_group(exposures: dict[str, str], links: list[Link]) -> set[str]:
    """The chips of the exposures that links join; the catalogue too, if it is among them."""
    joined = DisjointSet(exposures.values())
    for link in links:
        joined.merge(exposures[link.first], exposures[link.second])
    largest = joined.subset(max(exposures.values(), key=joined.subset_size))
    return {name for name, exposure in exposures.items() if exposure in largest}


def _converge(bundle: Bundle, stars: dict[str, Stars], exposures: dict[str, str]) -> Consensus:
    """Identify sources by their place and solve, in turn. The catalogue's errors in ``stars`` are updated."""
    claimed = stars.get(CATALOG)
    for widen in WIDENINGS:
        placed = bundle.placed(stars)
        groups: dict[str, dict[str, Stars]] = {}
        for name, own in placed.items():
            groups.setdefault(exposures.get(name, CATALOG), {})[name] = own
        tracks = follow(list(groups.values()), widen)
        if claimed is not None:
            stars[CATALOG] = _with_actual_errors(Consensus(tracks, placed), claimed.variance.min())
        bundle.solve(stars, tracks)
    return Consensus(tracks, bundle.placed(stars))


def _with_actual_errors(consensus: Consensus, least: float) -> Stars:
    """The catalogue, with the scatter that it shows against the frames as its error."""
    catalog = consensus.placed[CATALOG]
    rows, target, _ = consensus.seen_by_others(CATALOG)
    if not len(rows):
        return catalog
    variance = np.median(np.sum((catalog.xy[rows] - target) ** 2, axis=1)) / MEDIAN_CHI2
    log.info("catalogue: %d stars, %.3f px", len(rows), np.sqrt(variance))
    return replace(catalog, variance=np.full(len(catalog), max(variance, least)))


def _own_fit(name: str, stars: Stars, mapping: Mapping, consensus: Consensus) -> Placement:
    """Take up what the joint model leaves in one chip of one exposure: mostly the turbulence of the air."""
    rows, target, variance = consensus.seen_by_others(name)
    if len(rows) < FEWEST_FOR_OWN_FIT:
        rms = np.sqrt(np.mean((mapping.forward(stars.xy[rows]) - target) ** 2)) if len(rows) else 0
        return Placement(mapping, rms_px=float(rms), matches=len(rows))
    fit = fit_mapping(mapping, stars.xy[rows], target, variance, order=OWN_ORDER)
    consensus.move(name, fit.mapping.forward(stars.xy))
    return placement_of(fit)
