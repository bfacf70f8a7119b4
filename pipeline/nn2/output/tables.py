"""The tables of sources and light curves."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from astropy.table import Column, MaskedColumn, Table

from nn2.calibrate.light_curves import LightCurve
from nn2.calibrate.magnitudes import limits, magnitudes
from nn2.model.reduction import OUTPUT_ZERO_POINT, Reduction, Source
from nn2.output.barycentre import bjd_tdb
from nn2.output.ecsv import ROWS_PER_PART
from nn2.read.passbands import magnitude_system
from nn2.register.coordinates import to_sky

Spec = dict[str, tuple[type, str | None, str]]
"""For each column: its type, unit and description."""

POSITION: Spec = {
    "ra": (float, "deg", "Right ascension; masked with no WCS"),
    "dec": (float, "deg", "Declination; masked with no WCS"),
    "x": (float, "pix", "0-based, on the reference grid"),
    "y": (float, "pix", "0-based, on the reference grid"),
    "significance": (float, None, "Of the variation, in Gaussian sigmas, by the best of its tests"),
}
FIELD: Spec = {"field": (int, None, "From 1; each field has its own grid")}
SCORE: Spec = {"score": (float, None, "The chance that a source in the sky varies there; masked for a forced one")}
MARK: Spec = {"mark": (str, None, "real or bogus, as given to nn2 mark; masked if neither")}
REJECTED: Spec = {
    **POSITION,
    "reason": (str, None, "Why it is not a candidate"),
    "band": (str, None, "In which it was detected"),
    "epoch": (int, None, "The one epoch at fault, if there is one"),
    **FIELD,
    **SCORE,
    "label": (str, None, "Its name for nn2 mark; stays the same when epochs are added"),
    **MARK,
}
LIGHTCURVES: Spec = {
    "id": (int, None, "The candidate"),
    "mjd": (float, None, "UTC, mid-exposure"),
    "band": (str, None, "Filter"),
    "flux": (float, None, "Above the zero level; masked where the flags say why"),
    "fluxerr": (float, None, "Total, without the error of the zero level"),
    "zp": (float, None, "Magnitude of flux 1; masked without a calibration"),
    "zpsys": (str, None, "Magnitude system"),
    "epoch": (int, None, "As in epochs.ecsv"),
    "fluxerr_external": (float, None, "From the noise of this epoch"),
    "fluxerr_internal": (float, None, "From the disagreement of the pairs"),
    "flags": (int, None, "Point flags"),
    "baseline": (bool, None, "The epoch set the zero level"),
    "mag": (float, "mag", "Of flux; masked below 3 sigma"),
    "magerr": (float, "mag", "With the error of the zero level, without zperr"),
    "limit": (float, "mag", "3 sigma, with the error of the zero level; given for detections too"),
    "flux_total": (float, None, "With the constant point source"),
    "fluxerr_total": (float, None, "With the error of that source, which is common to all epochs"),
    "mag_total": (float, "mag", "Of flux_total; masked below 3 sigma"),
    "magerr_total": (float, "mag", "Without zperr"),
    "zperr": (float, "mag", "Error of the calibration; common to the whole band"),
    "bjd_tdb": (float, None, "Mid-exposure at the barycentre, as seen from the Earth's centre; masked with no WCS"),
    "camera": (str, None, "That took the epoch"),
}
ZERO_LEVELS: Spec = {
    "id": (int, None, "The candidate"),
    "band": (str, None, "Filter"),
    "level": (float, None, "What was taken from the solution V, which sums to zero"),
    "error": (float, None, "Of the zero level; common to all epochs"),
    "epochs": (int, None, "How many set it"),
    "rule": (str, None, "How they were chosen"),
    "constant": (float, None, "Flux of the point source at the zero level: flux_total less flux"),
    "constant_error": (float, None, "Of the fit of that source among its neighbours"),
}
CALIBRATION: Spec = {
    **{name: POSITION[name] for name in ("ra", "dec", "x", "y")},
    "band": (str, None, "Filter"),
    "catalog_mag": (float, "mag", "From the column or the relation that run.json names"),
    "color": (float, "mag", "From the catalogue"),
    "color_name": (str, None, "Which colour that is"),
    "mag": (float, "mag", "As measured on the frames, without a colour term"),
    "magerr": (float, "mag", "From the noise of the frames"),
    "residual": (float, "mag", "mag less catalog_mag"),
    "used": (bool, None, "The star set the zero point"),
    "reason": (str, None, "Why it did not"),
    **FIELD,
    "camera": (str, None, "That measured it; a star has a row for each"),
}


def build_table(spec: Spec, rows: Sequence[Sequence[Any]], **meta: Any) -> Table:
    """None, NaN and empty text are masked."""
    table = Table(meta=meta)
    for n, (name, (kind, _, _)) in enumerate(spec.items()):
        missing = [row[n] is None or row[n] != row[n] or (kind is str and not row[n]) for row in rows]
        values = [kind() if gone else row[n] for row, gone in zip(rows, missing, strict=True)]
        table[name] = _column(np.array(values, kind), np.array(missing, bool), spec[name])
    return table


def table_of_columns(spec: Spec, columns: Mapping[str, np.ndarray], **meta: Any) -> Table:
    """NaN and empty text are masked."""
    table = Table(meta=meta)
    for name, (kind, _, _) in spec.items():
        missing = columns[name] == "" if kind is str else np.isnan(columns[name])
        table[name] = _column(np.where(missing, kind(), columns[name]).astype(kind), missing, spec[name])
    return table


def _column(values: np.ndarray, missing: np.ndarray, described: tuple[type, str | None, str]) -> Column:
    column = MaskedColumn(values, mask=missing) if missing.any() else Column(values)
    _, column.unit, column.description = described
    return column


def sky_positions(reduction: Reduction, sources: Sequence[Source]) -> np.ndarray:
    """(source, 2): right ascension and declination."""
    sky = np.full((len(sources), 2), np.nan)
    for number, field in enumerate(reduction.fields):
        own = [n for n, source in enumerate(sources) if source.field == number]
        x, y = np.array([(sources[n].x, sources[n].y) for n in own]).reshape(-1, 2).T
        sky[own] = np.transpose(to_sky(field.grid, x, y))
    return sky


def set_marks(table: Table, marks: Sequence[str]) -> None:
    """Fill the column ``mark``, with one for each row."""
    table.replace_column("mark", build_table(MARK, [[mark] for mark in marks])["mark"])


def rejected_table(reduction: Reduction, labels: Sequence[str]) -> Table:
    """Without marks."""
    numbers, places = reduction.epoch_numbers(), sky_positions(reduction, reduction.rejected)
    rows = [
        (*sky, source.x, source.y, source.significance, source.reason, source.band, numbers.get(source.epoch),
         source.field + 1, source.score, label, None)
        for source, sky, label in zip(reduction.rejected, places, labels, strict=True)
    ]  # fmt: skip
    return build_table(REJECTED, rows)


def lightcurve_parts(
    reduction: Reduction,
    sources: Sequence[Source],
    curves: Iterable[list[LightCurve]],
    zpsys: str | None,
    baseline: str,
) -> Iterator[Table]:
    """The table in parts, at least one. With no ``zpsys``, each band has the system that is its custom."""
    numbers = reduction.epoch_numbers()
    meta = {"baseline": baseline, "calibration": reduction.describe_scales()}
    waiting: list[dict[str, Any]] = []
    points = 0
    for source, (ra, dec), bands in zip(sources, sky_positions(reduction, sources), curves, strict=True):
        for each in bands:
            names = {"id": source.id, "ra": ra, "dec": dec, "epoch": [numbers[epoch.id] for epoch in each.epochs]}
            waiting.append(names | _band_values(each, zpsys) | _point_values(each))
            points += len(each.epochs)
        if points >= ROWS_PER_PART:
            yield _lightcurve_part(waiting, meta)
            waiting, points = [], 0
    yield _lightcurve_part(waiting, meta)


def _lightcurve_part(curves: Sequence[dict[str, Any]], meta: dict[str, Any]) -> Table:
    counts = [len(curve["epoch"]) for curve in curves]
    spec = LIGHTCURVES | {name: POSITION[name] for name in ("ra", "dec")}
    columns = {}
    for name, (kind, _, _) in spec.items():
        columns[name] = _joined([curve.get(name) for curve in curves], counts, kind)
    columns["bjd_tdb"] = bjd_tdb(columns["mjd"], columns["ra"], columns["dec"])
    return table_of_columns(LIGHTCURVES, columns, **meta)


def _joined(values: Sequence[Any], counts: Sequence[int], kind: type) -> np.ndarray:
    """One column. Each curve has a value for each of its points, one for them all, or None."""
    points = sum(counts)
    column = np.full(points, "", object) if kind is str else np.full(points, np.nan)
    start = 0
    for of_curve, count in zip(values, counts, strict=True):
        if of_curve is not None:
            column[start : start + count] = of_curve
        start += count
    return column


def _band_values(each: LightCurve, zpsys: str | None) -> dict[str, Any]:
    band = each.scale.band
    if not each.scale.calibrated:
        return {"band": band}
    system = zpsys or magnitude_system(band)
    return {"band": band, "zp": OUTPUT_ZERO_POINT, "zpsys": system, "zperr": each.scale.error_mag}


def _point_values(each: LightCurve) -> dict[str, Any]:
    curve = each.curve
    total, total_error = curve.flux + each.constant, np.hypot(each.error, each.constant_error)
    columns = {
        "mjd": each.mjd,
        "camera": [epoch.camera for epoch in each.epochs],
        "flux": curve.flux,
        "fluxerr": each.error,
        "fluxerr_external": curve.external,
        "fluxerr_internal": curve.internal,
        "flags": curve.point_flags,
        "baseline": each.zero.used,
        "flux_total": total,
        "fluxerr_total": total_error,
    }
    if each.scale.calibrated:
        error_with_level = np.hypot(each.error, each.zero.error)
        columns["mag"], columns["magerr"] = magnitudes(curve.flux, error_with_level)
        columns["limit"] = limits(error_with_level)
        columns["mag_total"], columns["magerr_total"] = magnitudes(total, total_error)
    return columns


def zero_level_parts(sources: Sequence[Source], curves: Iterable[list[LightCurve]]) -> Iterator[Table]:
    """The table in parts, at least one."""
    rows = []
    for source, bands in zip(sources, curves, strict=True):
        for each in bands:
            zero = each.zero.level, each.zero.error, each.zero.used.sum(), each.zero.rule
            rows.append((source.id, each.scale.band, *zero, each.constant, each.constant_error))
        if len(rows) >= ROWS_PER_PART:
            yield build_table(ZERO_LEVELS, rows)
            rows = []
    yield build_table(ZERO_LEVELS, rows)


def calibration_table(reduction: Reduction) -> Table:
    """The catalogue's stars that lie on the frames, brightest first in each band and camera."""
    rows = []
    for stars in reduction.calibration_stars:
        ra, dec = to_sky(reduction.fields[stars.field].grid, stars.x, stars.y)
        scale = reduction.scale(stars.field, stars.band)
        offsets = [scale.patch_offsets_mag.get(patch, 0.0) for patch in stars.patches] or 0.0
        residuals = scale.unit_magnitude + np.array(offsets) - stars.zero_points
        ours = stars.magnitudes + residuals
        for n in np.argsort(stars.magnitudes, kind="stable"):
            position = ra[n], dec[n], stars.x[n], stars.y[n]
            catalogue = stars.magnitudes[n], stars.colours[n], stars.colour_name
            measured = ours[n], stars.errors[n], residuals[n]
            verdict = not stars.reasons[n], stars.reasons[n]
            rows.append((*position, stars.band, *catalogue, *measured, *verdict, stars.field + 1, stars.camera))
    return build_table(CALIBRATION, rows, calibration=reduction.describe_scales())
