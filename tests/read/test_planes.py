import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import CCDData, NDData, StdDevUncertainty, VarianceUncertainty
from astropy.wcs import WCS

from fits_samples import SHAPE, TAN, find, header, read_one, refusal, sky, write
from nn2.errors import InputError
from nn2.model.flags import PixelFlag
from nn2.read.headers.wcs import parse_wcs
from nn2.read.images.arrays import frame_from_array
from nn2.read.images.pixels import read_frame

Y, X = np.indices(SHAPE)
SPOT = (X == 9) & (Y == 7)


def with_planes(folder, **planes):
    hdus = [fits.PrimaryHDU(sky(), header()), *(fits.ImageHDU(data, name=name) for name, data in planes.items())]
    fits.HDUList(hdus).writeto(folder / "a.fits")
    return read_one(folder)


@pytest.mark.parametrize("marker", [np.nan, 0, -np.inf, -1e30])
@pytest.mark.parametrize("level", [0, 100])
def test_borders_are_no_data_and_narrow_holes_are_filled(marker, level):
    border = (X < 1) | (Y > 40) | (X + 2 * Y < 20)
    narrow = ((X == 20) & (Y > 5) & (Y < 35)) | ((X == 55) & (Y == 30))
    frame = frame_from_array(np.where(border | narrow, marker, sky(level=level)), "a")
    np.testing.assert_array_equal(frame.mask, border * PixelFlag.NO_DATA + narrow * PixelFlag.BAD)
    assert not frame.pixels[border].any() and np.abs(frame.pixels[narrow] - level).max() < 15
    np.testing.assert_array_equal(frame.pixels[frame.mask == 0], sky(level=level)[frame.mask == 0])


def test_zeros_in_sky_subtracted_counts_are_data():
    pixels = np.round(sky(level=0, noise=10))
    pixels[:, :4] = 0
    mask = frame_from_array(pixels, "a").mask
    assert (pixels[:, 6:] == 0).sum() > 50 and not mask[:, 6:].any() and mask[:, :4].all()


def test_a_blank_frame_is_refused_but_a_bias_may_be_zero(tmp_path):
    with pytest.raises(InputError, match="has no data"):
        read_one(write(tmp_path / "a.fits", np.zeros(SHAPE)))
    assert not read_one(write(tmp_path / "b.fits", np.zeros(SHAPE), IMAGETYP="BIAS")).mask.any()


@pytest.mark.parametrize(("name", "value"), [("VAR", 25), ("ERR", 5), ("IVAR", 0.04), ("WHT", 300)])
def test_every_form_of_noise_plane_gives_the_variance(tmp_path, name, value):
    frame = with_planes(tmp_path, **{name: np.where(SPOT, 0.0, value)})
    np.testing.assert_allclose(frame.variance, 25, rtol=0.15 if name == "WHT" else 1e-6)
    np.testing.assert_array_equal(frame.mask, SPOT * PixelFlag.BAD)


def test_a_weight_that_is_really_a_variance(tmp_path):
    frame = with_planes(tmp_path, WT=sky() / 4)
    np.testing.assert_allclose(frame.variance, sky() / 4)
    assert "read as a variance" in frame.meta.notes[-1]


def test_useless_planes_are_ignored_with_a_note(tmp_path):
    frame = with_planes(tmp_path, VAR=np.zeros(SHAPE), MASK=np.ones((20, 20)), PSF=sky(1))
    assert frame.variance is None and not frame.mask.any()
    assert ["ignored" in note for note in frame.meta.notes] == [True, True]


@pytest.mark.parametrize(
    "mask",
    [SPOT.astype("u1"), (~SPOT).astype("i2"), SPOT * 0.5, (SPOT * 2**31).astype("u4"), SPOT.astype("i4") + 2**30],
)
def test_conventions_of_masks(tmp_path, mask):
    np.testing.assert_array_equal(with_planes(tmp_path, MASK=mask).mask, SPOT * PixelFlag.BAD)


def test_named_mask_bits(tmp_path):
    bits = np.where(X > 30, 32, 0).astype("u2")
    bits[5, 5:10] = 1, 2 + 4, 8 + 4, 16, 256
    names = {"MP_BAD": 0, "MP_SAT": 1, "MP_INTRP": 2, "MP_CR": 3, "MP_EDGE": 4, "HIERARCH MP_DETECTED": 5}
    mask = fits.ImageHDU(bits, fits.Header(names | {"HIERARCH MP_NO_DATA": 8, "EXTTYPE": "MASK"}))
    fits.HDUList([fits.PrimaryHDU(sky(), header()), mask]).writeto(tmp_path / "a.fits")
    flags = read_one(tmp_path).mask
    assert list(flags[5, 5:10]) == [PixelFlag.BAD, PixelFlag.SATURATED, PixelFlag.COSMIC_RAY, 0, PixelFlag.NO_DATA]
    assert np.count_nonzero(flags) == 4


@pytest.mark.parametrize("order", ["S1 V1 S2 V2", "S1 S2 V1 V2"])
def test_each_chip_gets_its_own_plane(tmp_path, order):
    hdus = {f"S{n}": fits.ImageHDU(sky(n), name="SCI") for n in (1, 2)}
    hdus |= {f"V{n}": fits.ImageHDU(np.full(SHAPE, float(n)), name="VAR") for n in (1, 2)}
    model = fits.ImageHDU(sky(), name="MODEL")
    fits.HDUList([fits.PrimaryHDU(), *map(hdus.get, order.split()), model]).writeto(tmp_path / "a.fits")
    assert [read_frame(file).variance[0, 0] for file in find(tmp_path)[0]] == [1, 2]


@pytest.mark.parametrize(
    "names",
    [
        ("a.fits", "a.mask.fits", "a.weight.fits"),
        ("a_sci.fits", "a_DQ.fits.gz", "a-wht.fit"),
        ("c4d_1_ooi_i.fits", "c4d_1_ood_i.fits", "c4d_1_oow_i.fits"),
        ("var_1.fits", "mask_var_1.fits", "var_1.weight.fits"),
    ],
)
def test_side_files(tmp_path, names):
    for name, data in zip(names, (sky(), SPOT.astype("u1"), 1.0 + (Y > 24)), strict=True):
        write(tmp_path / name, data)
    for given in (tmp_path, tmp_path / names[0]):
        (file,), errors = find(given)
        frame = read_frame(file)
        assert not errors and set(file.files) == {str(tmp_path / name) for name in names}
        assert frame.mask[7, 9] == PixelFlag.BAD and frame.variance[0, 0] == pytest.approx(2 * frame.variance[-1, 0])


def test_a_damaged_side_file_is_named(tmp_path):
    write(tmp_path / "a.fits")
    (tmp_path / "a.mask.fits").touch()
    assert "a.fits: its mask file a.mask.fits is empty" in refusal(tmp_path)


@pytest.mark.parametrize(
    "uncertainty", [StdDevUncertainty(np.full(SHAPE, 5.0)), VarianceUncertainty(np.full(SHAPE, 25.0))]
)
def test_ccddata_in_memory_and_on_disk(tmp_path, uncertainty):
    image = CCDData(
        sky(), unit="adu", mask=SPOT, uncertainty=uncertainty, wcs=WCS(fits.Header(TAN)), meta=header(GAIN=2)
    )
    image.write(tmp_path / "a.fits")
    for frame in (frame_from_array(image, "a"), read_one(tmp_path)):
        assert (frame.variance == 25).all() and (frame.meta.gain, frame.meta.band) == (2, "r")
        np.testing.assert_array_equal(frame.mask, SPOT * PixelFlag.BAD)
        np.testing.assert_allclose(parse_wcs(frame.meta.wcs).all_pix2world(3, 4, 0), image.wcs.all_pix2world(3, 4, 0))


def test_arrays_are_copied_and_their_masks_kept():
    pixels = np.where(SPOT, np.nan, sky())
    frame = frame_from_array(np.ma.array(pixels, mask=X > 10), "a")
    assert np.isnan(pixels[7, 9]) and np.isfinite(frame.pixels).all()
    assert (frame.mask[X > 10] == PixelFlag.NO_DATA).all()
    assert frame_from_array(NDData(sky(), meta={"filter": "V", "gain": 3}), "a").meta.gain == 3


@pytest.mark.parametrize(
    "image",
    [
        np.ones(99),
        np.ones((3, 20, 20)),
        np.ones((4, 99)),
        sky() * 1j,
        "a",
        None,
        [[1], [1, 2]],
        NDData(sky(), mask=SPOT.T),
    ],
)
def test_arrays_that_are_no_image(image):
    with pytest.raises(InputError, match=r"^science: "):
        frame_from_array(image, "science")
