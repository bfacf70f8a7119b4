"""Tables as archives serve them: VOTable, FITS, IPAC, SExtractor's and VizieR's text, any of them gzipped."""

import gzip
import io
import re
import tempfile
import warnings
import zlib
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from nn2.errors import InputError
from nn2.read.tables.plain import TextTable, find_headings, parse_table, split_cells, units_in_brackets
from nn2.read.text import read_text

if TYPE_CHECKING:
    from astropy.table import Table

MAX_UNPACKED_BYTES = 512 * 2**20
# SExtractor's FITS_LDAC puts the image's header in a table before that of the objects, and names it in these blocks.
_LDAC_HEAD_BYTES = 2 * 2880
_GZIP, _FITS = b"\x1f\x8b", b"SIMPLE  ="
_SEXTRACTOR = re.compile(r"#\s+1 [A-Z][A-Z0-9_]+\b.*\n#\s+\d+ [A-Z]")
_DASHES = re.compile(r"[-\t;|, ]*-[-\t;|, ]*")


@dataclass(frozen=True)
class _TypedTable(TextTable):
    """A table that astropy has read. Its numbers never pass through text, since it may hold millions."""

    source: "Table"

    def text(self, heading: str) -> list[str]:
        cells = self.source[heading].tolist()
        decoded = (cell.decode(errors="replace") if isinstance(cell, bytes) else cell for cell in cells)
        return ["" if cell is None else str(cell).strip() for cell in decoded]

    def numbers(self, heading: str, *, required: bool = False) -> np.ndarray:
        column = self.source[heading]
        if required or column.dtype.kind not in "iuf":
            return super().numbers(heading, required=required)
        return np.where(np.ma.getmaskarray(column), np.nan, np.asarray(column, float))

    def error(self, row: int, cause: str) -> InputError:
        return InputError(self.name, f"row {row + 1}: {cause}")


def read_archive_table(path: Path, known: Collection[str]) -> TextTable:
    """Read a table in any of these formats, or as people write them. Its content tells which, not its name."""
    if not _first_bytes(path).startswith(_GZIP):
        return _read_unpacked(path, str(path), known)
    with tempfile.TemporaryDirectory() as folder:
        unpacked = Path(folder) / path.stem
        unpacked.write_bytes(_unpack(path))
        try:
            return _read_unpacked(unpacked, str(path), known)
        except InputError as error:
            raise InputError(str(path), error.cause) from error


def _read_unpacked(path: Path, name: str, known: Collection[str]) -> TextTable:
    start = _first_bytes(path)
    if start.startswith(_FITS):
        return _through_astropy(path, name, "fits", "a FITS table")
    if b"<VOTABLE" in start:
        return _through_astropy(path, name, "votable", "a VOTable")
    text = read_text(path)
    if _is_ipac(text):
        return _through_astropy(path, name, "ascii.ipac", "an IPAC table")
    if _SEXTRACTOR.match(text):
        return _through_astropy(path, name, "ascii.sextractor", "a SExtractor catalogue")
    return _parse_text(text, name, known)


def _first_bytes(path: Path) -> bytes:
    """Empty for a pipe, which can be read only once, and for a bad path, which `read_text` will explain."""
    try:
        if not path.is_file():
            return b""
        with path.open("rb") as file:
            return file.read(4096)
    except OSError:
        return b""


def _unpack(path: Path) -> bytes:
    try:
        with gzip.open(path) as file:
            data = file.read(MAX_UNPACKED_BYTES + 1)
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(str(path), f"is a damaged gzip file ({error}). Download it again.") from error
    if len(data) > MAX_UNPACKED_BYTES:
        raise InputError(str(path), f"unpacks to more than {MAX_UNPACKED_BYTES >> 20} MB. Keep only the rows needed.")
    return data


def _through_astropy(path: Path, name: str, format: str, kind: str) -> TextTable:
    from astropy.table import Table

    options: dict[str, object] = {"use_names_over_ids": True, "table_id": 0} if format == "votable" else {}
    try:
        with warnings.catch_warnings(action="ignore"):
            source = path if format.startswith("ascii") else io.BytesIO(path.read_bytes())
            if format == "fits" and b"'LDAC_IMHEAD'" in path.read_bytes()[:_LDAC_HEAD_BYTES]:
                options = {"hdu": "LDAC_OBJECTS"}
            table = Table.read(source, format=format, **options)
    except Exception as error:  # astropy's readers share no class of error
        cause = " ".join(str(error).split())[:160]
        raise InputError(name, f"cannot be read as {kind} ({cause}). Check that it is one, and whole.") from error
    if not len(table):
        raise InputError(name, "has column names but no rows. Check that the query covered the field.")
    headings = tuple(column.name for column in table.itercols() if column.ndim == 1)
    units = units_in_brackets(headings)
    units |= {heading: str(table[heading].unit) for heading in headings if table[heading].unit is not None}
    return _TypedTable(name, headings, (), tuple(range(1, len(table) + 1)), units, ",", table)


def _is_ipac(text: str) -> bool:
    """Bars frame its headings, but not its rows."""
    lines = [line for line in text.split("\n") if line.strip() and not line.startswith("\\")]
    return len(lines) > 1 and lines[0].startswith("|") and "|" not in lines[-1]


def _parse_text(text: str, name: str, known: Collection[str]) -> TextTable:
    """VizieR puts a row of units, and then one of dashes, under the column names."""
    lines = text.split("\n")
    start, delimiter = find_headings(lines, known) or (len(lines), "")
    units_line, rule = [*lines[start + 1 : start + 3], "", ""][:2]
    units = split_cells(units_line, delimiter) if _DASHES.fullmatch(rule) else ()
    if not units or any(re.fullmatch(r"[-+]?\d+[.,:\d ]*", cell) for cell in units):
        return parse_table(text, name, known)
    lines[start + 1] = ""
    table = parse_table("\n".join(lines), name, known)
    table.units.update({heading: unit for heading, unit in zip(table.headings, units, strict=False) if unit})
    return table
