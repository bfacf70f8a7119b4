"""The simulated mosaic, from files to flat chips."""

import numpy as np
import pytest
from astropy.io import fits

from cfh12k_simulation import HEIGHT, READ_NOISE, WIDTH, write_cfh12k
from detrend_support import CAMERAS, reduce_folder
from fits_samples import find
from nn2.detrend.cameras import camera_named
from nn2.detrend.header import ChipHeader
from nn2.detrend.layout import find_layout
from nn2.detrend.recognise import recognise_all
from nn2.detrend.smooth import level_and_scatter
from nn2.model.flags import PixelFlag
from nn2.read.headers.wcs import parse_wcs

CHIPS = (0, 3, 4, 9)


def flux_per_unit(frame, truth):
    """What the frame holds of its stars, per unit of their true flux."""
    good = frame.mask == 0
    return np.polyfit(truth.star_image(frame.meta.exposure, frame.meta.chip)[good], frame.pixels[good], 1)[0]


@pytest.mark.parametrize("flats", [True, False])
def test_raw_chips_come_out_flat_and_on_one_scale(tmp_path, flats):
    truth = write_cfh12k(tmp_path, chips=CHIPS, nights=3, flats=flats, split=flats)
    plan, masters, frames = reduce_folder(truth.images)
    assert len(frames) == 36
    assert {recipe.kind for recipe in plan.recipes} == {"bias", "flat" if flats else "sky_flat", "fringe"}
    assert not any(master.notes for master in masters.values())
    scale = truth.electrons_per_flux * np.median(truth.response[0])
    for chip in CHIPS:
        own = [frame for frame in frames if frame.meta.chip == chip]
        assert np.mean([flux_per_unit(frame, truth) for frame in own]) == pytest.approx(scale, rel=0.005)
        frame = own[0]
        assert frame.meta.surface_brightness
        assert (frame.mask[:, truth.bad_columns[chip]] & PixelFlag.BAD).all()
        assert np.mean(frame.mask > 0) < 1.2 / WIDTH
        sky, noise = level_and_scatter(frame.pixels - scale * truth.star_image(frame.meta.exposure, chip))
        photon_noise = np.sqrt(sky * frame.meta.gain + READ_NOISE**2) / frame.meta.gain
        assert noise == pytest.approx(photon_noise, rel=0.05 if flats else 0.12)


def test_every_chip_has_the_right_parity_and_place(tmp_path):
    truth = write_cfh12k(tmp_path, nights=1, exposures=1, flats=False)
    offsets = []
    for frame in reduce_folder(truth.images)[2]:
        xy = truth.star_xy[frame.meta.exposure, frame.meta.chip]
        inside = ((xy > 0) & (xy < [WIDTH, HEIGHT])).all(axis=1)
        assert inside.sum() >= 40
        offsets.append(
            parse_wcs(frame.meta.wcs).all_pix2world(xy[inside], 0) - np.c_[truth.star_ra, truth.star_dec][inside]
        )
        assert "not flat-fielded" in frame.meta.notes
    assert len(offsets) == 12
    # One pointing error and a small rotation are all that is left.
    assert np.vstack(offsets).std(axis=0).max() * 3600 < 0.25


@pytest.mark.parametrize(("split", "trimmed"), [(False, False), (True, True)])
def test_elixir_frames_are_only_trimmed_and_masked(tmp_path, split, trimmed):
    truth = write_cfh12k(tmp_path, elixir=True, split=split, trimmed=trimmed, chips=CHIPS, nights=1)
    plan, _, frames = reduce_folder(truth.images)
    assert not plan.recipes
    for frame in frames:
        assert frame.pixels.shape == (HEIGHT, WIDTH)
        assert frame.meta.zero_point == pytest.approx(25 + 2.5 * np.log10(flux_per_unit(frame, truth)), abs=0.005)
        assert frame.mask[:, truth.bad_columns[frame.meta.chip]].all()


def test_saturated_flats_cost_only_the_flat(tmp_path):
    truth = write_cfh12k(tmp_path, chips=[2], nights=1, exposures=1, split=True)
    for path in truth.images.glob("*f02.fits"):
        with fits.open(path, "update", memmap=False) as hdus:
            hdus[0].header["SATURATE"] = 5000
    _, masters, (frame,) = reduce_folder(truth.images)
    (flat,) = (master for master in masters.values() if master.kind == "flat")
    assert flat.pixels is None
    assert "saturated" in flat.notes[0]
    assert "not flat-fielded" in frame.meta.notes


def test_without_section_cards_the_pixels_tell_on_which_side_each_chip_has_its_overscan(tmp_path):
    rows = np.random.default_rng(0).standard_normal((129, 2080), np.float32)
    lit = {0: np.arange(2080) >= 31, 8: np.arange(2080) < 2049}
    cards = {"DETECTOR": "CFH12K", "FILTER": "I", "EXPTIME": 300.0, "MJD-OBS": 52200.4}
    for chip, number, kind, sky in [(0, 1, "OBJECT", 900), (0, 2, "BIAS", 0), (8, 1, "OBJECT", 900)]:
        light = sky * lit[chip]
        pixels = (1000 + number + light + rows * np.sqrt(light + 9)).astype("i2")
        header = fits.Header(cards | {"IMAGEID": chip, "EXPNUM": number, "OBSTYPE": kind})
        fits.writeto(tmp_path / f"{chip}-{number}.fits", np.tile(pixels, (32, 1)), header)
    files, refused = recognise_all(find(tmp_path)[0], CAMERAS)
    camera = camera_named("CFH12K", CAMERAS)
    amplifiers = [find_layout(file, ChipHeader(file.header), camera).amplifiers[0] for file in files]
    assert not refused
    assert [each.overscan.x for each in amplifiers] == [range(4, 25), range(4, 25), range(2053, 2079)]
    assert [each.data.x.start for each in amplifiers] == [34, 34, 5]
