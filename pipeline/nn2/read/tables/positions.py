"""Positions to measure, from the command line or a table: degrees, sexagesimal or pixels."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from nn2.errors import InputError, UsageError
from nn2.read.tables.archives import read_archive_table
from nn2.read.tables.plain import TextTable, column_key, is_missing, parse_number, quoted
from nn2.read.tables.units import DEGREES, PIXELS, unit_key

RA_NAMES = (
    *("ra", "ra_deg", "raj2000", "ra_icrs", "right_ascension"),
    *("alpha_j2000", "alphawin_j2000", "ramean", "rastack", "coord_ra", "x_world"),
)
DEC_NAMES = (
    *("dec", "dec_deg", "dej2000", "decj2000", "de_icrs", "dec_icrs", "declination", "decl", "de"),
    *("delta_j2000", "deltawin_j2000", "decmean", "decstack", "coord_dec", "y_world"),
)
_X_NAMES = ("x", "x_px", "x_pix", "x_pixel")
_Y_NAMES = ("y", "y_px", "y_pix", "y_pixel")
_LABEL_NAMES = ("name", "id", "object", "target", "source")

# The frames that agree with the ICRS to far better than a pixel, and the epoch of a position in one of them.
_MODERN_FRAME = re.compile(r"icrs|fk5|(j|ep(och)?\W*j?)20\d\d(\.\d*)?|\b2000(\.0*)?", re.IGNORECASE)
_SEXAGESIMAL_UNIT = re.compile(r"(h+|d+)m+(s+)?|sexagesimal")
# As MAST writes it for an object that is only in Pan-STARRS's stacks.
_NO_POSITION = re.compile(r"-9999?(\.0*)?")
_SEXAGESIMAL = re.compile(
    r"(?P<sign>[-+−–]?)\s*(?P<whole>\d{1,3})\s*(?P<mark>[:hd°º\s])\s*(?P<minutes>\d{1,2}(?:[.,]\d+)?)"
    r"(?:\s*[:m'′’\s]\s*(?P<seconds>\d{1,2}(?:[.,]\d*)?))?\s*(?:[ms'′’\"″”]|'')?"
)


@dataclass(frozen=True)
class Positions:
    """Rows of (RA, Dec) in degrees in `sky`, or else of 0-based (x, y) in `pixel`; the other is None.

    `names` has one entry per row, which is empty where the table gives none.
    """

    names: tuple[str, ...]
    sky: np.ndarray | None
    pixel: np.ndarray | None


@dataclass(frozen=True)
class _AngleUnit:
    """What a heading says of its angles."""

    degrees: float | None = None
    """The size of a plain number, or of the first field of a sexagesimal one."""
    is_sexagesimal: bool = False


_NO_UNIT = _AngleUnit()


def read_positions(path: Path) -> Positions:
    """Read a table with columns ra and dec, or x and y, and perhaps name. Given both, ra and dec count."""
    known = ("ra", "dec", "x", "y", *RA_NAMES, *DEC_NAMES, *_X_NAMES, *_Y_NAMES, *_LABEL_NAMES)
    table = read_archive_table(path, known)
    label = table.find(*_LABEL_NAMES)
    names = tuple(map(_on_one_line, table.text(label))) if label else ("",) * len(table.lines)
    if {column_key(name) for name in RA_NAMES + DEC_NAMES} & set(map(column_key, table.headings)):
        return Positions(names, np.column_stack(sky_columns(table)), None)
    if not (table.find(*_X_NAMES) or table.find(*_Y_NAMES)):
        raise InputError(table.name, "has no positions. Name two columns ra and dec, or x and y.")
    x, y = (_pixels(table, table.require(*axis)) for axis in (_X_NAMES, _Y_NAMES))
    return Positions(names, None, np.column_stack([x, y]))


def _pixels(table: TextTable, heading: str) -> np.ndarray:
    return table.numbers(heading, required=True) * table.unit_size(heading, PIXELS)


def sky_columns(table: TextTable, *, required: bool = True) -> tuple[np.ndarray, np.ndarray]:
    """A table's RA and Dec in degrees. Unless they are ``required``, a missing one is NaN."""

    def column(heading: str, parse: Callable[..., float]) -> np.ndarray:
        angle = partial(parse, unit=_angle_unit(table, heading), number=table.number)
        return np.array(table.values(heading, angle if required else partial(_unless_missing, angle)))

    _check_equinox(table)
    ra_heading, dec_heading = sky_headings(table)
    ra, dec = column(ra_heading, _parse_ra), column(dec_heading, _parse_dec)
    # Pan-STARRS gives an object that is only in its stacks no mean position.
    stack_ra, stack_dec = table.find("rastack"), table.find("decstack")
    if stack_ra and stack_dec and not required:
        unplaced = np.isnan(ra + dec)
        ra[unplaced] = column(stack_ra, _parse_ra)[unplaced]
        dec[unplaced] = column(stack_dec, _parse_dec)[unplaced]
    return ra, dec


def _angle_unit(table: TextTable, heading: str) -> _AngleUnit:
    key = unit_key(_MODERN_FRAME.sub("", table.units.get(heading, "")))
    if not key:
        return _NO_UNIT
    if _SEXAGESIMAL_UNIT.fullmatch(key):
        return _AngleUnit({"h": 15.0, "d": 1.0}.get(key[0]), is_sexagesimal=True)
    if (degrees := DEGREES.size_of(key)) is None:
        raise table.unit_error(heading, f"nn2 cannot convert that. Give the values in {DEGREES.advice}.")
    return _AngleUnit(degrees)


def _check_equinox(table: TextTable) -> None:
    heading = table.find("equinox")
    for row, cell in enumerate(table.text(heading) if heading else ()):
        if not is_missing(cell) and not _MODERN_FRAME.fullmatch(cell.replace(",", ".")):
            raise table.error(row, f"the equinox is {quoted(cell)}. Give positions for J2000 or ICRS.")


def _unless_missing(parse: Callable[[str], float], text: str) -> float:
    return math.nan if is_missing(text) or _NO_POSITION.fullmatch(text) else parse(text)


def sky_headings(table: TextTable) -> tuple[str, str]:
    """The columns of RA and Dec. VizieR's computed _RAJ2000 counts only where the catalogue has none of its own."""
    own = replace(table, headings=tuple(heading for heading in table.headings if not heading.startswith("_")))
    if (ra := own.find(*RA_NAMES)) and (dec := own.find(*DEC_NAMES)):
        return ra, dec
    return table.require(*RA_NAMES), table.require(*DEC_NAMES)


def parse_target(text: str) -> tuple[str, float, float]:
    """The name, and RA and Dec in degrees, from ``AT 2015cx=00:57:03.19,-37:02:23.6``. The name may be left out."""
    name, _, position = text.rpartition("=")
    if not re.search(r"\d.*[,;\s].*\d", position):
        raise UsageError(f"target {quoted(text)} has no position; nn2 does not look names up. Write NAME=RA,DEC.")
    return _on_one_line(name.strip()), *parse_sky(position)


def parse_sky(text: str) -> tuple[float, float]:
    """RA and Dec in degrees, from ``14.2633,-37.0399`` or ``00:57:03.19,-37:02:23.6`` and their like."""
    return _parse_pair(text, {"RA": _parse_ra, "Dec": _parse_dec}, "14.2633,-37.0399 or 00:57:03.19,-37:02:23.6")


def parse_pixel(text: str) -> tuple[float, float]:
    """x and y from ``253.5,252``."""
    return _parse_pair(text, {"x": parse_number, "y": parse_number}, "253.5,252")


def _on_one_line(name: str) -> str:
    return "".join(letter if letter.isprintable() else " " for letter in name)


def _parse_pair(text: str, parsers: dict[str, Callable[[str], float]], example: str) -> tuple[float, float]:
    halves = _halves(text.strip().strip("()[]"))
    if halves is None:
        raise UsageError(f"position {quoted(text)} is not {','.join(parsers)}. Write it like {example}.")
    values = []
    for (axis, parse), half in zip(parsers.items(), halves, strict=True):
        try:
            values.append(parse(half.strip()))
        except ValueError as error:
            raise UsageError(f"position {quoted(text)}: {axis} {error}") from error
    return values[0], values[1]


def _halves(text: str) -> list[str] | None:
    for separator in (";", ", ", ","):
        if text.count(separator) == 1:
            return text.split(separator)
    words = text.split()
    half = len(words) // 2
    return [" ".join(words[:half]), " ".join(words[half:])] if len(words) in (2, 6) else None


def _parse_ra(text: str, unit: _AngleUnit = _NO_UNIT, number: Callable[[str], float] = parse_number) -> float:
    degrees = _parse_angle(text, unit, number, colon_degrees=15.0)
    if not 0 <= degrees <= 360:
        raise ValueError("is outside 0 to 360 degrees (24 hours). Check the order of RA and Dec.")
    return degrees % 360


def _parse_dec(text: str, unit: _AngleUnit = _NO_UNIT, number: Callable[[str], float] = parse_number) -> float:
    degrees = _parse_angle(text, unit, number, colon_degrees=1.0)
    if not -90 <= degrees <= 90:
        raise ValueError("is outside -90 to 90 degrees. Check the order of RA and Dec.")
    return degrees


def _parse_angle(text: str, unit: _AngleUnit, number: Callable[[str], float], colon_degrees: float) -> float:
    """Degrees. `colon_degrees` is the size of the first field of 1:02:03, which does not say if it is an hour."""
    if is_missing(text):
        raise ValueError("is missing. Give a value.")
    match = _SEXAGESIMAL.fullmatch(text.lower())
    if match is None:
        if re.search(r"[:hm\s]", text.lower()):
            raise ValueError("is not an angle. Write degrees like 14.2633, or sexagesimal like 00:57:03.19.")
        if unit.is_sexagesimal:
            raise ValueError("is a plain number, but its heading says that it is sexagesimal. Correct one of them.")
        return number(text.removesuffix("°")) * (unit.degrees or 1.0)
    minutes, seconds = parse_number(match["minutes"]), parse_number(match["seconds"] or "0")
    if minutes >= 60 or seconds > 60:  # 59.996 seconds are often rounded to 60.00
        raise ValueError("has 60 or more minutes or seconds. Correct it.")
    scale = {"h": 15.0, "d": 1.0, "°": 1.0, "º": 1.0}.get(match["mark"])
    if scale is None and unit.degrees not in (None, colon_degrees) and not unit.is_sexagesimal:
        raise ValueError("may be hours or degrees, under this heading. Write its unit as (h:m:s) or (d:m:s).")
    scale = scale or unit.degrees or colon_degrees
    sign = 1 if match["sign"] in ("", "+") else -1
    return sign * scale * (int(match["whole"]) + minutes / 60 + seconds / 3600)
