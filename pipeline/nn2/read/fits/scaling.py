"""Pixels that were stored on a non-linear scale, and the way back to flux."""

import math
import re
from dataclasses import dataclass

import numpy as np

from nn2.read.fits.cards import Cards
from nn2.read.headers.instruments import Scaling

POGSON = 2.5 / math.log(10)
LARGEST_ASINH = 30.0
"""It stands for 1e12 times the softening, which is about the sky's noise. A larger value is already a flux."""

_NON_LINEAR_UNIT = re.compile(r"\b(log|ln|dex|mag|magnitudes?|a?sinh|arcsinh|sqrt)(10)?\b", re.IGNORECASE)
_STRETCH_HISTORY = re.compile(
    r"stretch|asinh|arcsinh|histogram ?transf|curves ?transf|\bMTF\b|\bGHS\b|\bDDP\b|digital development|gamma corr",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Stretch:
    """A non-linear scale."""

    function: str
    """asinh, log10, ln or sqrt."""
    softening: float = 1.0
    offset: float = 0.0


def find_stretch(cards: Cards, described: Scaling | None = None) -> Stretch | None:
    """The scale that an instrument's description gives, or that Pan-STARRS's BSOFTEN and BOFFSET do."""
    if described is not None:
        return None if described == "linear" else Stretch(described)
    softening = cards.number("BSOFTEN")
    return Stretch("asinh", softening, cards.number("BOFFSET") or 0.0) if softening and softening > 0 else None


def unknown_stretch_note(cards: Cards) -> str | None:
    """A warning, if the header hints at a scale that `find_stretch` does not know."""
    hints = [f"BUNIT = {cards.text('BUNIT')!r}"] if _NON_LINEAR_UNIT.search(cards.text("BUNIT")) else []
    history = (line for line in cards.commentary if line.startswith("HISTORY") and _STRETCH_HISTORY.search(line))
    hints += [repr(" ".join(line.split())) for line in history]
    if not hints:
        return None
    return (
        f"{hints[0]} suggests that the pixels are not proportional to flux, and they were read as if they were. "
        "Use the linear frames, or give their `scaling` in a description under the setting `instruments`."
    )


def linearised(values: np.ndarray, stretch: Stretch | None) -> np.ndarray:
    """Float32 values in proportion to flux. What overflows becomes infinite, and is masked later."""
    if stretch is None:
        return values
    with np.errstate(all="ignore"):
        if stretch.function == "asinh":
            if np.any(np.abs(values[np.isfinite(values)]) > LARGEST_ASINH):  # it was undone, and the cards were left
                return values
            return np.float32(stretch.offset) + np.float32(2 * stretch.softening) * np.sinh(values / np.float32(POGSON))
        if stretch.function == "sqrt":
            return values * np.abs(values)
        return np.exp(values * np.float32(math.log(10) if stretch.function == "log10" else 1))
