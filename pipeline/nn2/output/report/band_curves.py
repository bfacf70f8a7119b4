"""The curves and matrices that go into a candidate's file.

Epochs go by their identifiers. Their numbers change when another field gains a night, and the page fills them in.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from astropy.table import Table

from nn2.output.export.csv_tables import csv_lines, harmless
from nn2.output.matrices import Matrices
from nn2.output.report.encoding import floats, numbers, records, texts, triangle
from nn2.output.rows_by_id import Cells
from nn2.output.tables import LIGHTCURVES

DRAWN_COLUMNS = "id", "mjd", "band", "flux", "fluxerr", "zp", "zpsys", "epoch", "flags", "baseline"
_TEXT_COLUMNS = {name for name, (kind, _, _) in LIGHTCURVES.items() if kind is str}


def band_curves(
    lightcurves: Table,
    cells: Cells,
    zero_levels: Table,
    matrices: Mapping[tuple[int, str], Matrices],
    epoch_ids: Mapping[int, str],
) -> dict[int, dict[str, dict[str, Any]]]:
    """By candidate and band. ``epoch_ids`` holds the identifier of each epoch, by its number.

    ``lightcurves`` needs only the `DRAWN_COLUMNS`, and ``cells`` has the same rows in full.
    """
    groups: dict[tuple[int, str], list[int]] = {}
    for row, group in enumerate(_keys(lightcurves)):
        groups.setdefault(group, []).append(row)
    columns = {
        "epochs": [epoch_ids[number] for number in lightcurves["epoch"].tolist()],
        "flux": numbers(lightcurves["flux"], 6),
        "error": numbers(lightcurves["fluxerr"]),
        "flags": lightcurves["flags"].tolist(),
        "baseline": lightcurves["baseline"].tolist(),
        "csv": _csv_around_epoch(cells),
    }
    systems = texts(lightcurves["zpsys"])
    calibrated = np.isfinite(floats(lightcurves["zp"])).tolist()
    levels = _zero_levels(zero_levels)
    curves: dict[int, dict[str, dict[str, Any]]] = {}
    for (id, band), rows in groups.items():
        pairs = matrices[id, band]
        curve: dict[str, Any] = {name: [values[row] for row in rows] for name, values in columns.items()}
        curve |= {"A": triangle(pairs.differences), "E": triangle(pairs.errors)}
        curve |= {"chi2": numbers([pairs.chi2])[0], "dof": pairs.dof, "zero": levels[id, band]}
        curve |= {"band": band, "calibrated": calibrated[rows[0]], "zpsys": systems[rows[0]]}
        curves.setdefault(id, {})[band] = curve
    return curves


def _csv_around_epoch(cells: Cells) -> list[tuple[str, str]]:
    """Each row as CSV: the cells before the epoch's number, and those after it."""
    columns = [map(harmless, own) if name in _TEXT_COLUMNS else own for name, own in cells.items()]
    split = list(cells).index("epoch")
    before = csv_lines(zip(*columns[:split], strict=True))
    after = csv_lines(zip(*columns[split + 1 :], strict=True))
    return [(start.removesuffix("\n"), end) for start, end in zip(before, after, strict=True)]


def _zero_levels(zero_levels: Table) -> dict[tuple[int, str], dict[str, Any]]:
    """How each was chosen, how well it is known, and what constant light lies under it."""
    rows = records(
        rule=texts(zero_levels["rule"]),
        error=numbers(zero_levels["error"]),
        constant=numbers(zero_levels["constant"], 7),
        constantError=numbers(zero_levels["constant_error"]),
    )
    return dict(zip(_keys(zero_levels), rows, strict=True))


def _keys(table: Table) -> list[tuple[int, str]]:
    return list(zip(table["id"].tolist(), texts(table["band"]), strict=True))
