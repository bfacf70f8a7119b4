"""Typed metadata from a header."""

import re
from collections.abc import Mapping

from nn2.model.frame import UNKNOWN_BAND, FrameKind, Metadata
from nn2.read.fits.cards import Cards
from nn2.read.headers.gains import has_sky_offset, read_gain
from nn2.read.headers.header import Header
from nn2.read.headers.instruments import UNKNOWN_INSTRUMENT, Instrument, fits_pattern
from nn2.read.headers.times import SECONDS_PER_DAY, TIME_NAMES, read_time
from nn2.read.headers.units import flux_unit
from nn2.read.headers.wcs import read_wcs
from nn2.read.headers.zero_points import read_zero_point, read_zero_point_error

_SECONDS_PER_UNIT = {"d": SECONDS_PER_DAY, "day": SECONDS_PER_DAY, "days": SECONDS_PER_DAY, "min": 60.0, "ms": 1e-3}
_EMPTY_SLOT = re.compile(r"(clear|open|empty|none|blank|air|free)\W?\w{0,2}", re.IGNORECASE)
_KINDS: dict[FrameKind, str] = {"bias": r"bias|\bzero\b", "dark": r"dark", "flat": r"flat", "focus": r"focus"}
_CHIP_KEYWORDS = ("DET-ID", "CCDNUM", "CCD-ID", "CHIPID", "IMAGEID", "CCDNAME", "DETECTOR")


def read_metadata(
    cards: Cards, mapped: Mapping[str, str], exptime_s: float | None = None, instrument: Instrument = UNKNOWN_INSTRUMENT
) -> Metadata:
    """All that a header tells.

    Parameters
    ----------
    cards
        The header.
    mapped
        The user's own keywords, from `check_keywords`.
    exptime_s
        An exposure time from elsewhere. It replaces the header's, also in what follows from it.
    instrument
        The description that the header matches.

    Returns
    -------
    Metadata
        With the origin of each value, and notes on what was assumed.
    """
    evidence = instrument.evidence(cards)
    cards = cards.over(Cards({key.upper(): value for key, value in instrument.assume.items()}))
    header = Header(cards, mapped, instrument, origins={"instrument": evidence})
    exptime_s = _exptime(header) if exptime_s is None else exptime_s
    time_keys = {name: header.own_keys(name) for name in TIME_NAMES}
    if not any(time_keys.values()):
        time_keys = {name: header.keys(name) for name in TIME_NAMES}
    mjd, header.origins["mjd"], time_notes = read_time(cards, exptime_s, time_keys)
    wcs, header.origins["wcs"], wcs_notes = read_wcs(cards)
    unit = flux_unit(cards)
    return Metadata(
        instrument=instrument.name if evidence else None,
        mjd=mjd,
        exptime_s=exptime_s,
        band=_band(header),
        camera_label=_camera_label(header),
        gain=read_gain(header, exptime_s),
        saturation=header.number("saturation"),
        pedestal=_pedestal(header),
        sky_offset=has_sky_offset(header),
        zero_point=read_zero_point(header, exptime_s, wcs),
        zero_point_error=read_zero_point_error(header),
        wcs=wcs,
        kind=_kind(header),
        longitude_deg=_longitude(header),
        surface_brightness=unit is not None and unit.per_steradian,
        origins=header.stated_origins(),
        notes=(*time_notes, *header.notes, *header.doubts(), *wcs_notes, *filter(None, [instrument.note])),
    )


def normalise_band(text: str) -> str:
    """A filter's name without what is surely decoration. Case is kept: r and R are different bands."""
    text = re.sub(r"^(\d+)\.0*$", r"\1", " ".join(text.split()))
    return re.sub(r"^(\S+) DECam .*", r"\1", text)


def parse_kind(text: str) -> FrameKind:
    """The kind of frame that a word such as DOMEFLAT or 'Light Frame' names."""
    return next((kind for kind, pattern in _KINDS.items() if re.search(pattern, text.lower())), "science")


def chip_label(cards: Cards) -> str:
    """Text that differs between the chips of one exposure."""
    return " ".join(cards.text(key) for key in cards.find(*_CHIP_KEYWORDS))


def _exptime(header: Header) -> float | None:
    """In seconds, unless the card's comment starts with another unit, as in "[d] time on source"."""
    exptime = header.number("exptime")
    unit = re.match(r"[\[(](\w+)[\])]", header.cards.comment(header.origins.get("exptime", "")))
    if exptime is None or unit is None or unit[1] not in _SECONDS_PER_UNIT:
        return exptime
    header.origins["exptime"] += f" in {unit[1]}"
    return exptime * _SECONDS_PER_UNIT[unit[1]]


def _pedestal(header: Header) -> float:
    """Some programs write what they added, and others what undoes that. Either way it was added."""
    return abs(header.number("pedestal") or 0.0)


def _band(header: Header) -> str:
    """Of two filter wheels, the one that is not empty names the band."""
    cards, keys = header.cards, header.keys("band")
    keys = [key for key in keys if fits_pattern(cards.text(key), header.instrument.band_pattern)] or keys[-1:]
    if not keys:
        header.notes.append("No filter in the header. Give band in a manifest, or name its keyword in keywords.band.")
        return UNKNOWN_BAND
    wheels = [key for key in keys if key[-1].isdigit() and not _EMPTY_SLOT.fullmatch(cards.text(key))]
    key = wheels[0] if wheels and _EMPTY_SLOT.fullmatch(cards.text(keys[0])) else keys[0]
    header.origins["band"] = key
    return normalise_band(cards.text(key))


def _camera_label(header: Header) -> str | None:
    keys = header.keys("camera")
    if not keys:
        return None
    header.origins["camera_label"] = keys[0]
    return " ".join(header.cards.text(keys[0]).split())


def _kind(header: Header) -> FrameKind:
    keys = header.keys("kind")
    if not keys:
        return "science"
    header.origins["kind"] = keys[0]
    return parse_kind(header.cards.text(keys[0]))


def _longitude(header: Header) -> float | None:
    """Only from keywords that count eastward by convention, or say which way they count: LONGITUD goes both ways."""
    cards, described = header.cards, header.instrument.longitude_deg
    if described is not None:
        header.origins["longitude_deg"] = header.instrument.name
        return (described + 180) % 360 - 180
    for key in cards.find("OBSGEO-L", "ESO_TEL_GEOLON", "SITELONG", "LONG-OBS", "OBS-LONG", "GEOLON", "LONGITUD"):
        match = re.fullmatch(r"([-+]?)(\d+\.?\d*)(?:[: ](\d+\.?\d*))?(?:[: ](\d+\.?\d*))?", cards.text(key))
        direction = re.search(r"east|west", cards.comment(key))
        if match is None or (key == "LONGITUD" and not direction and match[1] != "-"):
            continue
        degrees = sum(float(match[n + 2] or 0) / 60**n for n in range(3)) * (-1 if match[1] == "-" else 1)
        if abs(degrees) <= 360:
            header.origins["longitude_deg"] = key
            westward = (
                direction and direction[0] == "west" and degrees > 0 and not re.search("neg|-", cards.comment(key))
            )
            return ((-degrees if westward else degrees) + 180) % 360 - 180
    return None
