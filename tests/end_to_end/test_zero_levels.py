"""A source that shines in every epoch gets its true zero level, or a flag."""

import numpy as np
import pytest
from astropy.table import Table

import nn2
from nn2.model.flags import SourceFlag
from nn2.solver.quiet import shows_absence
from plain_series import FLUX, MJD, SUPERNOVA, command, draw, nearest, write


def run_on(tmp_path, frames):
    images = write(tmp_path / "images", frames)
    run = nn2.run(images, tmp_path / "run", reference=images / "frame0.fits", jobs=1)
    return run, nearest(run, *SUPERNOVA)


def test_a_supernova_that_fades_by_half_has_its_whole_flux(tmp_path, caplog):
    flux = np.array([200, 170, 130, 100.0])
    run, row = run_on(tmp_path, draw(flux=flux))
    curve, (level,) = run.lightcurve(row["id"]), run.zero_levels
    assert row["flags"] & SourceFlag.UNCERTAIN_ZERO and "zero level is uncertain" in caplog.text
    assert np.array(curve["mag"]) == pytest.approx(25 - 2.5 * np.log10(flux), abs=0.04)
    assert np.array(curve["flux_total"]) == pytest.approx(np.array(curve["flux"]))
    assert "constant point source" in level["rule"] and 0.5 < level["error"] < 5 and not curve["baseline"].any()

    assert command("export", run.folder, "--format", "nn2", "-o", tmp_path / "pairs").returncode == 0
    assert f"shift it to a mean of {curve['flux'].mean():.6g}" in (tmp_path / "pairs/1.lc.dat").read_text()
    assert (
        "zero level is uncertain" in command("export", run.folder, "--format", "sncosmo", "-o", tmp_path / "out").stderr
    )
    covariance = Table.read(tmp_path / "out/1.ecsv")["fluxcov"]
    assert np.diag(covariance) == pytest.approx(np.array(curve["fluxerr"]) ** 2 + level["error"] ** 2, rel=1e-3)


def test_a_star_that_fades_a_little_is_flagged_and_keeps_its_level(tmp_path):
    run, row = run_on(tmp_path, draw(flux=np.array([600, 570, 530, 500.0])))
    assert row["flags"] & SourceFlag.UNCERTAIN_ZERO
    assert run.lightcurve(row["id"])["flux"][-1] == pytest.approx(0, abs=8)


def test_a_star_that_brightens_twice_is_not_taken_for_a_transient(tmp_path):
    run, row = run_on(tmp_path, draw(flux=np.array([280, 140, 240, 140.0])))
    assert row["class"] == "variable star" and run.zero_levels["constant"][0] == pytest.approx(140, abs=12)


@pytest.mark.parametrize("constant", [0, 100])
def test_a_template_of_another_season_settles_the_level(tmp_path, constant):
    frames = draw(flux=FLUX + constant)
    frames[0][1]["MJD-AVG"] = MJD[0] - 365
    run, row = run_on(tmp_path, frames)
    assert not row["flags"] & SourceFlag.UNCERTAIN_ZERO
    assert np.array(run.lightcurve(row["id"])["flux"]) == pytest.approx(FLUX, abs=8)


def test_a_baseline_that_the_user_chose_stands(tmp_path):
    images = write(tmp_path / "images", draw(flux=np.array([200, 170, 130, 100.0])))
    run = nn2.run(images, tmp_path / "run", baseline="last", jobs=1)
    assert run.lightcurve(1)["flux"][-1] == 0 and not run.candidates["flags"][0] & SourceFlag.UNCERTAIN_ZERO


def test_a_nucleus_that_one_band_shows_is_in_the_flux_of_no_band(tmp_path):
    change = np.array([100, 70, 30, 0.0])
    write(tmp_path / "images", draw(flux=change + 300, band="r"), prefix="r")
    run, row = run_on(tmp_path, draw(flux=change + 100, band="g"))
    assert row["flags"] & SourceFlag.UNCERTAIN_ZERO
    assert np.array(run.lightcurve(row["id"])["flux"]) == pytest.approx(np.tile(change, 2), abs=10)


@pytest.mark.parametrize(("flat_days", "is_absent"), [(10, True), (1, False)])
def test_epochs_that_stay_flat_for_as_long_as_the_rise_takes_are_without_the_source(flat_days, is_absent):
    mjd = np.r_[np.linspace(-flat_days, 0, 3), 5 * np.arange(1, 6)]
    flux = np.array([0, 0, 0, 60, 100, 90, 70, 55.0])
    assert shows_absence(mjd, flux, flux == 0) == is_absent
