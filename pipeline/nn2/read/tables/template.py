"""The template for fakes: a transient's light curve, for all bands or for each."""

import logging
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from nn2.errors import InputError
from nn2.read.headers.keywords import normalise_band
from nn2.read.tables.plain import BAND_NAMES, TextTable, is_missing, read_table
from nn2.read.tables.units import MAGNITUDES, Units, unit_key
from nn2.wording import list_names

log = logging.getLogger(__name__)

ALL_BANDS = ""
"""Stands for the band of a curve that holds in every one."""
MAGNITUDE_LIMIT = 60.0
"""Of either sign. Catalogues write 99 or -99 for a magnitude that they lack."""
NEGATIVE_SHARE = 0.01
"""Of the peak. A model made of splines dips so far below zero, where it means no light."""

_PHASE_NAMES = ("phase", "days", "day", "phase_days", "time", "t", "age", "mjd")
_MAGNITUDE_NAMES = ("mag", "magnitude")
_FLUX_NAMES = ("flux",)
_QUANTITY = "(?P<quantity>mag|magnitude|flux)"
_BAND_HEADINGS = [
    re.compile(rf"{_QUANTITY}[_ ](?P<band>[^(\[]+?)\s*([(\[].*)?", re.IGNORECASE),
    re.compile(rf"(?P<band>[^(\[]+?)[_ ]{_QUANTITY}\s*([(\[].*)?", re.IGNORECASE),
]
_DAYS = Units(
    {
        "(d|days?)((since|from|after)(peak|max|maximum|explosion))?": 1.0,
        "h|hrs?|hours?": 1 / 24,
        "mins?|minutes?": 1 / 1440,
        "s|secs?|seconds?": 1 / 86400,
    },
    "d, h, min or s, in the observer's frame",
)
# Only ratios count, and all columns must have one unit. A flux per wavelength would give wrong colours.
_FLUXES = Units(
    {"[munμ]?jy|(nano)?maggies|relative|arbitrary|normali[sz]ed|%": 1.0},
    "Jy, or with no unit on a scale that has one zero point for all bands",
)


@dataclass(frozen=True)
class Curve:
    """A light curve in one band. It has no light before its first day or after its last."""

    days: np.ndarray
    """Rising, from any origin."""
    flux: np.ndarray
    """In a unit that all bands share."""
    is_in_magnitudes: bool = False
    """If so, it runs straight between its points in magnitudes, and else in flux."""

    def flux_at(self, days: np.ndarray) -> np.ndarray:
        """Interpolate it."""
        if self.is_in_magnitudes:
            return np.exp(np.interp(days, self.days, np.log(self.flux), left=-np.inf, right=-np.inf))
        return np.interp(days, self.days, self.flux, left=0, right=0)

    @property
    def lit_days(self) -> tuple[float, float]:
        """When its light starts, and when it ends."""
        lit = np.flatnonzero(self.flux > 0)
        first = max(lit[0] - 1, 0)
        last = min(lit[-1] + 1, len(self.days) - 1)
        return float(self.days[first]), float(self.days[last])


@dataclass(frozen=True)
class Template:
    """The light curves of one transient."""

    name: str
    """Its file, or the options that it was made from."""
    curves: dict[str, Curve]
    """By band; or one, under `ALL_BANDS`."""


@dataclass(frozen=True)
class _Series:
    """Where a table holds the curve of one band."""

    band: str
    heading: str
    is_in_magnitudes: bool
    rows: np.ndarray


def read_template(path: Path) -> Template:
    """Read a table of phases, with magnitudes or fluxes.

    Parameters
    ----------
    path
        It has a column ``phase``, and one of ``mag`` and ``flux``. Bands differ if it has a column ``band``, or else
        columns such as ``mag_g`` and ``mag_r``.

    Returns
    -------
    Template
        Its days and fluxes are as the table gives them, with no peak taken out.
    """
    table = read_table(path, [_PHASE_NAMES[0], *_MAGNITUDE_NAMES, *_FLUX_NAMES, *BAND_NAMES, *_PHASE_NAMES[1:]])
    phase_heading = table.require(*_PHASE_NAMES)
    days = table.numbers(phase_heading, required=True) * table.unit_size(phase_heading, _DAYS)
    band_heading = table.find(*BAND_NAMES)
    series = _series_by_rows(table, band_heading) or _series_by_columns(table, band_heading)
    used = {phase_heading, band_heading, *(each.heading for each in series)}
    if ignored := [heading for heading in table.headings if heading and heading not in used]:
        log.warning("%s: these columns are ignored: %s.", table.name, list_names(ignored))
    return Template(table.name, {each.band: _curve(table, each, days) for each in series})


def _series_by_rows(table: TextTable, band_heading: str | None) -> list[_Series]:
    """Those of a table with one column of values; none if it has no such column."""
    magnitudes, fluxes = table.find(*_MAGNITUDE_NAMES), table.find(*_FLUX_NAMES)
    if magnitudes and fluxes:
        raise InputError(table.name, f"has both {magnitudes} and {fluxes}, which may disagree. Remove one of them.")
    heading = magnitudes or fluxes
    if heading is None:
        return []
    table.numbers(heading, required=True)
    bands = np.array(table.values(band_heading, _parse_band) if band_heading else [ALL_BANDS] * len(table.rows))
    names = dict.fromkeys(bands.tolist())
    return [_Series(band, heading, magnitudes is not None, np.flatnonzero(bands == band)) for band in names]


def _parse_band(cell: str) -> str:
    if is_missing(cell):
        raise ValueError("is no band. Name one in every row.")
    return normalise_band(cell)


def _series_by_columns(table: TextTable, band_heading: str | None) -> list[_Series]:
    """Those of a table with a column for each band. A band skips the rows where its cell is empty."""
    series = []
    for heading in table.headings:
        matches = (pattern.fullmatch(heading) for pattern in _BAND_HEADINGS)
        if match := next(filter(None, matches), None):
            is_in_magnitudes = match["quantity"].lower() in _MAGNITUDE_NAMES
            rows = np.flatnonzero(np.isfinite(table.numbers(heading)))
            series.append(_Series(normalise_band(match["band"]), heading, is_in_magnitudes, rows))
    if not series or band_heading:
        raise InputError(
            table.name,
            f"has no column mag or flux, only {list_names(table.headings)}. "
            "Name one so; or, with no column of bands, one for each band, such as mag_g and mag_r.",
        )
    _check_alike(table, series)
    return series


def _check_alike(table: TextTable, series: Sequence[_Series]) -> None:
    headings = list_names([each.heading for each in series])
    scales = {(each.is_in_magnitudes, unit_key(table.units.get(each.heading, ""))) for each in series}
    if len(scales) > 1:
        raise InputError(table.name, f"its columns {headings} are on different scales. Give all bands in one unit.")
    if len({each.band for each in series}) < len(series):
        raise InputError(table.name, f"its columns {headings} give a band twice. Keep one column for each.")


def _curve(table: TextTable, series: _Series, all_days: np.ndarray) -> Curve:
    rows = series.rows[np.argsort(all_days[series.rows], kind="stable")]
    where = f" in band {series.band}" if series.band else ""
    days, first = np.unique(all_days[rows], return_index=True)
    if len(days) < 2:
        raise InputError(table.name, f"has fewer than two phases{where}, which is no light curve. Add rows.")
    read_flux = _flux_of_magnitudes if series.is_in_magnitudes else _flux
    flux = read_flux(table, series.heading, rows)
    is_contradicted = (np.diff(all_days[rows]) == 0) & (np.diff(flux) != 0)
    if is_contradicted.any():
        row = rows[1 + np.argmax(is_contradicted)]
        raise table.error(row, f"its phase has another value{where} already. Keep one row for each phase and band.")
    if not flux.any():
        raise InputError(table.name, f"has no light{where}. Give it some, however little.")
    return Curve(days, flux[first], series.is_in_magnitudes)


def _flux_of_magnitudes(table: TextTable, heading: str, rows: np.ndarray) -> np.ndarray:
    magnitudes = table.numbers(heading)[rows] * table.unit_size(heading, MAGNITUDES)
    is_placeholder = np.abs(magnitudes) > MAGNITUDE_LIMIT
    if is_placeholder.any():
        first = np.argmax(is_placeholder)
        raise table.error(rows[first], f"{heading} {magnitudes[first]:g} is no magnitude. Correct it, or remove it.")
    return 10 ** (-0.4 * magnitudes)


def _flux(table: TextTable, heading: str, rows: np.ndarray) -> np.ndarray:
    flux = table.numbers(heading)[rows] * table.unit_size(heading, _FLUXES)
    is_negative = flux < -NEGATIVE_SHARE * flux.max()
    if is_negative.any():
        first = np.argmax(is_negative)
        cause = f"{heading} {flux[first]:g} is negative. Write 0 for no light, or name a column of magnitudes mag."
        raise table.error(rows[first], cause)
    return np.maximum(flux, 0)
