"""Raw frames of a camera that has no description, with the headers that observatories and amateurs write."""

import numpy as np
import pytest
from astropy.io import fits

from detrend_support import reduce_folder
from nn2.config import Config
from nn2.detrend.apply import detrend
from nn2.detrend.describe import describe_plan
from nn2.detrend.masters import build_master
from nn2.detrend.plan import plan_detrending
from nn2.detrend.recipes import select
from nn2.detrend.recognise import recognise_all
from nn2.read.images.pixels import read_frame
from nn2.read.images.unlit import read_unlit_columns
from nn2.read.inputs import find_frames

SHAPE, SKY, BIAS, READ_NOISE = (200, 240), 400.0, 1000.0, 5.0
Y, X = np.indices(SHAPE)
_chip = np.random.default_rng(0)
FLAT = (1 - 0.3 * ((X - 120) ** 2 + (Y - 100) ** 2) / 150**2) * _chip.normal(1, 0.02, SHAPE)
FLAT /= np.median(FLAT)
HOT = (_chip.random(SHAPE) < 0.01) * _chip.uniform(1, 8, SHAPE)
CURRENT = 0.3 + HOT + 3 * np.exp(-np.hypot(X, Y) / 30)
"""Electrons a second at -10 °C: even, hot pixels, and an amplifier's glow."""
PATTERN = _chip.normal(0, 4, SHAPE[1])
SECTIONS = {"BIASSEC": "[245:270,1:200]", "TRIMSEC": "[1:240,1:200]"}


class Night:
    def __init__(self, folder, overscan=False):
        self.folder, self.overscan, self.count = folder, overscan, 0

    def expose(self, kind, seconds, light=0.0, warmer=0.0, name=None, **cards):
        self.count += 1
        rng = np.random.default_rng(self.count)
        electrons = light * FLAT + CURRENT * seconds * 2 ** (warmer / 7)
        pixels = rng.poisson(electrons) + PATTERN
        header = {"IMAGETYP": kind, "EXPTIME": seconds, "CCD-TEMP": warmer - 10, "FILTER": "V", "GAIN": 100}
        if self.overscan:
            pixels = np.pad(pixels, ((0, 0), (0, 30))) + 20 * self.count + Y[:, :1] / 10
            header |= SECTIONS
        pixels = pixels + BIAS + rng.normal(0, READ_NOISE, pixels.shape)
        self.write(name or f"f{self.count:02d}.fits", np.rint(pixels).astype("u2"), **header | cards)

    def write(self, name, pixels, **cards):
        cards = {"MJD-OBS": 60000 + self.count / 500} | cards
        (self.folder / name).parent.mkdir(exist_ok=True)
        fits.writeto(self.folder / name, pixels, fits.Header({k: v for k, v in cards.items() if v is not None}))

    def calibrate(self, *kinds, dark_s=60, **cards):
        for _ in range(5):
            for kind in kinds:
                seconds, light = {"Bias Frame": (0, 0), "Dark Frame": (dark_s, 0), "Flat Field": (2, 30_000)}[kind]
                self.expose(kind, seconds, light, **cards)

    def plan(self):
        files, _ = recognise_all(find_frames([self.folder], Config())[0], ())
        return files, plan_detrending(files, ())

    def detrended(self):
        files, plan = self.plan()
        masters = {}
        for recipe in plan.recipes:
            masters[recipe.name] = build_master(recipe, map(read_frame, recipe.inputs), masters, ())
        (file,) = (each for each in files if each.meta.kind == "science")
        return detrend(read_frame(file), file, select(masters, plan.uses[file.name]), ())


def assert_clean(frame, seconds=60):
    """The sky is even, and only the photons and the read-out make it scatter."""
    pixels, good = frame.pixels[:, : SHAPE[1]], frame.mask[:, : SHAPE[1]] == 0
    sky = np.median(pixels[good])
    assert sky == pytest.approx(SKY, rel=0.04)  # a flat's scale is arbitrary
    pulls = (pixels * SKY / sky - SKY) * FLAT / np.sqrt(SKY * FLAT + CURRENT * seconds + READ_NOISE**2)
    assert good.mean() > 0.98
    assert np.std(pulls[good]) < 1.08
    assert abs(np.mean(pulls[good & (HOT > 0)])) < 0.2
    assert abs(np.mean(pulls[:20, :20][good[:20, :20]])) < 0.4


@pytest.mark.parametrize("overscan", [False, True])
@pytest.mark.parametrize(("dark_s", "warmer"), [(60, 0), (300, 0), (300, 6)])
def test_darks_are_matched_or_scaled(tmp_path, overscan, dark_s, warmer):
    night = Night(tmp_path, overscan)
    night.calibrate("Bias Frame", "Dark Frame", "Flat Field", dark_s=dark_s)
    night.expose("Light Frame", 60, SKY, warmer)
    frame = night.detrended()
    assert_clean(frame, 60 * 2 ** (warmer / 7))
    assert frame.mask[:, SHAPE[1] :].all()


@pytest.mark.parametrize("data", ["[1:240,1:200]", None])
def test_an_overscan_that_no_card_names_is_found_and_follows_the_bias(tmp_path, data):
    night, cards = Night(tmp_path, overscan=True), {"BIASSEC": None, "TRIMSEC": None, "DATASEC": data}
    night.calibrate("Bias Frame", "Dark Frame", "Flat Field", **cards)
    night.expose("Light Frame", 60, SKY, **cards)
    frame = night.detrended()
    assert_clean(frame)
    assert frame.meta.notes == () and frame.mask[:, SHAPE[1] :].all()
    files, plan = night.plan()
    assert "overscan [241:270,1:200] (from the pixels)" in describe_plan(plan, files)[-1]


@pytest.mark.parametrize(
    ("light", "offset"),
    [(2000.0, 0), (2000.0 * np.clip((230 - X) / 60, 0, 1), 0), (2000.0, -500 * (X > 200)), (2000.0 * (X + Y < 380), 0)],
    ids=["lit", "vignetted", "another amplifier", "a dark corner"],
)
def test_columns_beyond_the_data_section_are_no_overscan_unless_the_pixels_say_so(tmp_path, light, offset):
    night = Night(tmp_path)
    pixels = np.random.default_rng(4).poisson(light + 25, SHAPE) + BIAS + offset
    night.write("a.fits", pixels.astype("f4"), DATASEC="[1:200,1:200]")
    assert night.plan()[0][0].unlit_columns is None


@pytest.mark.parametrize("drift", [-500, -150, 600])
def test_a_bias_that_drifts_with_no_overscan_does_not_cost_the_flat(tmp_path, drift):
    night = Night(tmp_path)
    night.calibrate("Bias Frame", "Dark Frame", "Flat Field")
    night.expose("Light Frame", 60, SKY, name="light.fits")
    with fits.open(tmp_path / "light.fits", "update", memmap=False) as file:
        file[0].data = (file[0].data.astype(int) + drift).astype("u2")
    frame = night.detrended()
    centre, corner = np.median(frame.pixels[85:115, 105:135]), np.median(frame.pixels[-30:, -30:])
    assert corner == pytest.approx(centre, abs=6)  # 80 lower without the flat
    assert centre == pytest.approx(SKY, rel=0.1) and "zero level was fitted" in frame.meta.notes[-1]


def test_the_real_frames_of_the_nickel_telescope_are_flat_fielded(real_data):
    _, _, frames = reduce_folder(real_data / "nickel-pluto")
    assert [frame.meta.surface_brightness for frame in frames] == [True, True]
    assert [np.median(frame.pixels[frame.mask == 0]) for frame in frames] == pytest.approx([50, 50], abs=8)


def test_the_pixels_of_a_real_vignetted_frame_show_the_overscan_that_its_header_names(real_data):
    file = next(each for each in find_frames([real_data / "lowell-raw"], Config())[0] if each.meta.kind == "science")
    strip = read_unlit_columns(file.image, file.name)
    assert (strip.start, strip.stop) == pytest.approx((1387, 1432), abs=5)


def test_darks_and_flat_darks_need_no_bias(tmp_path):
    night = Night(tmp_path)
    night.calibrate("Dark Frame", "Flat Field")
    for _ in range(3):
        night.expose("DARKFLAT", 2)
    night.expose("Light Frame", 60, SKY)
    assert_clean(night.detrended())
    assert night.plan()[1].unused == {}


def test_a_hit_in_one_dark_digs_no_hole(tmp_path):
    night = Night(tmp_path)
    night.calibrate("Dark Frame")
    with fits.open(tmp_path / "f02.fits", "update") as file:
        file[0].data[100, 100:104] += 5000
    night.expose("Light Frame", 60, SKY)
    assert night.detrended().pixels[100, 100:104] == pytest.approx(SKY * FLAT[100, 100:104], abs=80)


@pytest.mark.parametrize(("unit", "bias_in_dark"), [(1, True), (1, False), (65535, True)])
def test_ready_made_masters(tmp_path, unit, bias_in_dark):
    night, bias = Night(tmp_path), BIAS + PATTERN + np.zeros(SHAPE)
    night.write("masterBias.fits", bias / unit, IMAGETYP="Master Bias")
    night.write("masterDark.fits", (bias * bias_in_dark + 120 * CURRENT) / unit, IMAGETYP="Master Dark", EXPTIME=120)
    night.write("master_flat.fits", 0.4 * FLAT)
    night.expose("LIGHT", 60, SKY)
    assert_clean(night.detrended())


def test_trimmed_masters_serve_untrimmed_frames(tmp_path):
    night = Night(tmp_path, overscan=True)
    night.write("Zero.fits", PATTERN + np.zeros(SHAPE), IMAGETYP="zero", NCOMBINE=9, **SECTIONS)
    night.write("Dark.fits", 60 * CURRENT, IMAGETYP="dark", EXPTIME=60, NCOMBINE=9, ZEROCOR="done", **SECTIONS)
    night.write("FlatV.fits", 2e4 * FLAT, IMAGETYP="flat", FILTER="V", NCOMBINE=9, ZEROCOR="done", **SECTIONS)
    night.expose("object", 60, SKY)
    assert_clean(night.detrended())


@pytest.mark.parametrize("cards", [{"CALSTAT": "BDF"}, {"FLATCOR": "Jan 19 Flat field image is F"}, {}])
def test_a_calibrated_frame_is_not_done_twice(tmp_path, cards):
    night = Night(tmp_path)
    night.calibrate("Bias Frame", "Dark Frame", "Flat Field")
    pixels = np.random.default_rng(1).normal(SKY, 20, SHAPE).astype("f4")
    night.write("done.fits", pixels, EXPTIME=60, FILTER="V", **cards)
    assert np.array_equal(night.detrended().pixels, pixels)


def test_flats_alone_do_not_print_the_bias_on_the_sky(tmp_path):
    night = Night(tmp_path)
    night.calibrate("Flat Field")
    night.expose("Light Frame", 1, SKY)
    pixels = night.detrended().pixels
    assert np.median(pixels[-30:, -30:]) == pytest.approx(np.median(pixels[85:115, 105:135]), abs=10)


@pytest.mark.parametrize(
    ("kind", "cards", "reason"),
    [
        ("Dark Frame", {"GAIN": 200}, "gain setting is 200, not 100"),
        ("Dark Frame", {"warmer": 25}, "taken at 15 °C, not -10 °C"),
        ("Dark Frame", {"dark_s": 2}, "far shorter than 60 s"),
        ("Bias Frame", {"INSTRUME": "Other"}, "camera is Other"),
        ("Flat Field", {"FILTER": "B"}, "band is B, not V"),
    ],
)
def test_an_unused_calibration_frame_has_its_reason(tmp_path, kind, cards, reason):
    night = Night(tmp_path)
    night.calibrate(kind, **cards)
    night.expose("Light Frame", 60, SKY, INSTRUME="Ours")
    files, plan = night.plan()
    assert (plan.recipes, len(plan.unused)) == ((), 5)
    assert reason in describe_plan(plan, files)[-1]


@pytest.mark.parametrize(
    ("name", "target", "kind"),
    [
        ("a.fits", "Dark-C-", "dark"),
        ("Dark_60s_-10C_0001.fits", None, "dark"),
        ("flats/img_0001.fits", None, "flat"),
        ("bias003.fits", None, "bias"),
        ("a.fits", "Dark Shark", "science"),
        ("dark_nebula_01.fits", None, "science"),
    ],
)
def test_kinds_from_names(tmp_path, name, target, kind):
    night = Night(tmp_path)
    night.expose(None, 60, name=name, OBJECT=target)
    assert night.plan()[0][0].meta.kind == kind


def test_stale_sections_are_ignored(tmp_path):
    night = Night(tmp_path)
    night.expose("object", 1, SKY, BIASSEC="[4:13,1:208]", TRIMSEC="[17:256,1:208]")
    frame = night.detrended()
    assert np.array_equal(frame.pixels, fits.getdata(tmp_path / "f01.fits"))
    assert not frame.mask.any()


def test_two_amplifiers_are_joined(tmp_path):
    sky = np.random.default_rng(2).normal(SKY + X, 3)
    pixels = np.hstack([sky[:, :120] + 900, np.full((200, 20), 900), np.full((200, 20), 1200), sky[:, 120:] + 1200])
    cards = {"DATASECA": "[1:120,1:200]", "BIASSECA": "[121:140,1:200]"}
    night = Night(tmp_path)
    night.write("a.fits", pixels, DATASECB="[161:280,1:200]", BIASSECB="[141:160,1:200]", **cards)
    assert night.detrended().pixels[:, :240] == pytest.approx(sky, abs=0.01)


@pytest.mark.parametrize(
    ("light", "unlit"),
    [
        (2000.0 * (X < 200), X >= 200),
        (2000.0 * (np.hypot(X - 120, Y - 100) < 125), np.hypot(X - 120, Y - 100) >= 125),
        (300 + 10.0 * X, None),
        (100 + 2e4 * np.exp(-np.hypot(X - 120, Y - 100) / 50), None),
    ],
    ids=["strip", "field stop", "moonlight", "galaxy"],
)
def test_unlit_borders(tmp_path, light, unlit):
    night = Night(tmp_path)
    night.write("a.fits", (np.random.default_rng(3).poisson(light + 25) + BIAS).astype("f4"))
    masked = night.detrended().mask != 0
    if unlit is None:
        assert not masked.any()
    else:
        assert masked[unlit].mean() > 0.98
        assert masked[~unlit].mean() < 0.08
