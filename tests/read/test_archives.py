"""Each archive's conventions give the values that its documentation does."""

import re
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from astropy.time import Time

import archive_files
from archive_files import pan_starrs_header, save, with_cards
from fits_samples import SHAPE, TAN, find, header, read_one, sky, write
from nn2.calibrate.standards import standards_for, why_no_standards
from nn2.errors import UsageError
from nn2.model.flags import PixelFlag
from nn2.read.catalogs.catalog import read_catalog
from nn2.read.fits.cards import parse_cards
from nn2.read.headers.describe import describe_frame
from nn2.read.headers.instruments import load_instruments
from nn2.warp.nights import group_epochs

GOOD, BAD, SATURATED, HIT = 0, PixelFlag.BAD, PixelFlag.SATURATED, PixelFlag.COSMIC_RAY
SECOND = 1 / 86400
RECOGNISED_BY = {
    "ASIAIR": {"CREATOR": "ZWO ASIAIR Plus"},
    "DECam": {"INSTRUME": "DECam"},
    "HST": {"TELESCOP": "HST"},
    "JWST": {"TELESCOP": "JWST"},
    "LCO": {"ORIGIN": "LCOGT"},
    "MaxIm DL": {"SWCREATE": "MaxIm DL Version 6.20"},
    "N.I.N.A.": {"SWCREATE": "N.I.N.A. 3.0.0.9001"},
    "Pan-STARRS1": {"PSCAMERA": "GPC1"},
    "Rubin": {"INSTRUME": "LSSTCam"},
    "SDSS": {"ORIGIN": "SDSS", "CAMCOL": 3},
    "Seestar": {"CREATOR": "ZWO Seestar S50"},
    "TESS": {"TELESCOP": "TESS"},
    "ZTF": {"INSTRUME": "ZTF/MOSAIC"},
}


@pytest.fixture
def meta_of(tmp_path):
    """What is read from a file with these cards, beside a time, an exposure of 60 s and a filter."""

    def read(cards, **settings):
        path = save(
            tmp_path / f"{len(list(tmp_path.iterdir()))}.fits", fits.PrimaryHDU(sky(), with_cards(header(), cards))
        )
        return read_one(path, **settings).meta

    return read


def mask_of(values):
    """Each value on one pixel of its own."""
    mask = np.zeros(SHAPE, np.int32)
    mask[5, 2 : 2 + 3 * len(values) : 3] = list(values)
    return mask


def flags_of(frame, values):
    return dict(zip(values, frame.mask[5, 2::3].tolist(), strict=False))


@pytest.mark.parametrize("name", RECOGNISED_BY)
def test_inspect_names_the_instrument(tmp_path, name):
    (file,), _ = find(write(tmp_path / "a.fits", **RECOGNISED_BY[name]))
    assert re.search(rf"instrument +{re.escape(name)} +from {', '.join(RECOGNISED_BY[name])}", describe_frame(file))


def test_the_manual_lists_every_instrument():
    page = (Path(__file__).parents[2] / "docs" / "inputs.md").read_text()
    names = {instrument.name for instrument in load_instruments()}
    assert names == RECOGNISED_BY.keys()
    assert [name for name in names if f"\n| {name} |" not in page] == []


def test_a_pan_starrs_stack_and_its_variance_are_made_linear(tmp_path):
    pixels = sky(level=0, noise=30)
    variance, cards = 900 + np.abs(pixels), pan_starrs_header(header())
    path = archive_files.pan_starrs_stack(tmp_path / "cell.stk.r.unconv.fits", pixels, cards)
    archive_files.pan_starrs_stack(tmp_path / "cell.stk.r.unconv.wt.fits", variance, cards, 100.0, 900.0)
    frame = read_one(path)
    np.testing.assert_allclose(frame.pixels, pixels, rtol=1e-3, atol=0.01)
    np.testing.assert_allclose(frame.variance, variance, rtol=1e-3)
    assert frame.meta.zero_point == pytest.approx(25 + 2.5 * np.log10(60))


def test_a_pan_starrs_warp_is_linear_and_its_time_is_tai(tmp_path):
    pixels, cards = sky(level=0), pan_starrs_header(header())
    path = save(tmp_path / "cell.wrp.r.fits", fits.PrimaryHDU(pixels, cards))
    names = {"MSKNUM": len(archive_files.PAN_STARRS_BITS)}
    for n, (name, value) in enumerate(archive_files.PAN_STARRS_BITS.items()):
        names |= {f"MSKNAM{n:02}": name, f"MSKVAL{n:02}": value}
    expected = {1: BAD, 32: SATURATED, 256: HIT, 4096: GOOD}
    save(tmp_path / "cell.wrp.r.mask.fits", fits.PrimaryHDU(mask_of(expected), fits.Header(names)))
    frame = read_one(path)
    np.testing.assert_array_equal(frame.pixels[10:], pixels[10:])
    assert flags_of(frame, expected) == expected
    start = Time(cards["MJD-OBS"], format="mjd", scale="tai").utc.mjd
    assert frame.meta.mjd == pytest.approx(start + 30 * SECOND, abs=0.01 * SECOND)


def test_a_stack_that_was_made_linear_is_not_scaled_twice(tmp_path):
    frame = read_one(write(tmp_path / "a.fits", sky(level=0), BSOFTEN=30.0, BOFFSET=0.0))
    np.testing.assert_array_equal(frame.pixels, sky(level=0))


@pytest.mark.parametrize(
    ("version", "expected"),
    [
        ("V4.8.2", {1: BAD, 3: SATURATED, 4: SATURATED, 5: HIT, 7: GOOD, 8: BAD}),
        ("V3.12", {3: SATURATED, 7: GOOD}),
        ("V3.1.2", {1: BAD, 2: SATURATED, 16: HIT, 128: GOOD, 130: SATURATED}),
    ],
)
@pytest.mark.parametrize("kinds", [("ooi", "ood"), ("oki", "ood"), ("osi", "osd")], ids="-".join)
def test_a_decam_mask_spares_transients(tmp_path, version, expected, kinds):
    archive_files.decam(tmp_path, sky(), header(), mask_of(expected), version, *kinds)
    frame = read_one(tmp_path)
    assert flags_of(frame, expected) == expected and frame.meta.notes == ()


def test_a_night_at_decam_is_not_cut_in_two(tmp_path):
    for n in range(6):
        mjd = 58000 + n // 2 + (2.0, 8.5)[n % 2] / 24
        archive_files.decam(tmp_path / f"{n}", sky(n), header(**{"MJD-OBS": mjd}), np.zeros(SHAPE))
    nights = group_epochs(find(tmp_path)[0], "night")
    assert [[int(chip.meta.mjd) for (chip,) in night] for night in nights] == [[58000] * 2, [58001] * 2, [58002] * 2]


@pytest.mark.parametrize(
    ("cards", "expected"),
    [
        ({"TELESCOP": "JWST"}, {1: BAD, 2: GOOD, 3: SATURATED, 4: GOOD, 2**31: GOOD, 2**31 + 1: BAD}),
        ({"TELESCOP": "HST", "INSTRUME": "ACS"}, {16: BAD, 64: GOOD, 256: SATURATED, 2048: SATURATED, 8192: HIT}),
        ({"TELESCOP": "HST", "INSTRUME": "WFC3", "DETECTOR": "IR"}, {16: BAD, 2048: GOOD, 4096: HIT, 8192: GOOD}),
        (
            {"INSTRUME": "DECam", "EUPSPROD": "finalcut"},
            {1: BAD, 2: SATURATED, 16: HIT, 32: GOOD, 34: SATURATED, 1024: BAD, 2048: GOOD},
        ),
        ({"INSTRUME": "DECam", "DESBIAS": "done", "PROCTYPE": "InstCal"}, {3: SATURATED, 5: HIT, 7: GOOD}),
        ({"ORIGIN": "LCOGT"}, {1: BAD, 2: SATURATED, 4: BAD, 8: HIT}),
    ],
)
def test_bits_of_a_quality_plane(tmp_path, cards, expected):
    quality = np.zeros(SHAPE, np.uint32)
    quality[5, 2 : 2 + 3 * len(expected) : 3] = list(expected)
    frame = read_one(archive_files.space_telescope(tmp_path / "a.fits", sky(), header(), quality, **cards))
    assert flags_of(frame, expected) == expected


def test_ztf_masks_its_template_6141(tmp_path):
    bits = [1 << n for n in range(16)]
    write(tmp_path / "ztf_o_q1_sciimg.fits", INSTRUME="ZTF/MOSAIC")
    write(tmp_path / "ztf_o_q1_mskimg.fits", mask_of(bits))
    flags = flags_of(read_one(tmp_path), bits)
    assert sum(bit for bit, flag in flags.items() if flag) == 6141
    assert (flags[256], flags[128]) == (SATURATED, HIT)


@pytest.mark.parametrize("cards", [{}, {"TELESCOP": "HST", "INSTRUME": "NICMOS"}])
def test_a_mask_of_unknown_meaning_names_the_setting_that_gives_it_one(tmp_path, cards):
    path = archive_files.space_telescope(tmp_path / "a.fits", sky(), header(), mask_of([1, 4]), **cards)
    guessed, told = read_one(path), read_one(path, mask_bits=1)
    assert flags_of(guessed, [1, 4]) == {1: BAD, 4: BAD} and "mask_bits" in guessed.meta.notes[-1]
    assert flags_of(told, [1, 4]) == {1: BAD, 4: GOOD} and told.meta.notes == ()


@pytest.mark.parametrize("cards", [{"BUNIT": "log10(counts)"}, {"HISTORY": "Asinh stretch, factor 100"}])
def test_a_scaling_of_unknown_meaning_names_the_setting_that_undoes_it(tmp_path, cards):
    path = write(tmp_path / "a.fits", np.log10(sky()), INSTRUME="Blue Box 2", **cards)
    assert "`instruments`" in read_one(path).meta.notes[-1]
    (tmp_path / "box.toml").write_text('name = "Box"\nmatch = [{ INSTRUME = "blue box*" }]\nscaling = "log10"')
    frame = read_one(path, instruments=[tmp_path / "box.toml"])
    np.testing.assert_allclose(frame.pixels, sky(), rtol=1e-5)
    assert (frame.meta.instrument, frame.meta.notes) == ("Box", ())


def test_the_manuals_description_of_an_instrument_works(tmp_path):
    page = (Path(__file__).parents[2] / "docs" / "inputs.md").read_text()
    (tmp_path / "own.toml").write_text(re.search(r"```toml\n(name = .*?)```", page, re.DOTALL)[1])
    cards = {"INSTRUME": "HillCam 2", "WHEEL": "V", "TMID": 58000.123456}
    path = archive_files.space_telescope(tmp_path / "a.fits", sky(), header(), mask_of([1, 2, 8]), **cards)
    frame = read_one(path, instruments=[tmp_path / "own.toml"])
    assert flags_of(frame, [1, 2, 8]) == {1: BAD, 2: SATURATED, 8: GOOD}
    assert (frame.meta.band, frame.meta.mjd, frame.meta.gain) == ("V", 58000.123456, 1.4)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("name = Box", "is not TOML"),
        ('name = "Box"', "match: Field required"),
        ('name = "Box"\nmatch = [{ A = "b" }]\nkeywords = { colour = "C" }', "colour is not one of"),
    ],
)
def test_a_faulty_description_names_its_file_and_fault(tmp_path, text, cause):
    (tmp_path / "box.toml").write_text(text)
    with pytest.raises(UsageError, match=f"box.toml.*{cause}"):
        load_instruments([tmp_path / "box.toml"])


def test_the_setting_of_a_cmos_camera_is_no_gain(meta_of):
    assert meta_of({"GAIN": 100, "OFFSET": 50}).gain is None
    assert meta_of({"GAIN": 100, "OFFSET": 50}).sky_offset
    assert meta_of({"GAIN": 100, "OFFSET": 50, "EGAIN": 0.25}).gain == 0.25


def test_a_pedestal_is_no_sky_and_padded_counts_are_no_electrons(tmp_path):
    counts = 4 * sky().round()
    frame = read_one(write(tmp_path / "a.fits", counts, PEDESTAL=-100, EGAIN=1.0, SWCREATE="MaxIm DL Version 6"))
    np.testing.assert_array_equal(frame.pixels, counts - 100)
    assert frame.meta.gain == 0.25


@pytest.mark.parametrize(
    ("wheel", "pupil", "band"),
    [
        ("CLEAR", "F115W", "F115W"),
        ("CLEAR", "F200W", "F200W"),
        ("F444W", "CLEAR", "F444W"),
        ("F444W", "F470N", "F470N"),
    ],
)
def test_either_wheel_of_jwst_holds_the_band(meta_of, wheel, pupil, band):
    assert meta_of({"TELESCOP": "JWST", "FILTER": wheel, "PUPIL": pupil}).band == band


@pytest.mark.parametrize(
    ("cards", "zero_point"),
    [
        ({"BUNIT": "nJy", "MAGZERO": 28.0}, 31.4),
        ({"BUNIT": "nanomaggy"}, 22.5),
        ({"BUNIT": "MJy/sr", "PIXAR_SR": 1e-13}, 26.4),
        ({"BUNIT": "MJy/sr", **TAN}, 8.9 - 2.5 * np.log10(1e6 * np.radians(1e-4) ** 2)),
        # STScI's formula: -2.5 log PHOTFLAM - 5 log PHOTPLAM - 2.408.
        ({"BUNIT": "ELECTRONS/S", "PHOTFLAM": 1e-19, "PHOTPLAM": 1e4}, 25.092),
        ({"BUNIT": "ELECTRONS", "PHOTFLAM": 1e-19, "PHOTPLAM": 1e4}, 25.092 + 2.5 * np.log10(60)),
    ],
)
def test_a_physical_unit_is_a_calibration(meta_of, cards, zero_point):
    assert meta_of(cards).zero_point == pytest.approx(zero_point, abs=1e-3)


@pytest.mark.parametrize(
    ("cards", "gain"),
    [
        ({"BUNIT": "ELECTRONS/S"}, 60),
        ({"BUNIT": "nanomaggy", "ORIGIN": "SDSS", "CAMCOL": 1, "NMGY": 0.005}, 4.7 / 0.005),
        ({"BUNIT": "MJy/sr", "TELESCOP": "JWST", "PHOTMJSR": 0.4, "GAIN": 2.0}, 2 * 60 / 0.4),
        ({"BUNIT": "nJy", "GAIN": 1.7}, None),
    ],
)
def test_the_gain_follows_a_physical_unit(meta_of, cards, gain):
    assert meta_of(cards).gain == pytest.approx(gain)


def test_a_variance_plane_gives_the_photon_noise_of_calibrated_pixels(tmp_path):
    pixels = sky(level=0)
    variance = fits.ImageHDU(25 + pixels.clip(0) / 1.6, name="VARIANCE")
    path = save(tmp_path / "a.fits", fits.PrimaryHDU(pixels, header(BUNIT="nJy", INSTRUME="LSSTCam")), variance)
    assert read_one(path).meta.gain == pytest.approx(1.6, rel=0.01)


def test_a_tess_frame_has_its_exposure_in_days_and_its_dates_in_utc(meta_of):
    dates = {
        "DATE-OBS": ("2019-01-01T00:00:00", "TSTART as UTC calendar date"),
        "DATE-END": ("2019-01-01T00:30:00", "TSTOP as UTC calendar date"),
    }
    exposure = {"EXPOSURE": (0.0165, "[d] time on source"), "EXPTIME": None, "MJD-OBS": None, "TIMESYS": "TDB"}
    meta = meta_of(dates | exposure)
    assert meta.exptime_s == pytest.approx(1425.6)
    assert meta.mjd == pytest.approx(Time("2019-01-01T00:15:00").mjd, abs=0.01 * SECOND)
    barycentric = {"BJDREFI": 2457000, "TSTART": 1484.5, "TSTOP": 1484.52, "BARYCORR": 0.004}
    expected = Time(2457000, 1484.506, format="jd", scale="tdb").utc.mjd
    assert meta_of(dates | exposure | barycentric).mjd == pytest.approx(expected, abs=0.01 * SECOND)


@pytest.mark.parametrize("cards", [{}, {"NMGY": 0.005}])
def test_the_time_of_sdss_is_taihms_when_the_first_row_was_read(meta_of, cards):
    meta = meta_of({"DATE-OBS": "2003-01-28", "TAIHMS": "07:30:11.2", "EXPTIME": "53.9", "MJD-OBS": None} | cards)
    assert meta.mjd == pytest.approx(Time("2003-01-28T07:30:11.2", scale="tai").utc.mjd, abs=0.01 * SECOND)


def test_the_time_of_rubin_is_tai(meta_of):
    meta = meta_of({"DATE-AVG": "2024-11-20T03:00:37", "TIMESYS": "TAI", "MJD-OBS": None})
    assert meta.mjd == pytest.approx(Time("2024-11-20T03:00:00").mjd, abs=0.01 * SECOND)


def test_epoch_is_the_old_name_of_equinox(meta_of):
    wcs = parse_cards(meta_of(TAN | {"EPOCH": 1950.0}).wcs)
    assert (wcs.number("CRVAL1"), wcs.number("CRVAL2")) == pytest.approx((150.6451, 1.7581), abs=1e-4)


def test_the_utc_card_of_eso_is_a_time_of_day_and_needs_no_note(meta_of):
    meta = meta_of({"MJD-OBS": 54269.11134, "UTC": (9617.0, "02:40:17.000 UTC at start (sec)")})
    assert meta.mjd == pytest.approx(54269.11134 + 30 * SECOND, abs=0.01 * SECOND) and meta.notes == ()


def test_the_g_of_gaia_does_not_calibrate_g(tmp_path):
    (tmp_path / "gaia.csv").write_text("RA_ICRS,DE_ICRS,Gmag\n150.0,2.0,17.2\n150.01,2.0,16.4\n")
    catalog = read_catalog(tmp_path / "gaia.csv")
    assert standards_for(catalog, "g") is None and "Gaia G" in why_no_standards(catalog, "g")
