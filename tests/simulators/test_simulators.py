"""The simulators stay apart from nn2, and their scorers tell a right result from a wrong one."""

import re
import sys
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS

from simulators import cases, make_field, make_raw_survey, make_survey, raw_cameras, score, score_survey, verdict


def test_no_simulator_imports_nn2():
    sources = list(Path(cases.__file__).parent.glob("*.py"))
    assert len(sources) > 7
    assert [path.name for path in sources if re.search(r"^\s*(from|import) nn2", path.read_text(), re.MULTILINE)] == []


def test_a_seed_fixes_the_pixels(tmp_path):
    for name, seed in (("first", 1), ("again", 1), ("other", 2)):
        cases.draw("two_frames", tmp_path / name, seed)
    first, again, other = (fits.getdata(tmp_path / name / "images/epoch1.fits") for name in ("first", "again", "other"))
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)


@pytest.mark.parametrize(
    ("scale", "error", "epochs", "is_right"),
    [(1.0, 10, 4, True), (1.05, 10, 4, False), (1.0, 900, 4, False), (1.0, 10, 3, False)],
    ids=["right", "wrong scale", "errors too wide", "an epoch lost"],
)
def test_the_verdict_on_a_curve(scale, error, epochs, is_right):
    fluxes = dict(enumerate([0, 5000, 10000, 4000]))
    frames = {n: {"flux": [flux], "noise": [10], "saturated": [False]} for n, flux in fluxes.items()}
    curve = {n: (scale * fluxes[n] - 700, error) for n in range(epochs)}
    assert verdict.judge(0, frames, curve, 1, 0.02)[0] == is_right


def test_the_survey_scorer_measures_a_planted_bias_and_loss(tmp_path, monkeypatch):
    options = "--size 300 300 --epochs 1 5 9 13 --spacing 30"
    monkeypatch.setattr(sys, "argv", ["make_field", str(tmp_path), *options.split()])
    make_field.main()
    with np.load(tmp_path / "truth.npz") as truth:
        ra, dec, mjd, flux = (truth[name] for name in ("ra", "dec", "mjd", "flux"))
    ids = np.delete(np.arange(len(ra)), np.ptp(flux, axis=1).argmax())
    Table({"id": ids, "ra": ra[ids], "dec": dec[ids]}).write(tmp_path / "candidates.ecsv")
    rows = [(n, time, 1.03 * flux[n, k], 0.3, 25.0) for n in ids for k, time in enumerate(mjd)]
    Table(rows=rows, names=["id", "mjd", "flux", "fluxerr", "zp"]).write(tmp_path / "lightcurves.ecsv")

    figures = score.score(tmp_path, tmp_path)
    assert figures["flux_bias"] == pytest.approx(0.03, abs=1e-3)
    assert 0.9 < figures["complete_10"] < 1
    assert figures["false_share"] == 0


def test_the_pole_lies_in_every_frame_of_its_case(tmp_path):
    cases.draw("pole", tmp_path, 1)
    for path in (tmp_path / "images").iterdir():
        pole = WCS(fits.getheader(path), fix=False).wcs_world2pix([[0, 90]], 0)
        assert np.abs(pole - 200).max() < 30


@pytest.fixture(scope="module")
def survey(tmp_path_factory):
    folder = tmp_path_factory.mktemp("survey")
    make_survey.draw(folder, pointings=2, nights=5, size=256)
    return folder


@pytest.fixture(scope="module")
def raw_survey(tmp_path_factory):
    folder = tmp_path_factory.mktemp("raw_survey")
    make_raw_survey.draw(folder, **make_raw_survey.TINY)
    return folder


def science_frames(survey):
    """Named as in a run's epochs.ecsv."""
    names = []
    for path in survey.glob("images/**/*.fits"):
        if path.parent.name != "calibration":
            with fits.open(path) as hdus:
                names += [f"{path.name}[{k}]" for k in range(1, len(hdus))] or [path.name]
    return names


def write_true_run(survey, out, flux_scale=1.0):
    """The tables of a run that uses all frames, and finds and measures every variable. Returns its candidates."""
    objects, points = (Table.read(survey / f"{name}.ecsv") for name in ("objects", "points"))
    ids = np.unique(points["object"])
    candidates = objects["ra", "dec", "peak_mjd"][ids]
    candidates.update({"id": ids, "class": objects["kind"][ids]})
    candidates["forced"] = False
    candidates["flags"] = 0
    candidates.write(out / "candidates.ecsv")
    curves = points["mjd", "band"]
    curves.update({"id": points["object"], "flux": flux_scale * points["flux"], "fluxerr": points["error"]})
    curves.write(out / "lightcurves.ecsv")
    levels = Table(np.unique(curves["id", "band"].as_array()))
    levels["error"] = 0.0
    levels.write(out / "zero_levels.ecsv")
    epochs = Table({"file": science_frames(survey)})
    epochs["used"] = True
    epochs.write(out / "epochs.ecsv")
    return candidates


@pytest.mark.parametrize("name", ["survey", "raw_survey"])
def test_the_truth_of_a_survey_scores_perfectly(name, request, tmp_path):
    folder = request.getfixturevalue(name)
    write_true_run(folder, tmp_path)
    figures = score_survey.score(folder, tmp_path)
    assert figures["variables_10"] > 3
    for key in ("frames_used", "complete_10", "points_kept", "classes_right", "peaks_right", "levels_right"):
        assert figures[key] == 1, key
    for key in ("false", "duplicates", "pull_rms", "flux_bias"):
        assert figures[key] == 0, key
    assert [key for key in figures if key not in score_survey.__doc__] == []


def test_a_survey_scores_its_planted_faults(raw_survey, tmp_path):
    candidates = write_true_run(raw_survey, tmp_path, flux_scale=1.03)
    misplaced = candidates[::3]
    misplaced["dec"] += 3 / 3600
    candidates.add_row(candidates[1])
    candidates.write(tmp_path / "candidates.ecsv", overwrite=True)
    figures = score_survey.score(raw_survey, tmp_path)
    assert figures["flux_bias"] == pytest.approx(0.03)
    assert figures["false"] == len(misplaced)
    assert figures["duplicates"] == 1
    assert 0.4 < figures["complete_10"] < 0.9


def test_a_run_that_finds_nothing_is_scored(raw_survey, tmp_path):
    candidates = write_true_run(raw_survey, tmp_path)
    candidates[:0].write(tmp_path / "candidates.ecsv", overwrite=True)
    assert score_survey.score(raw_survey, tmp_path)["complete_10"] == 0


def test_the_raw_pointings_overlap_and_the_second_camera_covers_part_of_both(raw_survey):
    pointings = np.array(Table.read(raw_survey / "objects.ecsv")["pointings"])
    in_a, in_b, in_c = (np.char.find(pointings, letter) >= 0 for letter in "ABC")
    assert 0.2 < in_b[in_a].mean() < 0.4
    assert 0.3 < in_c[in_a].mean() < 0.9
    assert 0.3 < in_c[in_b].mean() < 0.9


def test_a_seed_fixes_a_raw_survey(tmp_path):
    for name, seed in (("first", 1), ("again", 1), ("other", 2)):
        make_raw_survey.draw(tmp_path / name, seed, nights=(0, 1), chips=(2, 2), size=128)
    file = "images/cfh12k/C/600100o.fits"
    first, again, other = ((tmp_path / name / file).read_bytes() for name in ("first", "again", "other"))
    assert first == again
    assert first != other


@pytest.mark.parametrize("chips", [0, 3, 12])
def test_a_mosaic_that_the_camera_cannot_have_is_refused(chips):
    with pytest.raises(ValueError, match="even number of chips, from 2 to 10"):
        raw_cameras.build_mosaic(np.random.default_rng(1), raw_cameras.SUPRIME, chips, 64)
