"""One unambiguous celestial WCS from the mixture of cards that a header has gathered."""

import math
import re
import warnings
from typing import TYPE_CHECKING

import numpy as np

from nn2.read.fits.cards import Cards, Value, parse_cards, to_number

if TYPE_CHECKING:
    from astropy.io import fits
    from astropy.wcs import WCS

WCS_CARDS = re.compile(r"(CTYPE|CRVAL|CRPIX|CDELT|CROTA|CUNIT)\d|(CD|PC|PV)\d_\d+|PC\d{6}|[AB]P?_(ORDER|\d+_\d+)")

_LATITUDES = {"RA--": "DEC-", "GLON": "GLAT"}
_ZENITHAL = frozenset({"TAN", "TPV", "SIN", "ARC", "STG", "ZEA", "ZPN", "AZP", "AIR"})
# IRAF keeps the distortion of these in WAT cards. Registration fits distortion itself, so the linear part will do.
_IRAF_PROJECTIONS = frozenset({"TNX", "ZPX"})
_DEGREES_PER_UNIT = {"arcsec": 1 / 3600, "arcmin": 1 / 60, "mas": 1 / 3.6e6, "rad": 180 / math.pi}
# From half a milliarcsecond to half a degree. A scale of exactly 1 is the default of a header with no scale.
_PIXEL_SCALES_DEG = (1e-7, 0.5)
_MAX_AXIS_RATIO = 10.0
_MAX_SIP_ORDER = 9
_MAX_TPV_TERM = 39
_MAX_CRPIX = 1e9
# Catalogues were made for 1875, 1900, 1950, 1975 and 2000.
_STANDARD_EQUINOX_STEP_YEARS = 25


class _UnusableError(Exception):
    """Why the cards give no WCS."""


def clean_wcs(header: "fits.Header") -> str | None:
    """A header's celestial WCS as cards that can be read in only one way, or None if it has no usable one."""
    with warnings.catch_warnings(action="ignore"):
        return read_wcs(parse_cards(header.tostring()))[0]


def parse_wcs(cards: str) -> "WCS":
    """A fresh WCS from the text that `clean_wcs` gives."""
    from astropy.io import fits
    from astropy.wcs import WCS

    with warnings.catch_warnings(action="ignore"):
        return WCS(fits.Header.fromstring(cards), fix=False)


def pixel_area_sr(wcs: str) -> float:
    """The area of the reference pixel of the text that `clean_wcs` gives."""
    cards = parse_cards(wcs)
    a, b, c, d = (math.radians(cards.number(key) or 0.0) for key in ("CD1_1", "CD1_2", "CD2_1", "CD2_2"))
    return abs(a * d - b * c)


def read_wcs(cards: Cards) -> tuple[str | None, str, list[str]]:
    """The cleaned cards, a few words on where they came from, and notes on what was left out."""
    if not cards.text("CTYPE1") and not cards.text("CRVAL1"):
        return None, "", []
    notes: list[str] = []
    try:
        values, origin = _celestial(cards, notes)
        text = Cards(values).to_text()
        if str(values["CTYPE1"])[5:8] not in ("TAN", "TPV"):
            _check_projection(text)
    except _UnusableError as error:
        return None, "", [f"The header's WCS is not used: {error}."]
    return text, origin, notes


def _celestial(cards: Cards, notes: list[str]) -> tuple[dict[str, Value], str]:
    types = [cards.text(f"CTYPE{axis}").upper() for axis in (1, 2)]
    lon, lat = (2, 1) if types[1][:4] in _LATITUDES else (1, 2)
    kind = types[lon - 1]
    if _LATITUDES.get(kind[:4]) != types[lat - 1][:4] or not re.match(r".{4}-[A-Z]{3}", kind):
        raise _UnusableError(f"CTYPE1 and CTYPE2 ({', '.join(map(repr, types))}) are not a projection of the sky")
    units = [_DEGREES_PER_UNIT.get(cards.text(f"CUNIT{axis}").lower(), 1.0) for axis in (1, 2)]
    matrix, origin = _matrix(cards, np.array(units))
    centre = [_required(cards, f"CRVAL{axis}") * units[axis - 1] for axis in (lon, lat)]
    pixel = [_required(cards, f"CRPIX{axis}") for axis in (1, 2)]
    if abs(centre[1]) > 90 or max(map(abs, pixel)) > _MAX_CRPIX:
        raise _UnusableError("CRVAL or CRPIX is out of range")
    projection, distortion = _distortion(cards, kind[5:], (lon, lat), notes)
    values: dict[str, Value] = {"WCSAXES": 2, "CTYPE1": f"RA---{projection}", "CTYPE2": f"DEC--{projection}"}
    values |= {"CUNIT1": "deg", "CUNIT2": "deg", "CRPIX1": pixel[0], "CRPIX2": pixel[1]}
    values |= {f"CD{i}_{j}": float(matrix[axis - 1, j - 1]) for i, axis in ((1, lon), (2, lat)) for j in (1, 2)}
    values |= _orientation(cards, kind, centre[0] % 360, centre[1], notes)
    return values | distortion, f"{projection}, {origin}"


def _required(cards: Cards, key: str) -> float:
    value = cards.number(key)
    if value is None:
        raise _UnusableError(f"{key} is not a number")
    return value


def _matrix(cards: Cards, units: np.ndarray) -> tuple[np.ndarray, str]:
    """Degrees per pixel. CD comes first: solvers write it and leave the telescope's PC and CDELT behind."""
    steps = np.array([cards.number(f"CDELT{axis}") or 1.0 for axis in (1, 2)])
    angle = math.radians(cards.number("CROTA2") or cards.number("CROTA1") or 0.0)
    rotation = np.array([[math.cos(angle), -math.sin(angle)], [math.sin(angle), math.cos(angle)]])
    with np.errstate(all="ignore"):
        forms = {
            "CD": _elements(cards, "CD{}_{}", 0.0),
            "PC": steps[:, None] * _elements(cards, "PC{}_{}", 1.0),
            "PC00i00j": steps[:, None] * _elements(cards, "PC00{}00{}", 1.0),
            "CDELT": rotation * steps,
        }
        for origin, matrix in forms.items():
            if _is_plausible(scaled := matrix * units[:, None]):
                return scaled, origin
    raise _UnusableError("neither CD, PC nor CDELT gives a pixel scale")


def _elements(cards: Cards, pattern: str, diagonal: float) -> np.ndarray:
    """A matrix whose absent elements have their defaults; NaN if all are absent or one is not a number."""
    keys = [pattern.format(i, j) for i in (1, 2) for j in (1, 2)]
    if not any(key in cards.values for key in keys):
        return np.full((2, 2), np.nan)
    defaults = (diagonal, 0.0, 0.0, diagonal)
    found = [cards.number(key) if key in cards.values else d for key, d in zip(keys, defaults, strict=True)]
    return np.array(found, dtype=float).reshape(2, 2)


def _is_plausible(matrix: np.ndarray) -> bool:
    if not np.isfinite(matrix).all():
        return False
    large, small = np.linalg.svd(matrix, compute_uv=False)
    return bool(small > _PIXEL_SCALES_DEG[0] and large < min(_PIXEL_SCALES_DEG[1], _MAX_AXIS_RATIO * small))


def _distortion(cards: Cards, code: str, axes: tuple[int, int], notes: list[str]) -> tuple[str, dict[str, Value]]:
    """The projection and its terms. CTYPE says which of SIP and PV is current; the other is a leftover."""
    projection, sip, pv = code[:3], _sip_terms(cards), _pv_terms(cards, axes)
    if projection in _IRAF_PROJECTIONS:
        notes.append(f"The distortion terms of the {projection} WCS are not read.")
        return "TAN", {}
    if projection not in ("TAN", "TPV"):
        return (f"{projection}-SIP", pv | sip) if sip and code.endswith("-SIP") else (projection, pv)
    if sip and code == "TAN-SIP":
        if pv:
            notes.append("The WCS has both SIP and PV terms; CTYPE says SIP, so PV is ignored.")
        return code, sip
    if sip:
        notes.append(f"The WCS has SIP terms, which are ignored because CTYPE says {code}.")
    if projection == "TPV" and pv:
        pv = {"PV1_1": 1.0, "PV2_1": 1.0} | pv
    # SCAMP writes its polynomial under TAN. Its linear terms are near 1, unlike the PV of any true projection.
    if all(0.5 < float(pv.get(key, 0)) < 2 for key in ("PV1_1", "PV2_1")):
        return "TPV", pv
    if pv:
        notes.append("The WCS has PV terms that are no distortion polynomial; they are ignored.")
    return "TAN", {}


def _pv_terms(cards: Cards, axes: tuple[int, int]) -> dict[str, Value]:
    terms = (
        (new, n, cards.number(f"PV{old}_{n}")) for new, old in enumerate(axes, 1) for n in range(_MAX_TPV_TERM + 1)
    )
    return {f"PV{axis}_{n}": value for axis, n, value in terms if value is not None}


def _sip_terms(cards: Cards) -> dict[str, Value]:
    """The forward polynomials. The inverse ones are approximate, and often stale: astropy iterates without them."""
    terms: dict[str, Value] = {}
    for letter in "AB":
        order = cards.number(f"{letter}_ORDER")
        if order is None or not 2 <= order <= _MAX_SIP_ORDER:
            return {}
        terms[f"{letter}_ORDER"] = top = int(order)
        keys = (f"{letter}_{p}_{q}" for p in range(top + 1) for q in range(top + 1 - p))
        terms |= {key: value for key in keys if (value := cards.number(key))}
    return terms


def _orientation(cards: Cards, kind: str, lon: float, lat: float, notes: list[str]) -> dict[str, Value]:
    """The reference point and the pole, in ICRS. FK5 at J2000 is within 0.03 arcsec of it, and is taken as it is."""
    poles = {new: cards.number(old) for new, old in (("LONPOLE", "LONGPOLE"), ("LATPOLE", "LATPOLE"))}
    poles["LONPOLE"] = cards.number("LONPOLE") if "LONPOLE" in cards.values else poles["LONPOLE"]
    if kind[5:8] in _ZENITHAL | _IRAF_PROJECTIONS:
        poles["LATPOLE"] = None
    system = _old_system(cards, kind, notes)
    if system is not None:
        if kind[5:8] not in _ZENITHAL | _IRAF_PROJECTIONS:
            raise _UnusableError(f"a {kind[5:8]} projection in {system[0]} coordinates cannot be turned to ICRS")
        lon, lat, north_deg = _to_icrs(lon, lat, *system)
        poles["LONPOLE"] = (180.0 if poles["LONPOLE"] is None else poles["LONPOLE"]) - north_deg
        notes.append(f"The WCS was turned from {system[0]} coordinates to ICRS.")
    given = {key: value % 360 if key == "LONPOLE" else value for key, value in poles.items() if value is not None}
    return {"CRVAL1": lon, "CRVAL2": lat, "RADESYS": "ICRS", **given}


def _old_system(cards: Cards, kind: str, notes: list[str]) -> tuple[str, float] | None:
    if kind.startswith("GLON"):
        return "Galactic", 2000.0
    system = (cards.text("RADESYS") or cards.text("RADECSYS")).upper()
    stated = to_number(cards.text("EQUINOX").upper().lstrip("BJ"))
    equinox = stated or _epoch_as_equinox(cards, system, notes) or (1950.0 if system.startswith("FK4") else 2000.0)
    if system == "ICRS" or equinox == 2000 or not 1800 < equinox < 2200:
        return None
    # The FITS standard: with no RADESYS, an equinox before 1984 means FK4.
    return "FK4" if system.startswith("FK4") or (system != "FK5" and equinox < 1984) else "FK5", equinox


def _epoch_as_equinox(cards: Cards, system: str, notes: list[str]) -> float | None:
    """EPOCH is the old name of EQUINOX, but many headers use it for the date of the observation."""
    epoch = to_number(cards.text("EPOCH").upper().lstrip("BJ"))
    if not epoch or system == "ICRS" or epoch % _STANDARD_EQUINOX_STEP_YEARS == 0:
        return epoch
    notes.append(f"EPOCH = {epoch:g} was taken as a date, and the WCS as J2000. If it is the equinox, add EQUINOX.")
    return None


def _to_icrs(lon: float, lat: float, system: str, equinox: float) -> tuple[float, float, float]:
    """A point in ICRS, and the position angle there of ICRS north."""
    from astropy.coordinates import SkyCoord

    epoch = {} if system == "Galactic" else {"equinox": f"{'B' if system == 'FK4' else 'J'}{equinox}"}
    point = SkyCoord(lon, lat, unit="deg", frame=system.lower(), **epoch)
    north = SkyCoord(0, 90, unit="deg").transform_to(point.frame)
    return float(point.icrs.ra.deg), float(point.icrs.dec.deg), float(point.position_angle(north).deg)


def _check_projection(text: str) -> None:
    try:
        parse_wcs(text).wcs.set()
    except ValueError as error:
        raise _UnusableError("its projection is unknown or has invalid parameters") from error
