"""The manifest: a table of files whose columns override the headers."""

import logging
import math
import os
import re
import unicodedata
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, get_args

from nn2.errors import InputError
from nn2.model.frame import FrameKind, Metadata
from nn2.read.fits.planes import stem
from nn2.read.headers.keywords import normalise_band, parse_kind
from nn2.read.headers.times import END, MIDDLE, START
from nn2.read.headers.vocabulary import RANGES
from nn2.read.headers.zero_points import per_image
from nn2.read.tables.manifest_times import clock_column, read_times, reconcile, stated_moment
from nn2.read.tables.plain import BAND_NAMES, TextTable, column_key, is_missing, read_table
from nn2.read.tables.units import COUNTS, GAINS, INVERSE_GAIN, MAGNITUDES, SECONDS, unit_key
from nn2.wording import list_names

log = logging.getLogger(__name__)

_FILE_COLUMNS = ("file", "filename", "path", "image", "frame", "name")
COLUMNS = {
    "time_mid": ("mjd", "mjd_mid", "mjd_avg", "time_mid", "jd", "utc", "time", "date", "datetime"),
    "time_start": ("mjd_start", "time_start", "mjd_obs", "date_obs"),
    "time_end": ("mjd_end", "time_end"),
    "exptime": ("exptime", "exptime_s", "exposure", "exposure_time"),
    "band": BAND_NAMES,
    "camera": ("camera",),
    "gain": ("gain",),
    "saturation": ("saturation", "saturate"),
    "zero_point": ("zero_point", "zp", "magzero"),
    "zero_point_per_second": ("zero_point_per_second", "zp_per_second"),
    "zero_point_flux": ("zero_point_flux", "fluxmag0"),
    "kind": ("kind", "imagetyp"),
    "mask": ("mask",),
    "variance": ("variance",),
    "weight": ("weight",),
}
_PLANE_COLUMNS = ("mask", "variance", "weight")
_MOMENTS = {"time_mid": MIDDLE, "time_start": START, "time_end": END}
_UNITS = {
    "exptime": SECONDS,
    "gain": GAINS,
    "saturation": COUNTS,
    "zero_point": MAGNITUDES,
    "zero_point_per_second": MAGNITUDES,
    "zero_point_flux": COUNTS,
}
# A note that names one of these settings is answered once the value comes from elsewhere.
_ANSWERED = {"mjd": r"\btimes?\b.* in a manifest|keywords\.(time|exptime)|is not a time|light travel"}
_ANSWERED |= {"band": r"keywords\.band", "zero_point": r"zero.point|is per second", "gain": "gain"}
_ANSWERED |= {"saturation": "usable saturation", "exptime_s": "usable exptime"}


@dataclass(frozen=True)
class Row:
    """What the manifest says of one file, or of one chip written as ``file.fits[3]``."""

    file: str
    hdu: int | None
    values: dict[str, Any]
    planes: dict[str, Path]
    origin: str

    @property
    def has_time(self) -> bool:
        return any(column in self.values for column in _MOMENTS)


def read_manifest(path: Path, files: Sequence[Path]) -> dict[Path, list[Row]]:
    """The rows that name each of these files. A row names a file by its path, its name, or its name without suffix."""
    table = read_table(path, [*_FILE_COLUMNS, *(name for names in COLUMNS.values() for name in names)])
    rows = _rows(table, path.parent)
    index = _index(files)
    matched: dict[Path, list[Row]] = {}
    unmatched = []
    for number, row in enumerate(rows):
        named = _named_files(row.file, path.parent, index)
        if len({file.parent for file in named}) > 1:
            raise table.error(number, f"{row.file} names files in several folders. Write it with its folder.")
        for file in named:
            if any(other.hdu == row.hdu and other.values != row.values for other in matched.get(file, ())):
                raise table.error(number, f"{row.file} is listed again with other values. Keep one row.")
            matched.setdefault(file, []).append(row)
        if not named:
            unmatched.append(row.file)
    if files and not matched:
        raise InputError(table.name, f"names none of the input files, only {list_names(unmatched)}. Check the names.")
    if unmatched:
        log.warning("%s names files that are not among the inputs: %s.", table.name, list_names(unmatched))
    return matched


def row_for(rows: Sequence[Row], hdu: int) -> Row | None:
    """A chip's own row over that of its file."""
    fitting = [row for row in rows if row.hdu is None] + [row for row in rows if row.hdu == hdu]
    if not fitting:
        return None
    first, last = fitting[0], fitting[-1]
    return replace(last, values=first.values | last.values, planes=first.planes | last.planes)


def override(meta: Metadata, row: Row, rates: bool) -> Metadata:
    """Metadata with the row's values in place of the header's. `rates` says that the pixels are per second."""
    values = row.values
    changes: dict[str, Any] = {name: values[name] for name in ("band", "gain", "saturation", "kind") if name in values}
    changes |= {"exptime_s": values["exptime"]} if "exptime" in values else {}
    changes |= {"camera_label": values["camera"]} if "camera" in values else {}
    origins = dict.fromkeys(changes, row.origin)
    remarks: list[str] = []
    column = next((column for column in _MOMENTS if column in values), None)
    if column and (time := reconcile(values[column], _MOMENTS[column], meta, remarks, row.file)):
        changes["mjd"], origins["mjd"] = time
    if (zero_point := _zero_point(row, meta.exptime_s, rates)) is not None:
        changes["zero_point"], origins["zero_point"] = zero_point, row.origin
        changes["zero_point_error"] = None
    return replace(meta, **changes, origins=meta.origins | origins, notes=(*notes_left(meta.notes, changes), *remarks))


def notes_left(notes: Sequence[str], replaced: Collection[str]) -> tuple[str, ...]:
    """The notes on a header that still hold once these fields of `Metadata` come from elsewhere."""
    answered = [pattern for name, pattern in _ANSWERED.items() if name in replaced]
    return tuple(note for note in notes if not any(re.search(pattern, note) for pattern in answered))


def _zero_point(row: Row, exptime_s: float | None, rates: bool) -> float | None:
    if "zero_point" in row.values:
        return float(row.values["zero_point"])
    if "zero_point_flux" in row.values:
        return 2.5 * math.log10(row.values["zero_point_flux"])
    if "zero_point_per_second" not in row.values:
        return None
    zero_point = per_image(row.values["zero_point_per_second"], exptime_s, rates)
    if zero_point is None:
        raise InputError(row.file, "has a zero point per second but no exposure time. Add exptime to the manifest.")
    return zero_point


def _rows(table: TextTable, folder: Path) -> list[Row]:
    file_column = table.require(*_FILE_COLUMNS)
    if not any(table.text(file_column)):
        raise InputError(table.name, f"has nothing in column {file_column}. Name a file in each row.")
    clock = clock_column(table)
    headings = _headings(table, clock)
    if not headings:
        raise InputError(table.name, "has no column that nn2 uses. Add one such as mjd, band, gain or zero_point.")
    known = {column_key(name) for names in (_FILE_COLUMNS, *COLUMNS.values()) for name in names}
    if unknown := [each for each in table.headings if each and each != clock and column_key(each) not in known]:
        log.warning("%s: columns that nn2 does not know are ignored: %s.", table.name, list_names(unknown))
    columns = {name: _column(table, name, heading) for name, heading in headings.items()}
    rows = []
    for number, cell in enumerate(table.text(file_column)):
        chip = re.fullmatch(r"(.+)\[(\d{1,4})\]", cell)
        given = {name: column[number] for name, column in columns.items() if column[number] is not None}
        planes = {name: Path(folder, given.pop(name)).absolute() for name in _PLANE_COLUMNS if name in given}
        rows.append(Row(chip[1] if chip else cell, int(chip[2]) if chip else None, given, planes, "manifest"))
    return rows


def _headings(table: TextTable, clock: str | None) -> dict[str, str]:
    """The table's heading for each of `COLUMNS` that it has. A `clock` column stands alone only for want of dates."""
    headings: dict[str, str] = {}
    for name, names in COLUMNS.items():
        if name in _MOMENTS:
            headings = _time_headings(table, name, clock) | headings
        elif heading := table.find(*names):
            headings[name] = heading
    if clock and not headings.keys() & _MOMENTS.keys():
        headings["time_mid"] = clock
    return headings


def _time_headings(table: TextTable, usual: str, clock: str | None) -> dict[str, str]:
    """The first column for each moment, of those whose names mean the `usual` one. Brackets may say another."""
    columns = {moment: name for name, moment in _MOMENTS.items()}
    headings: dict[str, str] = {}
    for name in COLUMNS[usual]:
        alike = [heading for heading in table.find_all(name) if heading != clock]
        moments = [stated_moment(table, heading) for heading in alike]
        if len(set(moments)) < len(moments):
            raise InputError(table.name, f"has {len(alike)} columns named {name}. Remove or rename all but one.")
        for heading, moment in zip(alike, moments, strict=True):
            headings.setdefault(usual if moment is None else columns[moment], heading)
    return headings


def _column(table: TextTable, name: str, heading: str) -> list[Any]:
    if name in _MOMENTS:
        return read_times(table, heading)
    parse = _quantity_parser(table, name, heading) if name in _UNITS else partial(_parse_word, name)
    return table.values(heading, lambda cell: None if is_missing(cell) else parse(cell))


def _quantity_parser(table: TextTable, name: str, heading: str) -> Callable[[str], float]:
    size = table.unit_size(heading, _UNITS[name])
    is_inverse = INVERSE_GAIN.fullmatch(unit_key(table.units.get(heading, ""))) is not None
    low, high = RANGES[name]

    def parse(cell: str) -> float:
        value = table.number(cell) * size
        if not low <= value <= high:
            raise ValueError(f"is not between {low / size:g} and {high / size:g}. Correct it, or leave the cell empty.")
        return 1 / value if is_inverse else value

    return parse


def _parse_word(name: str, cell: str) -> Any:
    if name == "kind":
        if parse_kind(cell) == "science" and not re.match("sci|object|light", cell.lower()):
            raise ValueError(f"is not a kind of frame. Write one of {', '.join(get_args(FrameKind))}.")
        return parse_kind(cell)
    return normalise_band(cell) if name == "band" else cell


def _key(text: str) -> str:
    """macOS and editors compose accents differently, and Windows has its own slash."""
    return unicodedata.normalize("NFC", text).replace("\\", "/")


def _loose(name: str) -> str:
    return "~" + stem(name).casefold()


def _index(files: Sequence[Path]) -> dict[str, list[Path]]:
    index: dict[str, list[Path]] = {}
    for file in files:
        tails = [_key(Path(*file.parts[start:]).as_posix()) for start in range(len(file.parts))]
        for key in dict.fromkeys([*tails, *map(_loose, tails)]):
            index.setdefault(key, []).append(file)
    return index


def _named_files(cell: str, folder: Path, index: dict[str, list[Path]]) -> list[Path]:
    """By the most exact reading of the cell that names any file; the last allows for a folder that has moved."""
    written = _key(cell)
    beside = _key(os.path.abspath(folder / written))  # noqa: PTH100
    parts = written.split("/")
    for key in (beside, *("/".join(parts[start:]) for start in range(len(parts)))):
        if found := index.get(key) or index.get(_loose(key)):
            return found
    return []
