"""Header cards, read however they were written.

astropy raises when an invalid card's value is asked for, and again when the header is written. Here such a card
gives the value that its writer meant, or none, and `Cards.to_text` gives cards that astropy takes in silence.
"""

import math
import re
from dataclasses import dataclass, field
from functools import cached_property, lru_cache

CARD_LENGTH = 80

Value = str | int | float | bool

_CARD = re.compile(r"(?:HIERARCH +([^=]+?)|([\w\-. ]{1,9}?)) *=(.*)", re.IGNORECASE)
_STRING = re.compile(r"""\s*(?:'(.*?)'|"(.*?)")\s*(?:/(.*))?""")
_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([ED][-+]?\d+)?", re.IGNORECASE)
_REMEMBERED_CARDS = 4096
"""The headers of a series share most of their cards."""
_COMMENTARY = ("COMMENT", "HISTORY")
_PLACEHOLDERS = frozenset({"", "n/a", "nan", "null", "indef", "unknown", "undefined", "notset", "nodata", "?", "-"})


@dataclass(frozen=True)
class Cards:
    """The cards of one header that have a value. Of a repeated keyword the first counts, as in astropy."""

    values: dict[str, Value] = field(default_factory=dict)
    comments: dict[str, str] = field(default_factory=dict)
    commentary: tuple[str, ...] = ()
    conflicts: frozenset[str] = frozenset()
    """Keywords that are repeated with another value."""

    def find(self, *names: str) -> list[str]:
        """The keywords that spell these names and hold more than a placeholder. MJD-OBS, MJD_OBS and MJDOBS are one."""
        keys = (key for name in names for key in self._spellings.get(bare(name), ()))
        return [key for key in dict.fromkeys(keys) if self.text(key).lower() not in _PLACEHOLDERS]

    def text(self, key: str) -> str:
        """A value as text; empty if there is none."""
        return str(self.values.get(key, "")).strip()

    def number(self, key: str) -> float | None:
        """A value as a finite number, even if it was written as a string."""
        return to_number(self.text(key))

    def comment(self, key: str) -> str:
        """A card's comment in lower case."""
        return self.comments.get(key, "").lower()

    def over(self, other: "Cards") -> "Cards":
        """These cards, and those of `other` that they lack."""
        return Cards(
            other.values | self.values,
            other.comments | self.comments,
            other.commentary + self.commentary,
            self.conflicts | (other.conflicts - self.values.keys()),
        )

    def without(self, pattern: re.Pattern[str]) -> "Cards":
        """The cards whose keyword does not match."""
        kept = {key: value for key, value in self.values.items() if not pattern.fullmatch(key)}
        return Cards(kept, self.comments, self.commentary, self.conflicts)

    def to_text(self) -> str:
        """Valid 80-column cards, for ``fits.Header.fromstring``."""
        cards = [_format(key, value, self.comments.get(key, "")) for key, value in self.values.items()]
        return "".join(card.ljust(CARD_LENGTH) for card in (*cards, *self.commentary, "END") if card)

    @cached_property
    def _spellings(self) -> dict[str, list[str]]:
        spellings: dict[str, list[str]] = {}
        for key in self.values:
            spellings.setdefault(bare(key), []).append(key)
        return spellings


@lru_cache(_REMEMBERED_CARDS)
def bare(name: str) -> str:
    """A keyword without its punctuation."""
    return re.sub(r"^HIERARCH |[-_. ]", "", name.upper())


def to_number(text: str) -> float | None:
    """A finite number, with a Fortran exponent or a decimal comma if need be; else None."""
    if not _NUMBER.fullmatch(text):
        return None
    number = float(text.upper().replace("D", "E").replace(",", "."))
    return number if math.isfinite(number) else None


def parse_cards(text: str) -> Cards:
    """Read a header's 80-column cards."""
    text = re.sub(r"[^ -~]", " ", text)
    lines = [text[start : start + CARD_LENGTH] for start in range(0, len(text), CARD_LENGTH)]
    commentary = tuple(f"{line[:7]} {line[8:]}" for line in lines if line.startswith(_COMMENTARY))
    values: dict[str, Value] = {}
    comments: dict[str, str] = {}
    conflicts = set()
    for key, value, comment in filter(None, map(_valued, lines)):
        if key not in values:
            values[key], comments[key] = value, comment
        elif values[key] != value:
            conflicts.add(key)
    return Cards(values, comments, commentary, frozenset(conflicts))


@lru_cache(_REMEMBERED_CARDS)
def _valued(line: str) -> tuple[str, Value, str] | None:
    match = _CARD.match(line)
    key = " ".join((match[1] or match[2]).upper().split()) if match else ""
    if not (match and key) or key.startswith((*_COMMENTARY, "CONTINUE", "HIERARCH")) or key == "END":
        return None
    value, comment = _split_value(match[3])
    return None if value is None else (key, value, comment.strip())


def _split_value(text: str) -> tuple[Value | None, str]:
    if quoted := _STRING.fullmatch(text.rstrip()):
        return (quoted[1] or quoted[2] or "").replace("''", "'").rstrip(), quoted[3] or ""
    if date := re.match(r"\s*(\d+/\d+/\d+)\s(.*)", text):  # an unquoted date: its slashes start no comment
        return date[1], date[2].strip(" /")
    word, _, comment = text.partition("/")
    word = word.strip(" '")
    if word in ("T", "F"):
        return word == "T", comment
    if re.fullmatch(r"[-+]?\d+", word):
        return int(word), comment
    number = to_number(word)
    return (word or None) if number is None else number, comment


def _format(key: str, value: Value, comment: str) -> str:
    """One card; empty if the keyword leaves no room for the value. A long string is cut."""
    start = f"{key:8}= " if re.fullmatch(r"[A-Z0-9_-]{1,8}", key) else f"HIERARCH {key} = "
    if isinstance(value, str):
        room = max(CARD_LENGTH - len(start) - 2 - value.count("'"), 0)
        text = "'{:8}'".format(value[:room].replace("'", "''"))
    else:
        text = f"{'FT'[value] if isinstance(value, bool) else repr(value).upper():>20}"
    card = start + text if len(start + text) <= CARD_LENGTH else start + text.strip()
    if len(card) > CARD_LENGTH:
        return ""
    return f"{card} / {comment}"[:CARD_LENGTH] if comment else card
