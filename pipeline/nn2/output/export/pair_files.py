"""The six-column files of the NN2 authors' program, which ``nn2 solve`` also reads."""

from dataclasses import replace
from itertools import groupby

import numpy as np

from nn2.errors import UsageError
from nn2.output.export.choice import labels_in_words
from nn2.output.export.photometry import Band, Candidate, calibrated_candidates
from nn2.output.export.request import Request
from nn2.output.finished import FinishedRun
from nn2.read.tables.pairs import PairMatrices, format_pairs
from nn2.solver.matrix import solve_matrix

# A range reaches this far beyond its epochs, so that rounding loses none of them: half a second.
_MARGIN_DAYS = 5e-6


def pair_files(run: FinishedRun, request: Request) -> dict[str, str]:
    return {f"{each.id}.lc.dat": _format(each) for each in calibrated_candidates(run, request, need_times=False)}


def _format(candidate: Candidate) -> str:
    if len({band.name for band in candidate.bands}) < len(candidate.bands):
        raise UsageError("--band-map gives two bands one name, and they have no pairs in common. Keep them apart.")
    bands = [_with_times(band) for band in candidate.bands]
    notes = [f"# Candidate {candidate.id}. For the zero level of its run, solve with --baseline {_baseline(bands)}\n"]
    notes += [f"# {words}\n" for words in labels_in_words(candidate.labels)]
    notes += [
        f"# Band {band.name} has epoch numbers in place of times.\n"
        for band in candidate.bands
        if np.isnan(band.mjd).any()
    ]
    notes += [
        f"# Band {band.name} counts from the constant point source: shift it to a mean of {band.flux.mean():.6g}.\n"
        for band in candidate.bands
        if band.outside_error
    ]
    return format_pairs(map(_pairs, bands)) + "".join(notes)


def _with_times(band: Band) -> Band:
    return replace(band, mjd=band.matrices.epochs.astype(float)) if np.isnan(band.mjd).any() else band


def _pairs(band: Band) -> PairMatrices:
    """A and E, such that their solution is the run's curve. With the paper's method they are those of the run.

    The format has one column for both the error of a pair and its weight, and the N-epoch filter's weights are not
    1/E². So E becomes the error of V[j] − V[i] in the run, and each epoch is moved by what those weights gained.
    That changes no sum around a loop of pairs, so pairs that disagree still do.
    """
    a, e, covariance = band.matrices.differences, band.matrices.errors, band.matrices.covariance
    measured = np.isfinite(e)
    if not np.allclose(band.matrices.weights[measured] * e[measured] ** 2, 1):
        variance = np.diag(covariance)
        e = np.sqrt(np.where(measured, variance + variance[:, None] - 2 * covariance, np.nan))
    shift = np.nan_to_num(band.flux - solve_matrix(a, e).flux)
    return PairMatrices(band.name, band.mjd, a + (shift - shift[:, None]), e, calibrated=True)


def _baseline(bands: list[Band]) -> str:
    """The ranges of time that hold the epochs of the zero levels."""
    epochs = sorted(pair for band in bands for pair in zip(band.mjd, band.baseline, strict=True))
    stretches = [[mjd for mjd, _ in group] for quiet, group in groupby(epochs, lambda epoch: epoch[1]) if quiet]
    return ",".join(f"{times[0] - _MARGIN_DAYS:.6f}:{times[-1] + _MARGIN_DAYS:.6f}" for times in stretches) or "none"
