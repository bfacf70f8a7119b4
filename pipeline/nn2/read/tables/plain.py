"""The one reader of tables that people write: CSV, TSV, aligned columns and ECSV."""

import csv
import logging
import math
import re
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TypeVar

import numpy as np

from nn2.errors import InputError
from nn2.read.tables.units import Units
from nn2.read.text import read_text
from nn2.wording import counted

log = logging.getLogger(__name__)

T = TypeVar("T")

# In order of preference: a comma may be a decimal mark and a space part of a name. A space stands for any run of them.
DELIMITERS = ("\t", ";", ",", "|", " ")
BAND_NAMES = ("band", "filter", "filt", "flt", "passband", "bandpass", "filter_name", "photcode")
"""Of a column that holds the band, in any table."""
# Archives put a few hundred lines of comments above the column names.
_MAX_PREAMBLE_LINES = 2000
# What spreadsheets, R, pandas, databases and astropy write for an unknown value.
_MISSING = frozenset({"", "-", "--", "nan", "na", "n/a", "#n/a", "null", "none", "indef", "\\n"})
_UNIT = re.compile(r"[(\[]([^()\[\]]*)[)\]]")
# A row may start with a spreadsheet's error value, and must not vanish as a comment.
_COMMENT = re.compile(r"\s*#(?!DIV/0!|N/A|NAME\?|NULL!|NUM!|REF!|VALUE!)")
# People number their targets #1, #2. They also switch a row off by putting # before it.
_NUMBERED_NAME = re.compile(r"#\d+[A-Za-z]?")
_RULE = re.compile(r"[-=+:|;,`\s]*")
_TOTAL = re.compile(r"(grand |sub)?totals?:?", re.IGNORECASE)
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?")
_FORTRAN_AND_TYPOGRAPHY = str.maketrans({"d": "e", "−": "-", "–": "-"})
_MAYBE_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_DECIMAL = re.compile(r"[-+]?\d*([.,])\d+([eE][-+]?\d+)?")


@dataclass(frozen=True)
class TextTable:
    """A table's cells as text. A column is named by its heading as written, which `find` and `require` look up."""

    name: str
    headings: tuple[str, ...]
    rows: tuple[tuple[str, ...], ...]
    lines: tuple[int, ...]
    """The line of the file on which each row stands, from 1."""
    units: dict[str, str]
    delimiter: str

    def find(self, *names: str) -> str | None:
        """The heading of the first of these names that the table has, whatever its case, spacing and unit."""
        for name in names:
            found = self.find_all(name)
            if len(found) > 1:
                raise InputError(self.name, f"has {len(found)} columns named {name}. Remove or rename all but one.")
            if found:
                return found[0]
        return None

    def find_all(self, name: str) -> list[str]:
        """The headings of this name, which may differ in their units."""
        return [heading for heading in self.headings if column_key(heading) == column_key(name)]

    def require(self, *names: str) -> str:
        """As `find`, for a column that must be there."""
        heading = self.find(*names)
        if heading is None:
            raise InputError(self.name, f"has no column {names[0]}, only {quoted(', '.join(self.headings))}. Add it.")
        return heading

    def text(self, heading: str) -> list[str]:
        """The cells of a column, without quotes or padding."""
        column = self.headings.index(heading)
        return [row[column] for row in self.rows]

    def values(self, heading: str, parse: Callable[[str], T]) -> list[T]:
        """A column through `parse`, whose ValueError ("is not a date. Write ...") is given the file, line and value."""
        values = []
        for row, cell in enumerate(self.text(heading)):
            try:
                values.append(parse(cell))
            except ValueError as error:
                raise self.error(row, f"{heading} {quoted(cell)} {error}") from error
        return values

    def numbers(self, heading: str, *, required: bool = False) -> np.ndarray:
        """A column of numbers, with NaN for empty cells unless a value is `required`."""
        values = np.array(self.values(heading, self.number), dtype=float)
        if required and np.isnan(values).any():
            raise self.error(int(np.argmax(np.isnan(values))), f"{heading} has no value. Give one, or remove the row.")
        return values

    def unit_size(self, heading: str, units: Units) -> float:
        """What turns a column's numbers into the unit that nn2 works in. Any unit but these is refused."""
        size = units.size_of(self.units.get(heading, ""))
        if size is None:
            raise self.unit_error(heading, f"nn2 cannot convert that. Give the values in {units.advice}.")
        return size

    def unit_error(self, heading: str, cause: str) -> InputError:
        """An error that names the file, a column and its unit."""
        return InputError(self.name, f"column {quoted(heading)} is in {quoted(self.units[heading])}: {cause}")

    def number(self, cell: str) -> float:
        """One cell as a number, read with this table's decimal mark. NaN if empty; ValueError if it is no number."""
        if is_missing(cell):
            return math.nan
        if _MAYBE_THOUSANDS.fullmatch(cell) and ("," in cell) != self._has_decimal_commas:
            raise ValueError("may hold a decimal mark or a thousands separator. Write all numbers like 1234.5.")
        return parse_number(cell)

    def error(self, row: int, cause: str) -> InputError:
        """An error that names the file and the line of a row."""
        return InputError(self.name, f"line {self.lines[row]}: {cause}")

    @cached_property
    def _has_decimal_commas(self) -> bool:
        """Whether "1,234" is near one, going by the cells that can be read in only one way."""
        if not any("," in cell for row in self.rows for cell in row):
            return False
        numbers = [match for row in self.rows for cell in row if (match := _DECIMAL.fullmatch(cell))]
        marks = {match[1] for match in numbers if not _MAYBE_THOUSANDS.fullmatch(match[0])}
        return marks == {","} or (not marks and self.delimiter == ";" and any(match[1] == "," for match in numbers))


def read_table(path: Path, known: Collection[str]) -> TextTable:
    """Read a table whose line of headings holds at least one of the `known` column names.

    The names tell that line from a title or comments above it. Blank rows, rules and ``#`` comments are skipped.
    """
    return parse_table(read_text(path), str(path), known)


def parse_table(text: str, name: str, known: Collection[str]) -> TextTable:
    """As `read_table`, for text that has been read."""
    lines = text.split("\n")
    found = find_headings(lines, known)
    if found is None:
        wanted = ", ".join(list(dict.fromkeys(known))[:4])
        cause = "has no line of column names" if text.strip() else "is empty"
        raise InputError(name, f"{cause}. Start it with a line of names such as {wanted}.")
    start, delimiter = found
    headings = _heading_cells(lines[start], delimiter)
    numbered = list(_rows(lines, start + 1, delimiter, headings, name))
    if not numbered:
        raise InputError(name, f"has column names on line {start + 1} but no rows below them. Add some.")
    numbers, rows = zip(*numbered, strict=True)
    return TextTable(name, headings, rows, numbers, units_in_brackets(headings) | _ecsv_units(lines[:start]), delimiter)


def units_in_brackets(headings: Sequence[str]) -> dict[str, str]:
    """For each heading that has brackets, all that they hold."""
    return {heading: " ".join(found).strip() for heading in headings if (found := _UNIT.findall(heading))}


def find_headings(lines: Sequence[str], known: Collection[str]) -> tuple[int, str] | None:
    """The index and the delimiter of the line that best names the `known` columns."""
    keys = {column_key(name) for name in known}
    best, found = (0, False, 0.0), None
    for index, line in enumerate(lines[:_MAX_PREAMBLE_LINES]):
        if re.match(r"#\s+(-|\w+:)\s", line):  # the YAML of an ECSV file names its columns too
            continue
        for delimiter in DELIMITERS:
            cells = [column_key(cell) for cell in _heading_cells(line, delimiter)]
            hits = len(keys.intersection(cells))
            # A title may mention the columns, but among other words.
            share = hits / max(len(cells), 1)
            score = (hits if delimiter != " " or _is_aligned(lines, index, len(cells)) else 0, line[:1] != "#", share)
            if score[0] and score > best:
                best, found = score, (index, delimiter)
    return found


def column_key(heading: str) -> str:
    """A heading without its case, unit and punctuation: "Zero point (mag)" and "zero_point" give "zeropoint"."""
    return re.sub(r"[\W_]+", "", _UNIT.sub("", heading)).casefold()


def is_missing(cell: str) -> bool:
    """Whether a cell is empty or says that its value is unknown."""
    return cell.lower() in _MISSING


def parse_number(text: str) -> float:
    """A finite number, with a decimal point or a decimal comma."""
    plain = text.strip().lower().translate(_FORTRAN_AND_TYPOGRAPHY).replace(",", ".")
    if not _NUMBER.fullmatch(plain) or not math.isfinite(value := float(plain)):
        raise ValueError("is not a number. Write it like 1234.5, with no unit or thousands separator.")
    return value


def _is_aligned(lines: Sequence[str], index: int, width: int) -> bool:
    """Whether spaces can be the delimiter of this line: not if it is a sentence above rows with another delimiter."""
    below = next((line for line in lines[index + 1 : index + 20] if not is_skipped(line)), None)
    return below is None or len(split_cells(below, " ")) == width or not re.search(r"[,;\t|]", below)


def is_skipped(line: str) -> bool:
    """Whether a line is blank, a comment or a rule."""
    return _COMMENT.match(line) is not None or _RULE.fullmatch(line) is not None


def _heading_cells(line: str, delimiter: str) -> tuple[str, ...]:
    line = line.lstrip(" ").removeprefix("#")
    if delimiter == " ":
        line = re.sub(r"\s(?=[(\[])", "", line)  # "ra (deg)" is one heading
    return split_cells(line, delimiter)


def split_cells(line: str, delimiter: str) -> tuple[str, ...]:
    """The cells of one line, without quotes or padding."""
    if delimiter == " ":
        line = " ".join(line.split())
    cells = line.split(delimiter)
    if '"' in line and len(line) < csv.field_size_limit():
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    return tuple(cell.strip() for cell in cells)


def _numbered_rows(lines: Sequence[str], start: int, delimiter: str, width: int, name: str) -> set[int]:
    """The numbers of the lines that start with # and are rows. Any other that has the shape of a row is reported."""
    shaped: dict[int, str] = {}
    has_numbers_first = False
    for number, line in enumerate(lines[start:], start + 1):
        if not _COMMENT.match(line):
            has_numbers_first |= _NUMBER.fullmatch(line.strip().partition(delimiter)[0].strip()) is not None
        elif re.match(r"\s*#[^\s#]", line):
            cells = split_cells(line, delimiter)
            is_numbered = _NUMBERED_NAME.fullmatch(cells[0]) and len(cells) > 1
            if is_numbered or (len(cells) == width and any(map(_NUMBER.fullmatch, cells[1:]))):
                shaped[number] = cells[0]
    rows = {number for number, first in shaped.items() if _NUMBERED_NAME.fullmatch(first) and not has_numbers_first}
    if skipped := sorted(shaped.keys() - rows):
        log.warning(
            '%s: skipped %s with # before it, from line %d. Put a name that starts with # in "quotes".',
            name, counted(len(skipped), "row"), skipped[0],
        )  # fmt: skip
    return rows


def _records(lines: Sequence[str], start: int, delimiter: str, width: int, name: str) -> Iterator[tuple[int, str]]:
    """Numbered lines of data. A quoted cell that runs over several lines is joined with spaces."""
    open_quote = re.compile(rf'(^|{re.escape(delimiter)})"[^"]*$')
    numbered = enumerate(lines[start:], start + 1)
    not_comments = _numbered_rows(lines, start, delimiter, width, name)
    for number, line in numbered:
        if is_skipped(line) and number not in not_comments:
            continue
        parts = [line]
        if line.count('"') % 2 and open_quote.search(line.replace('""', "")):
            for _, more in numbered:
                parts.append(more)
                if more.count('"') % 2:
                    break
            else:
                raise InputError(name, f"line {number}: {quoted(line)} opens a quote that never ends. Close it.")
        yield number, " ".join(parts)


def _rows(
    lines: Sequence[str], start: int, delimiter: str, headings: tuple[str, ...], name: str
) -> Iterator[tuple[int, tuple[str, ...]]]:
    width = len(headings)
    named = max(column for column, heading in enumerate(headings) if heading) + 1
    for number, line in _records(lines, start, delimiter, named, name):
        cells = split_cells(line, delimiter)
        if not any(cells) or cells == headings:  # joined files repeat their headings
            continue
        if _TOTAL.fullmatch(cells[0]):
            log.warning("%s: line %d is taken for a spreadsheet's total, and skipped.", name, number)
            continue
        # Between spaces an empty cell cannot be told from its neighbours, so a short row is ambiguous.
        if any(cells[named:]) or (delimiter == " " and len(cells) < named):
            raise InputError(
                name,
                f"line {number}: {quoted(line.strip())} has {len(cells)} values for {named} columns. "
                'Put values that hold the separator in "quotes", and write nan for an unknown one.',
            )
        yield number, (cells + ("",) * width)[:width]


def _ecsv_units(preamble: Sequence[str]) -> dict[str, str]:
    """The units that an ECSV header declares, in its one-line or its block style."""
    declared = re.findall(r"- \{?name: '?([^,'\n]+)'?(?:,|\n#)\s+unit: ([^,}\n]+)", "\n".join(preamble))
    return {heading: unit.strip(" '\"") for heading, unit in declared}


def quoted(value: str) -> str:
    """A value for a message: one short line with no control characters."""
    return repr(value if len(value) <= 80 else value[:77] + "...")
