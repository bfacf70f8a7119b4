"""A catalogue's magnitudes in the band of the frames: a column that is that band, or a relation between others."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial.polynomial import polyval

from nn2.calibrate.relations import RELATIONS, Relation
from nn2.read.catalogs.catalog import Catalog, Column
from nn2.read.passbands import (
    GAIA,
    INFRARED,
    JOHNSON,
    PS1,
    SDSS,
    SKYMAPPER,
    SLOAN_LIKE,
    Passband,
    is_h_alpha,
    passband_of,
)

SOLAR_R_MINUS_I = 0.15
"""Stands in for the second, weaker colour of SkyMapper's relations where the catalogue has no i."""
SIBLING_ERROR_MAG = 0.03
"""Of taking one survey's z, say, for another's, where no relation is at hand."""

_SIBLINGS = (SDSS, PS1)
_COLOURS = {
    **dict.fromkeys("UBV", (("B", "V"), ("g", "r"), ("V", "R"), ("V", "I"))),
    **dict.fromkeys("RI", (("V", "I"), ("V", "R"), ("r", "i"), ("g", "r"), ("B", "V"))),
    **dict.fromkeys("uvgr", (("g", "r"), ("r", "i"), ("B", "V"))),
    **dict.fromkeys("izy", (("r", "i"), ("i", "z"), ("g", "r"))),
    **dict.fromkeys("JHK", (("J", "K"), ("J", "H"))),
}
"""For the colour term of each band, in order of preference."""


@dataclass(frozen=True)
class Standards:
    """For each star of a catalogue, with NaN where unknown."""

    magnitudes: np.ndarray
    colours: np.ndarray
    colour_name: str
    origin: str
    """The column, or the relation and its columns, in words."""
    error_mag: float = 0.0
    """That of a conversion. The stars of one field share their reddening and age, so it does not average down."""
    claims_passband: bool = True
    """False for a column that the user made for these frames, such as a plain mag."""


def standards_for(catalog: Catalog, band: str) -> Standards | None:
    """The catalogue's magnitudes in a band of the frames.

    Parameters
    ----------
    catalog
        With any columns.
    band
        As the frames name it.

    Returns
    -------
    Standards or None
        None if no column is that band, and no relation leads to it.
    """
    passband, column = passband_of(band), catalog.column(band)
    if column is not None and np.isfinite(column.values).any():
        is_users_own = column.passband is None or column.name == band == "G"
        origin = f"column {column.heading}"
        return Standards(column.values, *_colour(catalog, passband), origin, claims_passband=not is_users_own)
    if passband is None:
        return None
    return _in_one_step(catalog, passband) or _in_two_steps(catalog, passband) or _from_sibling(catalog, passband)


def why_no_standards(catalog: Catalog, band: str) -> str:
    """For a catalogue of which `standards_for` can make nothing."""
    known = [f"{column.heading} is {column.passband}" for column in catalog.columns if column.passband]
    if not known:
        return f"it has no column of magnitudes named {band} or mag"
    if is_h_alpha(band):
        return f"H-alpha has no standard magnitudes, and no column is named {band} or mag"
    if passband_of(band) is None:
        return (
            f'{band} names no passband. If it is one, name that, as in bands = {{ "{band}" = "V" }}, or "CV" if clear'
        )
    return f"no column is band {band} ({', '.join(known)}), and it has no colour from which a relation gives that band"


def _in_one_step(catalog: Catalog, passband: Passband) -> Standards | None:
    """By the relation with the least scatter. For a camera's own g, that of either survey will do."""
    systems = _SIBLINGS if passband.system == SLOAN_LIKE else (passband.system,)
    wanted = [Passband(system, passband.letter) for system in systems]
    converted = (_convert(catalog, relation) for relation in RELATIONS if relation.wanted in wanted)
    usable = [each for each in converted if each and np.isfinite(each.magnitudes).any()]
    return min(usable, key=lambda each: each.error_mag, default=None)


def _in_two_steps(catalog: Catalog, passband: Passband) -> Standards | None:
    """By way of SDSS's or Pan-STARRS's bands, as from Gaia to Pan-STARRS g."""
    for system in _SIBLINGS:
        between = {letter: _in_one_step(catalog, Passband(system, letter)) for letter in "griz"}
        known = {letter: each for letter, each in between.items() if each}
        columns = tuple(Column(letter, each.magnitudes, Passband(system, letter)) for letter, each in known.items())
        if second := _in_one_step(replace(catalog, columns=columns), passband):
            first = max(known.values(), key=lambda each: each.error_mag)
            origin = f"{second.origin}, after steps such as {first.origin}"
            return replace(second, origin=origin, error_mag=float(np.hypot(first.error_mag, second.error_mag)))
    return None


def _from_sibling(catalog: Catalog, passband: Passband) -> Standards | None:
    """Without a colour, SDSS's band stands in for Pan-STARRS's or the reverse; but their g are too unlike."""
    if passband.system not in _SIBLINGS or passband.letter == "g":
        return None
    for system in _SIBLINGS:
        if (sibling := catalog.in_passband(Passband(system, passband.letter))) and np.isfinite(sibling.values).any():
            origin = f"column {sibling.heading} ({sibling.passband}, taken as {passband})"
            return Standards(sibling.values, *_colour(catalog, passband), origin, SIBLING_ERROR_MAG)
    return None


def _convert(catalog: Catalog, relation: Relation) -> Standards | None:
    base, blue, red = (_column(catalog, relation.system, letter) for letter in (relation.base, *relation.colour))
    if base is None or blue is None or red is None:
        return None
    colours = blue.values - red.values
    magnitudes = base.values + polyval(colours, relation.coefficients)
    if relation.r_minus_i:
        letters = "RI" if relation.system == JOHNSON else "ri"
        r_band, i_band = (_column(catalog, relation.system, letter) for letter in letters)
        if r_band and i_band:
            magnitudes += polyval(r_band.values - i_band.values, relation.r_minus_i)
        elif relation.system == SKYMAPPER:
            magnitudes += polyval(SOLAR_R_MINUS_I, relation.r_minus_i)
        else:
            return None
    bluest, reddest = relation.colour_range
    magnitudes[(colours < bluest) | (colours > reddest)] = np.nan
    headings = ", ".join(dict.fromkeys(column.heading for column in (base, blue, red)))
    is_assumed = base.passband is not None and base.passband.system == SLOAN_LIKE
    system = f"taken as {relation.system}" if is_assumed else relation.system
    origin = f"{relation.wanted} from {headings} ({system}) by {relation.source}"
    return Standards(magnitudes, colours, "−".join(relation.colour), origin, relation.scatter_mag)


def _column(catalog: Catalog, system: str, letter: str) -> Column | None:
    """Columns that are called g and r, in a table of no known archive, are taken to be SDSS's."""
    own = catalog.in_passband(Passband(system, letter))
    return own or (catalog.in_passband(Passband(SLOAN_LIKE, letter)) if system == SDSS else None)


def _colour(catalog: Catalog, passband: Passband | None) -> tuple[np.ndarray, str]:
    near = _COLOURS.get(passband.letter, ()) if passband else ()
    for letters in (*near, ("BP", "RP"), ("g", "r"), ("B", "V")):
        for system in (JOHNSON, PS1, SDSS, SLOAN_LIKE, SKYMAPPER, INFRARED, GAIA):
            blue, red = (catalog.in_passband(Passband(system, letter)) for letter in letters)
            if blue and red:
                return blue.values - red.values, "−".join(letters)
    return np.full(len(catalog.ra), np.nan), ""
