"""``matrices.fits`` is what astropy would write from whole tables, byte for byte."""

import io
from types import SimpleNamespace

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table

from nn2.errors import StoreError
from nn2.model.reduction import Source
from nn2.output.matrices import MatricesFile, write_matrices

SQUARES = {"A": "differences", "E": "errors", "weight": "weights", "covariance": "covariance"}
CURVES = {(9, "r"): 3, (9, "Hα"): 1, (2, "r"): 12, (5, "r"): 3}
"""The number of epochs, by candidate and band."""


def curve(band, count, rng):
    squares = {name: rng.normal(size=(count, count)) for name in SQUARES.values()}
    squares["errors"][0, 0] = np.nan
    solved = SimpleNamespace(**squares, chi2=rng.random(), dof=count)
    epochs = [SimpleNamespace(id=str(n)) for n in range(count)]
    return SimpleNamespace(epochs=epochs, scale=SimpleNamespace(band=band), curve=solved)


@pytest.fixture
def written(tmp_path):
    rng, ids = np.random.default_rng(0), (9, 4, 2, 5)
    curves = {(id, band): curve(band, count, rng) for (id, band), count in CURVES.items()}
    by_source = [[each for (owner, _), each in curves.items() if owner == id] for id in ids]
    reduction = SimpleNamespace(is_one_pointing=False, epoch_numbers=lambda: {str(n): n + 1 for n in range(12)})
    write_matrices(tmp_path / "matrices.fits", reduction, [Source(0, 0, 0, id=id) for id in ids], by_source)
    return tmp_path / "matrices.fits", curves


def test_the_file_is_what_astropy_writes(written):
    path, curves = written
    hdus = fits.HDUList([fits.PrimaryHDU()])
    for version, (band, card, ids) in enumerate([("Hα", "H%CE%B1", [9]), ("r", "r", [9, 5]), ("r", "r", [2])], 1):
        solved = [curves[id, band].curve for id in ids]
        table = Table({"id": ids, "epoch": [np.arange(len(each.errors)) + 1 for each in solved]})
        for column, name in (SQUARES | {"chi2": "chi2", "dof": "dof"}).items():
            table[column] = np.array([getattr(each, name) for each in solved])
        hdus.append(fits.table_to_hdu(table))
        hdus[-1].header.update(EXTNAME="MATRICES", EXTVER=version, BAND=card, FIELD=1)
    hdus.writeto(expected := io.BytesIO())
    assert path.read_bytes() == expected.getvalue()


def test_each_row_is_read_back_by_itself(written):
    path, curves = written
    found = MatricesFile(path)
    assert set(found) == set(CURVES)
    for key, each in curves.items():
        assert found[key].epochs.tolist() == list(range(1, CURVES[key] + 1))
        for name in (*SQUARES.values(), "chi2", "dof"):
            np.testing.assert_array_equal(getattr(found[key], name), getattr(each.curve, name))


@pytest.mark.parametrize("kept", [0, 4000, -2880])
def test_a_file_that_is_cut_short_is_refused(written, kept):
    path, _ = written
    path.write_bytes(path.read_bytes()[:kept])
    with pytest.raises(StoreError, match=r"matrices\.fits: cannot be read"):
        MatricesFile(path)
