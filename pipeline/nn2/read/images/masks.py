"""What the values of a mask mean: by the user's setting, its own header, its instrument, or failing those a guess."""

import re
from dataclasses import dataclass

import numpy as np

from nn2.model.flags import PixelFlag
from nn2.read.fits.cards import Cards
from nn2.read.headers.instruments import MaskDescription

# No camera has defects on half its pixels: a value that common in a mask means something else.
_MAX_DEFECT_SHARE = 0.5
_BITS = 63
_FIELDS = {"BAD": "bad", "SATURATED": "saturated", "COSMIC_RAY": "cosmic_ray", "NO_DATA": "no_data"}
# What a named mask bit means. Other names, such as DETECTED, EDGE and NOT_DEBLENDED, mark good pixels.
_NAME_PATTERNS = {
    "SATURATED": r"\bsat\b|saturat|bleed",
    "NO_DATA": r"no.?data",
    "COSMIC_RAY": r"\bcr\b|cosmic|spike",
    "BAD": r"bad|intrp|interp|nan\b|dead|hot\b|noisy|responsiv|track|streak|ghost|halo",
}
_ADVICE = "If some of its values mark good pixels, set mask_bits to the sum of the bad bits."


@dataclass(frozen=True)
class MaskMeaning:
    """For the name of each `PixelFlag`, the values that mean it."""

    entries: dict[str, tuple[int, ...]]
    """Codes; or sets of bits, all of which a pixel must have."""
    codes: bool = False
    good_codes: tuple[int, ...] = ()


def mask_meaning(cards: Cards, described: MaskDescription | None, mask_bits: int | None) -> MaskMeaning | None:
    """The meaning of a mask with this header; None if nothing tells.

    Bits that the header names outrank a description's numbers: the file may have passed through another pipeline.
    """
    named = _named_bits(cards)
    meaning = None
    if described is not None and (not named or _uses_names(described)):
        meaning = _described(described, named)
    meaning = meaning or _by_name(named or _commented_bits(cards))
    return meaning if mask_bits is None else _restricted(meaning, mask_bits)


def apply_meaning(values: np.ndarray, meaning: MaskMeaning, mask: np.ndarray, notes: list[str]) -> np.ndarray:
    """Set in `mask` the flags that `values` name, and return the other defects. All are (y, x)."""
    for label, entries in meaning.entries.items():
        if label != "BAD":
            mask[_having(values, entries, meaning.codes)] |= np.uint8(PixelFlag[label])
    bad = _having(values, meaning.entries.get("BAD", ()), meaning.codes)
    if meaning.codes:
        known = [0, *meaning.good_codes, *(code for codes in meaning.entries.values() for code in codes)]
        if (unknown := ~np.isin(values, known)).any():
            notes.append(f"The mask has codes that its instrument does not define, which were taken as bad. {_ADVICE}")
            bad |= unknown
    filled_as_cosmic_ray = (mask & np.uint8(PixelFlag.COSMIC_RAY)) != 0
    return bad & ~filled_as_cosmic_ray


def guess_defects(values: np.ndarray, sample: np.ndarray, notes: list[str]) -> np.ndarray:
    """The defects of a mask (y, x) whose meaning is unknown, judged by a `sample` of its values where there is data."""
    if np.count_nonzero(sample) <= _MAX_DEFECT_SHARE * sample.size:
        marked = values != 0
        if np.any(values[marked] != 1):
            notes.append(f"The meaning of the mask is unknown, so all that is not 0 was taken as bad. {_ADVICE}")
        return marked
    if np.unique(sample[sample != 0]).size == 1:
        notes.append("The mask is set on most pixels, so it was read as marking the good ones. If not, set mask_bits.")
        return values == 0
    common = sum(1 << bit for bit in range(_BITS) if np.mean((sample >> bit) & 1) > _MAX_DEFECT_SHARE)
    if np.mean((sample & ~common) != 0) > _MAX_DEFECT_SHARE:
        notes.append("The mask is set on most pixels, and was ignored. Set mask_bits to the sum of its bad bits.")
        return np.zeros(values.shape, bool)
    notes.append(f"Mask bits {common:#x} are set on most pixels, and were ignored. Choose the bad ones with mask_bits.")
    return (values & ~common) != 0


def _having(values: np.ndarray, entries: tuple[int, ...], codes: bool) -> np.ndarray:
    if codes:
        return np.isin(values, entries)
    found = (values & sum({entry for entry in entries if entry.bit_count() == 1})) != 0
    for bits in (entry for entry in entries if entry.bit_count() > 1):
        found |= (values & bits) == bits
    return found


def _named_bits(cards: Cards) -> dict[str, int]:
    """LSST writes MP_SAT = 1, the bit's number; Pan-STARRS writes MSKNAM05 = 'SAT' and MSKVAL05 = 32, its value."""
    named = {key[3:]: _bit(cards, key) for key in cards.values if key.startswith("MP_")}
    for key in cards.values:
        if key.startswith("MSKNAM"):
            value = cards.number(f"MSKVAL{key[6:]}") or 0
            named[cards.text(key).upper()] = int(value) if 0 < value < 2**_BITS else 0
    return {name: bit for name, bit in named.items() if bit}


def _commented_bits(cards: Cards) -> dict[str, int]:
    """Others write BIT08 = 8, with the meaning as its comment."""
    bits = {f"{key} {cards.comment(key)}": _bit(cards, key) for key in cards.values if re.fullmatch(r"BIT\d+", key)}
    return {name: bit for name, bit in bits.items() if bit}


def _bit(cards: Cards, key: str) -> int:
    number = cards.number(key)
    return 1 << int(number) if number is not None and 0 <= number < _BITS else 0


def _uses_names(described: MaskDescription) -> bool:
    return any(isinstance(entry, str) for field in _FIELDS.values() for entry in getattr(described, field))


def _described(described: MaskDescription, named: dict[str, int]) -> MaskMeaning | None:
    entries = {}
    for label, field in _FIELDS.items():
        values = (named.get(entry.upper()) if isinstance(entry, str) else entry for entry in getattr(described, field))
        entries[label] = tuple(value for value in values if value)
    return MaskMeaning(entries, described.codes, described.good) if any(entries.values()) else None


def _by_name(named: dict[str, int]) -> MaskMeaning | None:
    entries: dict[str, tuple[int, ...]] = dict.fromkeys(_NAME_PATTERNS, ())
    for name, bit in named.items():
        if label := next((label for label, words in _NAME_PATTERNS.items() if re.search(words, name.lower())), None):
            entries[label] += (bit,)
    return MaskMeaning(entries) if named else None


def _restricted(meaning: MaskMeaning | None, mask_bits: int) -> MaskMeaning:
    """Only these bits count. One that is known to mean saturation or a cosmic ray still does."""
    known = {} if meaning is None or meaning.codes else meaning.entries
    entries = {label: tuple(bits for bits in each if bits & mask_bits == bits) for label, each in known.items()}
    special = {bits for label, each in entries.items() if label != "BAD" for bits in each}
    chosen = (1 << bit for bit in range(_BITS) if mask_bits >> bit & 1)
    return MaskMeaning(entries | {"BAD": tuple(bit for bit in chosen if bit not in special)})
