"""Colour cameras in the headers: the pattern of a Bayer mosaic, and the names and bands of the three colours."""

import re
from dataclasses import replace

from nn2.model.frame import UNKNOWN_BAND, Metadata
from nn2.read.fits.cards import Cards
from nn2.read.tables.manifest import notes_left

BAYER_PATTERNS = ("RGGB", "BGGR", "GRBG", "GBRG")
ROW_ORDER = "ROWORDER"

# Filters that pass all three colours.
_NO_FILTER = re.compile(r"(?i)l|lum\w*|clear|c|none|no ?filter|open|empty|osc|rgb|(uv.?)?ir.?(cut|block)|uv.?ir")


def with_bayer_pattern(meta: Metadata, cards: Cards) -> Metadata:
    """The metadata of a 2-D image, with its Bayer pattern if the header gives one."""
    keys = cards.find("BAYERPAT", "BAYERPATT", "COLORTYP")
    written = cards.text(keys[0]).upper() if keys else ""
    if written not in BAYER_PATTERNS:
        if written in ("", "NONE", "MONO", "MONOCHROME", "FALSE", "0") or keys[0] == "COLORTYP":
            return meta
        note = f"{keys[0]} = {written!r} is not one of the Bayer patterns {', '.join(BAYER_PATTERNS)}, and is ignored."
        return replace(meta, notes=(*meta.notes, note))
    x, y = (int(cards.number(key) or 0) for key in ("XBAYROFF", "YBAYROFF"))
    # The pattern starts at the top of the picture, which is then the last row of the array.
    if cards.text(ROW_ORDER).upper() == "BOTTOM-UP":
        y += int(cards.number("NAXIS2") or 0) - 1
    origin = ", ".join([keys[0], *cards.find(ROW_ORDER)])
    pattern, origins = shifted_pattern(written, x, y), meta.origins | {"bayer": origin}
    return replace(meta, bayer=pattern, origins=origins, notes=notes_left(meta.notes, ["band"]))


def shifted_pattern(pattern: str, x: int, y: int) -> str:
    """The pattern of the part of a mosaic that starts at pixel (x, y)."""
    return "".join(pattern[2 * ((row + y) % 2) + (column + x) % 2] for row in (0, 1) for column in (0, 1))


def as_colour(meta: Metadata, colour: str) -> Metadata:
    """The metadata of one colour. Its band is TR, TG or TB, as the AAVSO has it, after any filter that was in front."""
    unfiltered = meta.band == UNKNOWN_BAND or _NO_FILTER.fullmatch(meta.band)
    return replace(
        meta,
        colour=colour,
        band=f"T{colour}" if unfiltered else f"{meta.band}+T{colour}",
        origins=meta.origins | {"band": "the colour" if unfiltered else f"{meta.origins.get('band')} and the colour"},
        notes=notes_left(meta.notes, ["band"]),
    )
