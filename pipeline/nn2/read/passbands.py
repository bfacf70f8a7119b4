"""Which passband a filter's name, or a catalogue's column, stands for."""

import re
from dataclasses import dataclass
from typing import Literal

JOHNSON, SDSS, PS1, SKYMAPPER, GAIA, INFRARED = "Johnson–Cousins", "SDSS", "Pan-STARRS", "SkyMapper", "Gaia", "infrared"
SLOAN_LIKE = "ugrizy"
"""The system of a band that is called g or r and no more: most cameras have such a set, and no two are quite alike."""

_SYSTEM_WORDS = {
    JOHNSON: {"johnson", "cousins", "bessel", "bessell", "bess", "harris", "jkc", "jc", "kron", "mould"},
    SDSS: {"sdss", "sloan"},
    PS1: {"ps", "ps1", "p1", "panstarrs", "00000"},
    SKYMAPPER: {"skymapper", "smss"},
    GAIA: {"gaia"},
    SLOAN_LIKE: {"hsc", "ztf", "des", "decam", "lsst", "gunn", "megacam"},
}
# Suprime-Cam writes every letter as a capital, and names the system in the middle: W-J-B, W-C-RC, W-S-I+.
_SUBARU = re.compile(r"W-([JCS])-([UBVGRIZ])[C+]?")
_PRIMED = re.compile(r"([ugriz])(?:['′’p]|prime)|s([ugriz])|(?:sdss|sloan)([ugriz])", re.IGNORECASE)
# Las Cumbres calls Pan-STARRS's z "z-short": unlike Sloan's, it has a red edge.
_Z_SHORT = re.compile(r"(z)s", re.IGNORECASE)
# Hyper Suprime-Cam's second r and i filters.
_SECOND_HSC = re.compile(r"HSC-([RI])2")
_COUSINS = re.compile(r"([RI])[Cc]|([UBV])[Jj]|(?i:bessell?|johnson|cousins)([UBVRIubvri])")
_ZTF = re.compile(r"z(?:tf)?([gri])")
# MegaCam's r.MP9601 and Rubin's r_03.
_SERIAL_NUMBER = re.compile(r"(\.MP\d+|_\d\d?)$")
# The AAVSO's codes for tricolour and unfiltered frames, and the Johnson–Cousins band that calibrates each.
_STAND_INS = {"TR": "R", "TG": "V", "TB": "B", "CV": "V", "CR": "R"}
_COLOUR_WORDS = {"red": "TR", "green": "TG", "blue": "TB"}
_H_ALPHA = re.compile(r"h[-_ ]?(a|alpha|α)([-_ ]*[\d.]+ ?nm)?", re.IGNORECASE)
# Beside these, a letter is a spectral line's or another system's: H-beta, Ca K, He I, I-A-L427, Stromgren y.
_NO_BROAD_BAND = re.compile(
    r"[α-ω]|\b(a|alpha|beta|gamma|he|ca|na|fe|o|pa|br|nb|narrow\w*|cont\w*|l\d{3}|str(o|ö|oe)mgren)\b", re.IGNORECASE
)
_MORE_THAN_A_BAND = re.compile(r"[A-Za-z]['′’]?[-+][A-Za-z]['′’]?")


@dataclass(frozen=True)
class Passband:
    system: str
    letter: str

    def __str__(self) -> str:
        return self.letter if self.system in (SLOAN_LIKE, INFRARED) else f"{self.system} {self.letter}"


def passband_of(name: str) -> Passband | None:
    """The passband that calibrates a filter such as B, Rc, rp, g.00000 or HSC-I; None if its name does not tell.

    With no other clue, R and I are Cousins's, and r and i are not.
    """
    if subaru := _SUBARU.fullmatch(name.upper()):
        return _in_system(SDSS if subaru[1] == "S" else JOHNSON, subaru[2])
    if hsc := _SECOND_HSC.fullmatch(name.upper()):
        return _in_system(SLOAN_LIKE, hsc[1])
    if code := stand_in_code(name):
        return Passband(JOHNSON, _STAND_INS[code])
    if _MORE_THAN_A_BAND.fullmatch(name):  # a colour, or two filters in the beam
        return None
    if _NO_BROAD_BAND.search(name.replace("_", " ")):
        return None
    words = re.findall(r"[A-Za-z0-9'′’]+", name)
    lowered = {word.lower() for word in words}
    # DECam's "g DECam SDSS c0001" names two systems, and the camera's own comes last in the table.
    system = next((system for system, clues in reversed(_SYSTEM_WORDS.items()) if clues & lowered), None)
    found = {band for word in words if (band := _word_as_band(word, system))}
    return found.pop() if len(found) == 1 else None


def stand_in_code(name: str) -> str | None:
    """The AAVSO's code for a filter that is calibrated on a standard band without being it, such as TG or CV."""
    return name if name in _STAND_INS else _COLOUR_WORDS.get(name.lower())


def is_h_alpha(name: str) -> bool:
    """Whether a name is Ha, H-alpha, Hα 7nm or their like."""
    return _H_ALPHA.fullmatch(name) is not None


def plain_letter(name: str) -> str | None:
    """The letter of a Sloan-like or Johnson–Cousins filter whose name says nothing else, as "r narrow" would."""
    if len(name) == 1:  # b, v and y may be Strömgren's
        return name
    passband = passband_of(name)
    if passband is None or passband.system not in (JOHNSON, SDSS, PS1, SLOAN_LIKE) or stand_in_code(name):
        return None
    systems = set().union(*_SYSTEM_WORDS.values())
    words = re.findall(r"[A-Za-z0-9'′’]+", _SERIAL_NUMBER.sub("", name))
    is_plain = _SUBARU.fullmatch(name.upper()) or sum(word.lower() not in systems for word in words) == 1
    return passband.letter if is_plain else None


def magnitude_system(band: str) -> Literal["ab", "vega"]:
    """The system on which magnitudes in a band are given by custom."""
    passband = passband_of(band)
    return "vega" if passband and passband.system in (JOHNSON, GAIA, INFRARED) else "ab"


def _word_as_band(word: str, system: str | None) -> Passband | None:
    if system == GAIA:
        return Passband(GAIA, word.upper()) if word.upper() in ("G", "BP", "RP") else None
    for pattern, implied in ((_PRIMED, SDSS), (_Z_SHORT, PS1), (_COUSINS, JOHNSON), (_ZTF, SLOAN_LIKE)):
        if match := pattern.fullmatch(word):
            return _in_system(implied, match[match.lastindex or 0])
    if word in ("J", "H", "K", "Ks"):
        return Passband(INFRARED, word[0])
    if len(word) > 1:
        return None
    if system is None and word == "G":  # Gaia's, a colour camera's green, or g in capitals
        return None
    return _in_system(system or (JOHNSON if word in "UBVRIbv" else SLOAN_LIKE), word)


def _in_system(system: str, letter: str) -> Passband | None:
    if system == JOHNSON:
        return Passband(system, letter.upper()) if letter.upper() in "UBVRI" else None
    letters = "uvgriz" if system == SKYMAPPER else "ugrizy"
    return Passband(system, letter.lower()) if letter.lower() in letters else None
