import numpy as np
import pytest
from astropy.io import fits
from astropy.time import Time

from archive_files import save, target_pixel_file
from fits_samples import find, header, read_one, refusal, sky, write
from nn2.model.flags import PixelFlag
from nn2.read.fits.contents import colours_of
from nn2.read.images.demosaic import colour_plane
from nn2.read.images.pixels import read_frame

SIDE = 400
RESPONSE = {"R": 0.8, "G": 1.3, "B": 0.5}
SHARE_OF_PIXELS = {"R": 0.25, "G": 0.5, "B": 0.25}
SKY, GAIN, OFFSET = 900.0, 0.5, 500
STAR_PLACES = [(x + 0.3, y + 0.6) for x in range(30, SIDE, 43) for y in range(30, SIDE, 43)]
STAR_FLUX = 4e4


def mosaic(pattern, seed=0):
    """Counts of grey stars with a FWHM of 4 px, on a grey sky."""
    y, x = np.indices((SIDE, SIDE))
    light = np.full((SIDE, SIDE), SKY)
    for star_x, star_y in STAR_PLACES:
        near = np.s_[int(star_y) - 12 : int(star_y) + 13, int(star_x) - 12 : int(star_x) + 13]
        profile = (1 + ((x[near] - star_x) ** 2 + (y[near] - star_y) ** 2) / 21) ** -4
        light[near] += STAR_FLUX * profile / profile.sum()
    response = np.reshape([RESPONSE[letter] for letter in pattern], (2, 2))[y % 2, x % 2]
    return (np.random.default_rng(seed).poisson(light * response) / GAIN + OFFSET).astype("f4")


def planes_of(path):
    frame = read_one(path)
    return {colour: colour_plane(frame, colour) for colour in "RGB"}


def stars_in(plane):
    """The mean of all the stars, less the sky: 21 x 21 pixels."""
    boxes = [plane.pixels[int(y) - 10 : int(y) + 11, int(x) - 10 : int(x) + 11] for x, y in STAR_PLACES]
    return np.mean(boxes, axis=0) - plane.pixels[:15].mean()


@pytest.mark.parametrize(
    ("pattern", "cards"),
    [
        ("RGGB", {"BAYERPAT": "RGGB"}),
        ("GBRG", {"BAYERPAT": "GBRG"}),
        ("GRBG", {"BAYERPAT": "RGGB", "XBAYROFF": 1}),
        pytest.param("GBRG", {"BAYERPAT": "RGGB"}, id="rows in the other order"),
    ],
)
def test_each_colour_keeps_its_own_counts_and_their_place(tmp_path, pattern, cards):
    for colour, plane in planes_of(write(tmp_path / "a.fits", mosaic(pattern), **cards)).items():
        star = stars_in(plane)
        assert star.sum() == pytest.approx(STAR_FLUX * RESPONSE[colour] * SHARE_OF_PIXELS[colour] / GAIN, rel=0.02)
        centre = [(star * axis).sum() / star.sum() for axis in np.indices(star.shape)]
        assert centre == pytest.approx([10.6, 10.3], abs=0.05)


@pytest.mark.parametrize(
    ("order", "height", "pattern"), [("BOTTOM-UP", 48, "GBRG"), ("BOTTOM-UP", 47, "RGGB"), ("TOP-DOWN", 48, "RGGB")]
)
def test_the_order_of_rows_places_the_pattern_where_red_and_blue_skies_are_alike(tmp_path, order, height, pattern):
    is_green = np.tile(np.reshape([letter == "G" for letter in pattern], (2, 2)), (24, 32))
    pixels = (sky() + 100 * is_green)[:height].astype("f4")
    frame = read_one(write(tmp_path / "a.fits", pixels, BAYERPAT="RGGB", ROWORDER=order))
    green = colour_plane(frame, "G")
    assert frame.meta.bayer == pattern and green.meta.notes == ()
    assert np.median(green.pixels) == pytest.approx(200 * SHARE_OF_PIXELS["G"], abs=1)


def test_a_pattern_that_nothing_confirms_gets_a_note(tmp_path):
    assert "ROWORDER" in planes_of(write(tmp_path / "a.fits", BAYERPAT="RGGB"))["G"].meta.notes[-1]


def test_the_gain_comes_from_the_sky_in_the_colours(tmp_path):
    paths = [write(tmp_path / f"{n}.fits", mosaic("RGGB", n), BAYERPAT="RGGB", GAIN=100) for n in range(3)]
    gains = [colour_plane(read_one(path), "G").meta.gain for path in paths]
    assert np.mean(gains) == pytest.approx(GAIN, rel=0.04)


def test_a_hot_pixel_is_not_spread_into_a_star(tmp_path):
    pixels = mosaic("RGGB")
    clean = planes_of(write(tmp_path / "a.fits", pixels, BAYERPAT="RGGB"))["R"]
    pixels[10, 50] += 5000
    mended = planes_of(write(tmp_path / "b.fits", pixels, BAYERPAT="RGGB"))["R"]
    assert mended.mask[10, 50] == PixelFlag.BAD and np.abs(mended.pixels - clean.pixels).max() < 50
    assert not clean.mask.any()


@pytest.mark.parametrize(("wheel", "bands"), [("L", ["TR", "TG", "TB"]), ("Duo", ["Duo+TR", "Duo+TG", "Duo+TB"])])
def test_the_bands_of_a_mosaic(tmp_path, wheel, bands):
    (file,), _ = find(write(tmp_path / "a.fits", BAYERPAT="RGGB", FILTER=wheel))
    assert [each.meta.band for each in colours_of(file)] == bands


def test_an_rgb_cube_is_three_bands_even_if_it_names_its_former_pattern(tmp_path):
    cube = np.array([sky(n) for n in range(3)])
    files, errors = find(write(tmp_path / "a.fits", cube, BAYERPAT="GRBG", FILTER="IRCUT"))
    assert not errors and [(file.meta.band, file.meta.bayer) for file in files] == [(f"T{c}", None) for c in "RGB"]
    np.testing.assert_array_equal([read_frame(file).pixels for file in files], cube)


@pytest.mark.parametrize("times", ["table", "axis", "cadence"])
@pytest.mark.parametrize("kind", [fits.ImageHDU, fits.CompImageHDU])
def test_a_cube_with_times_is_a_series(tmp_path, times, kind):
    cube, mjds = np.array([sky(n) for n in range(3)]).astype("i2"), 58000.123 + np.arange(3) / 720
    cards = {
        "table": {},
        "axis": {"CTYPE3": "UTC", "CUNIT3": "s", "MJDREF": mjds[0], "CRVAL3": 0.0, "CRPIX3": 1, "CDELT3": 120.0},
        "cadence": {"MJD-OBS": mjds[0] - 30 / 86400, "KCT": 120.0},
    }[times]
    table = [fits.BinTableHDU.from_columns([fits.Column("MJD", "D", array=mjds)])] if times == "table" else []
    files, errors = find(save(tmp_path / "a.fits", fits.PrimaryHDU(), kind(cube, header(**cards)), *table))
    assert not errors and {file.meta.band for file in files} == {"r"}
    assert [file.meta.mjd for file in files] == pytest.approx(mjds, abs=1e-7)
    np.testing.assert_array_equal([read_frame(file).pixels for file in files], cube)


def test_a_cube_without_times_names_the_setting(tmp_path):
    assert "keywords.cadence" in refusal(write(tmp_path / "a.fits", np.array([sky(n) for n in range(4)])))


def test_a_tess_cut_out_is_a_series_in_utc_without_its_bad_cadences(tmp_path):
    frames, times = np.array([sky(n) for n in range(5)]), 1500.1 + np.arange(5) / 48
    times[3] = np.nan
    momentum_dump, stray_light = 32, 2048
    path = target_pixel_file(tmp_path / "a.fits", frames, times, [0.004] * 5, [0, momentum_dump, stray_light, 0, 0])
    files, errors = find(path)
    kept = [0, 2, 4]
    expected = Time(2457000, times[kept] - 0.004, format="jd", scale="tdb").utc.mjd
    assert not errors and [file.meta.mjd for file in files] == pytest.approx(expected, abs=1e-7)
    assert "2 of the file's cadences" in files[0].meta.notes[0]
    last = read_frame(files[-1])
    np.testing.assert_array_equal(last.pixels, frames[4])
    assert (last.meta.band, last.meta.gain, last.variance.mean()) == ("TESS", pytest.approx(1425.6), 4)
