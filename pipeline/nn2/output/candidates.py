"""The table of candidates: where each is, what it is, and what its curve says."""

from collections.abc import Container, Sequence
from typing import Any

import numpy as np
from astropy.table import Table

from nn2.calibrate.light_curves import LightCurve
from nn2.calibrate.magnitudes import magnitudes
from nn2.classify.classes import Description, significance_of
from nn2.model.flags import SourceFlag
from nn2.model.reduction import Reduction, Source
from nn2.output.tables import FIELD, MARK, POSITION, SCORE, Spec, build_table, sky_positions

CANDIDATES: Spec = {
    "id": (int, None, "Stays the same when epochs are added"),
    **POSITION,
    "forced": (bool, None, "The position was given, not found"),
    "flags": (int, None, "Source flags"),
    "name": (str, None, "As given with a target or a forced position"),
    **FIELD,
    "target": (bool, None, "It was given as a target"),
    **SCORE,
    "class": (str, None, "transient, nuclear, variable star, one night or unclear"),
    "class_reason": (str, None, "The rule that gave the class"),
    "host_id": (int, None, "As source_id in sources.ecsv; masked with no host"),
    "host_ra": (float, "deg", "Of the host's centre"),
    "host_dec": (float, "deg", "Of the host's centre"),
    "host_offset": (float, "arcsec", "From the host's centre"),
    "first_mjd": (float, None, "Of the first detection; masked for a variable star"),
    "peak_mjd": (float, None, "Of the peak of a smooth fit; masked unless the points show it"),
    "peak_mjd_err": (float, "d", "Its error"),
    "peak_mag": (float, "mag", "Of that fit, above the zero level"),
    "peak_magerr": (float, "mag", "With the error of the zero level"),
    "peak_flux": (float, None, "The same in the unit of the light curves"),
    "peak_fluxerr": (float, None, "Its error"),
    "peak_band": (str, None, "In which the peak is measured best"),
    "period": (float, "d", "Of a variable star; masked unless only one fits"),
    "period_err": (float, "d", "Its error"),
    **MARK,
}


def candidate_table(
    reduction: Reduction,
    sources: Sequence[Source],
    curves: Sequence[list[LightCurve]],
    descriptions: Sequence[Description],
    constant_sky: Table,
    unreliable: Container[int],
) -> Table:
    """``constant_sky`` is the table in which `Description.host` counts the rows of each field.

    ``unreliable`` holds the ids of the sources that the checks doubt.
    """
    first_rows = np.searchsorted(constant_sky["field"], np.arange(len(reduction.fields)) + 1)
    rows = []
    for source, (ra, dec), bands, described in zip(
        sources, sky_positions(reduction, sources), curves, descriptions, strict=True
    ):
        row = _of_source(source, bands) | {"ra": ra, "dec": dec} | _of_curve(described, bands)
        if source.id in unreliable:
            row["flags"] |= SourceFlag.UNRELIABLE
        if described.host >= 0:
            host = constant_sky[first_rows[source.field] + described.host]
            pixel_arcsec = reduction.fields[source.field].grid.pixel_scale_arcsec if np.isfinite(ra) else None
            offset = pixel_arcsec and pixel_arcsec * np.hypot(host["x"] - source.x, host["y"] - source.y)
            row |= {"host_id": host["source_id"], "host_offset": offset}
            row |= {f"host_{name}": np.ma.filled(host[name], np.nan) for name in ("ra", "dec")}
        rows.append([row.get(name) for name in CANDIDATES])
    return build_table(CANDIDATES, rows)


def _of_source(source: Source, bands: Sequence[LightCurve]) -> dict[str, Any]:
    flags = int(np.bitwise_or.reduce([each.curve.flags for each in bands] or [SourceFlag.MISSING_EPOCHS]))
    return {
        "id": source.id,
        "x": source.x,
        "y": source.y,
        "significance": significance_of(source, bands),
        "forced": source.forced,
        "flags": flags | SourceFlag.SINGLE_EPOCH * bool(source.epoch),
        "name": source.name,
        "field": source.field + 1,
        "target": source.target,
        "score": source.score,
    }


def _of_curve(described: Description, bands: Sequence[LightCurve]) -> dict[str, Any]:
    row: dict[str, Any] = {"class": str(described.kind), "class_reason": described.reason}
    row["first_mjd"] = described.first_mjd
    row["period"], row["period_err"] = described.period or (None, None)
    if peak := described.peak:
        scale = bands[peak.band].scale
        row |= {"peak_mjd": peak.mjd, "peak_mjd_err": peak.mjd_error, "peak_band": scale.band}
        row |= {"peak_flux": peak.flux, "peak_fluxerr": peak.flux_error}
        if scale.calibrated:
            row["peak_mag"], row["peak_magerr"] = map(float, magnitudes(np.array(peak.flux), np.array(peak.flux_error)))
    return row
