"""What BUNIT says of the pixels: a rate, electrons, or a flux density.

astropy.units is not used: it takes long to import, and knows neither MJY/SR nor nanomaggies.
"""

import math
import re
from dataclasses import dataclass

from nn2.read.fits.cards import Cards

PER_SECOND = re.compile(r"per sec|/ ?s(ec(ond)?)?\b|\b(1|one)[ -]?s(ec(ond)?)?\b|\bs\^?-1|\bcps\b")

_JY_PER_MAGGY = 3631.0
_SR_PER_ARCSEC2 = math.radians(1 / 3600) ** 2
_PREFIXES = {"": 1.0, "n": 1e-9, "nano": 1e-9, "u": 1e-6, "micro": 1e-6, "m": 1e-3, "milli": 1e-3, "mega": 1e6}
_FLUX_DENSITY = re.compile(
    r"(?P<factor>\d+(\.\d*)?(e[-+]?\d+)?)? ?"
    r"(?P<prefix>nano|micro|milli|mega|[num]|)-?(?P<base>jy|janskys?|janskies|maggy|maggies|mgy)"
    r"( ?(/|per)? ?(?P<area>sr|steradian|pix|pixel|arcsec(\^|\*\*)?-?2)(\^?-1)?)?"
)


@dataclass(frozen=True)
class FluxUnit:
    """A flux density in each pixel, or a surface brightness."""

    janskys: float
    per_steradian: bool


def holds_rates(cards: Cards) -> bool:
    """Whether the pixels are per second."""
    return bool(PER_SECOND.search(cards.text("BUNIT").lower()))


def holds_electrons(cards: Cards) -> bool:
    """Whether the pixels are electrons, or electrons per second."""
    return bool(re.match(r"electron|e-?($|[ /])", cards.text("BUNIT").lower()))


def flux_unit(cards: Cards) -> FluxUnit | None:
    """The physical unit of the pixels, if they have one."""
    text = cards.text("BUNIT")
    match = _FLUX_DENSITY.fullmatch(text.lower())
    if match is None:
        return None
    area = match["area"] or "pixel"
    prefix = _PREFIXES[match["prefix"]]
    if match["prefix"] == "m" and text[match.start("prefix")] == "M":
        # In capitals, MJY/SR can only be mega; any other MJY may as well be milli.
        if text.isupper() and not area.startswith("s"):
            return None
        prefix = 1e6
    janskys = float(match["factor"] or 1) * prefix * (1.0 if match["base"].startswith("j") else _JY_PER_MAGGY)
    if not 0 < janskys < math.inf:
        return None
    if area.startswith("arcsec"):
        return FluxUnit(janskys / _SR_PER_ARCSEC2, per_steradian=True)
    return FluxUnit(janskys, per_steradian=area.startswith("s"))
