"""What the report says of candidates and rejected detections: a row of a list, and the curves behind it."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from astropy.table import Table

from nn2.model.reduction import OUTPUT_ZERO_POINT
from nn2.output.curves import SourceCurves
from nn2.output.export.csv_tables import csv_lines
from nn2.output.figure import best_quantity
from nn2.output.matrices import Matrices
from nn2.output.report.encoding import floats, numbers, records, texts, triangle

_SKETCH_LEVELS = 99
_CLEAR_SIGMAS = 3.0
"""A smaller flux is no peak."""
_BAD_NIGHT = 3.0
"""A sketch has no error bars, so it leaves out the noise of epochs with this many times the usual error."""


def band_curves(lightcurves: Table, matrices: dict[tuple[int, str], Matrices]) -> dict[int, list[dict[str, Any]]]:
    """For each candidate, its light curve and matrices in each band."""
    groups: dict[tuple[int, str], list[int]] = {}
    for row, group in enumerate(zip(lightcurves["id"].tolist(), texts(lightcurves["band"]), strict=True)):
        groups.setdefault(group, []).append(row)
    columns = {
        "epochs": lightcurves["epoch"].tolist(),
        "flux": numbers(lightcurves["flux"], 6),
        "error": numbers(lightcurves["fluxerr"]),
        "flags": lightcurves["flags"].tolist(),
        "baseline": lightcurves["baseline"].tolist(),
    }
    systems, calibrated = texts(lightcurves["zpsys"]), np.isfinite(floats(lightcurves["zp"]))
    lines = csv_lines(lightcurves)[1:]
    curves: dict[int, list[dict[str, Any]]] = {}
    for (id, band), rows in groups.items():
        pairs = matrices[id, band]
        curve = {name: [values[row] for row in rows] for name, values in columns.items()}
        fit = {"A": triangle(pairs.differences), "E": triangle(pairs.errors), "dof": pairs.dof}
        about = {"band": band, "calibrated": bool(calibrated[rows[0]]), "chi2": numbers([pairs.chi2])[0]}
        about |= {"zpsys": systems[rows[0]], "csv": "".join(lines[row] for row in rows)}
        curves.setdefault(id, []).append({**curve, **fit, **about})
    return curves


def add_zero_levels(curves: dict[int, list[dict[str, Any]]], zero_levels: Table) -> None:
    """Tell each curve how its zero level was chosen, how well it is known, and what constant light lies under it."""
    keys = zip(zero_levels["id"].tolist(), texts(zero_levels["band"]), strict=True)
    rows = records(
        rule=texts(zero_levels["rule"]),
        error=numbers(zero_levels["error"]),
        constant=numbers(zero_levels["constant"], 7),
        constantError=numbers(zero_levels["constant_error"]),
    )
    levels = dict(zip(keys, rows, strict=True))
    for id, bands in curves.items():
        for curve in bands:
            curve["zero"] = levels[id, curve["band"]]


def candidate_rows(
    candidates: Table, curves: dict[int, list[dict[str, Any]]], sources: Sequence[SourceCurves]
) -> list[dict[str, Any]]:
    """``sources`` has the same order as ``candidates``."""
    ids = candidates["id"].tolist()
    rows = records(
        key=[f"c{id}" for id in ids],
        id=ids,
        name=texts(candidates["name"]),
        forced=candidates["forced"].tolist(),
        target=candidates["target"].tolist(),
        star=[source.is_star for source in sources],
        quantity=[best_quantity(source) for source in sources],
        flags=candidates["flags"].tolist(),
        **_positions(candidates),
    )
    return [row | _summary(curves.get(row["id"], []), row["star"]) for row in rows]


def rejected_rows(rejected: Table) -> list[dict[str, Any]]:
    """The most significant first. They have no identifiers, so their places name them."""
    rows = records(
        reason=texts(rejected["reason"]),
        band=texts(rejected["band"]),
        epoch=rejected["epoch"].tolist(),
        **_positions(rejected),
    )
    rows.sort(key=lambda row: -(row["significance"] or 0))
    return [row | {"key": f"r{row['field']}_{row['x']:.1f}_{row['y']:.1f}"} for row in rows]


def track_rows(movers: Table) -> list[dict[str, Any]]:
    """Each mover's points in order of time, and its motion in words."""
    tracks = []
    for points in movers.group_by("track").groups if len(movers) else ():
        first = points[0]
        if np.ma.is_masked(first["rate"]):
            motion = f"{np.hypot(first['rate_x'], first['rate_y']):.3g} px/h"
        else:
            motion = f"{first['rate']:.3g}″/h towards {first['direction']:.0f}°"
        path = records(x=numbers(points["x"], 8), y=numbers(points["y"], 8))
        tracks.append({"track": int(first["track"]), "field": int(first["field"]), "motion": motion, "points": path})
    return tracks


def _positions(table: Table) -> dict[str, list[Any]]:
    digits = {"ra": 10, "dec": 10, "x": 8, "y": 8, "significance": 4, "score": 3}
    return {"field": table["field"].tolist()} | {name: numbers(table[name], n) for name, n in digits.items()}


def _summary(bands: list[dict[str, Any]], is_star: bool) -> dict[str, Any]:
    """The extreme flux and a sketch of the curve, in the band where the source stands out most.

    The peak of a star is its greatest total flux.
    """
    summary: dict[str, Any] = {"peak": None, "magnitude": None, "band": "", "sketch": []}
    if not bands:
        return summary
    best = max(bands, key=lambda curve: np.abs(np.divide(*_points(curve))).max(initial=0))
    flux, error = _points(best)
    clear = np.abs(flux) > _CLEAR_SIGMAS * error
    if is_star and len(flux) and best["zero"]["constant"] is not None:
        summary["peak"] = float(flux[np.argmax(flux - _CLEAR_SIGMAS * error)] + best["zero"]["constant"])
    elif clear.any():
        summary["peak"] = float(max(flux[clear], key=abs))
    if best["calibrated"] and (summary["peak"] or 0) > 0:
        summary["magnitude"] = round(OUTPUT_ZERO_POINT - 2.5 * np.log10(summary["peak"]), 2)
    if len(flux):
        drawn = flux[clear | (error <= _BAD_NIGHT * np.median(error))]
        summary["sketch"] = np.rint(_SKETCH_LEVELS * (drawn - drawn.min()) / (np.ptp(drawn) or 1)).astype(int).tolist()
    return summary | {"band": best["band"]}


def _points(curve: dict[str, Any]) -> tuple[np.ndarray, np.ndarray]:
    flux, error = np.array([curve["flux"], curve["error"]], float)
    known = np.isfinite(flux) & (error > 0)
    return flux[known], error[known]
