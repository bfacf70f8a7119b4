import numpy as np
import pytest
from astropy.io import fits

from detrend_support import CAMERAS, ROWS, detrended, recognised, suprime_cards, write_hamamatsu, write_mit
from nn2.config import Config
from nn2.detrend.recognise import recognise
from nn2.errors import InputError
from nn2.read.headers.wcs import parse_wcs
from nn2.read.inputs import find_frames


def test_another_camera_is_left_alone(tmp_path):
    path = write_mit(tmp_path, changes={"INSTRUME": "FOCAS"})
    (file,), _ = find_frames([path], Config())
    assert recognise(file, CAMERAS) is file
    assert detrended(path).pixels.shape == (ROWS, 128)


def test_recognising_twice_changes_nothing(tmp_path):
    (file,) = recognised(write_mit(tmp_path))
    assert recognise(file, CAMERAS) == file


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"DATA-TYP": "FOCUSING"}, "focus frame"),
        ({"MJD-STR": 51900.3}, "before 2001-03-28"),
        ({"DET-ID": 12}, "DET-ID must name a chip"),
        ({"EFP-RNG1": 2048}, r"\[33:2080,1:200\] \(from EFP-MIN1.*128 x 200 array"),
        ({"EFP-MIN1": None}, "EFP-MIN1 is missing"),
        ({"EFP-MIN1": "N/A"}, "not a section"),
        ({"EFP-MIN1": 1, "EFP-RNG1": 128}, "leaves no overscan"),
        ({"EFP-MIN1": 1}, "brighter than other columns"),
    ],
)
def test_refusals_give_the_cause(tmp_path, changes, message):
    with pytest.raises(InputError, match=f"SUPA00001000.*{message}"):
        detrended(write_mit(tmp_path, changes=changes))


def test_notes_go_with_the_values_that_the_camera_replaces(tmp_path):
    (file,), _ = find_frames([write_mit(tmp_path, changes={"GAIN": 0})], Config())
    assert any("usable gain" in note for note in file.meta.notes)
    assert not any("usable gain" in note for note in recognise(file, CAMERAS).meta.notes)


def test_overlapping_sections_are_refused(tmp_path):
    with pytest.raises(InputError, match="overlap"):
        recognised(write_hamamatsu(tmp_path, np.zeros((ROWS, 256)), changes={"S_OSMN41": 60}))


def test_fallback_cards(tmp_path):
    changes = {"EXP-ID": "SUPE00000000", "MJD-STR": None, "DATE-OBS": "2005-02-14", "UT-STR": "06:00:00.0"}
    (file,) = recognised(write_mit(tmp_path, changes=changes, chip=4, band="N-B-L816"))
    assert (file.meta.exposure, file.meta.band) == ("SUPA0000100", "N-B-L816")
    assert file.meta.mjd == pytest.approx(53415.25 + 50 / 86400, abs=1e-8)


def test_the_user_overrules_the_camera(tmp_path):
    path = write_mit(tmp_path, changes={"MYBAND": "mine"})
    (tmp_path / "m.csv").write_text(f"file,mjd,zero_point\n{path.name},53000.5,30\n")
    (file,) = recognised(path, config=Config(manifest=tmp_path / "m.csv", keywords={"band": "MYBAND"}))
    assert (file.meta.mjd, file.meta.band, file.meta.zero_point) == (53000.5, "mine", 30)


def test_mit_before_august_2002_falls_back_on_known_sections(tmp_path):
    pixels = np.full((20, 2048), 10000, np.uint16)
    pixels[:, 32:] += 100
    cards = suprime_cards(mjd=52200.4) | {"EFP-MIN1": 1, "EFP-RNG1": 2048, "EFP-RNG2": 20}
    fits.writeto(tmp_path / "a.fits", pixels, fits.Header(cards))
    np.testing.assert_allclose(detrended(tmp_path / "a.fits").pixels, np.full((20, 2000), 313), rtol=1e-6)


@pytest.mark.parametrize(
    ("shape", "cards", "distorted"),
    [((ROWS, 96), {}, True), ((ROWS, 96), {"HISTORY": "OSMED4: done"}, True), ((500, 700), {"PHOTZP": 30.0}, False)],
)
def test_processed_pixels_are_not_touched(tmp_path, shape, cards, distorted):
    pixels = np.random.default_rng(1).normal(500, 10, shape).astype(np.float32)
    fits.writeto(tmp_path / "a.fits", pixels, fits.Header(suprime_cards() | cards))
    frame = detrended(tmp_path / "a.fits")
    np.testing.assert_array_equal(frame.pixels, pixels)
    assert any("processed already" in note for note in frame.meta.notes)
    assert parse_wcs(frame.meta.wcs).has_distortion == distorted


def write_cfh12k_chip(path, **changes):
    cards = {"DETECTOR": "cfh12k", "EXTNAME": "chip03", "OBSTYPE": "Object", "FILTER": "Z'", "EXPTIME": 60.0}
    cards |= {"MJD-OBS": 52200.4, "RA": "04:38:40.8", "DEC": "-00:30:00"}
    fits.writeto(path, np.zeros((4128, 2080), np.uint8), fits.Header(cards | changes))
    return path


def test_cfh12k_without_section_cards_or_wcs(tmp_path):
    (file,) = recognised(write_cfh12k_chip(tmp_path / "a.fits"))
    assert (file.meta.chip, file.meta.band, file.meta.gain) == (3, "z", 2.1)
    wcs = parse_wcs(file.meta.wcs)
    # The pointing is at this chip's corner, where the curvature of the distortion is some pixels.
    np.testing.assert_allclose(wcs.all_world2pix([[69.67, -0.5]], 0)[0], [2020.7 - 6, 4040.2 - 5], atol=6)
    assert np.linalg.det(wcs.pixel_scale_matrix) == pytest.approx(5.708e-5 * 5.699e-5, rel=3e-3)


def test_cfh12k_chip_3_just_after_its_amplifier_changed(tmp_path):
    wrong = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": 69.67, "CRVAL2": -0.5, "CRPIX1": 35.7}
    wrong |= {"CRPIX2": 4040.2, "CD1_1": -5.7e-5, "CD2_2": -5.7e-5, "MJD-OBS": 51693.4}
    (file,) = recognised(write_cfh12k_chip(tmp_path / "a.fits", **wrong))
    assert parse_wcs(file.meta.wcs).all_world2pix([[69.67, -0.5]], 0)[0, 0] == pytest.approx(2015, abs=6)
