"""Descriptions of instruments: how an archive's or a capture program's files are recognised, and what they mean."""

import functools
import tomllib
from collections.abc import Sequence
from fnmatch import fnmatchcase
from importlib import resources
from pathlib import Path
from typing import Annotated, Literal

from pydantic import BaseModel, ConfigDict, Field, ValidationError, field_validator

from nn2.errors import InputError, UsageError
from nn2.read.fits.cards import Cards, Value
from nn2.read.headers.vocabulary import USUAL_KEYWORDS
from nn2.read.text import read_text

Scaling = Literal["linear", "log10", "ln", "sqrt"]
Rule = Annotated[dict[str, str | tuple[str, ...]], Field(min_length=1)]
"""For each keyword, the patterns (with * and ?) of which its value must fit one."""
MaskEntry = Annotated[int, Field(gt=0, lt=2**63)] | str
"""A code; bits that are all set; or the name that the mask's own header gives to a bit."""


class _Strict(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


class MaskDescription(_Strict):
    """What the values of an instrument's masks mean. A bit that is not listed marks a good pixel."""

    codes: bool = False
    """Each value is one code, not a sum of bits."""
    bad: tuple[MaskEntry, ...] = ()
    saturated: tuple[MaskEntry, ...] = ()
    cosmic_ray: tuple[MaskEntry, ...] = ()
    no_data: tuple[MaskEntry, ...] = ()
    good: tuple[int, ...] = ()
    """Codes that are no defect."""
    weight_is_variance: bool = False


class _Facts(_Strict):
    match: tuple[Rule, ...] = Field(min_length=1)
    """A header is recognised if it meets any one rule."""
    keywords: dict[str, tuple[str, ...]] = {}
    """In place of the usual keywords. An empty list says that no keyword holds the value."""
    assume: dict[str, Value] = {}
    """Cards for a header that lacks them."""
    mask: MaskDescription | None = None

    @field_validator("keywords", mode="before")
    @classmethod
    def _known_names(cls, keywords: object) -> object:
        if not isinstance(keywords, dict):
            return keywords
        if unknown := keywords.keys() - USUAL_KEYWORDS.keys():
            raise ValueError(f"{min(unknown)} is not one of {', '.join(USUAL_KEYWORDS)}")
        return {name: (keys,) if isinstance(keys, str) else keys for name, keys in keywords.items()}


class Instrument(_Facts):
    """One description. docs/inputs.md explains its fields to those who write one."""

    name: str = Field(min_length=1)
    longitude_deg: float | None = Field(default=None, ge=-180, le=360)
    band_pattern: str = "*"
    """Of the keywords for the band, the first whose value fits this counts."""
    amateur_filters: bool = False
    """Its users call their filters L, R, G, B, H, S and O, so H is H-alpha and G is green."""
    scaling: Scaling | None = None
    sky_offset: bool = False
    """The pixels lie on an electronic offset of unknown size."""
    bad_cadence_bits: int = Field(default=0, ge=0, lt=2**63)
    """Bits of a table's QUALITY column that leave a cadence out."""
    note: str = ""
    variants: tuple[_Facts, ...] = ()
    """Each one that matches replaces the keywords or the mask, or adds to what is assumed."""

    def for_header(self, cards: Cards) -> "Instrument":
        """This description with the variants that the header matches."""
        merged = self
        for variant in self.variants:
            if _evidence(variant.match, cards):
                changes = {name: getattr(variant, name) for name in variant.model_fields_set - {"match"}}
                merged = merged.model_copy(update=changes | {"assume": merged.assume | variant.assume})
        return merged

    def evidence(self, cards: Cards) -> str:
        """The keywords by which the header is recognised; empty if it is not."""
        return _evidence(self.match, cards)


UNKNOWN_INSTRUMENT = Instrument(name="unknown", match=({"": ()},))


def load_instruments(own: Sequence[Path] = ()) -> tuple[Instrument, ...]:
    """The user's descriptions, then those that ship with nn2: the order in which they are tried."""
    return (*(_load_file(Path(path)) for path in own), *_shipped())


def identify(cards: Cards, instruments: Sequence[Instrument]) -> Instrument:
    """The first description that a header matches, else `UNKNOWN_INSTRUMENT`."""
    return next((each.for_header(cards) for each in instruments if each.evidence(cards)), UNKNOWN_INSTRUMENT)


def fits_pattern(text: str, patterns: str | Sequence[str]) -> bool:
    """Whether text fits a pattern with * and ?, or one of several. Case does not matter."""
    patterns = [patterns] if isinstance(patterns, str) else patterns
    return any(fnmatchcase(text.casefold(), pattern.casefold()) for pattern in patterns)


def _evidence(rules: Sequence[Rule], cards: Cards) -> str:
    for rule in rules:
        if all(any(fits_pattern(cards.text(key), wanted) for key in cards.find(name)) for name, wanted in rule.items()):
            return ", ".join(rule)
    return ""


@functools.cache
def _shipped() -> tuple[Instrument, ...]:
    entries = (resources.files("nn2_data") / "instruments").iterdir()
    files = sorted((entry for entry in entries if entry.name.endswith(".toml")), key=lambda entry: entry.name)
    return tuple(_parse(file.read_text(encoding="utf-8"), file.name) for file in files)


def _load_file(path: Path) -> Instrument:
    try:
        return _parse(read_text(path), str(path))
    except InputError as error:
        raise UsageError(str(error)) from error


def _parse(text: str, source: str) -> Instrument:
    try:
        return Instrument.model_validate(tomllib.loads(text))
    except tomllib.TOMLDecodeError as error:
        raise UsageError(f"{source}: the instrument's description is not TOML: {error}.") from None
    except ValidationError as error:
        faults = "; ".join(f"{'.'.join(map(str, each['loc']))}: {each['msg']}" for each in error.errors())
        raise UsageError(f"{source}: {faults}. See docs/inputs.md for the format.") from None
