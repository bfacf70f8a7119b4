"""Tie a grid to the sky with a catalogue."""

import logging
import zlib
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.spatial import cKDTree

from nn2.model.grid import Box
from nn2.read.catalogs.catalog import Catalog
from nn2.register.fit import OUTLIER_SIGMA, fit_mapping
from nn2.register.mapping import Mapping
from nn2.register.match import Match, find_match, pair_up
from nn2.register.sphere import (
    SkyMap,
    TangentPlane,
    directions,
    mean_direction,
    separation_arcsec,
    sky_map,
    wcs_cards,
)
from nn2.register.stars import Stars

log = logging.getLogger(__name__)

CATALOG_ERROR_ARCSEC = 0.02
"""The least that is assumed; the fit finds out if a catalogue is worse."""
CATALOG_RADIUS_ARCSEC = 1.5
LOOSE_RADIUS_ARCSEC = 5.0
PLENTY = 20
"""Matches that leave no doubt."""
CATALOG_FALSE_ALARM = 1e-4
"""Less strict than between frames, since it is risked once a run, and three rough stars can do no better."""
POINTING_ERRORS_ARCSEC = (60.0, 600.0)
"""The catalogue is searched this far beyond where the header puts the field; after that, all of it is."""
MOST_CATALOG_STARS = 5000
REGION_NEIGHBOURS, REGION_GAP = 5, 3.0
"""Regions of a catalogue lie this many times further apart than a star does from its fifth neighbour."""
SAME_ORIENTATION = 0.02
"""A header whose rotation and scale are this close to the catalogue's is corrected, not replaced."""


@dataclass(frozen=True)
class SkyStars:
    """A catalogue as directions, brightest first if it has magnitudes."""

    vectors: np.ndarray
    ranked: bool
    magnitudes: dict[str, np.ndarray]
    """In those bands of the frames that the catalogue can calibrate."""

    @staticmethod
    def of(catalog: Catalog, band: str, magnitudes: dict[str, np.ndarray] | None = None) -> "SkyStars":
        """Ranked as in ``band``. ``magnitudes`` follow the catalogue's rows."""
        brightness = catalog.brightness(band)
        if brightness is None:
            brightness = np.full(len(catalog.ra), np.nan)
        order = np.argsort(brightness, kind="stable")
        in_order = {name: values[order] for name, values in (magnitudes or {}).items()}
        return SkyStars(directions(catalog.ra, catalog.dec)[order], bool(np.isfinite(brightness).any()), in_order)

    @cached_property
    def checksum(self) -> str:
        """Of the positions, in any order."""
        return f"{zlib.crc32(np.sort(self.vectors, axis=0).tobytes()):08x}"

    def on_grid(self, grid: SkyMap) -> Stars:
        """All of them, however far from the frames."""
        px_per_arcsec = 1 / grid.mapping.magnification
        variance = np.full(len(self.vectors), (CATALOG_ERROR_ARCSEC * px_per_arcsec) ** 2)
        return Stars(grid.to_pixels(self.vectors), variance, CATALOG_RADIUS_ARCSEC * px_per_arcsec / 2, None)

    def near(self, plane: TangentPlane, radius_arcsec: float) -> Stars:
        inside = self.vectors[separation_arcsec(self.vectors, plane.centre) < radius_arcsec][:MOST_CATALOG_STARS]
        return Stars(plane.project(inside), np.full(len(inside), CATALOG_ERROR_ARCSEC**2), CATALOG_RADIUS_ARCSEC, None)


def pixel_scale_arcsec(wcs: str | None, extent: Box) -> float | None:
    """At the centre of the field."""
    sky = sky_map(wcs, extent) if wcs else None
    return sky.mapping.magnification if sky else None


def solve_wcs(wcs: str | None, master: Stars, extent: Box, known: SkyStars) -> str | None:
    """The WCS that puts the grid's sources on the catalogue; None if they do not match. ``wcs`` is only a hint."""
    origin = (extent.x0, extent.y0)
    stars = Stars(master.xy - origin, master.variance, master.radius, Mapping(extent.shape))
    header = sky_map(wcs, extent) if wcs else None
    for start, radius in _searches(header, known, extent):
        match = _best_match(stars, known.near(start.plane, radius), start.mapping, known.ranked)
        if match is not None:
            return wcs_cards(_solve(stars, known, start, match), origin)
    return None


def _best_match(stars: Stars, target: Stars, hint: Mapping, ranked: bool) -> Match | None:
    """A loose radius is tried too if the usual one finds little: a sparse catalogue cannot follow a bent field."""
    match = find_match(stars, target, [hint], false_alarm=CATALOG_FALSE_ALARM, ranked=ranked)
    if match is not None and len(match.rows) >= min(PLENTY, len(target)):
        return match
    loose = replace(target, radius=LOOSE_RADIUS_ARCSEC)
    brightest = stars.subset(np.arange(len(stars))[: PLENTY * len(target)])
    matches = [match, find_match(brightest, loose, [hint], ranked=ranked)]
    return max(filter(None, matches), key=lambda found: found.fit.inliers.sum(), default=None)


def _searches(header: SkyMap | None, known: SkyStars, extent: Box) -> Iterator[tuple[SkyMap, float]]:
    """Where to look, and how far: about the header's pointing, then in each region that the catalogue covers."""
    if header is not None:
        yield from ((header, header.radius_arcsec + error) for error in POINTING_ERRORS_ARCSEC)
    # With no pixel scale known, a small guess keeps the first tolerance in step with the catalogue's.
    mapping = header.mapping if header else Mapping(extent.shape, np.eye(2) * CATALOG_RADIUS_ARCSEC / 10)
    for region in _regions(known.vectors[:MOST_CATALOG_STARS]):
        middle = mean_direction(region)
        radius_arcsec = separation_arcsec(region, middle).max() + POINTING_ERRORS_ARCSEC[0]
        yield SkyMap(TangentPlane(middle), mapping), radius_arcsec


def _regions(vectors: np.ndarray) -> list[np.ndarray]:
    """The stars of each separate part of the sky, the richest first. A survey's catalogue has one for each field."""
    if len(vectors) <= REGION_NEIGHBOURS:
        return [vectors] if len(vectors) else []
    tree = cKDTree(vectors)
    gap = REGION_GAP * np.median(tree.query(vectors, REGION_NEIGHBOURS + 1)[0][:, -1])
    labels = connected_components(tree.sparse_distance_matrix(tree, gap), directed=False)[1]
    richest_first = np.argsort(-np.bincount(labels), kind="stable")
    return [vectors[labels == label] for label in richest_first]


def _solve(stars: Stars, known: SkyStars, start: SkyMap, match: Match) -> SkyMap:
    """Fit anew about the field's true centre, with all the stars that the match now finds."""
    found = SkyMap(start.plane, match.fit.mapping)
    plane = TangentPlane(found.to_sky(np.array(start.mapping.shape[::-1]) / 2))
    rough = Mapping.sampled(start.mapping.shape, lambda xy: plane.project(found.to_sky(xy)))
    target = known.near(plane, 1.1 * found.radius_arcsec)
    radius = max(target.radius, stars.radius * rough.magnification, OUTLIER_SIGMA * match.fit.rms)
    rows, others = pair_up(rough.forward(stars.xy), target.tree, radius)
    if len(rows) < match.fit.inliers.sum() / 2:
        return found
    turn = rough.matrix @ np.linalg.inv(start.mapping.matrix)
    trusted = abs(turn - np.eye(2)).max() < SAME_ORIENTATION
    base = start.mapping if trusted else start.mapping.followed_by(turn, np.zeros(2))
    variance = stars.variance[rows] * rough.magnification**2 + target.variance[others]
    fit = fit_mapping(base, stars.xy[rows], target.xy[others], variance, free_turn=not trusted)
    log.info("catalogue: %d stars, %d terms, %.3f arcsec", fit.inliers.sum(), fit.terms, fit.rms)
    return SkyMap(plane, fit.mapping)
