"""A header's zero point: from the unit of its pixels, or from one of many keywords with three meanings."""

import math
import re

from nn2.read.fits.cards import bare
from nn2.read.headers.header import Header
from nn2.read.headers.units import PER_SECOND, FluxUnit, flux_unit, holds_rates
from nn2.read.headers.wcs import pixel_area_sr

AB_MAGNITUDE_OF_ONE_JY = 2.5 * math.log10(3631)
JY_PER_FLAM_ANGSTROM2 = 1e23 / 2.99792458e18
"""f_nu = f_lambda lambda^2 / c, for f_lambda in erg/s/cm^2/A and lambda in A."""

_MEANINGS = ("zero_point", "zero_point_per_second", "zero_point_flux")
# Each of these has one meaning in all the pipelines that write it. The others mean now one thing, now the other.
_PER_IMAGE = ("PHOTZP", "MAGZP")
_PER_SECOND = ("MAGZPT", "L1ZP", "FPA.ZP", "PHOT_C")
_EITHER = (
    "MAGZERO",
    "ZEROPT",
    "ZEROPNT",
    "ZEROPOINT",
    "ZEROPOIN",
    "ZP",
    "ZPT",
    "ZPMAG",
    "ZMAG",
    "PHOTZERO",
    "SEXMGZPT",
)
_ZERO_POINT_ERRORS = {"PHOT_C": "PHOT_CS", "PHOTZP": "PHOTZPS", "MAGZP": "MAGZPUNC", "L1ZP": "L1ZPERR"}
_SAYS_PER_IMAGE = re.compile(r"per (image|exposure|frame)|incl\w*\.? (the )?exp")


def per_image(zero_point_1s: float, exptime_s: float | None, rates: bool) -> float | None:
    """The zero point of the pixels, from that of one count per second; None if it takes an unknown exposure time."""
    if rates:
        return zero_point_1s
    return zero_point_1s + 2.5 * math.log10(exptime_s) if exptime_s else None


def read_zero_point(header: Header, exptime_s: float | None, wcs: str | None) -> float | None:
    """The magnitude of a source whose pixels sum to 1.

    A physical unit outranks all keywords but the user's: those may be left over from before the pixels were scaled.
    """
    cards = header.cards
    for name in _MEANINGS:
        if found := header.first(name, header.own_keys(name)):
            return _convert_zero_point(header, name, *found, exptime_s)
    if unit := flux_unit(cards):
        return _from_unit(header, unit, wcs)
    for name in _MEANINGS:
        if found := header.first(name, header.keys(name)):
            return _convert_zero_point(header, name, *found, exptime_s)
    if found := header.first("zero_point_flux", cards.find("FLUXMAG0")):
        return _convert_zero_point(header, "zero_point_flux", *found, exptime_s)
    keys = [key for key in cards.find(*_PER_IMAGE, *_EITHER, *_PER_SECOND) if "fake" not in cards.comment(key)]
    if found := header.first("zero_point", keys):
        return _convert_zero_point(header, _zero_point_meaning(header, found[0], exptime_s), *found, exptime_s)
    return _from_photflam(header, exptime_s)


def read_zero_point_error(header: Header) -> float | None:
    """Of the keyword that gave the zero point."""
    used = {bare(word) for word in header.origins.get("zero_point", "").split()}
    errors = (header.cards.number(error) for key, error in _ZERO_POINT_ERRORS.items() if bare(key) in used)
    return next((error for error in errors if error is not None and 0 < error < 1), None)


def _zero_point_meaning(header: Header, key: str, exptime_s: float | None) -> str:
    cards = header.cards
    if _SAYS_PER_IMAGE.search(cards.comment(key)):
        return "zero_point"
    # The LSST and HSC pipelines write MAGZERO per second, and are known by the count of stars beside it.
    is_lsst = key == "MAGZERO" and cards.find("MAGZERO_NOBJ")
    if PER_SECOND.search(cards.comment(key)) or bare(key) in map(bare, _PER_SECOND) or is_lsst:
        return "zero_point_per_second"
    if bare(key) in map(bare, _EITHER) and exptime_s != 1 and not holds_rates(cards):
        header.notes.append(
            f'{key} was taken as the zero point of the whole exposure. Confirm it with keywords.zero_point = "{key}", '
            f'or set keywords.zero_point_per_second = "{key}".'
        )
    return "zero_point"


def _convert_zero_point(header: Header, meaning: str, key: str, value: float, exptime_s: float | None) -> float | None:
    cards = header.cards
    if meaning != "zero_point_per_second":
        header.origins["zero_point"] = key if meaning == "zero_point" else f"2.5 log {key}"
        return value if meaning == "zero_point" else 2.5 * math.log10(value)
    zero_point = per_image(value, exptime_s, holds_rates(cards))
    if zero_point is None:
        header.notes.append(f"{key} is per second and the exposure time is unknown. Give exptime in a manifest.")
        return None
    header.origins["zero_point"] = key if holds_rates(cards) else f"{key} + 2.5 log exptime"
    slope, airmass = cards.number("PHOT_K"), cards.number("AIRMASS")
    if key == "PHOT_C" and slope and airmass and abs(slope) < 1 and 1 <= airmass < 10:  # Elixir's is for the zenith
        header.origins["zero_point"] += " + PHOT_K (AIRMASS - 1)"
        return zero_point + slope * (airmass - 1)
    return zero_point


def _from_unit(header: Header, unit: FluxUnit, wcs: str | None) -> float | None:
    janskys, origin = unit.janskys, f"BUNIT = {header.cards.text('BUNIT')}"
    if unit.per_steradian:
        stated_area = header.cards.number("PIXAR_SR")
        area = stated_area if stated_area and stated_area > 0 else pixel_area_sr(wcs) if wcs else None
        if area is None:
            header.notes.append(f"{origin} needs a pixel's area, and there is no WCS. Give zero_point in a manifest.")
            return None
        janskys, origin = janskys * area, f"{origin} x {'PIXAR_SR' if area == stated_area else 'pixel area'}"
    header.origins["zero_point"] = f"{origin} (AB)"
    return AB_MAGNITUDE_OF_ONE_JY - 2.5 * math.log10(janskys)


def _from_photflam(header: Header, exptime_s: float | None) -> float | None:
    """PHOTFLAM is the flux density of one count per second, at the pivot wavelength PHOTPLAM."""
    flam, pivot_angstrom = header.cards.number("PHOTFLAM"), header.cards.number("PHOTPLAM")
    if not (flam and pivot_angstrom and 1e-30 < flam < 1 and 1 < pivot_angstrom < 1e8):
        return None
    janskys = flam * pivot_angstrom**2 * JY_PER_FLAM_ANGSTROM2
    per_second = AB_MAGNITUDE_OF_ONE_JY - 2.5 * math.log10(janskys)
    return _convert_zero_point(header, "zero_point_per_second", "PHOTFLAM, PHOTPLAM (AB)", per_second, exptime_s)
