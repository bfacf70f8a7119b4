"""A mosaic of twelve chips, from the archive's files to calibrated light curves."""

import shutil
from dataclasses import replace

import numpy as np
import pytest

import nn2
from cfh12k_simulation import write_cfh12k
from plain_series import command, pulls


def assert_recovered(run, truth, within_arcsec):
    assert not run.failures and len(run.candidates) == len(truth.ra)
    errors, ratios = [], []
    for ra, dec, flux in zip(truth.ra, truth.dec, truth.flux, strict=True):
        miss_arcsec = 3600 * np.hypot(run.candidates["ra"] - ra, run.candidates["dec"] - dec)
        curve = run.lightcurve(run.candidates["id"][miss_arcsec.argmin()])
        assert miss_arcsec.min() < within_arcsec and set(curve["zp"]) == {25}
        assert np.allclose(curve["mjd"], truth.mjd, rtol=0, atol=0.002)
        errors += pulls(curve, flux).tolist()
        ratios.append(np.polyfit(flux, curve["flux"], 1)[0])
    assert np.sqrt(np.mean(np.square(errors))) < 1.5 and np.median(ratios) == pytest.approx(1, abs=0.02)


def test_raw_frames_with_a_catalogue(tmp_path):
    chips = 3, 4, 9, 10  # a square with each of the camera's orientations: mirrored, turned and upright
    truth = write_cfh12k(tmp_path, nights=3, exposures=2, chips=chips, transient_chips=chips)
    assert command("run", truth.images, "-o", tmp_path / "run", "--catalog", truth.catalog, "--jobs", 1).returncode == 0
    assert_recovered(nn2.open_run(tmp_path / "run"), truth, 0.05)


def test_elixir_frames_are_calibrated_by_their_headers_and_preferred_to_raw_copies(tmp_path):
    truth = write_cfh12k(tmp_path, elixir=True, nights=3, exposures=2)
    raw = write_cfh12k(tmp_path / "raw", nights=1, exposures=1, flats=False)
    shutil.copy(raw.images / "600100o.fits", truth.images)
    run = nn2.run(truth.images, tmp_path / "run", jobs=1)
    unused = run.epochs[~run.epochs["used"]]
    assert len(unused) == 12 and all("the raw copy of 600100p.fits" in reason for reason in unused["reason"])
    assert "0.020 mag" in run.record["calibration"][0]
    # The headers' pointings are off by up to 8 arcseconds on each axis, and nothing here corrects them.
    best = run.candidates
    offsets = np.array([best["ra"] - truth.ra[:, None], best["dec"] - truth.dec[:, None]])
    closest = offsets[:, np.arange(len(truth.ra)), np.hypot(*offsets).argmin(1)]
    shift = np.median(closest, axis=1)
    assert np.abs(shift).max() * 3600 < 8
    assert_recovered(run, replace(truth, ra=truth.ra + shift[0], dec=truth.dec + shift[1]), 0.3)
