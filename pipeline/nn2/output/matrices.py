"""``matrices.fits``: a binary table for each field, band and length of curve, with a row for each source."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import quote, unquote

import numpy as np
from astropy.io import fits
from astropy.table import Table

from nn2.calibrate.light_curves import LightCurve
from nn2.model.reduction import Reduction, Source


@dataclass(frozen=True)
class Matrices:
    """The pairs of one source in one band. Missing pairs and epochs are NaN."""

    epochs: np.ndarray
    """The numbers of the N epochs, as in the tables."""
    differences: np.ndarray
    """A[i, j] = V[j] − V[i]."""
    errors: np.ndarray
    """E[i, j]"""
    weights: np.ndarray
    """Those that the solution gave to the pairs."""
    covariance: np.ndarray
    """Of the fluxes, without the error of the zero level."""
    chi2: float
    dof: int


MatricesByCurve = Mapping[tuple[int, str], Matrices]
"""By candidate and band."""


def matrices_of(reduction: Reduction, sources: Sequence[Source], curves: Sequence[list[LightCurve]]) -> MatricesByCurve:
    """What `read_matrices` gives, without the file."""
    numbers, found = reduction.epoch_numbers(), {}
    for source, bands in zip(sources, curves, strict=True):
        for each in bands:
            epochs, curve = np.array([numbers[epoch.id] for epoch in each.epochs]), each.curve
            squares = curve.differences, curve.errors, curve.weights, curve.covariance
            found[source.id, each.scale.band] = Matrices(epochs, *squares, curve.chi2, curve.dof)
    return found


def write_matrices(
    path: Path, reduction: Reduction, sources: Sequence[Source], curves: Sequence[list[LightCurve]]
) -> None:
    numbers, hdus = reduction.epoch_numbers(), fits.HDUList([fits.PrimaryHDU()])
    # In one pointing all curves of a band have its epochs, and it has its table even with no source.
    tables: dict[tuple[int, str, int], list[tuple[int, LightCurve]]] = {}
    for scale in reduction.scales if reduction.is_one_pointing else ():
        tables[scale.field, scale.band, len(reduction.epochs(scale.field, scale.band))] = []
    for source, bands in zip(sources, curves, strict=True):
        for each in bands:
            tables.setdefault((source.field, each.scale.band, len(each.epochs)), []).append((source.id, each))
    for version, ((field, band, count), own) in enumerate(sorted(tables.items(), key=lambda item: item[0]), 1):
        shape, solved = (len(own), count, count), [each.curve for _, each in own]
        epochs = [[numbers[epoch.id] for epoch in each.epochs] for _, each in own]
        columns = {
            "id": np.array([number for number, _ in own], np.int64),
            "epoch": np.array(epochs, np.int64).reshape(shape[:2]),
            "A": np.reshape([curve.differences for curve in solved], shape),
            "E": np.reshape([curve.errors for curve in solved], shape),
            "weight": np.reshape([curve.weights for curve in solved], shape),
            "covariance": np.reshape([curve.covariance for curve in solved], shape),
            "chi2": np.array([curve.chi2 for curve in solved], float),
            "dof": np.array([curve.dof for curve in solved], np.int64),
        }
        hdu = fits.table_to_hdu(Table(columns))
        # A header holds only ASCII.
        hdu.header.update(EXTNAME="MATRICES", EXTVER=version, BAND=quote(band, " +'"), FIELD=field + 1)
        hdus.append(hdu)
    hdus.writeto(path, overwrite=True)


def read_matrices(path: Path) -> dict[tuple[int, str], Matrices]:
    """By candidate and band."""
    found = {}
    with fits.open(path, memmap=False) as hdus:
        for hdu in hdus[1:]:
            # Each look-up of a FITS column is slow.
            rows = {name: np.asarray(hdu.data[name]) for name in hdu.columns.names}
            for n, number in enumerate(rows["id"].tolist()):
                epochs = np.atleast_1d(rows["epoch"][n]).astype(int)
                squares = (np.reshape(rows[name][n], (len(epochs),) * 2) for name in ("A", "E", "weight", "covariance"))
                a, e, weights, covariance = (square.astype(float) for square in squares)
                found[number, unquote(hdu.header["BAND"])] = Matrices(
                    epochs, a, e, weights, covariance, float(rows["chi2"][n]), int(rows["dof"][n])
                )
    return found
