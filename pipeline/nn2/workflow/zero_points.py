"""The absolute flux scale of each band: from the catalogue, else from the headers, else none."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from nn2.measure.stars import constant_fluxes
from nn2.read.catalog import Catalog, read_catalog
from nn2.reduction import OUTPUT_ZERO_POINT, FluxScale, SeriesHandle
from nn2.sky import to_pixels
from nn2.statistics import robust_sigma
from nn2.store.keys import make_key
from nn2.store.products import Store
from nn2.survey import Survey
from nn2.workflow import series_products as products
from nn2.workflow.cached import Job, Maker

log = logging.getLogger(__name__)

MATCH_ARCSEC = 2.0
STARS_PER_PATCH = 80
STAR_ERROR_MAG = 0.01
"""No catalogue is trusted beyond this for one star, in a band that is never quite the camera's."""
HEADER_ERROR_MAG = 0.002
"""For headers that state none: it only keeps those that agree from being clipped."""


@dataclass(frozen=True)
class _StarZeroPoints:
    values: np.ndarray
    errors: np.ndarray


def flux_scales(surveys: Sequence[Survey], series: Sequence[SeriesHandle], maker: Maker) -> list[FluxScale]:
    path = maker.context.config.catalog
    catalog = read_catalog(path) if path else None
    jobs = {handle.folder: _jobs(handle, surveys[handle.field], catalog) for handle in series}
    stars = maker.gather("Measuring the catalogue", _star_zero_points, jobs, _StarZeroPoints)
    scales = []
    for field, band in sorted({(handle.field, handle.band) for handle in series}):
        own = [handle for handle in series if (handle.field, handle.band) == (field, band)]
        scale = _from_stars(field, band, [part for handle in own for part in stars[handle.folder]])
        if scale is None and path:
            log.warning("%s: no star in it with a magnitude in band %s could be measured on the frames.", path, band)
        scales.append(
            scale or _from_headers(field, band, own, maker.store) or _uncalibrated(field, band, own, maker.store)
        )
        log.info("%s", scales[-1].describe())
    return scales


def _jobs(handle: SeriesHandle, survey: Survey, catalog: Catalog | None) -> list[Job]:
    magnitudes = None if catalog is None else catalog.magnitudes(handle.band)
    if catalog is None or magnitudes is None or survey.grid.wcs is None:
        return []
    x, y = to_pixels(survey.grid, catalog.ra, catalog.dec)
    rows = np.c_[x - handle.patch.box.x0, y - handle.patch.box.y0, magnitudes]
    rows = rows[handle.patch.core.contains(x, y) & np.isfinite(magnitudes)]
    radius_px = MATCH_ARCSEC / (survey.grid.pixel_scale_arcsec or 1)
    arguments = rows[np.argsort(rows[:, 2], kind="stable")[:STARS_PER_PATCH]], radius_px
    return [Job(handle.product("zero-points"), make_key(handle.key, arguments), (handle, *arguments))]


def _star_zero_points(store: Store, handle: SeriesHandle, stars: np.ndarray, radius_px: float) -> _StarZeroPoints:
    flux, error = constant_fluxes(products.load_photometer(store, handle), stars[:, :2], radius_px)
    good = flux > 10 * error
    return _StarZeroPoints(stars[good, 2] + 2.5 * np.log10(flux[good]), 1.086 * error[good] / flux[good])


def _calibrated(field: int, band: str, values: np.ndarray, errors: np.ndarray, origin: str) -> FluxScale:
    """From estimates of the magnitude of one unit of common flux, some of which may be wild."""
    variance = errors**2 + robust_sigma(values) ** 2
    weights = ((values - np.median(values)) ** 2 < 9 * variance) / variance
    mean, count = np.average(values, weights=weights), np.count_nonzero(weights)
    error = np.sqrt(np.average((values - mean) ** 2, weights=weights) / (count - 1)) if count > 1 else None
    factor = 10 ** (0.4 * (OUTPUT_ZERO_POINT - mean))
    return FluxScale(field, band, float(factor), True, None if error is None else float(error), origin)


def _from_stars(field: int, band: str, parts: list[_StarZeroPoints]) -> FluxScale | None:
    if not sum(len(part.values) for part in parts):
        return None
    values, errors = np.concatenate([p.values for p in parts]), np.concatenate([p.errors for p in parts])
    return _calibrated(field, band, values, np.hypot(errors, STAR_ERROR_MAG), f"{len(values)} stars of the catalogue")


def _from_headers(field: int, band: str, series: list[SeriesHandle], store: Store) -> FluxScale | None:
    by_epoch: dict[str, list[float]] = {}
    for handle in series:
        for epoch, scale in zip(handle.epochs, products.load_calibration(store, handle).scales, strict=True):
            if epoch.zero_point is not None:
                by_epoch.setdefault(epoch.id, []).append(epoch.zero_point - 2.5 * np.log10(scale))
    if not by_epoch:
        return None
    values = np.array([np.median(values) for values in by_epoch.values()])
    stated = {e.id: e.zero_point_error for handle in series for e in handle.epochs if e.zero_point_error is not None}
    unstated = max(stated.values(), default=HEADER_ERROR_MAG)
    errors = np.array([stated.get(epoch, unstated) for epoch in by_epoch])
    result = _calibrated(field, band, values, errors, f"the headers of {len(values)} epochs")
    if not stated:
        return result
    # The epochs share their standard stars, so the stated error does not average down.
    return replace(result, error_mag=float(np.hypot(result.error_mag or 0, errors.min())))


def _uncalibrated(field: int, band: str, series: list[SeriesHandle], store: Store) -> FluxScale:
    """Counts of the band's reference frame, which is the one that went onto the grid unscaled."""
    reference = min((epoch for handle in series for epoch in handle.epochs), key=lambda e: abs(np.log(e.scale)))
    counts = [
        scale / reference.scale
        for handle in series
        for epoch, scale in zip(handle.epochs, products.load_calibration(store, handle).scales, strict=True)
        if epoch.id == reference.id
    ]
    log.warning("Band %s has no zero point, so its fluxes are counts of %s. --catalog calibrates them.", band,
                reference.name)  # fmt: skip
    return FluxScale(field, band, float(np.median(counts)), False, None, reference.name)
