"""The tables of a run folder on disk, in UTF-8 whatever the locale."""

from pathlib import Path

import numpy as np
from astropy.table import Column, Table

from nn2.errors import StoreError

_OF_EVERY_RELEASE = "candidates", "rejected", "lightcurves", "zero_levels", "epochs", "pairs"
_OPTIONAL = "calibration", "movers", "sources", "new"
"""A folder of an early release lacks these."""
TABLES = (*_OF_EVERY_RELEASE, *_OPTIONAL)


def write_table(table: Table, path: Path) -> None:
    """astropy writes the header. It would format the rows cell by cell, which took a sixth of `nn2 measure`."""
    with path.open("w", encoding="utf-8", errors="backslashreplace", newline="") as file:
        table[:0].write(file, format="ascii.ecsv")
        file.writelines(" ".join(row) + "\n" for row in zip(*map(_cells, table.itercols()), strict=True))


def _cells(column: Column) -> list[str]:
    values = np.asarray(column)
    if values.dtype.kind == "U":
        cells = [_quoted(text) for text in values.tolist()]
    else:
        cells = list(map(str, values if values.dtype == np.float32 else values.tolist()))
    for row in np.flatnonzero(np.ma.getmaskarray(column)).tolist():
        cells[row] = '""'
    return cells


def _quoted(text: str) -> str:
    text = text.strip(" \t")
    is_plain = text and not any(character in text for character in ' "\r\n')
    return text if is_plain else '"' + text.replace('"', '""') + '"'


def read_tables(root: Path) -> dict[str, Table]:
    return {name: read_table(root, name) for name in TABLES}


def read_table(root: Path, name: str) -> Table:
    path = root / f"{name}.ecsv"
    if name in _OPTIONAL and not path.exists():
        return Table()
    try:
        return Table.read(path.read_text(encoding="utf-8").split("\n"), format="ascii.ecsv")
    except (OSError, ValueError) as error:
        cause = "is missing" if isinstance(error, FileNotFoundError) else f"cannot be read ({error})"
        raise StoreError(f"{path}: {cause}. Repeat the `nn2 run` command to finish the run.") from error
