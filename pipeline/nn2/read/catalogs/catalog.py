"""A table of stars, which calibrates astrometry and zero points."""

import logging
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from nn2.errors import InputError
from nn2.read.catalogs.columns import MAGNITUDE_WORD, band_name, column_passbands, is_remark_on_band
from nn2.read.passbands import GAIA, PS1, SDSS, SKYMAPPER, SLOAN_LIKE, Passband, passband_of, stand_in_code
from nn2.read.tables.archives import read_archive_table
from nn2.read.tables.plain import BAND_NAMES, TextTable, column_key
from nn2.read.tables.positions import DEC_NAMES, RA_NAMES, sky_columns, sky_headings
from nn2.read.tables.units import MAGNITUDES, MAS_PER_YEAR
from nn2.wording import counted

log = logging.getLogger(__name__)

GAIA_EPOCH = 2016.0
"""Of DR3. That of DR2 and of ATLAS-REFCAT2 is half a year earlier, which matters to no match."""
MAS_PER_DEGREE = 3.6e6

# Catalogues write an unknown magnitude as 99, -9.99 or -999; no star lies outside this range.
_MAGNITUDE_RANGE = (-2.0, 40.0)
# Beside the second name, the first is a coordinate and no band.
_COORDINATE_PAIRS = {"y": "x", "b": "l"}
# SExtractor's magnitudes that hold all of a star's light, the best first.
_SEXTRACTOR_MAGNITUDES = ("MAG_PSF", "MAG_AUTO", "MAG_BEST")
_FASTEST_STAR_MAS_PER_YEAR = 11_000
_ALIKE = {SLOAN_LIKE: (PS1, SDSS), SDSS: (SLOAN_LIKE,), PS1: (SLOAN_LIKE,), SKYMAPPER: (SLOAN_LIKE,)}
"""The systems whose columns serve a band as they are, since either the band or the column does not name its own."""


@dataclass(frozen=True)
class Column:
    """Magnitudes, with NaN where unknown."""

    heading: str
    values: np.ndarray
    passband: Passband | None

    @property
    def name(self) -> str:
        """That of the band as the heading writes it; empty if it names none."""
        return "" if self.heading in _SEXTRACTOR_MAGNITUDES else band_name(self.heading)


@dataclass(frozen=True)
class Catalog:
    """Stars at `ra`, `dec` in degrees."""

    ra: np.ndarray
    dec: np.ndarray
    columns: tuple[Column, ...] = ()
    motion: np.ndarray = field(default_factory=lambda: np.zeros((0, 3)))
    """(star, 3): proper motion east and north in mas a year, and the year of the position; empty if unknown."""

    def column(self, band: str | None) -> Column | None:
        """The column that is this band: that of its passband, else that of its name, else a plain mag."""
        passband = passband_of(band or "")
        if stand_in_code(band or "") and (own := [each for each in self.columns if each.name == band]):
            return own[0]
        if passband is not None:
            for system in (passband.system, *_ALIKE.get(passband.system, ())):
                if column := self.in_passband(Passband(system, passband.letter)):
                    return column
        for name in (band or "", ""):
            named = [column for column in self.columns if column_key(column.name) == column_key(name)]
            named = [column for column in named if self._is_unclaimed(column, passband)]
            exact = [column for column in named if column.name == name]
            if exact or len(named) == 1:
                return (exact or named)[0]
        return None

    def in_passband(self, passband: Passband) -> Column | None:
        return next((column for column in self.columns if column.passband == passband), None)

    def magnitudes(self, band: str | None) -> np.ndarray | None:
        """The values of `column`."""
        column = self.column(band)
        return None if column is None else column.values

    def brightness(self, band: str | None) -> np.ndarray | None:
        """Magnitudes that rank the stars: any band will do, if this one is missing."""
        others = (column for column in self.columns if column.passband)
        fullest = max(others, key=lambda column: np.isfinite(column.values).sum(), default=None)
        column = self.column(band) or fullest
        return None if column is None else column.values

    def rows(self, chosen: np.ndarray) -> "Catalog":
        columns = tuple(replace(column, values=column.values[chosen]) for column in self.columns)
        motion = self.motion[chosen] if len(self.motion) else self.motion
        return Catalog(self.ra[chosen], self.dec[chosen], columns, motion)

    def at_year(self, year: float) -> "Catalog":
        """The stars where their proper motions put them."""
        if not len(self.motion):
            return self
        east, north, epoch = self.motion.T
        degrees_per_rate = np.nan_to_num(year - epoch) / MAS_PER_DEGREE
        ra = self.ra + east * degrees_per_rate / np.maximum(np.cos(np.radians(self.dec)), 1e-6)
        dec = self.dec + north * degrees_per_rate
        return replace(self, ra=ra % 360, dec=dec.clip(-90, 90), motion=np.c_[east, north, np.full(len(ra), year)])

    def _is_unclaimed(self, column: Column, wanted: Passband | None) -> bool:
        """Whether a column may serve by its name alone: not if it is known to be another passband."""
        if column.passband is None:
            return True
        # A lone G, beside frames that are also called G, is the observer's own.
        is_gaias = column.passband.system == GAIA and self.in_passband(Passband(GAIA, "BP")) is not None
        return wanted is None and not is_gaias


def read_catalog(path: Path, system: str | None = None) -> Catalog:
    """Read a table of stars.

    Parameters
    ----------
    path
        Text, VOTable or FITS, with columns of RA and Dec and, for zero points, mag or one magnitude per band.
    system
        That of the columns g, r, i and z. Default: what the other columns tell of the archive.

    Returns
    -------
    Catalog
        At the epoch of the table.
    """
    table = read_archive_table(path, ("ra", "dec", "mag", *RA_NAMES, *DEC_NAMES))
    ra, dec = sky_columns(table, required=False)
    columns = _in_stated_band(_magnitude_columns(table, system), table)
    placed = np.isfinite(ra + dec)
    if not placed.any():
        raise InputError(table.name, "has no row with both RA and Dec. Check its columns.")
    if not placed.all():
        log.warning("%s: left out %s with no position.", table.name, counted(int(np.sum(~placed)), "row"))
    return Catalog(ra, dec, columns, _proper_motions(table, columns)).rows(placed & _is_primary(table))


def join_catalogs(parts: list[Catalog]) -> Catalog:
    """One catalogue from several regions of the same archive's table."""
    ra, dec = np.concatenate([part.ra for part in parts]), np.concatenate([part.dec for part in parts])
    first = np.sort(np.unique(np.c_[ra, dec], axis=0, return_index=True)[1])  # the regions may overlap
    columns = []
    for column in parts[0].columns:
        same = [each.values for part in parts for each in part.columns if each.heading == column.heading]
        if len(same) == len(parts):
            columns.append(replace(column, values=np.concatenate(same)))
    motion = np.concatenate([part.motion for part in parts])
    return Catalog(ra, dec, tuple(columns), motion if len(motion) == len(ra) else motion[:0]).rows(first)


def _is_primary(table: TextTable) -> np.ndarray:
    """Where Pan-STARRS's stacks overlap, a star has a row for each, of which one is marked."""
    heading = table.find("primarydetection")
    if heading is None:
        return np.ones(len(table.lines), bool)
    is_primary = table.numbers(heading) != 0
    if not is_primary.any():
        raise InputError(table.name, f"has {heading} = 0 in every row. Ask for the rows in which it is 1.")
    if not is_primary.all():
        log.warning("%s: left out %s with %s = 0.", table.name, counted(int(np.sum(~is_primary)), "row"), heading)
    return is_primary


def _in_stated_band(columns: tuple[Column, ...], table: TextTable) -> tuple[Column, ...]:
    """A column that names the band tells what a plain mag is."""
    heading = table.find(*BAND_NAMES)
    if heading is None:
        return columns
    band, *others = set(table.text(heading))
    if others:
        raise InputError(
            table.name, f"mixes bands in column {heading}. Give each star one row, and each band a column."
        )
    return tuple(column if column.name else replace(column, passband=passband_of(band)) for column in columns)


def _magnitude_columns(table: TextTable, system: str | None) -> tuple[Column, ...]:
    headings = [heading for heading in table.headings if _may_be_magnitude(heading, table)]
    if whole_light := [heading for heading in _SEXTRACTOR_MAGNITUDES if heading in headings]:
        headings = [heading for heading in headings if heading not in whole_light[1:]]
        log.warning("%s: %s is taken as calibrated magnitudes in the frames' band.", table.name, whole_light[0])
    # Columns that say "mag" come first, so that zmag wins over a redshift z.
    headings.sort(key=lambda heading: not MAGNITUDE_WORD.search(heading.partition("(")[0].strip()))
    passbands, columns = column_passbands(headings, system), []
    for heading in headings:
        unit = table.units.get(heading, "")
        if MAGNITUDES.size_of(unit) is None and not is_remark_on_band(heading, unit):
            if heading in passbands or not band_name(heading):
                log.warning(
                    "%s: column %s is not used, since %r is not a unit of magnitudes.", table.name, heading, unit
                )
            continue
        try:
            values = table.numbers(heading)
        except InputError:
            if heading in passbands or not band_name(heading):
                raise
            continue  # names, flags and notes
        if table.headings.count(heading) > 1:
            raise InputError(table.name, f"has several columns named {heading}. Remove or rename all but one.")
        possible = (values > _MAGNITUDE_RANGE[0]) & (values < _MAGNITUDE_RANGE[1])
        columns.append(Column(heading, np.where(possible, values, np.nan), passbands.get(heading)))
    return tuple(columns)


def _may_be_magnitude(heading: str, table: TextTable) -> bool:
    """VizieR starts the names of the columns that it computes, such as the distance _r, with an underscore."""
    key = column_key(heading)
    is_coordinate = key in _COORDINATE_PAIRS and _COORDINATE_PAIRS[key] in map(column_key, table.headings)
    return bool(key) and not is_coordinate and not heading.startswith("_") and heading not in sky_headings(table)


def _proper_motions(table: TextTable, columns: tuple[Column, ...]) -> np.ndarray:
    east, north = table.find("pmra", "pm_ra_cosdec"), table.find("pmdec", "pmde")
    if east is None or north is None:
        return np.zeros((0, 3))
    rates = np.column_stack([table.numbers(each) * table.unit_size(each, MAS_PER_YEAR) for each in (east, north)])
    rates = np.where(np.abs(rates) < _FASTEST_STAR_MAS_PER_YEAR, rates, 0.0)
    if "2000" in sky_headings(table)[0]:
        return np.c_[rates, np.full(len(rates), 2000.0)]
    if epoch := table.find("ref_epoch", "epoch"):
        years = table.numbers(epoch)
        return np.c_[rates, np.where((years > 1800) & (years < 2200), years, np.nan)]
    if any(column.passband and column.passband.system == GAIA for column in columns):
        return np.c_[rates, np.full(len(rates), GAIA_EPOCH)]
    log.warning("%s has proper motions but no epoch, so they are not applied. Add a column ref_epoch.", table.name)
    return np.zeros((0, 3))
