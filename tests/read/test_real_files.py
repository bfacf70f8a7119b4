import warnings

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS

from fits_samples import find, read_one
from nn2.model.flags import PixelFlag
from nn2.read.headers.wcs import parse_wcs
from nn2.read.images.pixels import read_frame


@pytest.mark.parametrize(
    ("folder", "count"),
    [
        ("kmtnet-at2015cx", 46),
        ("saao-kb13475", 47),
        ("decam-transient", 10),
        ("toros-null", 2),
        ("subaru-cfht-cutouts", 5),
    ],
)
def test_every_real_file_has_a_time_a_band_and_astropys_pixels(real_data, folder, count):
    files, errors = find(real_data / folder)
    assert len(files) == count and not errors
    for file in files:
        frame = read_frame(file)
        with warnings.catch_warnings(action="ignore"):
            expected = fits.getdata(file.path, file.hdu, memmap=False).astype("f4")
        good = frame.mask == 0
        assert good.mean() > 0.95 and 55000 < file.meta.mjd < 59000 and file.meta.band != "unknown"
        np.testing.assert_array_equal(frame.pixels[good], expected[good])


@pytest.mark.parametrize(
    ("name", "mjd", "gain", "zero_point"),
    [
        ("act-img.fits", 55535.245052 + 120 / 86400, 3.15, 33.4229),
        ("ticket1738.fits", 56985.4335438 + 45 / 86400, 3.4266, 27.1095 + 2.5 * np.log10(90)),
        ("cutout-1616687p.fits", 56391.3883854 + 143.5 / 86400, 1.645, 32.026),
    ],
)
def test_cutouts(real_data, name, mjd, gain, zero_point):
    path = real_data / "subaru-cfht-cutouts" / name
    frame = read_one(path)
    meta = frame.meta
    assert meta.mjd == pytest.approx(mjd, abs=1e-6, rel=0)
    assert (meta.gain, meta.zero_point) == pytest.approx((gain, zero_point), abs=1e-3)
    with warnings.catch_warnings(action="ignore"), fits.open(path, memmap=False) as hdus:
        expected = WCS(hdus[min(len(hdus) - 1, 1)].header).all_pix2world(5, 90, 0)
        if len(hdus) > 1:
            np.testing.assert_array_equal(frame.variance, hdus[3].data)
            np.testing.assert_array_equal(frame.mask & PixelFlag.SATURATED > 0, hdus[2].data & 2 > 0)
            assert not frame.mask[hdus[2].data == 32].any()
    np.testing.assert_allclose(parse_wcs(meta.wcs).all_pix2world(5, 90, 0), expected, atol=1e-8, rtol=0)


def test_decam_takes_its_times_from_a_manifest(real_data, caplog):
    folder = real_data / "decam-transient"
    files, _ = find(folder, manifest=folder / "true_times.csv")
    assert len({file.meta.mjd for file in files}) == 10 and files[-1].meta.mjd == 57618.28597 and not caplog.messages


def test_the_kmtnet_wcs_finds_a_calibration_star(real_data):
    frame = read_one(real_data / "kmtnet-at2015cx" / "frames" / "AST325-326-SN-20150920.9535.fits")
    x, y = np.round(parse_wcs(frame.meta.wcs).all_world2pix(14.207083, -37.027308, 0)).astype(int)
    assert frame.pixels[y, x] > 0.5 * frame.pixels[y - 30 : y + 30, x - 30 : x + 30].max() > 100
