"""Marks as people give them: lists of names, and the ``marks.csv`` that the report saves."""

import re
from collections.abc import Iterable
from dataclasses import replace
from numbers import Integral
from pathlib import Path

import numpy as np

from nn2.errors import UsageError
from nn2.model.marks import BOGUS, NO_MARK, REAL, Marking
from nn2.read.tables.plain import TextTable, is_missing, quoted, read_table
from nn2.read.tables.units import DEGREES, PIXELS, Units

Names = int | str | Iterable[int | str]

_WORDS = {"real": REAL, "bogus": BOGUS, "clear": NO_MARK}
_COLUMNS = "id", "mark", "label", "ra", "dec", "x", "y", "field"
# The report calls candidate 7 "c7", and a column of ids with gaps comes back from pandas as 7.0.
_NAME = re.compile(r"([rc#]?)0*([1-9]\d{0,8})(?:[.,]00?)?", re.IGNORECASE)


def parse_markings(names: Names, word: str) -> list[Marking]:
    """``names`` are ids and labels, or text with commas between them. ``word`` is real, bogus or clear."""
    given = [names] if isinstance(names, str | Integral) or not isinstance(names, Iterable) else names
    markings = []
    for text in (text for each in given for text in re.split(r"[,;\s]+", str(each)) if text):
        try:
            markings.append(_with_name(Marking(_WORDS[word], f"--{word} {text}"), text))
        except ValueError as error:
            raise UsageError(f"--{word}: {quoted(text)} {error}") from None
    return markings


def read_markings(path: Path) -> list[Marking]:
    """The rows of a table that have a mark. An empty cell asks for nothing."""
    table = read_table(path, _COLUMNS)
    marks = table.values(table.require("mark"), _parse_mark)
    table = _only_rows(table, [row for row, mark in enumerate(marks) if mark is not None])
    sky, pixels = _pairs(table, "ra", "dec", DEGREES), _pairs(table, "x", "y", PIXELS)
    fields = table.numbers(heading) if (heading := table.find("field")) else np.ones(len(table.rows))
    name_columns = [heading for name in ("label", "id") if (heading := table.find(name))]
    markings = []
    for row, mark in enumerate(mark for mark in marks if mark is not None):
        origin, field = f"{path}, line {table.lines[row]}", int(np.nan_to_num(fields[row], nan=1))
        marking = Marking(mark, origin, sky=sky[row], pixel=pixels[row], field=field)
        for heading in name_columns:
            marking = _with_cell(marking, table, row, heading)
        if not (marking.name or marking.sky or marking.pixel):
            raise table.error(row, "has a mark, but no id, label or position. Give one.")
        markings.append(marking)
    return markings


def _parse_mark(cell: str) -> str | None:
    if is_missing(cell):
        return None
    if cell.lower() not in _WORDS:
        raise ValueError("is no mark. Write real, bogus or clear, or leave it empty.")
    return _WORDS[cell.lower()]


def _only_rows(table: TextTable, rows: list[int]) -> TextTable:
    return replace(table, rows=tuple(table.rows[row] for row in rows), lines=tuple(table.lines[row] for row in rows))


def _pairs(table: TextTable, first: str, second: str, units: Units) -> list[tuple[float, float] | None]:
    if table.find(first) is None and table.find(second) is None:
        return [None] * len(table.rows)
    headings = table.require(first), table.require(second)
    sizes = [table.unit_size(heading, units) for heading in headings]
    values = np.column_stack([table.numbers(heading) for heading in headings]) * sizes
    return [(a, b) if np.isfinite(a + b) else None for a, b in values.tolist()]


def _with_cell(marking: Marking, table: TextTable, row: int, heading: str) -> Marking:
    cell = table.rows[row][table.headings.index(heading)]
    if is_missing(cell):
        return marking
    try:
        named = _with_name(marking, cell)
    except ValueError as error:
        raise table.error(row, f"{heading} {quoted(cell)} {error}") from None
    if heading == table.find("label") and named.id:
        raise table.error(row, f"{heading} {quoted(cell)} is no label. Write it as rejected.ecsv does, like R17.")
    return named


def _with_name(marking: Marking, text: str) -> Marking:
    match = _NAME.fullmatch(text)
    if match is None:
        raise ValueError("is neither a candidate's id, like 7, nor a rejected detection's label, like R17.")
    number = int(match[2])
    return replace(marking, label=number) if match[1].lower() == "r" else replace(marking, id=number)
