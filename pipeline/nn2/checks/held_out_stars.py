"""Do constant stars come out flat, within their errors, under kernels that never saw them?"""

import numpy as np

from nn2.checks.doubt import Doubt
from nn2.checks.refit import Refits
from nn2.numerics.polynomial import lattice_weights
from nn2.photometry.covariance import error_terms
from nn2.photometry.photometer import Photometer
from nn2.photometry.source import first_look, reweigh
from nn2.photometry.variation import Variation
from nn2.subtraction.fit import LEAST_STAMPS

MOST_STARS = 25
MOST_SCATTER = 2.5
"""Over the errors. Chance gives this to the median of three stars in two epochs in one run of 2,000."""


def measure_held_out_stars(refits: Refits, stamps: np.ndarray, constant: np.ndarray) -> np.ndarray:
    """Measure stars of all brightnesses, each with the kernels that were fitted without it.

    Parameters
    ----------
    refits
        Of the series.
    stamps : ndarray, shape (stamp, 2)
        Brightest first.
    constant : ndarray of bool, shape (stamp,)
        Those that no variable is near.

    Returns
    -------
    ndarray, shape (star, 3)
        Flux in the grid's unit, falling; RMS of its curve over that flux; and the same as its errors predict it.
    """
    candidates = np.flatnonzero(constant)
    if not len(candidates):
        return np.zeros((0, 3))
    chosen = candidates[np.unique(np.linspace(0, 1, MOST_STARS) * (len(candidates) - 1) // 1).astype(int)]
    rows = []
    for stamp in chosen:
        photometer = refits.without[refits.group[stamp]]
        if photometer is not None and (row := _scatter(photometer, *stamps[stamp].tolist())):
            rows.append(row)
    return np.array(sorted(rows, reverse=True)).reshape(-1, 3)


def _scatter(photometer: Photometer, x: float, y: float) -> tuple[float, float, float] | None:
    source = reweigh(photometer, first_look(photometer, photometer.look(x, y), is_centred=True))
    used = source.pairs.measured
    if not used.any() or (flux := float(np.median(source.total[used]))) <= 0:
        return None
    # These kernels had fewer stars than the run's own, and are the noisier for it.
    here, kernel_errors = lattice_weights(x, y, photometer.series.shape), np.zeros(len(used))
    for (_, target), kernel in photometer.series.kernels.items():
        kernel_errors[target] = kernel.noise_map @ here
    covariance = error_terms(source).total + np.diag((kernel_errors * flux) ** 2)
    variation = Variation.of(source.typical.pairs.solve(), covariance, used)
    scatter, expected = np.sqrt([variation.chi2, used.sum() - 1] / np.trace(variation.precision)) / flux
    return flux * photometer.series.coadd.noise, float(scatter), float(expected)


def check_held_out_stars(stars: np.ndarray) -> list[Doubt]:
    """Judge the brighter and the fainter half of `measure_held_out_stars` apart: their errors have other causes."""
    count = max(LEAST_STAMPS, len(stars) // 2)
    if len(stars) < LEAST_STAMPS:
        return []
    for half in (stars[:count], stars[-count:]):
        ratio = np.median(half[:, 1] / half[:, 2])
        if ratio > MOST_SCATTER:
            sentence = (
                f"stars that were held out of the kernels' fit scatter by {np.median(half[:, 1]):.1%}, {ratio:.1f} "
                "times their errors, so all errors may be too small. Check the flat field, the linearity and the "
                "filters, and leave out the worst frames of pairs.ecsv"
            )
            return [Doubt(sentence)]
    return []
