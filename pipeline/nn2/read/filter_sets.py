"""Filters of one letter that mean one thing or another, and what tells which: the camera's other filters."""

from collections.abc import Collection
from dataclasses import dataclass


@dataclass(frozen=True)
class FilterSet:
    """Filters that are sold or mounted together."""

    name: str
    bands: dict[str, str]
    """For each letter that could be misread, a name that cannot."""


LRGB = FilterSet("an LRGB set", {"R": "TR", "G": "TG", "B": "TB"})
NARROWBAND = FilterSet("a narrowband set", {"H": "Ha"})
SLOAN_IN_CAPITALS = FilterSet("a Sloan-like set in capitals", {letter: letter.lower() for letter in "UGRIZY"})

TWO_MEANINGS = {"H": ("infrared H", "H-alpha", "Ha"), "G": ("g", "the green of an LRGB set", "TG")}
"""What a letter is taken for if nothing tells, what else it may be, and the name for that."""

_BESIDE_H_ALPHA = {"S", "O", "SII", "OIII", "S2", "O3", "L"}
_BESIDE_INFRARED_H = {"J", "K", "Ks"}
_LUMINANCE = {"L", "Lum", "Luminance"}


def filter_sets(filters: Collection[str], is_amateur: bool) -> list[FilterSet]:
    """The sets that one camera's filters show it to have.

    Parameters
    ----------
    filters
        Their names, as its frames give them.
    is_amateur
        Whether its files come from a capture program whose users call their filters L, R, G, B, H, S and O.

    Returns
    -------
    list of FilterSet
        Empty if nothing tells.
    """
    names = set(filters)
    sets = []
    if (is_amateur or names & _BESIDE_H_ALPHA) and not has_infrared_set(names):
        sets.append(NARROWBAND)
    if "V" in names:  # so R and B are those of Johnson and Cousins
        return sets
    has_red_end = bool(names & {"I", "Z"})
    has_green_of_lrgb = "G" in names and (is_amateur or "B" in names)
    if "G" in names and has_red_end and "B" not in names:
        sets.append(SLOAN_IN_CAPITALS)
    elif (has_green_of_lrgb or names & _LUMINANCE) and not has_red_end:
        sets.append(LRGB)
    return sets


def has_infrared_set(filters: Collection[str]) -> bool:
    """Whether an H among these filters is the one at 1.6 µm."""
    return not _BESIDE_INFRARED_H.isdisjoint(filters)


def is_unsettled(band: str, filters: Collection[str]) -> bool:
    """Whether a band that no filter set has renamed still has two meanings, beside these other filters."""
    return band in TWO_MEANINGS and not (band == "H" and has_infrared_set(filters))


def how_to_settle(band: str) -> str:
    """A clause that names the setting, for a band in `TWO_MEANINGS`."""
    usual, other, other_name = TWO_MEANINGS[band]
    usual_name = usual.split()[-1]
    return f'set bands = {{ {band} = "{usual_name}" }} if it is {usual}, or {{ {band} = "{other_name}" }} for {other}'
