"""Forced positions, and what a finished run gives to Python."""

import re
import shutil

import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import NDData, StdDevUncertainty
from astropy.wcs import WCS

import nn2
from nn2.model.flags import PixelFlag
from plain_series import (
    DITHERS,
    FLUX,
    GAIN,
    MJD,
    SUPERNOVA,
    ZERO_POINTS,
    View,
    aperture,
    command,
    draw,
    nearest,
    pulls,
    tables_of,
    without_wcs,
    work_of,
    write,
)  # fmt: skip

RA, DEC = map(float, View().wcs((150.0, 2.0)).wcs_pix2world(*SUPERNOVA, 0))


def forced(folder):
    run = nn2.open_run(folder)
    return run, run.candidates[run.candidates["forced"]]


def test_the_tables_tell_the_truth(clean):
    (source,), curve = clean.candidates, clean.lightcurve(1)
    assert np.hypot(source["ra"] - RA, source["dec"] - DEC) * 3600 < 0.05
    assert np.abs(curve["flux"] - FLUX).max() < 4 * np.hypot(curve["fluxerr"].max(), clean.zero_levels["error"][0])
    assert np.allclose(curve["mjd"], MJD, rtol=0, atol=1e-6) and set(curve["zp"]) == {25}
    assert np.allclose(clean.epochs["zp"], ZERO_POINTS, rtol=0, atol=0.01)


def test_positions_in_all_three_forms(images, clean, finished, tmp_path):
    source = clean.candidates[0]
    (tmp_path / "list.csv").write_text(f"name,ra,dec\nSN é,{RA + 1e-6},{DEC}\nfar,10,10\n", encoding="utf-8")
    options = "--at", f"{RA},{DEC}", "--at-pixel", f"{source['x']},{source['y']}", "--positions", tmp_path / "list.csv"
    result = command("run", images, "-o", finished, "--jobs", 1, *options)
    assert result.returncode == 0 and "not measured: far (10, 10)" in result.stderr
    assert f"taken to be on {clean.record['references'][0]}" in result.stderr
    run, asked = forced(finished)
    assert asked["name"].tolist() == [None, None, "SN é"]
    assert all(np.abs(pulls(run.lightcurve(n), clean.lightcurve(1)["flux"])).max() < 0.3 for n in asked["id"])
    assert run.lightcurve(1)["flux"].tolist() == clean.lightcurve(1)["flux"].tolist()


def test_measure_needs_no_frames_and_its_positions_outlast_later_runs(images, finished):
    shutil.rmtree(finished / "products/frames")
    logged = len((finished / "nn2.log").read_text())
    assert command("measure", finished, "--at", f"{RA},{DEC}", "--at-pixel", "100,60").returncode == 0
    assert "Subtracting" not in (finished / "nn2.log").read_text()[logged:]
    run, asked = forced(finished)
    assert asked["id"].tolist() == [2, 3] and (finished / "plots/3.png").exists()
    assert np.abs(pulls(run.lightcurve(2), FLUX)).max() < 3.5 and np.abs(pulls(run.lightcurve(3), 0)).max() < 3.5
    measured = tables_of(finished)
    assert "Warping" not in work_of(nn2.run(images, finished, jobs=1)) and tables_of(finished) == measured

    nn2.run(images, finished, jobs=1, baseline="last")
    run = nn2.measure_at(finished, at_pixel=[(100, 60), (40, 150)])
    assert run.candidates["id"].tolist() == [1, 2, 3, 4] and run.lightcurve(4)["flux"][-1] == 0


def test_one_more_position_measures_only_itself_and_gives_the_tables_of_all_at_once(finished, tmp_path):
    places, at_once = [(40, 150), (100, 60), (180, 140)], shutil.copytree(finished, tmp_path / "at once")
    nn2.measure_at(finished, at_pixel=places[:2], jobs=1)
    logged = len((finished / "nn2.log").read_text())
    nn2.measure_at(finished, at_pixel=places[2:], jobs=1)
    assert re.findall(r"measured \d+ positions, kept \d+", (finished / "nn2.log").read_text()[logged:]) == [
        "measured 1 positions, kept 2"
    ]
    nn2.measure_at(at_once, at_pixel=places, jobs=1)
    assert tables_of(finished) == tables_of(at_once)


def test_a_measured_pixel_stays_on_its_sky_when_the_reference_changes(images, clean, finished):
    source = clean.candidates[0]
    nn2.measure_at(finished, at_pixel=[(source["x"], source["y"])])
    other = next(path for path in sorted(images.iterdir()) if path.name not in clean.record["references"])
    nn2.run(images, finished, jobs=1, reference=other)
    run, (asked,) = forced(finished)
    assert nearest(run, asked["x"], asked["y"], 0.2)


def test_measure_refuses_what_it_cannot_do(clean, finished, tmp_path):
    outside = command("measure", finished, "--at", "10,10", "--at-pixel", "900,50")
    assert outside.returncode == 2 and "No position lies on the frames" in outside.stderr
    assert command("measure", finished).returncode == 2 and tables_of(finished) == tables_of(clean.folder)
    assert command("measure", tmp_path / "absent", "--at-pixel", "5,5").returncode == 1
    assert not (tmp_path / "absent").exists()
    with pytest.raises(nn2.NN2Error, match="method"):
        nn2.measure_at(finished, at_pixel=[(50, 50)], method="paper")


def test_with_no_wcs_only_pixels_can_be_measured(tmp_path):
    images = write(tmp_path / "images", [(pixels, without_wcs(header)) for pixels, header in draw()])
    run = nn2.run(images, tmp_path / "run", jobs=1, reference=images / "frame0.fits")
    assert run.candidates["ra"].mask.all()
    result = command("measure", run.folder, "--at", f"{RA},{DEC}")
    assert result.returncode == 2 and "no WCS" in result.stderr
    assert np.abs(pulls(nn2.measure_at(run.folder, at_pixel=[SUPERNOVA]).lightcurve(2), FLUX)).max() < 3.5
    moved = nn2.run(images, run.folder, jobs=1, reference=images / "frame1.fits").candidates
    assert moved["id"].tolist() == [1, 2] and moved["forced"].tolist() == [False, True]
    assert tuple(moved[1]["x", "y"]) == pytest.approx(tuple(SUPERNOVA + DITHERS[1]), abs=0.05)


def test_matrices_solve_to_the_light_curve(clean):
    matrices, curve = clean.matrices(1), clean.lightcurve(1)
    pairs = np.triu_indices(4, 1)
    assert matrices.epochs.tolist() == [1, 2, 3, 4] and matrices.dof == 3
    assert np.abs((matrices.differences - (FLUX - FLUX[:, None]))[pairs] / matrices.errors[pairs]).max() < 3.5
    weights = np.nan_to_num(matrices.weights)
    solution = np.linalg.pinv(np.diag(weights.sum(0)) - weights) @ np.nansum(weights * matrices.differences, 0)
    assert np.abs(pulls(curve, solution)).max() < 0.01
    with pytest.raises(nn2.NN2Error, match="no candidate 9"):
        clean.matrices(9)


def test_stamps_hold_the_flux_of_the_light_curve(clean):
    stamps, source = clean.stamps(1, size_px=41), clean.candidates[0]
    position = source["x"] - stamps.origin[0], source["y"] - stamps.origin[1]
    assert stamps.images.shape == stamps.differences.shape == (4, 41, 41)
    assert np.allclose([aperture(image, *position) for image in stamps.images], FLUX, atol=15)
    expected = FLUX - FLUX[stamps.templates - 1]
    assert np.allclose([aperture(image, *position) for image in stamps.differences], expected, atol=20)


def test_whole_differences_in_python_and_as_files(images, finished):
    run = nn2.run(images, finished, jobs=1, write_differences=True)
    position, files = np.array(list(run.candidates["x", "y"][0])), sorted((finished / "differences").iterdir())
    for first, second in (3, 1), (1, 3), (2, 3):
        result = run.difference(first, second)
        counts = aperture(result.difference, *(position - result.origin))
        expected = FLUX[first - 1] - FLUX[second - 1]
        assert counts / 10 ** (0.4 * (ZERO_POINTS[first - 1] - 25)) == pytest.approx(expected, abs=15)
    assert len(files) == 6
    with fits.open(next(path for path in files if path.name.endswith("003-001.fits"))) as hdus:
        assert np.array_equal(hdus[0].data, run.difference(3, 1).difference)
        assert (hdus[0].header["TARGET"], hdus[0].header["TEMPLATE"]) == ("frame2.fits", "frame0.fits")
        assert np.allclose(WCS(hdus[0].header).world_to_pixel_values(RA, DEC), position - result.origin, atol=0.2)
    for pair in (1, 1), (1, 9):
        with pytest.raises(nn2.NN2Error, match="not subtracted"):
            run.difference(*pair)


def test_a_cube_of_bare_arrays(tmp_path):
    cube = np.array([pixels for pixels, _ in draw()])
    before = cube.copy()
    run = nn2.run(cube, tmp_path, jobs=1, reference=0)
    (source,), curve = run.candidates, run.lightcurve(1)
    assert np.array_equal(cube, before) and curve["mjd"].mask.all() and curve["zp"].mask.all()
    assert np.hypot(source["x"] - SUPERNOVA[0], source["y"] - SUPERNOVA[1]) < 0.3
    assert np.abs(pulls(curve, FLUX * 10 ** (0.4 * (ZERO_POINTS[0] - 25)))).max() < 3.5
    assert "Measuring frames" not in work_of(nn2.run(cube, tmp_path, jobs=1, reference=0))
    with pytest.raises(nn2.NN2Error, match="not one of the 4 inputs"):
        nn2.run(cube, tmp_path, jobs=1, reference=4)


def test_nddata_brings_its_mask_uncertainty_wcs_and_header(clean, tmp_path):
    frames = []
    for pixels, header in draw():
        mask, sigma = np.zeros(pixels.shape, bool), StdDevUncertainty(np.sqrt(pixels / GAIN))
        mask[60:70, 150:160], pixels[60:70, 150:160] = True, 1e5 * len(frames)
        meta = {"mjd-avg": header["MJD-AVG"], "filter": "r", "photzp": header["PHOTZP"], "gain": GAIN}
        frames.append(NDData(pixels, sigma, mask, View().wcs((150.0, 2.0)) if not frames else None, meta))
    run = nn2.run(frames, tmp_path, nn2.Config(at=[(RA, DEC)]), jobs=1)
    assert run.candidates["forced"].tolist() == [False, True]
    for curve in run.lightcurve(1), run.lightcurve(2):
        assert np.abs(pulls(curve, clean.lightcurve(1)["flux"])).max() < 1
        assert np.allclose(curve["mjd"], MJD, rtol=0, atol=1e-6) and set(curve["band"]) == {"r"}
    assert run.difference(2, 1).mask[65, 155] & (PixelFlag.NO_DATA | PixelFlag.BAD)


@pytest.mark.parametrize("inputs", [[], np.ones((50, 60)), [np.ones(5), np.ones(5)], None, [{"a": 1}]])
def test_what_is_no_series_is_a_clear_error(tmp_path, inputs):
    with pytest.raises(nn2.NN2Error):
        nn2.run(inputs, tmp_path, jobs=1)
