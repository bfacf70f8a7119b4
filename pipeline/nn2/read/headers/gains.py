"""Electrons per unit of the pixels: from the header, from a variance plane, or from the steps of raw counts."""

import re

import numpy as np

from nn2.read.headers.header import Header
from nn2.read.headers.units import flux_unit, holds_electrons, holds_rates

BRIGHT_SIGMAS = 20.0
"""Pixels this far above the sky are sources, whatever the sky's gradient."""
LEAST_BRIGHT_PIXELS = 20
LEAST_VARIANCE_RISE = 1.2
"""A variance plane that rises less than this on sources holds the sky's noise alone."""
LARGEST_CMOS_GAIN = 10.0
"""In electrons per count: a full well of 40,000 electrons on a converter of 12 bits."""
MOST_PADDING_BITS = 6
"""A converter has at least 10 bits, and a file 16."""

_CMOS_KEYWORDS = ("OFFSET", "BLKLEVEL", "BAYERPAT")
_SAYS_ELECTRONS = re.compile(r"electron|\be-?(/| per )|(/|per )e\b")


def has_sky_offset(header: Header) -> bool:
    """Whether the camera adds an offset. The setting that its header gives is not in the pixels' unit."""
    return header.instrument.sky_offset or _has_cmos_cards(header)


def read_gain(header: Header, exptime_s: float | None) -> float | None:
    """Electrons per unit of the pixels. A header's gain is the detector's, whatever was done to the pixels since."""
    cards = header.cards
    found = header.first("gain", [key for key in header.keys("gain") if not _is_setting(header, key)])
    key, gain = found or ("", None)
    origin, comment = key, cards.comment(key)
    if gain is not None and ("gain" in header.mapped or re.search(r"equivalent|effective", comment)):
        header.origins["gain"] = origin
        return gain
    if holds_electrons(cards):
        gain, origin = 1.0, "BUNIT"
    elif gain is not None and re.search(r"(adu|dn|counts?) ?(/|per) ?e(-|\b|lec)", comment):
        gain, origin = 1 / gain, f"1 / {origin}"
    if gain is None:
        return None
    counts = _counts_per_unit(header, exptime_s)
    if counts is None:
        return None
    header.origins["gain"] = origin + counts[1]
    return gain * counts[0]


def gain_from_variance(pixels: np.ndarray, variance: np.ndarray, good: np.ndarray) -> float | None:
    """The gain with which a variance plane (y, x) rises on sources; None if it does not."""
    step = 1 + pixels.size // 2**22  # enough rows for hundreds of stars
    values, variances = pixels[::step][good[::step]], variance[::step][good[::step]]
    if not values.size:
        return None
    sky, sky_variance = np.median(values), np.median(variances)
    bright = values > sky + BRIGHT_SIGMAS * np.sqrt(sky_variance)
    if bright.sum() < LEAST_BRIGHT_PIXELS or np.median(variances[bright]) < LEAST_VARIANCE_RISE * sky_variance:
        return None
    variance_per_unit = (variances[bright] - sky_variance) / (values[bright] - sky)
    return float(1 / np.median(variance_per_unit))


def converter_step(pixels: np.ndarray) -> int:
    """The step of raw counts (y, x): 4 or 16 where a converter's 14 or 12 bits were shifted up to 16, else 1."""
    sample = pixels[:: 1 + pixels.size // 2**16]
    counts = sample[(sample > 0) & (sample < 2**16 - 1)]
    if not counts.size or np.any(counts % 1):
        return 1
    step = int(np.gcd.reduce(counts.astype(np.int64)))
    return step if step.bit_count() == 1 and step <= 2**MOST_PADDING_BITS else 1


def _has_cmos_cards(header: Header) -> bool:
    return bool(header.cards.find(*_CMOS_KEYWORDS)) and not holds_electrons(header.cards)


def _is_setting(header: Header, key: str) -> bool:
    """A CMOS camera's GAIN is its amplifier's setting: a whole number, with no unit."""
    cards = header.cards
    if key != "GAIN" or header.own_keys("gain") or _SAYS_ELECTRONS.search(cards.comment(key)):
        return False
    value = cards.number(key) or 0
    is_whole = isinstance(cards.values[key], int) or (value % 1 == 0 and value > LARGEST_CMOS_GAIN)
    return _has_cmos_cards(header) and is_whole


def _counts_per_unit(header: Header, exptime_s: float | None) -> tuple[float, str] | None:
    """The detector's counts in one unit of the pixels, and the words for that."""
    unit_per_rate, words = 1.0, " x exptime"
    if flux_unit(header.cards):
        if per_count := header.first("unit_per_count", header.keys("unit_per_count")):
            return 1 / per_count[1], f" / {per_count[0]}"
        per_rate = header.first("unit_per_count_rate", header.keys("unit_per_count_rate"))
        if per_rate is None:
            return None
        unit_per_rate, words = per_rate[1], f"{words} / {per_rate[0]}"
    elif not holds_rates(header.cards):
        return 1.0, ""
    if not exptime_s:
        header.notes.append("The pixels are per second and the exposure time is unknown, so the gain is too.")
        return None
    return exptime_s / unit_per_rate, words
