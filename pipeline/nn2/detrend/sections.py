"""Sections of a raw array, written as ``[x1:x2,y1:y2]`` with header cards in braces."""

import re
from dataclasses import dataclass

from nn2.detrend.header import ChipHeader

_CARD = re.compile(r"\{([^{}]+)\}")
_RANGE = r"(\*|-?\d+[:+]-?\d+)"
_SECTION = re.compile(rf"\[{_RANGE},{_RANGE}\]")


class SectionError(ValueError):
    """A section cannot be read, or does not fit the array."""


@dataclass(frozen=True)
class Section:
    """A rectangle of pixels, as 0-based ranges."""

    x: range
    y: range

    @staticmethod
    def covering(shape: tuple[int, int]) -> "Section":
        return Section(range(shape[1]), range(shape[0]))

    @property
    def index(self) -> tuple[slice, slice]:
        return slice(self.y.start, self.y.stop), slice(self.x.start, self.x.stop)

    def fits(self, shape: tuple[int, int]) -> bool:
        return 0 <= self.x.start < self.x.stop <= shape[1] and 0 <= self.y.start < self.y.stop <= shape[0]

    def overlaps(self, other: "Section") -> bool:
        return all(a.start < b.stop and b.start < a.stop for a, b in ((self.x, other.x), (self.y, other.y)))

    def __str__(self) -> str:
        return f"[{self.x.start + 1}:{self.x.stop},{self.y.start + 1}:{self.y.stop}]"


def check_template(template: str) -> str:
    """Return a template that can give a section; raise ValueError for any other."""
    if not (_CARD.fullmatch(template) or _SECTION.fullmatch(_CARD.sub("1", template).replace(" ", ""))):
        raise ValueError('a section is "{CARD}" or like "[1:2048,{FIRST}:{LAST}]"')
    return template


def cards_in(template: str) -> list[str]:
    """The cards that a template refers to."""
    return _CARD.findall(template)


def read_section(template: str, cards: ChipHeader, shape: tuple[int, int]) -> Section:
    """Fill a template from the header, which must have its cards. The result may lie outside the array."""
    text = _CARD.sub(lambda card: (cards.text(card[1]) or "").removesuffix(".0"), template).replace(" ", "")
    found = _SECTION.fullmatch(text)
    if not found:
        raise SectionError(f"{text} (from {', '.join(cards_in(template))}) is not a section")
    return Section(_range(found[1], shape[1]), _range(found[2], shape[0]))


def _range(text: str, size: int) -> range:
    if text == "*":
        return range(size)
    if "+" in text:
        first, length = map(int, text.split("+"))
        return range(first - 1, first - 1 + length)
    # Some cameras write the limits in the order of readout.
    first, last = sorted(map(int, text.split(":")))
    return range(first - 1, last)
