"""A run folder of every released format opens, whole. The stored runs are never made again."""

import zipfile
from pathlib import Path

import numpy as np
import pytest

import nn2
from nn2.store.record import FORMAT_VERSION

DRAWN_FLUX = [0, 60, 100]


@pytest.fixture(params=range(1, FORMAT_VERSION + 1))
def folder(request, tmp_path):
    with zipfile.ZipFile(Path(__file__).parent / f"version{request.param}.zip") as archive:
        archive.extractall(tmp_path)
    return tmp_path


def test_tables_matrices_and_pixels_open(folder):
    run = nn2.open_run(folder)
    assert run.candidates["forced"].tolist() == [False, True]
    curve = run.lightcurve(1)
    np.testing.assert_allclose(curve["flux"], DRAWN_FLUX, atol=6)
    np.testing.assert_allclose(run.matrices(1).differences[0], curve["flux"], atol=2)
    stamps = run.stamps(1)
    assert np.nansum(stamps.differences[2]) == pytest.approx(100, abs=25)
    difference = run.difference(3, 1)
    clean = difference.mask == 0
    assert np.median(np.abs(difference.difference[clean]) / np.sqrt(difference.variance[clean])) < 0.75


def test_stored_kernels_give_the_stored_curve_again(folder):
    before = nn2.open_run(folder)
    after = nn2.measure_at(folder, at_pixel=[tuple(before.candidates[0]["x", "y"])])
    assert after.candidates["id"].tolist() == [1, 2, 3]
    np.testing.assert_allclose(after.lightcurve(3)["flux"], before.lightcurve(1)["flux"], atol=0.3)
    assert not list(folder.glob("*.edited-*"))
