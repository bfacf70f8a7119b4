"""The passband of each magnitude column of a catalogue, from the names that the archives give them."""

import re
from collections.abc import Sequence

from nn2.read.passbands import GAIA, PS1, SDSS, SKYMAPPER, SLOAN_LIKE, Passband, passband_of, stand_in_code
from nn2.read.tables.plain import column_key, units_in_brackets
from nn2.read.tables.units import unit_key

# The "mag" of B_mag, Bmag, mag_B and Pan-STARRS's gMeanPSFMag, and the "PSF" of SkyMapper's g_psf and SDSS's psfMag_g.
MAGNITUDE_WORD = re.compile(r"^(psf)?mag(nitude)?[\W_]*|[\W_]*((meanpsf|psf)?mag(nitude)?|psf)$", re.IGNORECASE)

_GAIA_COLUMNS = {"photgmeanmag": "G", "photbpmeanmag": "BP", "photrpmeanmag": "RP", "gaia": "G"}
# Columns that only one archive has, which so tell whose g and r a table holds.
_SIGNATURES = {
    PS1: {"gmeanpsfmag", "rmeanpsfmag", "gpsfmag", "rpsfmag", "gkmag", "rkmag", "fobjid", "rp1", "gcontrib", "dupvar"},
    SKYMAPPER: {"vpsf", "smssj", "smss", "ngoodg", "gngood"},
    SDSS: {"psfmagg", "psfmagr", "sdss12", "sdss16", "mobs"},
}
_SYSTEMS_IN_HEADINGS = {"johnson", "cousins", "jkc", "sdss", "sloan", "ps1", "smss", "gaia"}
# In brackets, these say whose magnitudes they are, but name no other system than the letter does.
_ARCHIVES_IN_BRACKETS = {"apass", "aavso", "2mass", "landolt", "ucac4"}
_WORDS = re.compile(r"[^\W_]+['′’]?")


def band_name(heading: str) -> str:
    """A heading without its unit and its word for magnitude: B for "Bmag (mag)" or "mag (B)", and empty for "mag"."""
    name = MAGNITUDE_WORD.sub("", re.sub(r"\s*[(\[].*", "", heading))
    remark = units_in_brackets([heading]).get(heading, "")
    is_part_of_name = unit_key(remark) in _SYSTEMS_IN_HEADINGS or (not name and passband_of(remark) is not None)
    return f"{name} {remark}".strip() if is_part_of_name else name


def is_remark_on_band(heading: str, unit: str) -> bool:
    """Whether what a heading has in brackets names a band or its system, and so is no unit."""
    return unit_key(unit) in _ARCHIVES_IN_BRACKETS or band_name(heading).split()[-len(unit.split()) :] == unit.split()


def column_passbands(headings: Sequence[str], system: str | None = None) -> dict[str, Passband]:
    """The passbands of those headings that name one. ``system`` is that of the columns g, r, i and z, if known."""
    names = {heading: band_name(heading) for heading in headings}
    system = system or _archive_system(headings)
    has_gaia_colours = {"BP", "RP"} <= {name.upper() for name in names.values()}
    names = _with_meant_case(names, has_gaia_colours, system)
    passbands = {}
    for heading, name in names.items():
        if column_key(heading) in _GAIA_COLUMNS:
            passbands[heading] = Passband(GAIA, _GAIA_COLUMNS[column_key(heading)])
        elif name in ("G", "BP", "RP") or (has_gaia_colours and name in ("bp", "rp")):
            passbands[heading] = Passband(GAIA, name.upper())
        elif system == SKYMAPPER and name in tuple("uvgriz"):
            passbands[heading] = Passband(SKYMAPPER, name)
        elif (passband := passband_of(name)) and _is_only_a_band(name) and not stand_in_code(name):
            is_the_archives = passband.system == SLOAN_LIKE
            passbands[heading] = Passband(system, passband.letter) if system and is_the_archives else passband
    return passbands


def _archive_system(headings: Sequence[str]) -> str | None:
    keys = {column_key(heading) for heading in headings if not heading.startswith("_")}
    named = next((system for system, signature in _SIGNATURES.items() if signature & keys), None)
    return named or (SKYMAPPER if {"gpsf", "rpsf"} <= keys else None)


def _with_meant_case(names: dict[str, str], has_gaia_colours: bool, system: str | None) -> dict[str, str]:
    """Databases and FITS writers put every name in one case. The set of letters then tells which bands are meant."""
    letters = {name for name in names.values() if len(name) == 1}
    if "G" in letters and letters & set("RIZ") and not letters & set("BVgri") and not has_gaia_colours:
        return {heading: name.lower() if name in tuple("UGRIZY") else name for heading, name in names.items()}
    if "v" in letters and not letters & set("gRI") and system is None:
        return {heading: name.upper() if name in tuple("ubvri") else name for heading, name in names.items()}
    return names


def _is_only_a_band(name: str) -> bool:
    """Johnson_V and g_sdss are magnitudes. e_V, B_err, g_r and _r are not."""
    words = _WORDS.findall(name)
    if name.startswith("_") or len(words) > 2:
        return False
    return len(words) == 1 or any(word.lower() in _SYSTEMS_IN_HEADINGS for word in words)
