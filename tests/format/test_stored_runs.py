"""A run folder of every released format opens, whole. The stored runs are never made again."""

import shutil
import zipfile
from pathlib import Path

import numpy as np
import pytest

import nn2
from nn2.engine.store.record import FORMAT_VERSION
from nn2.steps import versions
from plain_series import DITHERS, View, draw, write

DRAWN_FLUX = [0, 60, 100]


@pytest.fixture(scope="module", params=range(1, FORMAT_VERSION + 1))
def version(request):
    return request.param


def unpack(version, folder):
    with zipfile.ZipFile(Path(__file__).parent / f"version{version}.zip") as archive:
        archive.extractall(folder)
    return folder


@pytest.fixture
def folder(version, tmp_path):
    return unpack(version, tmp_path)


@pytest.fixture(scope="module")
def measured(version, tmp_path_factory):
    """The stored run with one more position, which is candidate 3. Tests take a copy."""
    return nn2.measure_at(unpack(version, tmp_path_factory.mktemp("measured")), at_pixel=[(30.0, 40.0)])


def stored_marks(folder):
    """From format 5 on, a stored run has an added position, which is candidate 3, and two marks."""
    return ["real", None, "bogus"] if (folder / "new.ecsv").exists() else [None, None]


def test_tables_matrices_and_pixels_open(folder):
    run = nn2.open_run(folder)
    assert run.candidates["forced"].tolist() == [False, True, True][: len(stored_marks(folder))]
    curve = run.lightcurve(1)
    np.testing.assert_allclose(curve["flux"], DRAWN_FLUX, atol=6)
    np.testing.assert_allclose(run.matrices(1).differences[0], curve["flux"], atol=2)
    stamps = run.stamps(1)
    assert np.nansum(stamps.differences[2]) == pytest.approx(100, abs=25)
    difference = run.difference(3, 1)
    clean = difference.mask == 0
    assert np.median(np.abs(difference.difference[clean]) / np.sqrt(difference.variance[clean])) < 0.75


def test_stored_kernels_give_the_stored_curve_again(folder):
    before, marks = nn2.open_run(folder), stored_marks(folder)
    after = nn2.measure_at(folder, at_pixel=[tuple(before.candidates[0]["x", "y"])])
    added = len(marks) + 1
    assert after.candidates["id"].tolist() == list(range(1, added + 1))
    assert after.candidates["mark"].tolist() == [*marks, None]
    np.testing.assert_allclose(after.lightcurve(added)["flux"], before.lightcurve(1)["flux"], atol=0.3)
    assert not list(folder.glob("*.edited-*"))


def test_opening_writes_nothing(folder):
    before = {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}
    run = nn2.open_run(folder)
    run.stamps(1)
    assert run.record["format_version"] == FORMAT_VERSION and run.record["results_release"]
    assert {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()} == before


@pytest.fixture(scope="module")
def images(tmp_path_factory):
    """The three frames of the stored runs, and a fourth."""
    views = {n: View(tuple(DITHERS[n]), shape=(130, 150)) for n in range(4)}
    return write(tmp_path_factory.mktemp("images"), draw(views=views))


def test_a_new_night_is_added_with_all_ids_marks_and_positions(measured, images, tmp_path):
    folder = shutil.copytree(measured.folder, tmp_path, dirs_exist_ok=True)
    before = nn2.mark(folder, real=1, bogus=3).candidates
    with pytest.raises(nn2.NN2Error, match=r"3 files of earlier nights must be there.*frame0.fits.*frame2.fits"):
        nn2.add(folder, images / "frame3.fits", jobs=1)
    after = nn2.add(folder, images, jobs=1)
    assert after.candidates["id", "mark"].as_array().tolist() == [(1, "real"), (2, None), (3, "bogus")]
    assert len(after.lightcurve(1)) == 4 and "new" not in after.new["status"].tolist()
    np.testing.assert_allclose(after.candidates["x"], before["x"], atol=0.3, rtol=0)
    assert not (folder / "products/identities.npz").exists()


def test_a_new_epoch_keeps_the_ids(measured, images, tmp_path):
    folder = shutil.copytree(measured.folder, tmp_path, dirs_exist_ok=True)
    before = measured.candidates
    after = nn2.run(images, folder, jobs=1)
    assert after.candidates["id"].tolist() == [1, 3] and len(after.lightcurve(1)) == 4
    np.testing.assert_allclose(after.candidates["ra"], before["ra"][[0, 2]], atol=2e-5, rtol=0)
    np.testing.assert_allclose(after.candidates["dec"], before["dec"][[0, 2]], atol=2e-5, rtol=0)
    assert after.record["results_release"] == nn2.__version__
    steps = after.record["steps"]
    assert {name: step["version"] for name, step in steps.items()} == versions.ALL[-1].versions
    assert {steps[name]["release"] for name in ("frames", "kernels", "curves")} == {nn2.__version__}


def test_ids_that_an_older_folder_has_lost_are_taken_from_its_table(tmp_path):
    unpack(4, tmp_path)
    (tmp_path / "products/identities.npz").write_text("damaged")
    published = (tmp_path / "lightcurves.ecsv").read_text()
    marked = nn2.mark(tmp_path, bogus=2).candidates
    assert marked["id", "forced", "mark"].as_array().tolist() == [(1, False, None), (2, True, "bogus")]
    assert (tmp_path / "former/0/lightcurves.ecsv").read_text() == published
