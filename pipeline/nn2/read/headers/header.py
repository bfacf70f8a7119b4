"""A header under an instrument's description and the user's keywords, with the record of what was taken from it."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from nn2.read.fits.cards import Cards
from nn2.read.headers.instruments import UNKNOWN_INSTRUMENT, Instrument
from nn2.read.headers.vocabulary import RANGES, USUAL_KEYWORDS


@dataclass
class Header:
    """A header, and the record of what was taken from it."""

    cards: Cards
    mapped: Mapping[str, str]
    """The user's own keywords."""
    instrument: Instrument = field(default_factory=lambda: UNKNOWN_INSTRUMENT)
    origins: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    def keys(self, name: str) -> list[str]:
        """The user's keyword if this header has it, else the instrument's, else the usual ones."""
        usual = self.instrument.keywords.get(name, USUAL_KEYWORDS[name].split())
        return self.own_keys(name) or self.cards.find(*usual)

    def own_keys(self, name: str) -> list[str]:
        """The user's keyword, if this header has it: one run may mix telescopes."""
        return self.cards.find(self.mapped.get(name, ""))

    def first(self, name: str, keys: list[str]) -> tuple[str, float] | None:
        low, high = RANGES[name]
        for key in keys:
            value = self.cards.number(key)
            if value is not None and low <= value <= high:
                return key, value
            self.notes.append(f"{key} = {self.cards.text(key)!r} is not a usable {name.replace('_', ' ')}.")
        return None

    def number(self, name: str) -> float | None:
        found = self.first(name, self.keys(name))
        if found is None:
            return None
        self.origins[name] = found[0]
        return found[1]

    def value(self, name: str) -> float | None:
        """As `number`, for a quantity that only goes into another."""
        found = self.first(name, self.keys(name))
        return None if found is None else found[1]

    def stated_origins(self) -> dict[str, str]:
        """The origins under the names of `Metadata`, marked where the user's settings chose the keyword."""
        own = {key for keyword in self.mapped.values() for key in self.cards.find(keyword)}
        return {
            name.replace("exptime", "exptime_s"): origin + (" (settings)" if own & {origin, *origin.split()} else "")
            for name, origin in self.origins.items()
            if origin
        }

    def doubts(self) -> list[str]:
        absent = [(name, key) for name, key in self.mapped.items() if not self.cards.find(key)]
        used = {word.rstrip(",") for origin in self.origins.values() for word in origin.split()}
        return [
            *(f"The header has no {key}, which keywords.{name} names." for name, key in absent),
            *(
                f"{key} is repeated with other values; the first was used."
                for key in sorted(used & self.cards.conflicts)
            ),
        ]
