"""Files that hold many frames in one array or table: the colours of an RGB cube, or the cadences of a series."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from nn2.errors import InputError
from nn2.read import limits
from nn2.read.fits.cards import Cards, Value
from nn2.read.fits.hdus import Hdu, StoredImage, plane_of
from nn2.read.fits.table_columns import Column, columns_of, image_in_row, read_column
from nn2.read.headers.header import Header
from nn2.read.headers.times import SECONDS_PER_DAY, parse_time, reference_mjd
from nn2.read.headers.wcs import WCS_CARDS

COLOUR_NAMES = {"R": "red", "G": "green", "B": "blue"}

_TIME_COLUMNS = ("INT_MID_MJD_UTC", "MJD", "MJD-AVG", "MJD_MID", "JD", "TIME")
_DAYS_PER_UNIT = {"d": 1.0, "h": 1 / 24, "min": 1 / 1440, "s": 1 / SECONDS_PER_DAY}
# What a header says of the time of a whole series, which is not that of one plane.
_SERIES_TIMES = re.compile(r"(MJD|JD|DATE|TIME)[-_]?(OBS|AVG|MID|BEG|END|STR)|EXP(START|MID|END)|TSTART|TSTOP|MJD|JD")


@dataclass(frozen=True)
class Slice:
    """One frame of a cube or table, with the header that it would have in a file of its own."""

    label: str
    image: StoredImage
    cards: Cards
    colour: str | None = None
    delay_s: float = 0.0
    """From the time that the cards give."""
    sigma: StoredImage | None = None


def is_cube(image: StoredImage) -> bool:
    """Whether an array has three axes, and planes with room for stars."""
    return len(image.shape) == 3 and min(image.shape[1:]) >= limits.MIN_SIDE_PX


def cube_slices(hdus: Sequence[Hdu], image: StoredImage, header: Header, name: str) -> list[Slice]:
    """The planes of a cube: epochs if the file gives their times, else colours if there are three."""
    count, cards = image.shape[0], header.cards
    _check_count(count, name)
    timed = _times_in_table(hdus, count, cards, name) or _times_on_axis(cards, count)
    if timed:
        return [Slice(f"plane {n + 1}", plane_of(image, n), each) for n, each in enumerate(timed)]
    if cadence_s := header.value("cadence"):
        return [Slice(f"plane {n + 1}", plane_of(image, n), cards, delay_s=n * cadence_s) for n in range(count)]
    if count == len(COLOUR_NAMES):
        colours = enumerate(COLOUR_NAMES.items())
        return [Slice(label, plane_of(image, n), cards, colour=colour) for n, (colour, label) in colours]
    size = " x ".join(map(str, reversed(image.shape)))
    raise InputError(
        name,
        f"is a cube of {size} pixels that gives no times for its planes. If they are epochs, name the keyword of the "
        "seconds between them in keywords.cadence; or save each plane as an image of its own.",
    )


def pixel_table(hdus: Sequence[Hdu]) -> Hdu | None:
    """The table of a target pixel file, as TESS and Kepler write: an image in each row, with its time."""
    for hdu in hdus:
        columns = columns_of(hdu)
        if "TIME" in columns and "FLUX" in columns and len(columns["FLUX"].shape) == 2:
            return hdu
    return None


def table_slices(hdus: Sequence[Hdu], table: Hdu, bad_cadence_bits: int, name: str) -> tuple[list[Slice], int]:
    """The cadences of a target pixel file, and how many were left out for their quality or for want of a time."""
    columns = columns_of(table)
    flux, error = columns["FLUX"], columns.get("FLUX_ERR")
    if min(flux.shape) < limits.MIN_SIDE_PX:
        size = f"{flux.shape[1]} x {flux.shape[0]}"
        raise InputError(name, f"has cadences of {size} pixels, too few for stars and sky. Use a larger cut-out.")
    _check_count(flux.rows, name)
    cards = _cadence_cards(hdus, table, flux)
    mjds = _column_mjds(columns["TIME"], cards, name)
    if "TIMECORR" in columns:  # TIME is barycentric
        mjds = mjds - read_column(columns["TIMECORR"], name)
    usable = np.isfinite(mjds)
    if "QUALITY" in columns:
        usable &= (read_column(columns["QUALITY"], name).astype(np.int64) & bad_cadence_bits) == 0
    if not usable.any():
        raise InputError(name, "has no cadence with a time and a good QUALITY. Check its TIME column.")
    slices = [
        Slice(
            f"row {row + 1}",
            image_in_row(flux, row),
            _at_time(cards, mjds[row]),
            sigma=image_in_row(error, row) if error else None,
        )
        for row in np.flatnonzero(usable).tolist()
    ]
    return slices, int(np.count_nonzero(~usable))


def _check_count(count: int, name: str) -> None:
    if count > limits.MAX_PLANES:
        raise InputError(name, f"has {count:,} planes, and the limit is {limits.MAX_PLANES:,}. Split it.")


def _cadence_cards(hdus: Sequence[Hdu], table: Hdu, flux: Column) -> Cards:
    """The table's header, with the unit and exposure of one cadence, and the WCS of the aperture's image."""
    cards = table.cards.over(hdus[0].cards).without(re.compile(r"T(TYPE|FORM|UNIT|DIM|DISP|NULL)\d+|EXPOSURE|TELAPSE"))
    own: dict[str, Value] = {"BUNIT": flux.unit}
    if cadence_days := cards.number("TIMEDEL"):
        own["EXPTIME"] = cadence_days * (cards.number("DEADC") or 1.0) * SECONDS_PER_DAY
    for hdu in hdus:
        if hdu.image and hdu.image.shape == flux.shape:
            own |= {key: value for key, value in hdu.cards.values.items() if WCS_CARDS.fullmatch(key)}
    return Cards(own).over(cards)


def _times_in_table(hdus: Sequence[Hdu], count: int, cards: Cards, name: str) -> list[Cards] | None:
    """The header of each plane, if a table has a mid-exposure time for each."""
    for hdu in hdus:
        columns = columns_of(hdu)
        heading = next((heading for heading in _TIME_COLUMNS if heading in columns), None)
        if heading is None or columns[heading].rows != count or columns[heading].shape:
            continue
        mjds = _column_mjds(columns[heading], hdu.cards.over(cards), name)
        if np.isfinite(mjds).all():
            stated: dict[str, Value] = {"TIMESYS": "UTC"} if heading.endswith("UTC") else {}
            if integration_s := cards.number("EFFINTTM"):
                stated["XPOSURE"] = integration_s
            return [_at_time(Cards(stated).over(cards), mjd) for mjd in mjds]
    return None


def _times_on_axis(cards: Cards, count: int) -> list[Cards] | None:
    """The header of each plane, if the third axis is time (FITS standard 4.0, section 9)."""
    kind, step = cards.text("CTYPE3").upper(), cards.number("CDELT3") or cards.number("CD3_3")
    if kind not in ("TIME", "MJD", "JD", "UTC", "TAI", "TT", "TDB") or not step:
        return None
    unit = cards.text("CUNIT3") or ("d" if kind in ("MJD", "JD") else cards.text("TIMEUNIT") or "s")
    if unit not in _DAYS_PER_UNIT:
        return None
    offsets = (cards.number("CRVAL3") or 0.0) + step * (np.arange(1, count + 1) - (cards.number("CRPIX3") or 0.0))
    mjds = _as_mjds(offsets * _DAYS_PER_UNIT[unit], cards)
    if kind in ("UTC", "TAI", "TT", "TDB"):
        cards = Cards({"TIMESYS": kind}).over(cards)
    return [_at_time(cards, mjd) for mjd in mjds] if np.isfinite(mjds).all() else None


def _column_mjds(column: Column, cards: Cards, name: str) -> np.ndarray:
    return _as_mjds(read_column(column, name) * _DAYS_PER_UNIT.get(column.unit, 1.0), cards)


def _as_mjds(days: np.ndarray, cards: Cards) -> np.ndarray:
    """From MJDs, JDs, or days since the header's reference time. NaN for what is no date of an observation."""
    zero = _zero_of_times(cards)
    instants = (parse_time(repr(zero + day)) for day in days.tolist())
    return np.array([each.mjd if each and each.is_plausible else math.nan for each in instants])


def _zero_of_times(cards: Cards) -> float:
    if whole := cards.number("MJDREFI"):
        return whole + (cards.number("MJDREFF") or 0.0)
    stated = parse_time(cards.text("MJDREF") or cards.text("JDREF") or cards.text("DATEREF"))
    return reference_mjd(cards) or (stated.mjd if stated else 0.0)


def _at_time(cards: Cards, mjd: float) -> Cards:
    others = cards.without(_SERIES_TIMES)
    return replace(others, values={"MJD-AVG": float(mjd)} | others.values)
