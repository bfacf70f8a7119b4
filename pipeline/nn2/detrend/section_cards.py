"""The layout of a chip that has no description, from the sections that its header names."""

import re
from dataclasses import replace
from itertools import combinations

from nn2.detrend.geometry import Amplifier, ChipGeometry
from nn2.detrend.header import ChipHeader
from nn2.detrend.sections import Section, SectionError, read_section

_OVERSCAN_CARD = re.compile(r"(BIASSEC|BSEC|BIAS(?=\d\d)|OSCANSEC|OVERSEC)(\w{0,2})")
_DATA_CARDS = "TRIMSEC", "DATASEC", "TSEC", "DSEC", "TRIM"
_OVERSCAN_DONE = "OVERSCAN", "SUBOSCAN", "OVSNCOR", "L1STATOV"


def layout_from_cards(cards: ChipHeader, shape: tuple[int, int]) -> ChipGeometry:
    """The sections of one amplifier, as in BIASSEC and TRIMSEC, or of several, as in BIASSECA or BSEC11."""
    overscans = {match[2]: name for name in cards.names if (match := _OVERSCAN_CARD.fullmatch(name))}
    numbered = sorted(set(overscans) - {""})
    suffixes = numbered if len(numbered) > 1 or "" not in overscans else []
    whole = Section.covering(shape)
    all_image = ChipGeometry(shape, (Amplifier(whole),), keeps_shape=True)
    amplifiers = []
    for suffix in suffixes or [""]:
        names = [overscans.get(suffix, ""), *(name + suffix for name in _DATA_CARDS)]
        sections = {name: section for name in names if (section := _section(cards, name, shape))}
        if misfit := next((name for name, section in sections.items() if not section.fits(shape)), None):
            return replace(all_image, stale=misfit)
        overscan = sections.pop(names[0], None)
        data = next((each for each in sections.values() if each != whole), None) or _beside(overscan, whole)
        if data is not None:
            amplifiers.append(Amplifier(data, overscan if _serves(overscan, data) else None))
    if not amplifiers or any(a.data.overlaps(b.data) for a, b in combinations(amplifiers, 2)):
        return all_image
    if _has_had_its_overscan(cards):
        amplifiers = [replace(each, overscan=None) for each in amplifiers]
    return replace(all_image, amplifiers=tuple(amplifiers))


def may_hide_an_overscan(cards: ChipHeader, shape: tuple[int, int]) -> bool:
    """Whether the header names no overscan, and says neither that it was subtracted nor that it was cut off."""
    layout = layout_from_cards(cards, shape)
    is_one_image = len(layout.amplifiers) == 1 and not layout.stale
    return is_one_image and not layout.has_overscan and not _has_had_its_overscan(cards)


def with_overscan(layout: ChipGeometry, columns: range) -> ChipGeometry:
    """The layout of one amplifier, with these unlit columns as its overscan and without them in its data."""
    (amplifier,) = layout.amplifiers
    lit, rows = amplifier.data.x, amplifier.data.y
    sides = range(lit.start, min(lit.stop, columns.start)), range(max(lit.start, columns.stop), lit.stop)
    return replace(layout, amplifiers=(Amplifier(Section(max(sides, key=len), rows), Section(columns, rows)),))


def _has_had_its_overscan(cards: ChipHeader) -> bool:
    """A number in OVERSCAN is its width."""
    return cards.text(*_OVERSCAN_DONE) not in (None, "False", "0") and cards.number("OVERSCAN") is None


def _section(cards: ChipHeader, name: str, shape: tuple[int, int]) -> Section | None:
    """None for a missing card, and for placeholders such as UNKNOWN or [0:0,0:0]."""
    try:
        section = read_section(f"{{{name}}}", cards, shape) if name in cards.names else None
    except SectionError:
        return None
    return section if section and section.x.stop > 0 and section.y.stop > 0 else None


def _beside(overscan: Section | None, whole: Section) -> Section | None:
    """The data of a frame that names only its overscan: the wider side of it."""
    if overscan is None or len(overscan.x) > len(whole.x) // 2:
        return None
    return Section(max(range(overscan.x.start), range(overscan.x.stop, whole.x.stop), key=len), whole.y)


def _serves(overscan: Section | None, data: Section) -> bool:
    return bool(overscan and not overscan.overlaps(data) and len(overscan.x) * len(overscan.y) >= len(data.y))
