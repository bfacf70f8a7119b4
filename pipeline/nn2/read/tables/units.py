"""The units that a heading may give in brackets, each as a pattern of `unit_key` with its size."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass


@dataclass(frozen=True)
class Units:
    """Those of one quantity."""

    sizes: Mapping[str, float]
    """In the unit that nn2 works in, which a heading with no unit has."""
    advice: str
    """What to give in place of any other."""

    def size_of(self, unit: str) -> float | None:
        """None for a unit that is not one of these."""
        key = unit_key(unit)
        if not key:
            return 1.0
        return next((size for pattern, size in self.sizes.items() if re.fullmatch(pattern, key)), None)


def unit_key(unit: str) -> str:
    """A unit without its case, spaces and signs: "e- / ADU" gives "eadu"."""
    return re.sub(r"[^\w%]|_", "", unit.replace("°", "deg")).casefold()


_COUNTS = "(adus?|dn|counts?|cts?)"
_ELECTRONS = "(e|electrons?)"
_PER_YEAR = "(per)?(yr|year|a)1?"
INVERSE_GAIN = re.compile(f"{_COUNTS}(per)?{_ELECTRONS}")

SECONDS = Units(
    {
        "s|secs?|seconds?": 1.0,
        "ms|msecs?|milliseconds?": 1e-3,
        "mins?|minutes?": 60.0,
        "h|hrs?|hours?": 3600.0,
        "d|days?": 86400.0,
    },
    "s, ms, min, h or d",
)
GAINS = Units({f"{_ELECTRONS}(per)?{_COUNTS}": 1.0, INVERSE_GAIN.pattern: 1.0}, "e/ADU or ADU/e")
COUNTS = Units({_COUNTS: 1.0}, "ADU, the unit of the pixels")
MAGNITUDES = Units({"(ab|vega)?(m|mags?|magnitudes?)?(ab|vega)?": 1.0}, "mag")
PIXELS = Units({"(px|pix|pixels?)?(0based)?": 1.0}, "0-based pixels")
MAS_PER_YEAR = Units({f"mas{_PER_YEAR}": 1.0, f"arcsec{_PER_YEAR}": 1e3, f"deg{_PER_YEAR}": 3.6e6}, "mas/yr")
DEGREES = Units(
    {
        "(angle|decimal)?(d|degs?|degrees?)|decimal": 1.0,
        "(decimal)?(h|hrs?|hours?|hourangle)": 15.0,
        "rad|radians?": math.degrees(1),
    },
    "deg, h, rad, h:m:s or d:m:s, for J2000 or ICRS",
)
