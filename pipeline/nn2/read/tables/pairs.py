"""Flux differences measured elsewhere: tables of pairs, and the files of the NN2 authors' program nn2.py."""

import logging
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

import numpy as np

from nn2.errors import InputError
from nn2.read.passbands import passband_of
from nn2.read.tables.plain import (
    BAND_NAMES,
    DELIMITERS,
    TextTable,
    column_key,
    find_headings,
    is_skipped,
    parse_table,
    quoted,
    split_cells,
)
from nn2.read.tables.units import MAGNITUDES, unit_key
from nn2.read.text import read_text
from nn2.wording import list_names

log = logging.getLogger(__name__)

ZERO_POINT = 25.0
# The solver holds some twenty N×N matrices at once, which at this size is 1.5 GB.
MAX_EPOCHS = 3000

# In the order of the six-column files.
_COLUMNS = {
    "mjd": ("mjd", "mjd_obs", "time", "date"),
    "band": BAND_NAMES,
    "flux_difference": ("flux_difference", "flux_diff", "diff_flux", "difference", "flux"),
    "error": ("error", "fluxerr", "flux_error", "err", "sigma", "uncertainty"),
    "zeropoint": ("zeropoint", "zp", "zpt", "magzp"),
    "template_mjd": ("template_mjd", "mjd_template", "ref_mjd", "mjd_ref", "reference_mjd", "refdate", "template"),
}
_NAMES = tuple(name for names in _COLUMNS.values() for name in names)
_NOT_LINEAR = re.compile(r"mag(?!g)|%|percent|dex")
# No image has such a zero point. A placeholder like 99 would shrink its pair's error until it outweighed all others.
_MAX_ZERO_POINT = 60.0
# Beyond this, or below its inverse, a weighted square may overflow.
_MAX_VALUE = 1e50
# These files know an epoch only by its MJD, so epochs of equal time are set this far apart: a tenth of a second.
_TIE_BREAK_DAYS = 1e-6


@dataclass(frozen=True)
class PairMatrices:
    """One band's `differences` A[i, j] = V[j] − V[i] and `errors` E, NaN for a missing pair.

    If `calibrated`, flux 1 is magnitude 25.
    """

    band: str
    mjd: np.ndarray
    differences: np.ndarray
    errors: np.ndarray
    calibrated: bool


def read_pairs(path: Path) -> list[PairMatrices]:
    """Read a six-column file or a table with named columns. Returns each band's matrices."""
    text = read_text(path)
    if re.search(r"^#.*(internal_error|flux err \(int\))", text, re.MULTILINE):
        raise InputError(str(path), "is a solved light curve. Give the file of flux differences that it came from.")
    lines = text.split("\n")
    named = _has_headings(lines)
    return pairs_from_table(parse_table(text, str(path), _NAMES) if named else _six_columns(lines, str(path)))


def pairs_from_table(table: TextTable) -> list[PairMatrices]:
    """Each band's matrices, from rows that mean V(mjd) − V(template_mjd) = flux_difference ± error."""
    mjd, template = (table.numbers(table.require(*_COLUMNS[key]), required=True) for key in ("mjd", "template_mjd"))
    _check_units(table)
    _check_other_columns(table)
    flux, error = (table.numbers(table.require(*_COLUMNS[key])) for key in ("flux_difference", "error"))
    band_column, zp_column = (table.find(*_COLUMNS[key]) for key in ("band", "zeropoint"))
    bands = np.array(table.text(band_column) if band_column else [""] * len(mjd), dtype=object)
    zp = (
        table.numbers(zp_column) * table.unit_size(zp_column, MAGNITUDES)
        if zp_column
        else np.full(len(mjd), ZERO_POINT)
    )
    usable = np.isfinite(flux) & (error > 0) & (zp > 0) & (mjd != template)
    _report_unusable(table, usable)
    sizes = np.abs([mjd, template, flux, error, 1 / np.maximum(error, 0.1 / _MAX_VALUE)]).max(axis=0)
    for absurd, what in ((zp > _MAX_ZERO_POINT, "the zero point"), (sizes > _MAX_VALUE, "a value")):
        if (usable & absurd).any():
            raise table.error(int(np.argmax(usable & absurd)), f"{what} is out of range. Correct or remove the row.")
    scale = 10 ** (0.4 * (ZERO_POINT - np.where(usable, zp, ZERO_POINT)))
    rows = np.array([template, mjd, flux * scale, error * scale])
    return [
        PairMatrices(band, *_matrices(rows[:, usable & (bands == band)], table.name), calibrated=bool(zp_column))
        for band in dict.fromkeys(bands[usable])
    ]


def _check_units(table: TextTable) -> None:
    """Times and fluxes keep their units, so any will do that both columns of each share."""
    for names in (("mjd", "template_mjd"), ("flux_difference", "error")):
        first, second = (table.require(*_COLUMNS[name]) for name in names)
        units = [table.units.get(heading, "") for heading in (first, second)]
        for heading, unit in zip((first, second), units, strict=True):
            if _NOT_LINEAR.search(unit_key(unit)):
                raise table.unit_error(
                    heading, "only fluxes can be added. Give differences and errors in one flux unit."
                )
        if all(units) and units[0] != units[1]:
            raise table.unit_error(second, f"that is not the unit of {quoted(first)}. Give both in one unit.")


def _check_other_columns(table: TextTable) -> None:
    """A band or a zero point under an unknown name would change the result if it were passed over."""
    used = {key: table.find(*names) for key, names in _COLUMNS.items()}
    others = [heading for heading in table.headings if heading and heading not in used.values()]
    for heading in others if used["band"] is None else ():
        cells = set(table.text(heading))
        if len(cells) > 1 and all(map(passband_of, cells)):
            raise InputError(table.name, f"column {quoted(heading)} seems to hold bands. Call it band, or remove it.")
    if others and (lacking := [key for key, heading in used.items() if heading is None]):
        log.warning("%s has no column %s, and nn2 does not know these: %s. If one is that, rename it.",
                    table.name, " or ".join(lacking), list_names(others))  # fmt: skip


def format_pairs(bands: Iterable[PairMatrices]) -> str:
    """The text of a six-column file, with one row for each measured pair i < j and every digit of its values."""
    lines = ["# " + " ".join(_COLUMNS)]
    for pairs in bands:
        if not pairs.calibrated:
            lines.append(f"# Band {_word(pairs.band)} is not calibrated: its zero point only fills the column.")
        mjd, a, e = _distinct_times(pairs.mjd), pairs.differences, pairs.errors
        for i, j in np.argwhere(np.triu(np.isfinite(a) & np.isfinite(e) & (e > 0), 1)):
            lines.append(f"{mjd[j]} {_word(pairs.band)} {float(a[i, j])} {float(e[i, j])} {ZERO_POINT} {mjd[i]}")
    return "\n".join(lines) + "\n"


def format_curve(
    rows: Iterable[tuple[float, str, float, float, float, float]], notes: Sequence[str], calibrated: bool
) -> str:
    """The text of nn2.py's output from rows of mjd, band, flux, and total, external and internal error."""
    title = "Flux normalized to zeropoint = 25" if calibrated else "Flux in the input's unit, with no zero point"
    lines = [f"# {' '.join(note.split())}" for note in (title, *notes)]
    lines.append("# mjd band flux total_error external_error internal_error")
    for mjd, band, *values in rows:
        lines.append(f"{mjd:<14.6f} {_word(band):<8} " + " ".join(f"{value:15.9g}" for value in values))
    return "\n".join(lines) + "\n"


def _has_headings(lines: Sequence[str]) -> bool:
    """Whether columns are known by name. A comment or a title above six columns counts only if it names all six."""
    found = find_headings(lines, _NAMES)
    if found is None:
        return False
    index, delimiter = found
    headings = split_cells(lines[index].lstrip("# "), delimiter)
    keys = {column_key(heading) for heading in headings}
    known = sum(any(column_key(name) in keys for name in names) for names in _COLUMNS.values())
    if known == len(_COLUMNS):
        return True
    is_remark = lines[index].lstrip().startswith("#") or known < len(headings) / 2
    return not is_remark or _six_column_delimiter(lines) is None


def _six_column_delimiter(lines: Sequence[str]) -> str | None:
    """The delimiter that gives six cells in most of the first rows."""
    rows = [line for line in lines if "#" not in line and re.match(r"\W*\d", line)][:20]
    for delimiter in DELIMITERS:
        if 2 * sum(len(_six_cells(row, delimiter)) == len(_COLUMNS) for row in rows) >= max(len(rows), 1):
            return delimiter
    return None


def _six_cells(line: str, delimiter: str) -> tuple[str, ...]:
    return split_cells(line.strip().strip(delimiter), delimiter)


def _six_columns(lines: Sequence[str], name: str) -> TextTable:
    delimiter = _six_column_delimiter(lines)
    if delimiter is None:
        raise InputError(name, f"holds no pairs. Give six columns ({' '.join(_COLUMNS)}), or name the columns.")
    rows: dict[int, tuple[str, ...]] = {}
    skipped = []
    for number, line in enumerate(lines, 1):
        if is_skipped(line) or not any(cells := _six_cells(line, delimiter)):
            continue
        if not rows and not any(re.fullmatch(r"[\d.,]{5,}", cell) for cell in cells) and not cells[0][:1].isdigit():
            continue  # a title
        # To nn2.py a # anywhere makes a comment, and people use one at the end of a row to switch it off.
        if "#" in line or len(cells) != len(_COLUMNS):
            skipped.append(number)
        else:
            rows[number] = cells
    if skipped:
        first = f"line {skipped[0]}, {quoted(lines[skipped[0] - 1].strip())}"
        log.warning("%s: skipped %d lines with a # or without six columns; the first is %s.", name, len(skipped), first)
    return TextTable(name, tuple(_COLUMNS), tuple(rows.values()), tuple(rows), {}, delimiter)


def _report_unusable(table: TextTable, usable: np.ndarray) -> None:
    need = "a flux, an error and a zero point above 0, and two different MJDs"
    if not usable.any():
        raise InputError(table.name, f"has no usable pair. Each needs {need}.")
    if not usable.all():
        first = table.lines[int(np.argmin(usable))]
        log.warning("%s: skipped %d rows, from line %d. A pair needs %s.", table.name, np.sum(~usable), first, need)


def _matrices(rows: np.ndarray, name: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """MJDs, A and E. Repeats of a pair share their images' noise, so their weighted mean counts as one pair."""
    template, mjd, flux, error = rows
    epochs = np.union1d(template, mjd)
    if len(epochs) > MAX_EPOCHS:
        raise InputError(name, f"has {len(epochs)} epochs in one band; the limit is {MAX_EPOCHS}. Split or bin it.")
    i, j = np.searchsorted(epochs, template), np.searchsorted(epochs, mjd)
    count, weight, total = np.zeros((3, len(epochs), len(epochs)))
    for matrix, values in ((count, 1), (weight, error**-2), (total, flux * error**-2)):
        np.add.at(matrix, (i, j), values)
    weight = np.where(count + count.T > 0, weight + weight.T, np.nan)
    return epochs, (total - total.T) / weight, np.sqrt((count + count.T) / weight)


def _distinct_times(mjd: np.ndarray) -> list[float]:
    """The MJDs, made distinct; or 0, 1, 2, ... if any is unknown."""
    times = [float(time) for time in (mjd if np.isfinite(mjd).all() else range(len(mjd)))]
    order = np.argsort(times, kind="stable")
    for earlier, later in pairwise(order):
        if times[later] <= times[earlier]:
            times[later] = times[earlier] + _TIE_BREAK_DAYS
    return times


def _word(band: str) -> str:
    """A band's name as one column."""
    return re.sub(r'[\s#"]', "_", band) or "unknown"
