"""Measure the catalogue's stars with each camera, and give each field and band its flux scale."""

import logging
from collections import defaultdict
from dataclasses import replace
from functools import partial

import numpy as np

from nn2.calibrate.passband_check import passband_doubt
from nn2.calibrate.scales import PatchStars, best_scale, join_patches, without_variables
from nn2.calibrate.standards import Standards, standards_for, why_no_standards
from nn2.calibrate.stars import STARS_PER_PATCH, StarZeroPoints, measure_catalogue
from nn2.calibrate.zero_points import EpochScale, scale_from_stars
from nn2.engine.context import Context
from nn2.engine.step import Job
from nn2.engine.store.keys import make_key
from nn2.engine.store.products import Store
from nn2.model.reduction import CalibrationStars, FluxScale, Reduction, SeriesHandle
from nn2.read.filter_sets import is_unsettled
from nn2.register.coordinates import to_pixels
from nn2.steps import series_products as products
from nn2.steps.catalog import stored_catalog
from nn2.steps.forced import all_targets
from nn2.steps.versions import ZERO_POINTS

log = logging.getLogger(__name__)

_StarsByBand = dict[tuple[int, str], list[CalibrationStars]]
"""For each field and band, those of each camera."""


def set_flux_scales(reduction: Reduction, context: Context) -> Reduction:
    """Give each field and band its factor from the common flux unit to that of the outputs."""
    standards, stars = _measure_standards(reduction, context) if context.config.catalog else ({}, {})
    if not context.config.catalog:
        context.cache.make(ZERO_POINTS, [])  # so that run.json names no older version of it
    scales: list[FluxScale] = []
    for field, band in sorted({(handle.field, handle.band) for handle in reduction.series}):
        from_stars = None
        if (field, band) in stars:
            from_stars, stars[field, band] = scale_from_stars(stars[field, band], standards[band])
        unserved = [_why_unserved(band, standards, context)] if context.config.catalog and not from_stars else []
        if unserved and unserved[0] not in (warning for scale in scales for warning in scale.warnings):
            log.warning("%s", unserved[0])
        series = [handle for handle in reduction.series if (handle.field, handle.band) == (field, band)]
        scale = best_scale(field, band, from_stars, _epoch_scales(series, context.store))
        scales.append(replace(scale, warnings=(*unserved, *scale.warnings)))
        log.info("%s", scales[-1].describe())
    return replace(reduction, scales=tuple(scales), calibration_stars=tuple(s for own in stars.values() for s in own))


def passband_doubts(reduction: Reduction, context: Context) -> dict[tuple[int, str], str]:
    """For each field and band whose catalogue may be in another passband than its frames, the cause."""
    stars: _StarsByBand = defaultdict(list)
    for camera in reduction.calibration_stars:
        stars[camera.field, camera.band].append(camera)
    if not stars:
        return {}
    catalog = stored_catalog(context.store)
    bands = {handle.band for handle in reduction.series}
    doubts = {}
    for (field, band), cameras in stars.items():
        standards = standards_for(catalog, band)
        is_used = any("" in camera.reasons for camera in cameras)
        is_ambiguous = is_unsettled(band, bands) and band not in context.config.bands.values()
        if is_used and standards and (doubt := passband_doubt(cameras, standards, is_ambiguous)):
            doubts[field, band] = doubt
    return doubts


def _why_unserved(band: str, standards: dict[str, Standards], context: Context) -> str:
    """Why the catalogue gives a band no zero point."""
    name = context.config.catalog
    if band in standards:
        return f"{name}: no star in it with a magnitude in band {band} could be measured on the frames."
    return f"{name} serves band {band} for astrometry alone: {why_no_standards(stored_catalog(context.store), band)}."


def _epoch_scales(series: list[SeriesHandle], store: Store) -> list[EpochScale]:
    return [
        EpochScale(epoch, handle.patch, scale)
        for handle in series
        for epoch, scale in zip(handle.epochs, products.load_calibration(store, handle).scales, strict=True)
    ]


def _measure_standards(reduction: Reduction, context: Context) -> tuple[dict[str, Standards], _StarsByBand]:
    """The catalogue's magnitudes in each band that it can serve, and its stars as measured on each field."""
    catalog = stored_catalog(context.store)
    standards = {band: found for band in reduction.bands if (found := standards_for(catalog, band))}
    pixels = [to_pixels(field.grid, catalog.ra, catalog.dec) for field in reduction.fields]
    work: dict[str, tuple[PatchStars, str]] = {}
    jobs = {}
    for handle in (handle for handle in reduction.series if handle.band in standards):
        x, y = pixels[handle.field]
        rows = np.flatnonzero(handle.patch.core.contains(x, y))
        patch = PatchStars(handle, rows, np.c_[x[rows], y[rows]])
        for camera in sorted({epoch.camera for epoch in handle.epochs}) if len(rows) else ():
            job = _job(patch, camera, standards[handle.band], reduction)
            work[job.product], jobs[job.product] = (patch, camera), [job]
    parts: dict[tuple[int, str, str], list[tuple[PatchStars, StarZeroPoints]]] = defaultdict(list)
    for product, results in context.cache.gather(ZERO_POINTS, jobs, StarZeroPoints).items():
        patch, camera = work[product]
        parts[patch.handle.field, patch.handle.band, camera] += [(patch, result) for result in results]
    targets = all_targets(context.config, context.store, reduction.fields)
    stars: _StarsByBand = defaultdict(list)
    for field, band, camera in sorted(key for key, own in parts.items() if own):
        joined = join_patches(parts[field, band, camera], camera, standards[band])
        stars[field, band].append(without_variables(joined, targets, reduction))
    return standards, dict(stars)


def _job(patch: PatchStars, camera: str, standards: Standards, reduction: Reduction) -> Job:
    handle = patch.handle
    stars = np.c_[patch.xy - handle.patch.corner, standards.magnitudes[patch.rows]]
    pixel_scale_arcsec = reduction.fields[handle.field].grid.pixel_scale_arcsec or 1
    is_own = np.array([epoch.camera == camera for epoch in handle.epochs])
    return Job(
        product=handle.product(f"zero-points/{make_key(camera)[:8]}"),
        key=ZERO_POINTS.key(handle.errors_key, stars, pixel_scale_arcsec, is_own, STARS_PER_PATCH),
        subject=handle.label,
        make=partial(_measure, handle=handle, stars=stars, pixel_scale_arcsec=pixel_scale_arcsec, is_own=is_own),
    )


def _measure(
    store: Store, handle: SeriesHandle, stars: np.ndarray, pixel_scale_arcsec: float, is_own: np.ndarray
) -> StarZeroPoints:
    return measure_catalogue(products.load_photometer(store, handle), stars, pixel_scale_arcsec, is_own)
