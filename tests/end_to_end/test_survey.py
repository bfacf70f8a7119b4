"""A folder of several pointings and cameras becomes one catalogue, and grows night by night."""

import re
import shutil
from dataclasses import replace

import numpy as np
import pytest

import nn2
from nn2.model.flags import PointFlag, SourceFlag
from plain_series import DITHERS, PIXEL_DEG, View, command, draw, pulls, tables_of, work_of, write
from plain_survey import CAMERAS, COLOUR_TERMS, FLUX, MJD, Sky
from simulators import make_raw_survey, score_survey

SKY = Sky.make()


@pytest.fixture(scope="module")
def survey(tmp_path_factory):
    folder = tmp_path_factory.mktemp("survey")
    catalog = SKY.write_catalog(folder / "stars.csv")
    return nn2.run(SKY.observe(folder / "images"), folder / "run", catalog=catalog, patch_px=250, jobs=1)


def true_flux(curve):
    return FLUX[np.abs(np.asarray(curve["mjd"])[:, None] - MJD).argmin(1)]


def assert_true(curve):
    assert not np.ma.is_masked(curve["flux"])
    assert np.abs(pulls(curve, true_flux(curve))).max() < 3.5
    assert np.ptp(curve["flux"]) == pytest.approx(np.ptp(true_flux(curve)), rel=0.06)


def test_every_frame_is_used_and_every_supernova_listed_once(survey):
    assert survey.epochs["used"].all() and not survey.doubts and not survey.failures
    assert len(survey.candidates) == 3 and len(set(survey.pairs["patch"])) > 2
    assert [SKY.row_of(survey, name)["field"] for name in ("A", "AB", "C")] == [1, 1, 2]


@pytest.mark.parametrize("pointings", ["A", "AB", "C"])
def test_a_curve_has_a_row_for_each_frame_that_covers_it(survey, pointings):
    row = SKY.row_of(survey, pointings)
    curve = survey.lightcurve(row["id"])
    files = dict(zip(survey.epochs["epoch"], survey.epochs["file"], strict=True))
    expected = [f"{name}{night}.fits" for night in range(5) for name in pointings]
    assert [files[epoch].rpartition("/")[2] for epoch in curve["epoch"]] == expected
    assert not row["flags"] & SourceFlag.MISSING_EPOCHS
    assert_true(curve)
    matrices = survey.matrices(row["id"])
    np.testing.assert_allclose(np.diag(matrices.covariance), curve["fluxerr"] ** 2, rtol=1e-4)
    assert survey.stamps(row["id"]).epochs.tolist() == curve["epoch"].tolist()


def test_cameras_are_named_and_have_their_own_colour_terms(survey):
    assert survey.lightcurve(SKY.row_of(survey, "A")["id"])["camera"].tolist() == CAMERAS
    assert set(survey.epochs["camera"]) == set(COLOUR_TERMS)
    stars = survey.calibration[survey.calibration["used"]]
    for camera, term in COLOUR_TERMS.items():
        own = stars[stars["camera"] == camera]
        assert np.polyfit(own["color"], own["residual"], 1)[0] == pytest.approx(term, abs=0.008)
    slope = re.search(r"\((\S+) ±[^;]* for Beta", survey.record["calibration"][0])[1]
    assert float(slope) == pytest.approx(-COLOUR_TERMS["Beta"], abs=0.008)


@pytest.mark.parametrize("kind", ["csv", "sncosmo", "snana", "aavso", "nn2"])
def test_a_survey_exports(survey, kind, tmp_path):
    assert command("export", survey.folder, "--format", kind, "-o", tmp_path).returncode == 0
    assert {path.name[0] for path in tmp_path.glob("[0-9]*")} == {"1", "2", "3"}


def test_a_position_is_measured_on_whichever_field_holds_it(survey, tmp_path):
    after = nn2.measure_at(shutil.copytree(survey.folder, tmp_path / "run"), at=[tuple(SKY.supernovae["C"])])
    (row,) = after.candidates[after.candidates["forced"]]
    assert row["field"] == 2
    assert_true(after.lightcurve(row["id"]))


def test_a_second_run_does_nothing_and_lost_products_come_back_the_same_on_two_workers(survey, tmp_path):
    folder = shutil.copytree(survey.folder, tmp_path / "run")
    images, catalog = survey.folder.parent / "images", survey.folder.parent / "stars.csv"
    again = nn2.run(images, folder, catalog=catalog, patch_px=250, jobs=1)
    assert not {"Registering fields", "Warping", "Fitting kernels", "Vetting detections"} & work_of(again)
    for path in (folder / "products").rglob("*.npz"):
        if path.stem != "inherited":
            path.unlink()
    (tmp_path / "nn2.toml").write_text("patch_px = 250")
    done = command("run", images, "-o", folder, "--catalog", catalog, "--config", tmp_path / "nn2.toml", "--jobs", 2)
    assert done.returncode == 0, done.stderr
    assert tables_of(folder) == tables_of(survey.folder)


def test_new_nights_and_new_sky_are_searched_and_ids_stay(tmp_path):
    settings = {"catalog": SKY.write_catalog(tmp_path / "stars.csv"), "jobs": 1}
    images = SKY.observe(tmp_path / "images", "AC", range(1, 3))
    before = nn2.run(images, tmp_path / "run", **settings)
    ids = {name: SKY.row_of(before, name)["id"] for name in ("A", "AB", "C")}
    SKY.observe(images, "AC", [3])
    SKY.observe(images, "BD", range(1, 4))
    after = nn2.run(images, tmp_path / "run", **settings)
    assert after.epochs["used"].all() and len(after.candidates) == 4
    assert {name: SKY.row_of(after, name)["id"] for name in ids} == ids
    for name, points in {"AB": 6, "D": 3}.items():
        curve = after.lightcurve(SKY.row_of(after, name)["id"])
        assert len(curve) == points
        assert_true(curve)


def test_without_a_wcs_the_stars_tell_the_fields_apart(tmp_path):
    run = nn2.run(SKY.observe(tmp_path / "images", nights=range(1, 4), has_wcs=False), tmp_path / "run", jobs=1)
    fields = {
        name: {row["field"] for row in run.epochs if f"{name}{row['file'][-6]}." in row["file"]} for name in "ABC"
    }
    assert run.epochs["used"].all() and fields == {"A": {1}, "B": {1}, "C": {2}}
    assert sorted(len(run.lightcurve(id)) for id in run.candidates["id"]) == [3, 3, 6]


def test_stacking_by_night_keeps_overlapping_pointings_right(tmp_path):
    catalog = SKY.write_catalog(tmp_path / "stars.csv")
    images = SKY.observe(tmp_path / "images", "AB", range(1, 4))
    run = nn2.run(images, tmp_path / "run", catalog=catalog, stack="night", jobs=1)
    assert len(run.candidates) == 2 and not run.doubts
    for name in ("A", "AB"):
        assert_true(run.lightcurve(SKY.row_of(run, name)["id"]))


def test_pointings_that_share_no_star_lose_no_supernova_and_list_none_twice(tmp_path):
    from_middle_px = np.abs((SKY.stars["ra"] + 180) % 360 - 180) * np.cos(np.radians(19)) / PIXEL_DEG
    sky = replace(SKY, stars=SKY.stars[from_middle_px > 44], flux=(0, 0, 0, 120, 0))
    images = sky.observe(sky.observe(tmp_path / "images", "A", [0, 1, 2, 4]), "B", [0, 1, 3])
    apart = nn2.run(images, tmp_path / "run", jobs=1)
    joined = nn2.run(images, tmp_path / "run", catalog=sky.write_catalog(tmp_path / "stars.csv"), jobs=1)
    assert (set(apart.epochs["field"]), set(joined.epochs["field"])) == ({1, 2}, {1})
    row = sky.row_of(joined, "AB")
    curve = joined.lightcurve(row["id"])
    assert row["id"] == sky.row_of(apart, "AB")["id"] and row["flags"] & SourceFlag.MISSING_EPOCHS
    assert np.count_nonzero(curve["flags"] & PointFlag.DISCONNECTED) == 4
    assert curve["flux"].compressed() == pytest.approx([0, 0, 120], abs=8)


def test_a_field_keeps_its_number_when_all_frames_are_registered_afresh(tmp_path):
    images = SKY.observe(tmp_path / "images", "A", range(2))
    before = nn2.run(images, tmp_path / "run", at_pixel=[(60.0, 70.0)], jobs=1).candidates
    after = nn2.run(
        SKY.observe(images, "C", range(3)), tmp_path / "run", at_pixel=[(60.0, 70.0)], sky_box_px=100, jobs=1
    )
    (forced,) = after.candidates[after.candidates["forced"]]
    assert tuple(forced["id", "field", "ra", "dec"]) == pytest.approx(tuple(before[0]["id", "field", "ra", "dec"]))


def test_sky_that_could_not_be_searched_raises_a_doubt(tmp_path):
    """The stars fill only the middle third of these frames."""
    views = {n: View(tuple(DITHERS[n]), shape=(200, 900)) for n in range(4)}
    run = nn2.run(write(tmp_path / "images", draw(views=views)), tmp_path / "run", patch_px=200, jobs=1)
    (doubt,) = run.doubts
    assert re.match(r"Band r: \d+% of the sky was not searched", doubt)
    assert len(run.candidates) == 1 and not run.failures


def test_raw_nights_of_two_mosaics_give_one_catalogue(tmp_path):
    make_raw_survey.draw(tmp_path, 1, **make_raw_survey.TINY)
    run = nn2.run(tmp_path / "images", tmp_path / "run", catalog=tmp_path / "catalog.csv", jobs=1)
    figures = score_survey.score(tmp_path, run.folder)
    assert set(run.candidates["field"]) == {1} and len(set(run.lightcurves["camera"])) == 2
    assert (figures["frames_used"], figures["false"], figures["duplicates"]) == (1, 0, 0)
    assert figures["complete_10"] >= 0.9 and 0.75 < figures["pull_rms"] < 1.25
