"""A run folder of every released format opens, whole. The stored runs are never made again."""

import zipfile
from pathlib import Path

import numpy as np
import pytest

import nn2
from nn2.engine.store.record import FORMAT_VERSION
from nn2.steps import versions
from plain_series import DITHERS, View, draw, write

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


def test_opening_writes_nothing(folder):
    before = {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}
    run = nn2.open_run(folder)
    run.stamps(1)
    assert run.record["format_version"] == FORMAT_VERSION and run.record["results_release"]
    assert {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()} == before


@pytest.mark.parametrize("reference", ["frame0.fits", None])
def test_a_new_epoch_keeps_the_ids(folder, tmp_path_factory, reference):
    views = {n: View(tuple(DITHERS[n]), shape=(130, 150)) for n in range(4)}
    images = write(tmp_path_factory.mktemp("images"), draw(views=views))
    before = nn2.measure_at(folder, at_pixel=[(30.0, 40.0)]).candidates
    after = nn2.run(images, folder, reference=reference and images / reference, jobs=1)
    assert after.candidates["id"].tolist() == [1, 3] and len(after.lightcurve(1)) == 4
    np.testing.assert_allclose(after.candidates["ra"], before["ra"][[0, 2]], atol=2e-5, rtol=0)
    np.testing.assert_allclose(after.candidates["dec"], before["dec"][[0, 2]], atol=2e-5, rtol=0)
    assert after.record["results_release"] == nn2.__version__
    steps = after.record["steps"]
    assert {name: step["version"] for name, step in steps.items()} == versions.ALL[-1].versions
    assert {steps[name]["release"] for name in ("frames", "kernels", "curves")} == {nn2.__version__}
