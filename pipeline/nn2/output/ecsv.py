"""The tables of a run folder on disk, in UTF-8 whatever the locale."""

from collections.abc import Container, Iterable
from functools import lru_cache
from pathlib import Path

import numpy as np
from astropy.table import Column, Table

from nn2.output.result_file import reading

_OF_EVERY_RELEASE = "candidates", "rejected", "lightcurves", "zero_levels", "epochs", "pairs"
_OPTIONAL = "calibration", "movers", "sources", "new"
"""A folder of an early release lacks these."""
TABLES = (*_OF_EVERY_RELEASE, *_OPTIONAL)
OF_CURVES = "lightcurves", "zero_levels"
"""These have several rows for each candidate, so a run writes and reads them in parts."""

ROWS_PER_PART = 10_000
"""Each of their cells is a Python string while they are written."""


def write_table(table: Table, path: Path) -> None:
    starts = range(0, len(table), ROWS_PER_PART)
    write_parts([table] if len(starts) < 2 else (table[n : n + ROWS_PER_PART] for n in starts), path)


def write_parts(parts: Iterable[Table], path: Path) -> None:
    """Write one table from its parts, of which there must be at least one.

    astropy writes the header. It would format the rows cell by cell, which took a sixth of `nn2 measure`.
    """
    with path.open("w", encoding="utf-8", errors="backslashreplace", newline="") as file:
        for number, part in enumerate(parts):
            if number == 0:
                part[:0].write(file, format="ascii.ecsv")
            rows = zip(*map(_cells, part.itercols()), strict=True)
            file.writelines(" ".join(row) + "\n" for row in rows)


def _cells(column: Column) -> list[str]:
    values = np.asarray(column)
    # As a Python float, a float32 would gain digits.
    plain = values if values.dtype == np.float32 else values.tolist()
    cells = list(map(_quoted if values.dtype.kind == "U" else str, plain))
    for row in np.flatnonzero(np.ma.getmaskarray(column)).tolist():
        cells[row] = '""'
    return cells


@lru_cache(maxsize=256)
def _quoted(text: str) -> str:
    text = text.strip(" \t")
    is_plain = text and not any(character in text for character in ' "\r\n')
    return text if is_plain else '"' + text.replace('"', '""') + '"'


def read_tables(root: Path, but: Container[str] = ()) -> dict[str, Table]:
    return {name: read_table(root, name) for name in TABLES if name not in but}


def read_table(root: Path, name: str) -> Table:
    path = root / f"{name}.ecsv"
    if name in _OPTIONAL and not path.exists():
        return Table()
    with reading(path):
        return Table.read(path.read_text(encoding="utf-8").split("\n"), format="ascii.ecsv")
