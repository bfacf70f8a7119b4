"""Register the frames of one field."""

import logging
import zlib
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from nn2.errors import NN2Error, UsageError
from nn2.model.frame import FrameSummary
from nn2.model.grid import Grid
from nn2.read.catalogs.catalog import Catalog
from nn2.register.astrometry import correct_wcs, pixel_scale_arcsec
from nn2.register.extend import extend
from nn2.register.match import FEWEST_MATCHES, FEWEST_SURE_MATCHES
from nn2.register.mosaic import is_mosaic, lay_out_mosaic
from nn2.register.patches import cut_patches, enclosing
from nn2.register.placement import Placement
from nn2.register.registration import MasterList, Registration
from nn2.register.scales import Brightness, tie_band
from nn2.register.series import lay_out_series
from nn2.register.solution import AstrometricSolution
from nn2.register.stars import Stars, best_first, exposure_of, stars_of, usable_rows
from nn2.wording import counted

__all__ = ["Registration", "register"]

log = logging.getLogger(__name__)

CLEAR_STAR_SIGMA = 8
"""Noise peaks do not reach this. It only words the refusal of a frame that did not match."""


def register(
    frames: Sequence[FrameSummary],
    *,
    reference: str | None,
    catalog: Catalog | None,
    patch_px: int | None,
    previous: Registration | None = None,
) -> Registration:
    """Put the frames of one field on one grid, and each band on one flux scale.

    Parameters
    ----------
    frames
        Their source lists and metadata.
    reference
        Name of the frame whose pixels the grid continues. Default: a good, central one.
    catalog
        Stars that tie the grid to the sky.
    patch_px
        Largest side of a patch, less its overlap.
    previous
        An earlier result, whose grid and placements are kept unless it was made with another reference, catalogue or
        patch size, or has nothing to do with these frames. Frames are known by name: drop it if a file has changed.

    Returns
    -------
    Registration
        The grid, the placement of each frame, and in ``refused`` those that found no place. If no two exposures
        overlap, the grid has no patches.
    """
    if not frames:
        raise NN2Error("There is no frame to register.")
    if reference is not None and all(frame.name != reference for frame in frames):
        raise UsageError(f"The reference {reference} is not among the usable frames. Choose another --reference.")
    stars = {frame.name: stars_of(frame) for frame in frames}
    ordered = best_first(list(frames), stars)
    settings = f"patch {patch_px}, catalogue {None if catalog is None else _checksum(catalog.ra, catalog.dec)}"
    result = None
    if previous is not None and _still_holds(previous, settings, reference):
        result = extend(previous, ordered, stars)
    if result is None or not result.placements:
        result = _register_afresh(ordered, stars, reference, catalog, patch_px)
    for name, placement in result.placements.items():
        log.info("%s: %d matches, %.3f px, flux scale %.4g", name, placement.matches, placement.rms_px, placement.scale)
    mosaic = result.grid.reference is None
    most_placed = max((len(stars[name]) for name in result.placements), default=0)
    unplaced = [frame for frame in frames if frame.name not in result.placements]
    refused = {frame.name: _refusal(frame, stars[frame.name], most_placed, mosaic) for frame in unplaced}
    return replace(
        result,
        placements=dict(sorted(result.placements.items())),
        refused=dict(sorted(refused.items())),
        settings=settings,
    )


def _still_holds(previous: Registration, settings: str, reference: str | None) -> bool:
    holds = previous.settings == settings and bool(previous.grid.patches)
    return holds and reference in (None, previous.grid.reference, previous.asked_reference)


def _register_afresh(
    frames: list[FrameSummary],
    stars: dict[str, Stars],
    reference: str | None,
    catalog: Catalog | None,
    patch_px: int | None,
) -> Registration:
    mosaic = is_mosaic(frames, reference)
    layout = lay_out_mosaic(frames, stars, reference, catalog) if mosaic else lay_out_series(frames, stars, reference)
    by_name = {frame.name: frame for frame in frames}
    members = [by_name[name] for name in layout.placements]
    placements, band_references, brightness = _tie_scales(members, layout)
    master = _master_list(members, layout, placements, brightness)
    exposures: dict[str, list[Placement]] = {}
    for frame in members:
        exposures.setdefault(exposure_of(frame), []).append(placements[frame.name])
    extent = enclosing([placement.bounds for placement in placements.values()])
    wcs = layout.wcs
    if catalog is not None and not layout.on_catalog:
        wcs = correct_wcs(wcs, master.stars(), extent, catalog, members[0].meta.band)
    patches = cut_patches(list(exposures.values()), patch_px, mosaic)
    grid = Grid(layout.reference, wcs, pixel_scale_arcsec(wcs, extent), patches)
    log.info("grid of %s, in %d patches", layout.reference or "a tangent plane", len(patches))
    return Registration(grid, placements, {}, band_references, master, reference)


def _tie_scales(
    frames: list[FrameSummary], layout: AstrometricSolution
) -> tuple[dict[str, Placement], dict[str, str], dict[str, Brightness]]:
    placements: dict[str, Placement] = {}
    references, brightness = {}, {}
    mappings = {name: placement.mapping for name, placement in layout.placements.items()}
    for band in sorted({frame.meta.band for frame in frames}):
        members = [frame for frame in frames if frame.meta.band == band]
        scales, brightness[band] = tie_band(members, mappings, layout.consensus.tracks)
        references[band] = members[0].name
        placements |= {name: replace(layout.placements[name], scale=scale) for name, scale in scales.items()}
    return placements, references, brightness


def _master_list(
    frames: list[FrameSummary],
    layout: AstrometricSolution,
    placements: dict[str, Placement],
    brightness: dict[str, Brightness],
) -> MasterList:
    """The sources seen twice (once, if there is but one frame), brightest first."""
    consensus, tracks = layout.consensus, layout.consensus.tracks
    fluxes = {f.name: np.nan_to_num(f.sources.flux[usable_rows(f)]) * placements[f.name].scale for f in frames}
    sightings = tracks.total({name: np.ones(len(flux)) for name, flux in fluxes.items()})
    rows = np.flatnonzero(sightings >= min(2, len(frames)))
    rows = rows[np.argsort(-tracks.total(fluxes)[rows] / sightings[rows], kind="stable")]
    return MasterList(
        consensus.xy[rows],
        (1 / consensus.weight + consensus.wander)[rows],
        float(np.median([consensus.placed[frame.name].radius for frame in frames])),
        {band: Brightness(known.level[rows], known.variance[rows]) for band, known in brightness.items()},
    )


def _refusal(frame: FrameSummary, stars: Stars, most_placed: int, mosaic: bool) -> str:
    """``most_placed`` is the number of sources of the richest frame that has a place."""
    if mosaic and frame.meta.wcs is None:
        return "its header has neither a WCS nor a pointing, and a chip of a mosaic needs one"
    if not np.any(frame.sources.saturated | (frame.sources.flux > CLEAR_STAR_SIGMA * frame.sources.flux_error)):
        return f"no stars: none of its {len(stars)} sources reaches {CLEAR_STAR_SIGMA} sigma. Cloud, or a closed dome?"
    if len(stars) < FEWEST_MATCHES:
        return f"too few stars: it has {counted(len(stars), 'source')}, and a match needs {FEWEST_MATCHES}"
    needed = f"a sure match takes {FEWEST_SURE_MATCHES}, unless a WCS tells the turn and scale"
    if len(stars) < FEWEST_SURE_MATCHES:
        return f"another field, or too few stars to tell: it has {len(stars)} sources, and {needed}"
    if most_placed < FEWEST_SURE_MATCHES:
        return f"another field, or too few stars on the grid: no frame there has over {most_placed}, and {needed}"
    return f"another field, or too little of this one: its {len(stars)} sources match no frame on the grid"


def _checksum(*arrays: np.ndarray) -> int:
    return zlib.crc32(np.concatenate(arrays, dtype=float).tobytes())
