"""A table of stars, which calibrates astrometry and zero points."""

import re
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from nn2.errors import InputError
from nn2.read.positions import DEC_NAMES, RA_NAMES, sky_columns
from nn2.read.tables import TextTable, column_key, read_table

ANY_BAND = ""

# Catalogues write an unknown magnitude as 99, -9.99 or -999; no star lies outside this range.
_MAGNITUDE_RANGE = (-2.0, 40.0)
_FILTER_LETTERS = frozenset("ugrizyUBVRIZYJHK")
# The "mag" of B_mag, Bmag, mag_B and Pan-STARRS's gMeanPSFMag.
_MAG = re.compile(r"^mag(nitude)?[\W_]*|[\W_]*(meanpsf)?mag(nitude)?$", re.IGNORECASE)
# Beside the second name, the first is a coordinate and no band.
_COORDINATE_PAIRS = {"y": "x", "b": "l"}


@dataclass(frozen=True)
class Catalog:
    """Stars at `ra`, `dec` in degrees. `bands` holds their magnitudes; the key `ANY_BAND` is a plain mag column."""

    ra: np.ndarray
    dec: np.ndarray
    bands: dict[str, np.ndarray] = field(default_factory=dict)

    def magnitudes(self, band: str | None) -> np.ndarray | None:
        """The magnitudes for a frame's band, NaN where unknown; None if the catalogue has none for it.

        The band's own name is tried, then the filter letter in a name like "HSC-I" or "r.MP9601", then a plain mag.
        """
        letters = _FILTER_LETTERS.intersection(re.split(r"[\W_]+", band or ""))
        for name in (band or ANY_BAND, *(letters if len(letters) == 1 else ()), ANY_BAND):
            if name in self.bands:
                return self.bands[name]
            alike = [key for key in self.bands if column_key(key) == column_key(name)]
            if len(alike) == 1:
                return self.bands[alike[0]]
        return None


def read_catalog(path: Path) -> Catalog:
    """Read a table with columns ra and dec and, for zero points, mag or one magnitude per band."""
    table = read_table(path, ("ra", "dec", "mag", *RA_NAMES, *DEC_NAMES))
    ra, dec = sky_columns(table)
    band = table.find("band", "filter")
    if band and len(set(table.text(band))) > 1:
        raise InputError(table.name, f"mixes bands in column {band}. Give each star one row, and each band a column.")
    return Catalog(ra, dec, _magnitude_columns(table))


def _magnitude_columns(table: TextTable) -> dict[str, np.ndarray]:
    bands: dict[str, np.ndarray] = {}
    coordinates = {table.require(*RA_NAMES), table.require(*DEC_NAMES)}
    names = {heading: re.sub(r"\s*[(\[].*", "", heading) for heading in table.headings if heading not in coordinates}
    # Columns that say "mag" come last, so that zmag wins over a redshift z.
    for heading, name in sorted(names.items(), key=lambda item: bool(_MAG.search(item[1]))):
        if not name or (name.lower() in _COORDINATE_PAIRS and table.find(_COORDINATE_PAIRS[name.lower()])):
            continue
        band = _MAG.sub("", name)
        try:
            values = table.numbers(heading)
        except InputError:
            if band == ANY_BAND or band in _FILTER_LETTERS:
                raise
            continue  # names, flags and notes
        if table.headings.count(heading) > 1:
            raise InputError(table.name, f"has several columns named {heading}. Remove or rename all but one.")
        bands[band] = np.where((values > _MAGNITUDE_RANGE[0]) & (values < _MAGNITUDE_RANGE[1]), values, np.nan)
    return bands
