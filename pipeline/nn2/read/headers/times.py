"""The middle of an exposure, as an MJD in UTC, from the many ways in which headers give it."""

import re
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import date

from nn2.read.fits.cards import Cards, bare, to_number

SECONDS_PER_DAY = 86400.0
START, MIDDLE, END = 0.0, 0.5, 1.0
TIME_NAMES = {"time": None, "time_start": START, "time_mid": MIDDLE, "time_end": END}
"""The names under which a keyword can be given, with the moment that each marks."""

_JD_OF_MJD_ZERO = 2400000.5
_ORDINAL_OF_MJD_ZERO = date(1858, 11, 17).toordinal()
# From the first sky plates (1872) to 2132. Outside lie the zeros and -9999s of unset cards.
_PLAUSIBLE_MJD = (5000.0, 100000.0)
# Software writes the zero of its clock, 1970-01-01, for a time that it never had.
_UNIX_ZERO_MJD = 40587.0
# Two cards of one header differ by read-out and shutter delays; beyond this one of them is wrong.
_AGREEMENT_S = 300.0

# In order of preference, each with the moment that it marks; None where the comment must tell, or else it is the start.
_KEYWORDS: tuple[tuple[float | None, str], ...] = (
    (MIDDLE, "MJD-AVG MJD-MID MID-MJD MJDMEAN EXPMID DATE-AVG DATE-MID TIME-MID MIDPOINT JD-AVG JD-MID MID-JD"),
    (START, "MJD-BEG MJD-STR MJDSTART EXPSTART DATE-BEG JD-START"),
    (None, "MJD-OBS MJDATE OBSMJD MJD MJD-UTC DATE-OBS OBS-DATE UT-DATE UTC-DATE DATETIME JD JD-OBS OBSJD JD-UTC"),
    (None, "JULDATE JULIAN UTSHUT SHUTOPEN UT UTC"),
    (END, "MJD-END EXPEND DATE-END JD-END"),
)
_LIGHT_TIME_KEYWORDS = ("HJD", "HJD-OBS", "HJD-UTC", "HJD-MID", "JD-HELIO", "HELJD", "BJD", "BJD-TDB", "BJD-OBS")
_CLOCK_KEYWORDS = (
    *("UT-STR", "UTSTART", "UTC-STR", "TIME-BEG", "TIME-OBS", "UTC-OBS", "UT-OBS", "UT", "UTC", "UTIME", "UT-TIME"),
    *("TAIHMS", "OBS-TIME", "EXP-STRT", "UT-MID", "UTMIDDLE", "TIME", "UT-END", "TIME-END"),
)
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_DATE = re.compile(r"(\d{1,4})([-/. ])(\d{1,2}|[a-z]{3})\2(\d{1,4})(?:[t _-]+(.+))?")
_CLOCK = re.compile(
    r"(\d{1,2})[: -] ?(\d{1,2})(?::? ?(\d{1,2}(?:[.,]\d*)?))? ?(?:z|utc?|gmt)? ?(?:([-+])(\d\d?):?(\d\d)?)?"
)
# Seconds ahead of TAI. TDB keeps within 2 ms of TT.
_ATOMIC_SCALES = {"TAI": 0.0, "TT": 32.184, "TDT": 32.184, "TDB": 32.184, "ET": 32.184, "GPS": -19.0}


@dataclass(frozen=True)
class Instant:
    """A time as one card or cell gives it."""

    mjd: float
    precision_days: float = 0.0
    note: str = ""

    @property
    def is_plausible(self) -> bool:
        """Whether an image can have been taken then."""
        return _is_plausible(self.mjd)


@dataclass(frozen=True)
class _Candidate:
    instant: Instant
    moment: float
    origin: str


def parse_time(text: str, hint: str = "") -> Instant | None:
    """An MJD, a JD or a date with or without time and zone. The `hint` may name the order of a date, as mm/dd/yy."""
    text = re.sub(r"^(\d{4})(\d\d)(\d\d)(?=t|$)", r"\1-\2-\3", text.strip().lower())
    text = re.sub(r"(?<=t)(\d\d)(\d\d)(\d\d)", r"\1:\2:\3", text)
    if (number := to_number(text)) is not None:
        mjd = number - _JD_OF_MJD_ZERO if number > _JD_OF_MJD_ZERO else number
        return Instant(mjd, next((step for step in (1.0, 0.1, 0.01, 0.001) if round(mjd / step, 5) % 1 == 0), 0.0))
    match = _DATE.fullmatch(text)
    day = _parse_day(match[1], match[3], match[4], hint) if match else None
    if match is None or day is None or match[5] is None:
        return day
    fraction = parse_clock(match[5])
    return None if fraction is None else Instant(day.mjd + fraction, note=day.note)


def mid_exposure(mjd: float, moment: float, exptime_s: float | None) -> float:
    """The middle of an exposure, of which `mjd` is the START, MIDDLE or END."""
    return mjd + (MIDDLE - moment) * (exptime_s or 0.0) / SECONDS_PER_DAY


def describe(origin: str, moment: float, exptime_s: float | None) -> str:
    """Where a mid-exposure time came from, in words."""
    return origin if moment == MIDDLE or not exptime_s else f"{origin} {'+' if moment == START else '-'} exptime/2"


def reference_mjd(cards: Cards) -> float | None:
    """The zero of the times in a header or table that counts days, as TESS and Kepler do."""
    whole = cards.number("BJDREFI")
    return None if whole is None else whole + (cards.number("BJDREFF") or 0.0) - _JD_OF_MJD_ZERO


def read_time(
    cards: Cards, exptime_s: float | None, named: Mapping[str, Sequence[str]]
) -> tuple[float | None, str, list[str]]:
    """The mid-exposure MJD, its origin, and notes. `named` has the user's or the instrument's keys by `TIME_NAMES`."""
    notes: list[str] = []
    own = [(TIME_NAMES[name], key) for name, keys in named.items() for key in keys]
    if not own and (span := _middle_of_span(cards)):
        return span
    # As a plain number, UT or UTC is a time of day.
    usual = [
        (moment, key)
        for moment, names in _KEYWORDS
        for key in cards.find(*names.split())
        if key not in _CLOCK_KEYWORDS or cards.number(key) is None
    ]
    found = list(_candidates(cards, own or usual, notes))
    if not own and all(candidate.instant.precision_days >= 1 for candidate in found):
        found = _light_times(cards, notes) or found
    if not found:
        return None, "", [*notes, "No time in the header. Give it in a manifest, or name its keyword in keywords.time."]
    best = _most_precise(found)
    mjd = mid_exposure(best.instant.mjd, best.moment, exptime_s)
    notes = [*_doubts(best, found, exptime_s), *(notes if best.instant.precision_days >= 1 else ())]
    if bare(best.origin) in map(bare, _LIGHT_TIME_KEYWORDS):
        notes.append(f"The time is {best.origin}, which differs from UTC by up to 8 minutes of light travel.")
    offset_s, scale = _ahead_of_utc(cards, mjd, notes) if "UTC" not in best.origin else (0.0, "")
    return mjd - offset_s / SECONDS_PER_DAY, describe(best.origin, best.moment, exptime_s) + scale, notes


def _middle_of_span(cards: Cards) -> tuple[float, str, list[str]] | None:
    """A sum of short frames is exposed for only part of its span, TSTART to TSTOP, whose middle is its time."""
    zero, start, stop = reference_mjd(cards), cards.number("TSTART"), cards.number("TSTOP")
    notes: list[str] = []
    if zero is not None and start is not None and stop is not None and _is_plausible(zero + start):
        light_time = cards.number("BARYCORR")
        if light_time is None or abs(light_time) > 1:
            light_time = 0.0
            notes.append("The time is barycentric, and differs from UTC by up to 8 minutes of light travel.")
        mjd = zero + (start + min(stop, _PLAUSIBLE_MJD[1])) / 2 - light_time
        offset_s, scale = _ahead_of_utc(cards, mjd, notes)
        return mjd - offset_s / SECONDS_PER_DAY, f"TSTART to TSTOP{' - BARYCORR' * bool(light_time)}{scale}", notes
    if "tstart as utc" in cards.comment("DATE-OBS"):
        ends = [parse_time(cards.text(key)) for key in ("DATE-OBS", "DATE-END")]
        if ends[0] and ends[1] and _is_plausible(ends[0].mjd) and _is_plausible(ends[1].mjd):
            return (ends[0].mjd + ends[1].mjd) / 2, "DATE-OBS to DATE-END", notes
    return None


def _light_times(cards: Cards, notes: list[str]) -> list[_Candidate]:
    return list(_candidates(cards, [(None, key) for key in cards.find(*_LIGHT_TIME_KEYWORDS)], notes))


def _candidates(cards: Cards, keys: list[tuple[float | None, str]], notes: list[str]) -> Iterator[_Candidate]:
    for moment, key in keys:
        text = cards.text(key)
        instant = parse_time(text, cards.comment(key))
        if instant is None or not _is_plausible(instant.mjd):
            if parse_clock(text) is None:
                notes.append(f"{key} = {text!r} is not a time.")
            continue
        if "local" in cards.comment(key) and not re.search(r":.*([-+][\d:]+|Z)$", text):
            instant = replace(instant, note=f"{key} may be local time, and was taken as UTC. Give times in a manifest.")
        clock = _time_of_day(cards) if instant.precision_days >= 1 else None
        if clock is not None:
            instant, told = Instant(instant.mjd + clock[1], note=instant.note), _moment(cards, clock[0])
            yield _Candidate(instant, told if moment is None else moment, f"{key} + {clock[0]}")
        else:
            yield _Candidate(instant, _moment(cards, key) if moment is None else moment, key)


def _is_plausible(mjd: float) -> bool:
    return _PLAUSIBLE_MJD[0] < mjd < _PLAUSIBLE_MJD[1] and abs(mjd - _UNIX_ZERO_MJD) > 0.01


def _moment(cards: Cards, key: str) -> float:
    words = f"{key.lower()} {cards.comment(key)}"
    if re.search(r"start|begin|\bstr\b|\bbeg\b|open", words):
        return START
    if re.search(r"mid(?!night)|cent(er|re)\b|avg|average", words):
        return MIDDLE
    return END if re.search(r"\bend\b|close", words) else START


def _time_of_day(cards: Cards) -> tuple[str, float] | None:
    for key in cards.find(*_CLOCK_KEYWORDS):
        if "local" in cards.comment(key):
            continue
        number = cards.number(key)
        per_day = SECONDS_PER_DAY if re.search(r"sec|\[s\]", cards.comment(key)) else 24.0
        fraction = parse_clock(cards.text(key).lower()) if number is None else number / per_day
        if fraction is not None and (number is None or 0 <= fraction < 1):
            return key, fraction
    return None


def _parse_day(first: str, month: str, last: str, hint: str) -> Instant | None:
    note = ""
    if len(first) == 4 or re.search(r"y[-/.]mm", hint):
        year, day = first, last
    elif re.search(r"mm[-/.]dd[-/.]y", hint):
        year, month, day = last, first, month
    else:
        year, day = last, first
        if month.isdigit() and not re.search(r"dd[-/.]mm", hint):
            note = "The date was read as day/month/year, the old FITS order. If it is not, give times in a manifest."
    # FITS meant 19yy, but cameras went on writing two digits after 1999, and there were no CCDs before 1950.
    century = 0 if len(year) > 2 else 1900 if year >= "50" and len(year) == 2 else 2000
    try:
        number = _MONTHS.index(month) + 1 if month in _MONTHS else int(month)
        return Instant(float(date(int(year) + century, number, int(day)).toordinal() - _ORDINAL_OF_MJD_ZERO), 1.0, note)
    except ValueError:
        return None


def parse_clock(text: str) -> float | None:
    """A time of day in days of UTC, which a zone can take outside 0 to 1."""
    match = _CLOCK.fullmatch(text)
    if match is None:
        return None
    hours, minutes, seconds, zone_hours, zone_minutes = (to_number(match[n] or "0") or 0.0 for n in (1, 2, 3, 5, 6))
    if hours > 24 or minutes >= 60 or seconds >= 61 or zone_hours > 14:
        return None
    zone = (zone_hours * 60 + zone_minutes) * (-1 if match[4] == "-" else 1)
    return ((hours * 60 + minutes - zone) * 60 + seconds) / SECONDS_PER_DAY


def _most_precise(found: list[_Candidate]) -> _Candidate:
    """The preferred card, unless it is rounded and another gives the same time in full."""
    first = found[0].instant
    # A bare date may be the local one, on which the night began.
    reach_days = 2 * first.precision_days
    same = (candidate for candidate in found if abs(candidate.instant.mjd - first.mjd) <= reach_days)
    return min(same, key=lambda candidate: candidate.instant.precision_days)


def _doubts(best: _Candidate, found: list[_Candidate], exptime_s: float | None) -> Iterator[str]:
    if best.instant.note:
        yield best.instant.note
    if best.instant.precision_days >= 1:
        yield f"{best.origin} gives no time of day, so 0 h UTC was taken. Give the time in a manifest."
    elif best.moment != MIDDLE and exptime_s is None:
        yield f"With no exposure time, {best.origin} was taken as the middle. Name its keyword in keywords.exptime."
    slack_days = (_AGREEMENT_S + (exptime_s or 0.0)) / SECONDS_PER_DAY
    for other in found:
        gap = abs(other.instant.mjd - best.instant.mjd)
        if other.moment != END and gap > slack_days + 2 * max(
            other.instant.precision_days, best.instant.precision_days
        ):
            yield f"{other.origin} is {gap * 24:.2f} h from {best.origin}, which was used. Choose with keywords.time."
            return


def _ahead_of_utc(cards: Cards, mjd: float, notes: list[str]) -> tuple[float, str]:
    """By how many seconds the header's time scale leads UTC, and the words for it."""
    scale = cards.text("TIMESYS").upper()
    if scale not in _ATOMIC_SCALES:
        if cards.find("TIMESYS") and not scale.startswith(("UT", "GMT")):
            notes.append(f"TIMESYS = {scale!r} is not known, and was taken as UTC. If not, give times in a manifest.")
        return 0.0, ""
    import erfa  # astropy.time would try to download a newer table of leap seconds

    with warnings.catch_warnings(action="ignore"):  # for years beyond that table
        leap_s = float(erfa.dat(*erfa.jd2cal(_JD_OF_MJD_ZERO, mjd)))
    return leap_s + _ATOMIC_SCALES[scale], f", from {scale}"
