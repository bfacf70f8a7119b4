"""The light curves of a run, as the formats for fitters need them: calibrated, and without gaps."""

import logging
from dataclasses import dataclass

import numpy as np
from astropy.table import Table

from nn2.errors import NN2Error
from nn2.model.flags import SourceFlag
from nn2.output.export.choice import chosen_candidates, labels_of, text_of
from nn2.output.export.request import Request
from nn2.output.finished import FinishedRun
from nn2.output.matrices import Matrices
from nn2.wording import list_names

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Band:
    """The measured epochs of one candidate in one band."""

    name: str
    """After the band map."""
    mjd: np.ndarray
    flux: np.ndarray
    error: np.ndarray
    baseline: np.ndarray
    """Which epochs set the zero level."""
    zpsys: str
    matrices: Matrices
    outside_error: float = 0.0
    """That of a zero level which no epoch set, such as the constant point source."""


@dataclass(frozen=True)
class Candidate:
    id: int
    field: int
    sky: tuple[float, float] | None
    bands: tuple[Band, ...]
    name: str
    labels: dict[str, str]
    """Its class and its mark."""


def calibrated_candidates(run: FinishedRun, request: Request, *, need_times: bool) -> list[Candidate]:
    """Bands that lack a zero point or times are left out with a warning, and refused if nothing else is left."""
    rows = chosen_candidates(run, request)
    curves = run.lightcurves[np.isin(run.lightcurves["id"], rows["id"])]
    curves = curves[~np.ma.getmaskarray(curves["flux"])]
    curves = _only_with(curves, "zp", run, "a zero point", "--catalog, or a manifest that gives zero_point")
    if need_times:
        curves = _only_with(curves, "mjd", run, "times", "a manifest that gives mjd")
    candidates = []
    for row in rows:
        own = curves[curves["id"] == row["id"]]
        bands = tuple(_band(run, own[own["band"] == band], request) for band in dict.fromkeys(own["band"].tolist()))
        sky = None if np.ma.is_masked(row["ra"]) else (float(row["ra"]), float(row["dec"]))
        if bands:
            name = text_of(row, "name")
            candidates.append(Candidate(int(row["id"]), int(row["field"]), sky, bands, name, labels_of(row)))
        else:
            log.warning("Candidate %d has no flux to export, and is left out.", row["id"])
    if uncertain := [str(row["id"]) for row in rows if row["flags"] & SourceFlag.UNCERTAIN_ZERO]:
        log.warning("The zero level is uncertain, and this format cannot say so: %s. See zero_levels.ecsv.",
                    list_names(uncertain))  # fmt: skip
    return candidates


def level_shares(band: Band) -> np.ndarray:
    """The weight of each epoch in the zero level. A curve that has no level sums to zero."""
    weights = band.baseline / band.error**2 if band.baseline.any() else np.ones(len(band.flux))
    return weights / weights.sum()


def level_error(band: Band) -> float:
    return band.outside_error or float(np.linalg.norm(level_shares(band) * band.error))


def flux_covariance(band: Band) -> np.ndarray:
    """Of the fluxes after the zero level was taken from them.

    That is P C Pᵀ, with P = 1 − shares. It is singular, because the mean of the baseline is now zero exactly.
    Giving that mean its own variance back mends this, and changes no χ² of a model that is zero on the baseline.
    """
    if band.outside_error:
        return band.matrices.covariance + band.outside_error**2
    shares = level_shares(band)
    projection, quiet = np.eye(len(shares)) - shares, shares > 0
    covariance = projection @ band.matrices.covariance @ projection.T + level_error(band) ** 2 * np.outer(quiet, quiet)
    return (covariance + covariance.T) / 2


def _only_with(curves: Table, column: str, run: FinishedRun, what: str, remedy: str) -> Table:
    lacking = np.ma.getmaskarray(curves[column])
    if not lacking.any():
        return curves
    bands = ", ".join(sorted(set(map(str, curves["band"][lacking]))))
    cause = f"this format needs {what}, which fluxes in band {bands} lack"
    if lacking.all():
        raise NN2Error(f"{run.folder}: {cause}. Repeat the run with {remedy}.")
    log.warning("%s: %s. They are left out; to have them, repeat the run with %s.", run.folder, cause, remedy)
    return curves[~lacking]


def _band(run: FinishedRun, rows: Table, request: Request) -> Band:
    name = str(rows["band"][0])
    whole = run.matrices(int(rows["id"][0]), name)
    kept = np.isin(whole.epochs, rows["epoch"])
    squares = (whole.differences, whole.errors, whole.weights, whole.covariance)
    a, e, weights, covariance = (square[np.ix_(kept, kept)] for square in squares)
    return Band(
        name=request.band_name(name),
        mjd=np.array(np.ma.filled(rows["mjd"], np.nan)),
        flux=np.array(rows["flux"]),
        error=np.array(rows["fluxerr"]),
        baseline=np.array(rows["baseline"]),
        zpsys=str(rows["zpsys"][0]),
        matrices=Matrices(whole.epochs[kept], a, e, weights, covariance, whole.chi2, whole.dof),
        outside_error=0.0 if rows["baseline"].any() else _stated_level_error(run, int(rows["id"][0]), name),
    )


def _stated_level_error(run: FinishedRun, id: int, band: str) -> float:
    levels = run.zero_levels
    (error,) = levels["error"][(levels["id"] == id) & (levels["band"] == band)]
    return float(error)
