"""A field's grid and its WCS: the pixels of a reference frame for one pointing, and else a tangent plane."""

import logging
from dataclasses import replace

import numpy as np

from nn2.model.grid import Box, Grid
from nn2.register.astrometry import SkyStars, pixel_scale_arcsec, solve_wcs
from nn2.register.coordinates import to_sky
from nn2.register.links import bounding_boxes
from nn2.register.mapping import Mapping
from nn2.register.match import pair_up
from nn2.register.observations import Observations
from nn2.register.placement import Placement
from nn2.register.reference import SAME_PIXEL_SCALE, reference_wcs
from nn2.register.registration import Registration
from nn2.register.sphere import SkyMap, TangentPlane, directions, mean_direction, sky_map, tangent_cards
from nn2.register.ties import field_stars

log = logging.getLogger(__name__)

FINE_SHARE = 0.2
"""A plane gets the finest pixels that this share of the exposures has. A few finer ones would only cost time."""
MOST_BEND_PX = 0.3
"""A reference with less distortion is a tangent plane, to well within the radius of a match."""
SAME_CATALOG_ARCSEC, LEAST_CATALOG_STARS = 0.1, 5
"""Another catalogue that puts a field's stars this near to where they are leaves the field as it is."""


def on_reference(reference: str, mappings: dict[str, Mapping], seen: Observations) -> Registration:
    """A field that holds only its reference so far. ``mappings`` put it and the other frames on any one plane."""
    on_its_pixels = {name: mapping.undone_by(mappings[reference]) for name, mapping in mappings.items()}
    wcs = reference_wcs([seen.frames[name] for name in mappings], reference, on_its_pixels, seen.headers)
    placement = Placement(Mapping(mappings[reference].shape))
    return _with_wcs(Registration(Grid(reference, None, None, ()), {reference: placement}), wcs)


def on_plane(names: list[str], seen: Observations, reference: str | None = None) -> Registration:
    """An empty field for these frames: north up and east left, or turned and shifted to follow a chosen chip."""
    headers = {name: seen.headers[name] for name in names if name in seen.headers}
    centres = np.array([sky.plane.centre for sky in headers.values()])
    plane = TangentPlane(mean_direction(np.median(centres, axis=0, keepdims=True)))
    scale = _plane_scale_arcsec(list(headers), seen)
    centred = SkyMap(plane, Mapping((1, 1), np.diag([-scale, scale])))
    low, high = bounding_boxes([sky.onto(centred) for sky in headers.values()])
    turn, origin = np.eye(2), low.min(axis=0)
    if reference in headers:
        log.warning("A mosaic's grid is a tangent plane: it follows the pixels of %s only roughly.", reference)
        chip = headers[reference].onto(centred)
        left, _, right = np.linalg.svd(chip.matrix)
        turn, origin = left @ right, chip.forward(np.zeros(2))
    width, height = np.ceil(high.max(axis=0) - low.min(axis=0)).astype(int).tolist()
    matrix = centred.mapping.matrix @ turn
    sky = SkyMap(plane, Mapping((height, width), matrix, -matrix @ np.round(-origin @ turn)))
    return Registration(Grid(None, tangent_cards(sky), scale, ()), {}, sky=sky, is_plane=True)


def _plane_scale_arcsec(names: list[str], seen: Observations) -> float:
    exposures = seen.by_exposure(names)
    scales = np.array([np.median([seen.headers[chip].mapping.magnification for chip in chips]) for chips in exposures])
    fine = np.quantile(scales, FINE_SHARE, method="lower")
    return float(np.median(scales[np.abs(scales / fine - 1) < SAME_PIXEL_SCALE / 5]))


def can_become_plane(field: Registration) -> bool:
    """Whether `as_plane` has something to do. The pixels of a reference that the user chose stay as they are."""
    if field.is_plane or field.grid.wcs is None:
        return False
    sky = sky_map(field.grid.wcs, field.extent)
    return sky is not None and (sky.mapping.bend_px < MOST_BEND_PX or field.asked_reference is None)


def as_plane(field: Registration) -> Registration:
    """Make a reference's grid fit for other pointings: its distortion cannot be followed far beyond its edges.

    Without distortion only the form of its WCS changes. With it, the frames move onto a new grid.
    """
    grid, extent = field.grid, field.extent
    own = sky_map(grid.wcs or "", extent)
    assert own is not None
    corner = np.array([extent.x0, extent.y0])
    sky = SkyMap(own.plane, Mapping(extent.shape, own.mapping.matrix, own.mapping.offset - own.mapping.matrix @ corner))
    field = replace(field, grid=replace(grid, wcs=tangent_cards(sky)), sky=sky, is_plane=True)
    if own.mapping.bend_px < MOST_BEND_PX:
        return field

    def moved(placement: Placement) -> Placement:
        old = placement.mapping
        return replace(placement, mapping=Mapping.sampled(old.shape, lambda xy: onto_plane(grid, sky, old.forward(xy))))

    log.info("the field outgrows the distorted pixels of %s, and moves onto a tangent plane", grid.reference)
    placements = {name: moved(placement) for name, placement in field.placements.items()}
    plane = Grid(None, field.grid.wcs, grid.pixel_scale_arcsec, ())
    return replace(field, grid=plane, placements=placements, tiling=None)


def onto_plane(grid: Grid, plane: SkyMap, xy: np.ndarray) -> np.ndarray:
    """Positions (point, 2) on a grid, as pixels of a tangent plane."""
    return plane.to_pixels(directions(*to_sky(grid, *xy.T)))


def with_header_wcs(field: Registration, seen: Observations) -> Registration:
    """A reference's grid with the WCS of the headers, whatever a catalogue had made of it."""
    assert field.grid.reference is not None
    mappings = {name: placement.mapping for name, placement in field.placements.items()}
    wcs = reference_wcs([seen.frames[name] for name in mappings], field.grid.reference, mappings, seen.headers)
    return replace(_with_wcs(field, wcs), on_catalog=False)


def with_catalog_wcs(field: Registration, seen: Observations, catalog: SkyStars) -> Registration | None:
    """The same pixels with the WCS that the catalogue gives them; None if it does not match."""
    wcs = solve_wcs(field.grid.wcs, field_stars(field, seen), field.extent, catalog)
    if wcs is None:
        return None
    corrected = _with_wcs(field, wcs)
    # A plane's frames were placed on its first WCS, and later ones will be.
    return replace(corrected, sky=field.sky) if field.is_plane else replace(corrected, on_catalog=True)


def agrees_with(field: Registration, seen: Observations, catalog: SkyStars) -> bool:
    """Whether a plane that was tied to one catalogue lies on this one too."""
    if not field.on_catalog or field.sky is None:
        return False
    stars, known = field_stars(field, seen), catalog.on_grid(field.sky)
    rows, others = pair_up(stars.xy, known.tree, known.radius)
    if len(rows) < LEAST_CATALOG_STARS:
        return False
    miss_px = np.median(np.linalg.norm(stars.xy[rows] - known.xy[others], axis=1))
    return bool(miss_px * field.sky.mapping.magnification < SAME_CATALOG_ARCSEC)


def _with_wcs(field: Registration, wcs: str | None) -> Registration:
    reference = field.placements.get(field.grid.reference or "")
    box = Box(0, 0, *reference.mapping.shape[::-1]) if reference else field.extent
    grid = replace(field.grid, wcs=wcs, pixel_scale_arcsec=pixel_scale_arcsec(wcs, field.extent))
    return replace(field, grid=grid, sky=sky_map(wcs, box) if wcs else None)
