"""`nn2.solve`: light curves from flux differences that were measured elsewhere."""

import logging
import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from astropy.table import MaskedColumn, Table, vstack
from numpy.typing import ArrayLike

from nn2.errors import FitError, UsageError
from nn2.read.tables.pairs import MAX_EPOCHS, ZERO_POINT, PairMatrices, pairs_from_table, read_pairs
from nn2.read.tables.plain import TextTable, units_in_brackets
from nn2.solver.baseline import Baseline, ZeroLevel, parse_baseline, zero_level
from nn2.solver.matrix import ExternalFit, Solution, solve_matrix

log = logging.getLogger(__name__)

# A[i, j] and −A[j, i] measure one thing. Further apart than this, one of them is a filler or has the wrong sign.
_MAX_ASYMMETRY_SIGMA = 10.0


@dataclass(frozen=True)
class BandFit:
    """How one band was solved. `covariance` follows the band's rows; `zero_levels` has one entry per component."""

    covariance: np.ndarray
    chi2: float
    dof: int
    zero_levels: tuple[ZeroLevel, ...]


@dataclass(frozen=True)
class SolvedCurves:
    """The result of `solve`: a `table` with a row for each band and epoch, and the fit of each of the `bands`."""

    table: Table
    bands: dict[str, BandFit]


def solve(
    pairs: str | os.PathLike[str] | Table | ArrayLike,
    errors: ArrayLike | None = None,
    *,
    mjd: ArrayLike | None = None,
    baseline: str | Baseline = "last",
    external_fit: ExternalFit = "weighted",
    prune: bool = False,
) -> SolvedCurves:
    """Turn flux differences between pairs of epochs into a light curve.

    Parameters
    ----------
    pairs
        A file, an astropy table with columns mjd, template_mjd, flux_difference and error (and perhaps band and
        zeropoint), or an N×N array A[i, j] = V[j] − V[i].
    errors, mjd
        For an array: its errors E, in which NaN or E ≤ 0 is a missing pair, and optionally the N times.
    baseline
        The zero level: last, auto, mean, none, or MJD ranges such as ``"57200:57288,57400:"``.
    external_fit
        Whether pair errors are split into epoch errors with weights 1/E⁴, or unweighted as in the paper.
    prune
        Drop epochs that have at most one pair, until none is left.

    Returns
    -------
    SolvedCurves
        A table with a row for each band and epoch, and each band's (N, N) covariance. Fluxes are at zero point 25
        if the pairs have zero points, and else in the unit of A.
    """
    rule = baseline if isinstance(baseline, Baseline) else parse_baseline(str(baseline))
    tables, fits = [], {}
    for band in _as_matrices(pairs, errors, mjd):
        band = _pruned(band) if prune else band
        solution = solve_matrix(band.differences, band.errors, external_fit=external_fit)
        levels = _zero_levels(band, solution, rule)
        if levels:
            tables.append(_curve_table(band, solution, levels))
            fits[band.band] = BandFit(solution.covariance, float(solution.chi2), int(solution.dof), levels)
    if not tables:
        raise FitError("pruning left no pair. Solve without it." if prune else "no pair has a value and an error > 0.")
    return SolvedCurves(vstack(tables), fits)


def _as_matrices(pairs: object, errors: ArrayLike | None, mjd: ArrayLike | None) -> list[PairMatrices]:
    if not isinstance(pairs, str | os.PathLike | Table):
        return [_from_arrays(pairs, errors, mjd)]
    if errors is not None or mjd is not None:
        raise UsageError("errors and mjd go with an array A. A file or a table holds its own.")
    return pairs_from_table(_as_text(pairs)) if isinstance(pairs, Table) else read_pairs(Path(pairs))


def _as_text(table: Table) -> TextTable:
    """A table in the form that files are read into, so that both get the same checks."""
    columns = [getattr(column, "mjd", column).tolist() for column in Table(table).itercols()]
    rows = tuple(tuple("" if cell is None else str(cell) for cell in row) for row in zip(*columns, strict=True))
    units = {name: str(unit) for name in table.colnames if (unit := getattr(table[name], "unit", None)) is not None}
    lines = tuple(range(1, len(rows) + 1))
    return TextTable(
        "the table of pairs", tuple(table.colnames), rows, lines, units_in_brackets(table.colnames) | units, ","
    )


def _from_arrays(differences: object, errors: ArrayLike | None, mjd: ArrayLike | None) -> PairMatrices:
    if errors is None:
        raise UsageError("an array A needs its errors: solve(A, E).")
    a, e = _floats(differences, "A"), _floats(errors, "E")
    if a.ndim != 2 or a.shape != a.T.shape or e.shape != a.shape or len(a) > MAX_EPOCHS:
        raise UsageError(f"A and E must both be N×N, with N up to {MAX_EPOCHS}, not {a.shape} and {e.shape}.")
    times = np.full(len(a), np.nan) if mjd is None else _floats(getattr(mjd, "mjd", mjd), "mjd")
    if times.shape != (len(a),):
        raise UsageError(f"mjd must hold one time for each of the {len(a)} epochs, not shape {times.shape}.")
    given = np.isfinite(a) & np.isfinite(e) & (e > 0) & ~np.eye(len(a), dtype=bool)
    a, e = np.where(given, a, np.nan), np.where(given, e, np.nan)
    for i, j in np.argwhere(np.abs(a + a.T) > _MAX_ASYMMETRY_SIGMA * np.hypot(e, e.T))[:1]:
        raise UsageError(
            f"A[{i}, {j}] = {a[i, j]:g} and A[{j}, {i}] = {a[j, i]:g} should be opposite. Put NaN where not measured."
        )
    return PairMatrices("", times, a, e, calibrated=False)


def _floats(values: object, name: str) -> np.ndarray:
    try:
        return np.asarray(np.ma.filled(np.ma.asarray(values, dtype=float), np.nan))
    except (TypeError, ValueError) as error:
        raise UsageError(f"{name} must be an array of numbers.") from error


def _pruned(pairs: PairMatrices) -> PairMatrices:
    """Without the epochs that have at most one pair, which nothing cross-checks."""
    linked = np.isfinite(pairs.errors) | np.isfinite(pairs.errors.T)
    kept = np.ones(len(linked), dtype=bool)
    while (loose := kept & (linked[:, kept].sum(axis=1) <= 1)).any():
        kept &= ~loose
    if not kept.all():
        log.warning("%spruned %d of %d epochs.", _prefix(pairs), np.sum(~kept), len(kept))
    block = np.ix_(kept, kept)
    return replace(pairs, mjd=pairs.mjd[kept], differences=pairs.differences[block], errors=pairs.errors[block])


def _zero_levels(pairs: PairMatrices, solution: Solution, baseline: Baseline) -> tuple[ZeroLevel, ...]:
    count = solution.component.max(initial=-1) + 1
    if count > 1:
        log.warning("%sthe epochs fall into %d unlinked groups, each with its own zero level.", _prefix(pairs), count)
    return tuple(
        zero_level(pairs.mjd, np.where(solution.component == k, solution.flux, np.nan), solution.covariance, baseline)
        for k in range(count)
    )


def _curve_table(pairs: PairMatrices, solution: Solution, levels: Sequence[ZeroLevel]) -> Table:
    size = len(pairs.mjd)
    return Table(
        {
            "mjd": pairs.mjd,
            "band": np.full(size, pairs.band),
            "flux": solution.flux - np.array([zero.level for zero in levels])[solution.component],
            "fluxerr": solution.total,
            "fluxerr_external": solution.external,
            "fluxerr_internal": solution.internal,
            "zp": MaskedColumn(np.full(size, ZERO_POINT), mask=not pairs.calibrated),
            "component": solution.component,
            "in_baseline": np.any([zero.used for zero in levels], axis=0),
        }
    )


def _prefix(pairs: PairMatrices) -> str:
    return f"band {pairs.band}: " if pairs.band else ""
