"""Plain tables for a spreadsheet."""

import csv
import re
from collections import defaultdict
from collections.abc import Iterable
from functools import lru_cache
from types import SimpleNamespace

import numpy as np
from astropy.table import Column, Table

from nn2.output.export.choice import chosen_candidates
from nn2.output.export.request import Request
from nn2.output.finished import FinishedRun


def csv_files(run: FinishedRun, request: Request) -> dict[str, str]:
    """The candidates, and each one's rows of ``lightcurves.ecsv``. A masked value is an empty cell."""
    candidates = chosen_candidates(run, request)
    files = {"candidates.csv": format_csv(candidates)}
    rows_by_id: dict[int, list[int]] = defaultdict(list)
    for row, id in enumerate(run.lightcurves["id"].tolist()):
        rows_by_id[id].append(row)
    for id in candidates["id"].tolist():
        rows = run.lightcurves[np.array(rows_by_id[id], int)]
        rows.replace_column("band", [request.band_name(str(band)) for band in rows["band"]])
        files[f"{id}.csv"] = format_csv(rows)
    return files


def format_csv(table: Table) -> str:
    rows = zip(*map(_cells, table.itercols()), strict=True)
    return "".join(csv_lines([table.colnames, *rows]))


def csv_lines(rows: Iterable[Iterable[object]]) -> list[str]:
    lines: list[str] = []
    csv.writer(SimpleNamespace(write=lines.append), lineterminator="\n").writerows(rows)
    return lines


def _cells(column: Column) -> list[object]:
    values, is_masked = np.asarray(column).tolist(), np.ma.getmaskarray(column).tolist()
    if column.dtype.kind not in "biuf":
        values = map(harmless, column.tolist())
    return [None if gone else value for value, gone in zip(values, is_masked, strict=True)]


@lru_cache(maxsize=256, typed=True)
def harmless(cell: object) -> object:
    """A spreadsheet would run text that starts like a formula."""
    return re.sub(r"^(?=\s*[-+=@])", "'", cell) if isinstance(cell, str) else cell
