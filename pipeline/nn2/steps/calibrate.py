"""The absolute flux scale of each band: from the catalogue, else from the headers, else none."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.spatial import KDTree

from nn2.calibrate.standards import Standards, standards_for, why_no_standards
from nn2.calibrate.stars import STARS_PER_PATCH, StarZeroPoints, Unused, measure_catalogue
from nn2.calibrate.zero_points import scale_from_headers, scale_from_stars, scale_in_counts
from nn2.engine.context import Context
from nn2.engine.step import Job
from nn2.engine.store.products import Store
from nn2.model.reduction import CalibrationStars, FluxScale, Reduction, SeriesHandle, Source
from nn2.read.catalogs.catalog import Catalog
from nn2.register.coordinates import to_pixels
from nn2.steps import series_products as products
from nn2.steps.catalog import stored_catalog
from nn2.steps.forced import all_targets
from nn2.steps.versions import ZERO_POINTS

log = logging.getLogger(__name__)

DISAGREEMENT_MAG = 0.1
"""Headers and catalogue may differ by this much through their apertures and passbands alone."""
DISAGREEMENT_SIGMAS = 3
VARIABLE_REACH_FWHM = 1.5
"""A variable or a target this near to a star is that star, or lends it light."""


@dataclass(frozen=True)
class _PatchStars:
    """The rows of the catalogue that lie on the core of one series, and where on the grid."""

    handle: SeriesHandle
    rows: np.ndarray
    xy: np.ndarray


def set_flux_scales(reduction: Reduction, context: Context) -> Reduction:
    """Give each field and band its factor from the common flux unit to that of the outputs."""
    standards, stars = _measure_standards(reduction, context) if context.config.catalog else ({}, {})
    if not context.config.catalog:
        context.cache.make(ZERO_POINTS, [])  # so that run.json names no older version of it
    scales = []
    for field, band in sorted({(handle.field, handle.band) for handle in reduction.series}):
        from_stars = None
        if (field, band) in stars:
            from_stars, stars[field, band] = scale_from_stars(stars[field, band], standards[band])
        if band in standards and from_stars is None:
            log.warning("%s: no star in it with a magnitude in band %s could be measured on the frames.",
                        context.config.catalog, band)  # fmt: skip
        series = [handle for handle in reduction.series if (handle.field, handle.band) == (field, band)]
        scales.append(_best_scale(from_stars, series, context))
        log.info("%s", scales[-1].describe())
    return replace(reduction, scales=tuple(scales), calibration_stars=tuple(stars.values()))


def sets_a_zero_point(targets: Sequence[Source], reduction: Reduction) -> bool:
    """Whether one of these is among the stars that fixed a flux scale."""
    used = ((stars, np.array(stars.reasons) == "") for stars in reduction.calibration_stars)
    return any(np.any(_is_near(stars, targets, reduction) & is_used) for stars, is_used in used)


def _best_scale(from_stars: FluxScale | None, series: list[SeriesHandle], context: Context) -> FluxScale:
    field, band = series[0].field, series[0].band
    epoch_scales = [
        pair
        for handle in series
        for pair in zip(handle.epochs, products.load_calibration(context.store, handle).scales, strict=True)
    ]
    from_headers = scale_from_headers(field, band, epoch_scales)
    if from_stars and from_headers:
        _warn_of_disagreement(from_stars, from_headers)
    if scale := from_stars or from_headers:
        return scale
    scale = scale_in_counts(field, band, epoch_scales)
    log.warning("Band %s has no zero point, so its fluxes are counts of %s. --catalog calibrates them.", band,
                scale.origin)  # fmt: skip
    return scale


def _warn_of_disagreement(from_stars: FluxScale, from_headers: FluxScale) -> None:
    offset_mag = from_stars.unit_magnitude - from_headers.unit_magnitude
    error_mag = np.hypot(from_stars.error_mag or 0, from_headers.error_mag or 0)
    if abs(offset_mag) > max(DISAGREEMENT_MAG, DISAGREEMENT_SIGMAS * error_mag):
        log.warning(
            "In band %s the catalogue makes every source %.2f mag %s than the headers do. The catalogue is used (%s); "
            "check that it is in the frames' passband.",
            from_stars.band, abs(offset_mag), "fainter" if offset_mag > 0 else "brighter", from_stars.origin,
        )  # fmt: skip


def _measure_standards(
    reduction: Reduction, context: Context
) -> tuple[dict[str, Standards], dict[tuple[int, str], CalibrationStars]]:
    """The catalogue's magnitudes in each band that it can serve, and its stars as measured on each field."""
    catalog = stored_catalog(context.store)
    standards = _standards_by_band(catalog, sorted({handle.band for handle in reduction.series}), context)
    pixels = [to_pixels(field.grid, catalog.ra, catalog.dec) for field in reduction.fields]
    patches = {}
    for handle in (handle for handle in reduction.series if handle.band in standards):
        x, y = pixels[handle.field]
        if len(rows := np.flatnonzero(handle.patch.core.contains(x, y))):
            patches[handle.folder] = _PatchStars(handle, rows, np.c_[x, y][rows])
    jobs = {folder: [_job(patch, standards[patch.handle.band], reduction)] for folder, patch in patches.items()}
    groups: dict[tuple[int, str], list[tuple[_PatchStars, StarZeroPoints]]] = {}
    for folder, results in context.cache.gather(ZERO_POINTS, jobs, StarZeroPoints).items():
        patch = patches[folder]
        for result in results:
            groups.setdefault((patch.handle.field, patch.handle.band), []).append((patch, result))
    targets = all_targets(context.config, context.store, reduction.fields)
    stars = {key: _joined(parts, standards[key[1]]) for key, parts in sorted(groups.items())}
    return standards, {key: _without_variables(each, targets, reduction) for key, each in stars.items()}


def _standards_by_band(catalog: Catalog, bands: list[str], context: Context) -> dict[str, Standards]:
    standards = {}
    for band in bands:
        if found := standards_for(catalog, band):
            standards[band] = found
        else:
            log.warning("%s serves band %s for astrometry alone: %s.", context.config.catalog, band,
                        why_no_standards(catalog, band))  # fmt: skip
    return standards


def _joined(parts: list[tuple[_PatchStars, StarZeroPoints]], standards: Standards) -> CalibrationStars:
    patches, results = zip(*parts, strict=True)
    rows = np.concatenate([patch.rows for patch in patches])
    x, y = np.concatenate([patch.xy for patch in patches]).T
    return CalibrationStars(
        field=patches[0].handle.field,
        band=patches[0].handle.band,
        x=x.copy(),
        y=y.copy(),
        magnitudes=standards.magnitudes[rows],
        colours=standards.colours[rows],
        colour_name=standards.colour_name,
        zero_points=np.concatenate([result.values for result in results]),
        errors=np.concatenate([result.errors for result in results]),
        reasons=tuple(reason for result in results for reason in result.reasons),
    )


def _without_variables(stars: CalibrationStars, targets: Sequence[Source], reduction: Reduction) -> CalibrationStars:
    """A target never sets the zero point, and a variable only if no other star is left."""
    reasons = np.array(stars.reasons, object)
    reasons[(reasons == "") & _is_near(stars, targets, reduction)] = str(Unused.TARGET)
    varies = _is_near(stars, reduction.found, reduction)
    if np.any((reasons == "") & ~varies):
        reasons[(reasons == "") & varies] = str(Unused.VARIABLE)
    return replace(stars, reasons=tuple(reasons))


def _is_near(stars: CalibrationStars, sources: Sequence[Source], reduction: Reduction) -> np.ndarray:
    xy = np.reshape([(source.x, source.y) for source in sources if source.field == stars.field], (-1, 2))
    distance_px = KDTree(xy).query(np.c_[stars.x, stars.y])[0]
    return distance_px < VARIABLE_REACH_FWHM * reduction.seeing_px(stars.field)


def _job(patch: _PatchStars, standards: Standards, reduction: Reduction) -> Job:
    handle, box = patch.handle, patch.handle.patch.box
    stars = np.c_[patch.xy - (box.x0, box.y0), standards.magnitudes[patch.rows]]
    pixel_scale_arcsec = reduction.fields[handle.field].grid.pixel_scale_arcsec or 1
    return Job(
        product=handle.product("zero-points"),
        key=ZERO_POINTS.key(handle.key, stars, pixel_scale_arcsec, STARS_PER_PATCH),
        subject=handle.label,
        make=partial(_measure_catalogue, handle=handle, stars=stars, pixel_scale_arcsec=pixel_scale_arcsec),
    )


def _measure_catalogue(
    store: Store, handle: SeriesHandle, stars: np.ndarray, pixel_scale_arcsec: float
) -> StarZeroPoints:
    return measure_catalogue(products.load_photometer(store, handle), stars, pixel_scale_arcsec)
