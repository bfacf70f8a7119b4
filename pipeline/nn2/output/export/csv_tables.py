"""Plain tables for a spreadsheet."""

import csv
import io
import re

from astropy.table import Table

from nn2.output.export.choice import chosen_candidates
from nn2.output.export.request import Request
from nn2.output.finished import FinishedRun


def csv_files(run: FinishedRun, request: Request) -> dict[str, str]:
    """The candidates, and each one's rows of ``lightcurves.ecsv``. A masked value is an empty cell."""
    candidates = chosen_candidates(run, request)
    files = {"candidates.csv": format_csv(candidates)}
    for id in candidates["id"]:
        rows = run.lightcurves[run.lightcurves["id"] == id]
        rows.replace_column("band", [request.band_name(str(band)) for band in rows["band"]])
        files[f"{id}.csv"] = format_csv(rows)
    return files


def format_csv(table: Table) -> str:
    return "".join(csv_lines(table))


def csv_lines(table: Table) -> list[str]:
    """The column names, and then each row."""
    columns = [map(_harmless, column.tolist()) for column in table.itercols()]
    lines = []
    for row in (table.colnames, *zip(*columns, strict=True)):
        csv.writer(text := io.StringIO(), lineterminator="\n").writerow(row)
        lines.append(text.getvalue())
    return lines


def _harmless(cell: object) -> object:
    """A spreadsheet would run text that starts like a formula."""
    return re.sub(r"^(?=\s*[-+=@])", "'", cell) if isinstance(cell, str) else cell
