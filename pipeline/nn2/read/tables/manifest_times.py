"""The times in a manifest, as people and spreadsheets write them, and how they stand to the headers' times."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from nn2.errors import InputError
from nn2.model.frame import Metadata
from nn2.read.fits.cards import to_number
from nn2.read.headers.times import END, MIDDLE, START, Instant, describe, mid_exposure, parse_clock, parse_time
from nn2.read.tables.plain import TextTable, column_key, is_missing

MJD_OF_SERIAL_ZERO = 15018.0
"""Spreadsheets count days from 1899-12-30."""
LAST_SERIAL_DAY = 51544.0
"""As a serial day this is in 2041, and as an MJD it is 2000-01-01. Above it a number is an MJD."""
SAME_DATE_DAYS = 1.5
"""A log may give the local date on which the night began, and the header the UTC of its morning."""

_CLOCK_COLUMNS = ("time", "ut", "utc", "time_obs")
_DAY_FIRST, _MONTH_FIRST = "dd/mm/yy", "mm/dd/yy"
_SHORT_DATE = re.compile(r"(\d\d?)([-/.])(\d\d?)\2(\d{4}|\d\d)(?!\d)")
_DAY_COUNT = re.compile(r"\d{5}([.,]0*)?")
_PACKED_DATE = re.compile(r"\d{8}")
_CLOCK = re.compile(r"\d\d?:[\d:.,]+( ?[ap]m)?( ?(z|utc?))?", re.IGNORECASE)
_HALF_DAY = re.compile(r"(\d\d?)(:[\d:.,]+) ?([ap])\.?m\.?$", re.IGNORECASE)
# What the brackets of a heading may hold.
_MOMENT_WORDS = {"start": START, "begin": START, "beg": START, "mid": MIDDLE, "middle": MIDDLE, "end": END}
_MOMENT_WORDS |= {"midpoint": MIDDLE, "midexposure": MIDDLE}
_PLAIN_WORD = re.compile(r"utc?|gmt|z|iso(t|8601)?|8601|m?jd|days?|exposure|of|y+|m+|d+|h+|s+|hms|ddthh|yyyymmdd")
_STATED_ORDER = re.compile(r"(dd?\Wmm?)\Wy|mm?\Wdd?\Wy")
_ONE_WAY = "is not a time that can be read in only one way. Write an MJD, or 2018-08-04T09:23:31."


@dataclass(frozen=True)
class ListedTime:
    """A cell's time. Whether a number is an MJD or a serial day is settled only beside the header."""

    mjd: float
    is_number: bool
    is_whole_day: bool
    named_mjd: bool
    """The column's heading says that it holds MJDs."""
    text: str


def clock_column(table: TextTable) -> str | None:
    """The heading of a column that holds only the time of day, for the dates in another."""
    for heading in filter(None, map(table.find, _CLOCK_COLUMNS)):
        given = [cell for cell in table.text(heading) if not is_missing(cell)]
        if not given or any(map(_CLOCK.fullmatch, given)):
            return heading
    return None


def stated_moment(table: TextTable, heading: str) -> float | None:
    """The moment of the exposure that a heading names, as "mjd (start)" does, or else that of the time of day."""
    _, clock = _with_time_of_day(table, heading)
    words = [word for each in (heading, clock) for word in _bracketed_words(table, each)]
    return next((_MOMENT_WORDS[word] for word in words if word in _MOMENT_WORDS), None)


def _with_time_of_day(table: TextTable, heading: str) -> tuple[list[str], str | None]:
    """A column's cells joined with those of the `clock_column`, and that column's heading if it added anything."""
    dates, clock = table.text(heading), clock_column(table)
    if clock is None:
        return dates, None
    cells = [_joined(date, time) for date, time in zip(dates, table.text(clock), strict=True)]
    return cells, clock if cells != dates else None


def _bracketed_words(table: TextTable, heading: str | None) -> list[str]:
    return re.findall(r"[a-z]+|\d+", table.units.get(heading or "", "").lower())


def _refuse_other_scales(table: TextTable, heading: str) -> None:
    """A zone, local time, HJD or TDB: each needs a site, a target or a choice that the table does not give."""
    words = _bracketed_words(table, heading)
    is_duration = words in (["s"], ["h"])
    if is_duration or not all(word in _MOMENT_WORDS or _PLAIN_WORD.fullmatch(word) for word in words):
        raise table.unit_error(
            heading,
            "times must be UTC, with no correction for light travel. Convert them, or write each with its zone, "
            "like 2018-08-04T09:23:31+02:00, and remove the brackets.",
        )


def read_times(table: TextTable, heading: str) -> list[ListedTime | None]:
    """A column of times, with the time of day from the `clock_column`. None for an empty cell."""
    cells, clock = _with_time_of_day(table, heading)
    for each in filter(None, (heading, clock)):
        _refuse_other_scales(table, each)
    order = _date_order(cells)
    if stated := _STATED_ORDER.search(table.units.get(heading, "").lower()):
        order = _DAY_FIRST if stated[1] else _MONTH_FIRST
    counts = [word for word in _bracketed_words(table, heading) if word in ("mjd", "jd")]
    name = counts[0] if counts else column_key(heading)
    times = []
    for row, cell in enumerate(cells):
        try:
            times.append(None if is_missing(cell) else _parse(cell, order, name))
        except ValueError as error:
            raise table.error(row, f"{heading} {cell[:80]!r} {error}") from error
    return times


def reconcile(
    listed: ListedTime, moment: float, meta: Metadata, notes: list[str], name: str
) -> tuple[float, str] | None:
    """The mid-exposure MJD that a manifest's time gives, with its origin; None if the header's time is to stay."""
    mjd = listed.mjd
    if listed.is_number and mjd < LAST_SERIAL_DAY:
        mjd = _serial_or_mjd(listed, meta.mjd, notes, name)
    is_date = listed.is_whole_day and not (listed.named_mjd and mjd == listed.mjd)
    header_has_clock = meta.mjd is not None and not any("no time of day" in note for note in meta.notes)
    if listed.is_whole_day and header_has_clock and meta.mjd is not None:
        if is_date and abs(meta.mjd - (mjd + 0.5)) < SAME_DATE_DAYS:
            notes.append("The manifest gives a date with no time of day, so the header's time is kept.")
            return None
        if is_date or mjd < meta.mjd < mjd + 1:
            notes.append("The manifest gives no time of day, so 0 h UTC replaces the header's time. Add the time.")
    elif is_date:
        notes.append("The manifest gives no time of day, so 0 h UTC was taken. Add the time.")
    if is_date:
        moment = MIDDLE
    return mid_exposure(mjd, moment, meta.exptime_s), describe("manifest", moment, meta.exptime_s)


def _serial_or_mjd(listed: ListedTime, header_mjd: float | None, notes: list[str], name: str) -> float:
    as_serial = listed.mjd + MJD_OF_SERIAL_ZERO
    if header_mjd is not None and abs(as_serial - header_mjd) < SAME_DATE_DAYS + 0.5:
        notes.append("The manifest's time was read as a spreadsheet's serial day, which agrees with the header's date.")
        return as_serial
    if listed.named_mjd or (header_mjd is not None and abs(listed.mjd - header_mjd) < SAME_DATE_DAYS + 0.5):
        return listed.mjd
    raise InputError(
        name,
        f"has the time {listed.text} in the manifest, which may be an MJD or a spreadsheet's serial day. "
        "Call the column mjd if it holds MJDs, or write dates like 2018-08-04T09:23:31.",
    )


def _joined(date: str, clock: str) -> str:
    """A time of day with no date is handed on as it is, to be refused."""
    if is_missing(date) or is_missing(clock):
        return clock if is_missing(date) else date
    if _DAY_COUNT.fullmatch(date):
        fraction = parse_clock(_HALF_DAY.sub(_on_24_hour_clock, clock).lower())
        return clock if fraction is None else repr((to_number(date) or 0.0) + fraction)
    if _PACKED_DATE.fullmatch(date):
        return f"{date}T{clock}"
    has_clock = ":" in date or to_number(date) is not None
    return date if has_clock else f"{date} {clock}"


def _date_order(cells: Sequence[str]) -> str:
    """Which of day and month comes first: by a number above 12 in any cell, or else by dots. Empty if unknown."""
    dates = [match for cell in cells if (match := _SHORT_DATE.match(cell))]
    if any(len(date[4]) == 2 and date[2] == "-" for date in dates):  # 15-10-04 may start with its year
        return ""
    day_first = any(int(date[1]) > 12 or date[2] == "." for date in dates)
    month_first = any(int(date[3]) > 12 for date in dates)
    return "" if day_first == month_first else _DAY_FIRST if day_first else _MONTH_FIRST


def _parse(cell: str, order: str, heading: str) -> ListedTime:
    instant: Instant | None = parse_time(_HALF_DAY.sub(_on_24_hour_clock, cell), order)
    if instant is None or abs(instant.mjd) > 1e6 or instant.note:
        raise ValueError(_ONE_WAY)
    number = to_number(cell)
    is_day_count = number is not None and number == instant.mjd
    if is_day_count and heading == "jd":
        raise ValueError("is not a full Julian date. Write all its digits, or call the column mjd if it holds MJDs.")
    is_whole_day = instant.precision_days >= 1 and (number is None or is_day_count)
    return ListedTime(instant.mjd, is_day_count, is_whole_day, "mjd" in heading, cell)


def _on_24_hour_clock(match: re.Match[str]) -> str:
    return f"{int(match[1]) % 12 + 12 * (match[3].lower() == 'p')}{match[2]}"
