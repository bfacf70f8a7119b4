"""Fringes of a camera that has no description, whose headers tell no pointing."""

import numpy as np
import pytest
from astropy.io import fits
from scipy import ndimage

from detrend_support import reduce_folder

SHAPE, SKY, BIAS, MARGIN = (512, 600), 2000.0, 500.0, 80
Y, X = np.indices(SHAPE)
FLAT = 1 - 0.2 * ((X - 300) ** 2 + (Y - 256) ** 2) / 400**2
FLAT /= np.median(FLAT)
FRINGES = np.sin(np.hypot(X - 150, Y - 900) / 8 + 2 * np.sin(X / 150) * np.cos(Y / 200))
DITHERS = np.array([(0, 0), (31, 9), (-18, 37), (7, -42), (-45, -13), (50, 44), (-33, -55), (58, -26)])


def draw_field(seed, host_peak, host_px):
    """Stars, and a galaxy with two arms."""
    rng = np.random.default_rng(seed)
    y, x = np.indices(np.add(SHAPE, 2 * MARGIN))
    stars = np.zeros(y.shape)
    stars[rng.integers(0, len(y), 120), rng.integers(0, y.shape[1], 120)] = 10 ** rng.uniform(3, 5.5, 120)
    offset = (x - 380) + 1j * (y - 330)
    radius = np.abs(offset) + 1
    host = host_peak * np.exp(-radius / host_px) * (1 + 0.5 * np.cos(2 * np.angle(offset) - 5 * np.log(radius)))
    return ndimage.gaussian_filter(stars, 1.6), host


class Series:
    """Raw frames with a master bias and flat. `clean` holds each without its fringes, and with the same noise."""

    def __init__(self, folder, dithers, amplitude, host_peak=0.0, host_px=30, fields=1, dust=0.0, **cards):
        rng = np.random.default_rng(1)
        self.folder, self.clean, self.stars, self.hosts = folder, [], [], []
        self.write("master_bias.fits", np.full(SHAPE, BIAS))
        self.write("master_flat.fits", FLAT)
        skies = [draw_field(seed, host_peak, host_px) for seed in range(fields)]
        for n, (dy, dx) in enumerate(dithers):
            window = np.s_[MARGIN + dy : MARGIN + dy + SHAPE[0], MARGIN + dx : MARGIN + dx + SHAPE[1]]
            transparency = rng.uniform(0.6, 1)
            stars, host = (transparency * image[window] for image in skies[n % fields])
            light = (SKY + stars + host) * (1 - dust)
            self.clean.append(light + rng.normal(0, np.sqrt(light / FLAT)))
            self.stars.append(stars)
            self.hosts.append(host)
            fringes = amplitude * transparency * rng.uniform(0.8, 1.6) * FRINGES
            pixels = (self.clean[-1] + fringes) * FLAT + BIAS
            self.write(f"s{n:02d}.fits", pixels, **{"MJD-OBS": 60000 + n / 200, "EXPTIME": 300} | cards)

    def write(self, name, pixels, **cards):
        fits.writeto(self.folder / name, pixels.astype("f4"), fits.Header({"FILTER": "z"} | cards))

    def errors(self):
        """What detrending leaves or adds in each frame, apart from the flat's arbitrary scale."""
        _, masters, frames = reduce_folder(self.folder)
        (flat,) = (master for master in masters.values() if master.kind == "flat")
        scale = np.median(flat.pixels / FLAT)
        return [frame.pixels * scale - clean for frame, clean in zip(frames, self.clean, strict=True)]

    def has_fringe_master(self):
        return any(m.kind == "fringe" and m.pixels is not None for m in reduce_folder(self.folder)[1].values())


def share_of(template, image):
    """Above a constant sky."""
    return np.polyfit(template.ravel(), image.ravel(), 1)[0]


@pytest.mark.parametrize("fields", [1, 2])
def test_dithered_frames_lose_their_fringes_and_keep_their_stars(tmp_path, fields):
    series = Series(tmp_path, DITHERS, 40, fields=fields)
    for error, stars in zip(series.errors(), series.stars, strict=True):
        assert abs(share_of(FRINGES, error)) < 0.03 * 40
        assert np.hypot(error.std(), np.sqrt(SKY)) < 1.01 * np.sqrt(SKY)
        assert abs(share_of(stars, error)) < 0.002


@pytest.mark.parametrize("throw", [1, 3])
@pytest.mark.parametrize(("host_peak", "host_px"), [(60, 40), (300, 15), (1000, 30), (10_000, 40)])
def test_a_host_keeps_its_light(tmp_path, host_peak, host_px, throw):
    series = Series(tmp_path, DITHERS // throw, 40, host_peak, host_px)
    errors = series.errors()
    lost = [share_of(host, error) for host, error in zip(series.hosts, errors, strict=True)]
    assert abs(np.mean(lost)) < 0.02
    assert abs(share_of(FRINGES, np.mean(errors, axis=0))) < 0.1 * 40


@pytest.mark.parametrize("dithers", [0 * DITHERS, DITHERS // 12], ids=["guided", "jitter"])
def test_undithered_frames_are_left_as_they_are(tmp_path, dithers):
    assert not Series(tmp_path, dithers, 40, host_peak=1000).has_fringe_master()


@pytest.mark.parametrize(
    "scene",
    [
        {},
        {"host_peak": 10_000, "host_px": 80},
        {"dust": 0.03 * (np.abs(np.hypot(X - 200, Y - 200) - 30) < 10) + 0.02 * np.sin(X / 150)},
    ],
    ids=["stars", "galaxy", "poor flat"],
)
@pytest.mark.parametrize("count", [3, 8])
def test_frames_without_fringes_are_left_as_they_are(tmp_path, scene, count):
    assert not Series(tmp_path, DITHERS[:count], 0, **scene).has_fringe_master()


def test_reduced_frames_are_left_as_they_are(tmp_path):
    Series(tmp_path, DITHERS[:4], 40, CALSTAT="BF")
    plan, _, frames = reduce_folder(tmp_path)
    assert plan.recipes == ()
    np.testing.assert_array_equal(frames[0].pixels, fits.getdata(tmp_path / "s00.fits"))


def test_a_ready_made_pattern_needs_no_dithers(tmp_path):
    series = Series(tmp_path, 0 * DITHERS[:2], 40, host_peak=1000)
    series.write("master_fringe.fits", 3 + FRINGES)
    assert np.std(series.errors()) < 0.1 * 40 / np.sqrt(2)
