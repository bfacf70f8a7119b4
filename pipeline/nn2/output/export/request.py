"""What a user asks of an export, checked once."""

import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from nn2.classify.classes import SourceClass
from nn2.errors import UsageError
from nn2.model.marks import BOGUS, REAL

UNMARKED = "none"
"""How --mark names the sources that have no mark."""

_SURVEY_NAME = re.compile(r"[A-Za-z0-9][\w+.()-]*", re.ASCII)
_BAND_NAME = re.compile(r"[^\s#]+")


@dataclass(frozen=True)
class Request:
    ids: tuple[int, ...] = ()
    """The candidates; all of them if empty."""
    band_map: dict[str, str] = field(default_factory=dict)
    """From the run's names of bands to the fitter's."""
    survey: str = "NN2"
    redshift: float | None = None
    redshift_error: float = 0.0
    observer: str | None = None
    """The code that the AAVSO has given to the observer."""
    classes: tuple[str, ...] = ()
    min_score: float | None = None
    marks: tuple[str, ...] = ()
    tracks: tuple[int, ...] = ()
    """The movers; all of them if empty."""
    details: Path | Mapping[str, Any] | None = None
    """What only the user knows, for the TNS and the MPC: a TOML file, or its content."""

    def __post_init__(self) -> None:
        if not _SURVEY_NAME.fullmatch(self.survey):
            raise UsageError(f"--survey is {self.survey!r}. Give one word of letters and digits, as in SURVEY.DEF.")
        if self.observer is not None and not re.fullmatch(r"[A-Za-z0-9]{1,5}", self.observer):
            raise UsageError(f"--observer is {self.observer!r}. Give your AAVSO code: up to five letters and digits.")
        for option, value in (("--redshift", self.redshift), ("--redshift-error", self.redshift_error)):
            if value is not None and not 0 <= value < math.inf:
                raise UsageError(f"{option} is {value:g}. It must be a number, and not negative.")
        if self.min_score is not None and not 0 <= self.min_score <= 1:
            raise UsageError(f"--min-score is {self.min_score:g}. A score lies between 0 and 1.")
        _check_words("--class", self.classes, tuple(SourceClass))
        _check_words("--mark", self.marks, (REAL, BOGUS, UNMARKED))

    @property
    def has_choice(self) -> bool:
        """Whether only some of the candidates are wanted."""
        return bool(self.conditions)

    @property
    def conditions(self) -> str:
        """The choice of candidates, as options."""
        scores = () if self.min_score is None else (self.min_score,)
        options = {"--id": self.ids, "--class": self.classes, "--min-score": scores, "--mark": self.marks}
        return " ".join(f"{option} {','.join(map(str, values))}" for option, values in options.items() if values)

    def band_name(self, band: str) -> str:
        return self.band_map.get(band, band)


def _check_words(option: str, words: tuple[str, ...], known: tuple[str, ...]) -> None:
    if unknown := [word for word in words if word not in known]:
        raise UsageError(f"{option} has {unknown[0]!r}. Choose among: {', '.join(known)}.")


def parse_words(texts: str | Iterable[str]) -> tuple[str, ...]:
    """Read entries such as ``transient,variable-star``."""
    entries = [entry for text in ([texts] if isinstance(texts, str) else texts) for entry in text.split(",")]
    return tuple(dict.fromkeys(re.sub(r"[-_]", " ", entry).strip().lower() for entry in entries))


def as_numbers(numbers: int | Iterable[int]) -> tuple[int, ...]:
    """One id or track, or several."""
    return tuple(map(int, numbers)) if isinstance(numbers, Iterable) else (int(numbers),)


def parse_band_map(texts: Iterable[str]) -> dict[str, str]:
    """Read entries such as ``g=desg,r=desr``."""
    names: dict[str, str] = {}
    for entry in (entry for text in texts for entry in text.split(",")):
        old, equals, new = (part.strip() for part in entry.rpartition("="))
        if not equals or not _BAND_NAME.fullmatch(new):
            raise UsageError(f"--band-map has {entry!r}. Write OLD=NEW with no space or # in NEW, as in g=desg,r=desr.")
        if names.setdefault(old, new) != new:
            raise UsageError(f"--band-map gives band {old} two names. Keep one.")
    return names


def parse_ids(texts: Iterable[str], column: str = "id", table: str = "candidates") -> tuple[int, ...]:
    """Read entries such as ``3,17``, of the option that is named after a table's column."""
    entries = [entry.strip() for text in texts for entry in text.split(",")]
    for entry in entries:
        if not re.fullmatch(r"[0-9]{1,15}", entry):
            raise UsageError(f"--{column} has {entry!r}. Give numbers from the {column} column of {table}.ecsv.")
    return tuple(dict.fromkeys(map(int, entries)))
