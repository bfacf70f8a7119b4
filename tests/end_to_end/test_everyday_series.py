"""One supernova among few stars, on its host, with the faults of everyday frames. The simulator judges each run."""

import json
import shutil

import numpy as np
import pytest

import nn2
from nn2.model.flags import SourceFlag
from simulators import cases
from simulators.small_series import CURVE, Field, Record, write_series
from simulators.verdict import check

CAUSES = "brightest_source", "bright_host", "many_galaxies", "fringes", "wide_psf"
SWEEP = 1, 2, 3, 4, 125, 1001, 2039, 4110
"""In 2039 faint stars would blunt the kernels; in 4110 three stars of a frame match by chance."""


def run_and_judge(folder, **settings):
    run = nn2.run(folder / "images", folder / "out", jobs=1, **settings)
    is_right, figures = check(folder, folder / "out")
    assert is_right, figures
    return run


@pytest.mark.parametrize("name", CAUSES)
def test_the_curve_is_right(name, tmp_path):
    cases.draw(name, tmp_path, 2)
    run_and_judge(tmp_path)


def test_the_curve_is_right_on_a_slope_of_throughput_among_stars_that_move(tmp_path):
    field = Field(2)
    cases.case_throughput_slope(field, field.rng)
    cases.case_proper_motion(field, field.rng)
    write_series(field, "slope and motion", tmp_path)
    run_and_judge(tmp_path)


@pytest.mark.parametrize("seed", SWEEP)
def test_a_follow_up_campaign_is_right_and_raises_no_doubt(seed, tmp_path):
    cases.draw("random", tmp_path, seed)
    assert not run_and_judge(tmp_path).doubts


def test_the_psf_stars_are_not_only_those_where_the_field_is_sharpest(tmp_path):
    cases.draw("varying_psf", tmp_path, 17)
    run_and_judge(tmp_path)


def test_one_star_cannot_say_what_varies(tmp_path):
    cases.draw("one_star", tmp_path, 1)
    with pytest.raises(nn2.NN2Error, match="star"):
        nn2.run(tmp_path / "images", tmp_path / "out", jobs=1)


def test_a_gain_that_is_far_too_low_does_not_hide_the_supernovae(tmp_path):
    field = Field(3)
    field.set(cards={"GAIN": 0.01})
    write_series(field, "low gain", tmp_path)
    run_and_judge(tmp_path)


def test_a_faint_supernova_on_a_bright_host_in_a_small_frame(tmp_path):
    field = Field(4)
    field.transients = [Record(x=6.3, y=-4.6, flux=6000 * CURVE)]
    field.galaxies = [(0, 0, 1.2e6, 18, 1, 0.7)]
    field.stars = field.scatter(12, 5e3, 1e5, reach=62)
    for frame, fwhm in zip(field.frames, (2.5, 6.5, 3.0, 5.5, 4.0, 6.0), strict=True):
        frame.size, frame.fwhm = 160, fwhm
    write_series(field, "small frame", tmp_path)
    run_and_judge(tmp_path)


@pytest.fixture(scope="module")
def control(tmp_path_factory):
    """Two sharp frames, and then four of poor seeing."""
    folder, field = tmp_path_factory.mktemp("control"), Field(5)
    for frame, fwhm in zip(field.frames, (2.4, 2.5, 5.5, 4.0, 6.5, 4.8), strict=True):
        frame.fwhm = fwhm
    write_series(field, "control", folder)
    return folder, run_and_judge(folder, reference=folder / "images/epoch1.fits")


def test_a_grown_run_agrees_with_a_fresh_one(control, tmp_path):
    folder, fresh = control
    frames = sorted((folder / "images").iterdir())
    for count in (2, 5, 6):
        grown = nn2.run(frames[:count], tmp_path, reference=frames[0], jobs=1)
    assert len(grown.candidates) == len(fresh.candidates) == 2
    for one, other in zip(*(np.sort(run.candidates.as_array(), order="x") for run in (grown, fresh)), strict=True):
        curve, expected = grown.lightcurve(one["id"]), fresh.lightcurve(other["id"])
        assert np.abs((curve["flux"] - expected["flux"]) / expected["fluxerr"]).max() < 0.5
        np.testing.assert_allclose(curve["fluxerr"], expected["fluxerr"], rtol=0.15)


def test_a_position_a_quarter_pixel_off_keeps_its_errors(control, tmp_path):
    best = control[1].candidates[0]
    copy = shutil.copytree(control[1].folder, tmp_path / "run")
    run = nn2.measure_at(copy, at_pixel=[(best["x"] + 0.25, best["y"])])
    forced, found = run.lightcurve(run.candidates["id"][run.candidates["forced"]][0]), run.lightcurve(best["id"])
    np.testing.assert_allclose(forced["fluxerr"], found["fluxerr"], rtol=0.1)
    assert np.ptp(forced["flux"]) == pytest.approx(np.ptp(found["flux"]), rel=0.02)


def test_a_doubt_reaches_the_record_the_report_and_the_flags(tmp_path):
    field = Field(6)
    field.transients, field.galaxies = [Record(x=31.3, y=-22.6, flux=3e4 * (1 + CURVE))], []
    field.stars = field.scatter(2, 5e4, 1e5, reach=120)
    write_series(field, "two stars", tmp_path)
    run = run_and_judge(tmp_path)
    (doubt,) = run.doubts
    assert json.loads((run.folder / "run.json").read_text())["doubts"] == [doubt]
    page = (run.folder / "report.html").read_text(encoding="utf-8")
    assert "rests on 2 constant sources" in page and "The run passed" not in page
    assert run.candidates["flags"][0] & SourceFlag.UNRELIABLE


def test_an_empty_list_says_where_a_host_could_hide_a_supernova(tmp_path):
    cases.draw("random", tmp_path, 1009)
    run = nn2.run(tmp_path / "images", tmp_path / "out", jobs=1)
    assert not len(run.candidates) and "could hide" in run.doubts[0]
