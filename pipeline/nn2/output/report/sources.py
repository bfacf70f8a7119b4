"""The rows of the report's lists: candidates, what is new among them, rejected detections and movers."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from astropy.table import Table

from nn2.output.curves import SourceCurves
from nn2.output.figure import best_quantity
from nn2.output.report.brightness import brightness_of
from nn2.output.report.encoding import floats, numbers, optional, records, texts, times

_PEAK_FIGURES = {
    "mjdError": "peak_mjd_err",
    "mag": "peak_mag",
    "magError": "peak_magerr",
    "flux": "peak_flux",
    "fluxError": "peak_fluxerr",
}


def candidate_rows(candidates: Table, constant_sky: Table) -> list[dict[str, Any]]:
    """Without their `curve_summaries`."""
    ids = candidates["id"].tolist()
    return records(
        key=[f"c{id}" for id in ids],
        id=ids,
        name=texts(candidates["name"]),
        forced=candidates["forced"].tolist(),
        target=candidates["target"].tolist(),
        flags=candidates["flags"].tolist(),
        kind=texts(optional(candidates, "class")),
        why=texts(optional(candidates, "class_reason")),
        host=_hosts(candidates, constant_sky),
        first=times(optional(candidates, "first_mjd")),
        period=numbers(optional(candidates, "period"), 12),
        periodError=numbers(optional(candidates, "period_err"), 2),
        **_of_any_source(candidates),
    )


def curve_summaries(candidates: Table, curves: Sequence[SourceCurves]) -> list[dict[str, Any]]:
    """What the list shows of the curves of some candidates. ``curves`` has their order."""
    significances = _places(candidates)["significance"]
    summaries = []
    for source, peak, significance in zip(curves, _peaks(candidates), significances, strict=True):
        bands = [band.band for band in source.bands]
        summary = {"star": source.is_star, "quantity": best_quantity(source), "bands": bands}
        summaries.append(summary | brightness_of(source, peak, significance or 0))
    return summaries


def news_rows(new: Table) -> list[dict[str, Any]] | None:
    """What ``new.ecsv`` adds to the rows of its candidates, best first. None if the folder has no such table."""
    if not new.colnames:
        return None
    limits = records(
        mjd=times(new["limit_mjd"]),
        mag=numbers(new["limit_mag"], 7),
        flux=numbers(new["limit_flux"]),
        band=texts(new["limit_band"]),
    )
    return records(key=[f"c{id}" for id in new["id"].tolist()], status=texts(new["status"]), limit=limits)


def rejected_rows(rejected: Table) -> list[dict[str, Any]]:
    """The most significant first. One that has no label is named by its place."""
    rows = records(
        label=texts(optional(rejected, "label")),
        reason=texts(rejected["reason"]),
        band=texts(rejected["band"]),
        epoch=rejected["epoch"].tolist(),
        **_of_any_source(rejected),
    )
    rows.sort(key=lambda row: -(row["significance"] or 0))
    return [row | {"key": row["label"] or f"r{row['field']}_{row['x']:.1f}_{row['y']:.1f}"} for row in rows]


def track_rows(movers: Table, rejected: Sequence[dict[str, Any]]) -> list[dict[str, Any]]:
    """Each mover's motion in words, and its points in order of time, with their keys among the ``rejected``."""
    keys = {(row["field"], row["x"], row["y"]): row["key"] for row in rejected}
    tracks = []
    for points in movers.group_by("track").groups if len(movers) else ():
        first, field = points[0], int(points["field"][0])
        if np.ma.is_masked(first["rate"]):
            motion = f"{np.hypot(first['rate_x'], first['rate_y']):.3g} px/h"
        else:
            motion = f"{first['rate']:.3g}″/h towards {first['direction']:.0f}°"
        mags = numbers(optional(points, "mag"), 4)
        path = records(mjd=times(points["mjd"]), band=texts(points["band"]), mag=mags, **_places(points))
        path = [point | {"key": keys.get((field, point["x"], point["y"]))} for point in path]
        tracks.append({"track": int(first["track"]), "field": field, "motion": motion, "points": path})
    return tracks


def _places(table: Table) -> dict[str, list[Any]]:
    digits = {"ra": 10, "dec": 10, "x": 8, "y": 8, "significance": 4}
    return {name: numbers(table[name], n) for name, n in digits.items()}


def _of_any_source(table: Table) -> dict[str, list[Any]]:
    return _places(table) | {
        "field": table["field"].tolist(),
        "score": numbers(optional(table, "score"), 3),
        "mark": texts(optional(table, "mark")),
    }


def _peaks(candidates: Table) -> list[dict[str, Any]]:
    figures = {name: numbers(optional(candidates, column), 7) for name, column in _PEAK_FIGURES.items()}
    return records(
        mjd=times(optional(candidates, "peak_mjd")), band=texts(optional(candidates, "peak_band")), **figures
    )


def _hosts(candidates: Table, constant_sky: Table) -> list[dict[str, Any] | None]:
    """For each candidate, its host's row of ``sources.ecsv`` as the page needs it."""
    host_ids = floats(optional(candidates, "host_id"))
    has_host = np.isin(host_ids, floats(optional(constant_sky, "source_id")))
    if not has_host.any():
        return [None] * len(candidates)
    galaxies = constant_sky[np.searchsorted(constant_sky["source_id"], host_ids[has_host])]
    bands = [name.removeprefix("mag_") for name in galaxies.colnames if name.startswith("mag_")]
    by_band = {band: numbers(galaxies[f"mag_{band}"], 4) for band in bands}
    hosts = records(
        id=galaxies["source_id"].tolist(),
        x=numbers(galaxies["x"], 7),
        y=numbers(galaxies["y"], 7),
        radius=numbers(galaxies["a_px"], 3),
        offset=numbers(candidates["host_offset"][has_host], 3),
        mags=[{band: values[n] for band, values in by_band.items() if values[n]} for n in range(len(galaxies))],
    )
    by_row = dict(zip(np.flatnonzero(has_host).tolist(), hosts, strict=True))
    return [by_row.get(row) for row in range(len(candidates))]
