"""A candidate's light curves as figures, the report and magnitudes for others show them, from a run's tables."""

from dataclasses import dataclass

import numpy as np
from astropy.table import Row, Table

from nn2.calibrate.magnitudes import LIMIT_SIGMAS
from nn2.output.report.encoding import floats, texts

STAR_SIGMAS = 5
"""A source whose constant light is this clear is a variable star or a nucleus, and is shown with that light."""
DIP_SIGMAS = 4
"""One that falls this far below its zero level is no transient, and needs only enough light for a magnitude."""


@dataclass(frozen=True)
class BandCurve:
    """The epochs of one band that have a flux."""

    band: str
    zpsys: str
    """Empty without a zero point."""
    epochs: np.ndarray
    mjd: np.ndarray
    flux: np.ndarray
    error: np.ndarray
    level_error: float
    constant: float
    constant_error: float

    @property
    def has_constant_light(self) -> bool:
        dips = np.min(np.divide(*self.fluxes(total=False))) < -DIP_SIGMAS
        least_sigmas = LIMIT_SIGMAS if dips else STAR_SIGMAS
        return bool(self.constant > least_sigmas * np.hypot(self.constant_error, self.level_error))

    def fluxes(self, total: bool) -> tuple[np.ndarray, np.ndarray]:
        """With or without the constant light, and the errors with the part that all epochs share."""
        if total:
            return self.flux + self.constant, np.hypot(self.error, self.constant_error)
        return self.flux, np.hypot(self.error, self.level_error)


@dataclass(frozen=True)
class SourceCurves:
    id: int
    name: str
    place: str
    """Its position in words."""
    bands: tuple[BandCurve, ...]

    @property
    def title(self) -> str:
        return self.name or f"Candidate {self.id}"

    @property
    def calibrated(self) -> bool:
        return bool(self.bands) and all(band.zpsys for band in self.bands)

    @property
    def has_totals(self) -> bool:
        return all(np.isfinite(band.constant) for band in self.bands)

    @property
    def is_star(self) -> bool:
        """Whether total fluxes describe it better than differences."""
        return self.has_totals and any(band.has_constant_light for band in self.bands)


def source_curves(candidates: Table, lightcurves: Table, zero_levels: Table) -> list[SourceCurves]:
    """One for each row of ``candidates``. The tables may be those of an early release, which has no total fluxes."""
    columns = {name: floats(lightcurves[name]) for name in ("epoch", "mjd", "flux", "fluxerr")}
    systems, keys = texts(lightcurves["zpsys"]), _keys(lightcurves)
    members: dict[tuple[int, str], list[int]] = {}
    for row in np.flatnonzero(np.isfinite(columns["flux"])):
        members.setdefault(keys[row], []).append(int(row))
    unknown = np.full(len(zero_levels), np.nan)
    levels = [floats(zero_levels.columns.get(name, unknown)) for name in ("error", "constant", "constant_error")]
    bands: dict[int, list[BandCurve]] = {}
    for (id, band), level_error, constant, constant_error in zip(_keys(zero_levels), *levels, strict=True):
        if rows := members.get((id, band)):
            epochs, mjd, flux, error = (values[rows] for values in columns.values())
            curve = BandCurve(band, systems[rows[0]], epochs, mjd, flux, error, level_error, constant, constant_error)
            bands.setdefault(id, []).append(curve)
    return [
        SourceCurves(int(row["id"]), name, _place(row), tuple(bands.get(int(row["id"]), ())))
        for row, name in zip(candidates, texts(candidates["name"]), strict=True)
    ]


def _keys(table: Table) -> list[tuple[int, str]]:
    return list(zip(table["id"].tolist(), texts(table["band"]), strict=True))


def _place(row: Row) -> str:
    if np.ma.is_masked(row["ra"]):
        return f"x {row['x']:.1f}, y {row['y']:.1f}"
    return sexagesimal_place(row["ra"], row["dec"])


def sexagesimal_place(ra: float, dec: float) -> str:
    """Hours and degrees, from degrees."""
    sign = "−" if dec < 0 else "+"
    return f"{_sexagesimal(ra / 15, 2, 24)} {sign}{_sexagesimal(abs(dec), 1, 360)}"


def _sexagesimal(value: float, decimals: int, turn: int) -> str:
    minutes, seconds = divmod(round(value * 3600, decimals), 60)
    whole, minutes = divmod(int(minutes), 60)
    return f"{whole % turn:02d}:{minutes:02d}:{seconds:0{decimals + 3}.{decimals}f}"
