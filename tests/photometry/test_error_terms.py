"""Each term of the errors, against the fault that it stands for. Without the term, each of these misses by over 4σ."""

from dataclasses import replace

import numpy as np
import pytest

from nn2.model.flags import PixelFlag
from nn2.photometry import host_equations
from nn2.photometry.constant_stars import psf_errors
from nn2.photometry.photometer import Photometer
from nn2.photometry.source import assess
from synthetic_series import Night, add_star, curve_at, draw_all, photometer_of, star_field, subtract_all

HERE = 150.3, 140.8
NIGHTS = [Night(fwhm, noise=3, gain=100) for fwhm in (3.0, 3.4, 3.9, 3.2, 3.6)]
FAULTY = 2
ONLY_FAULTY = np.eye(5)[FAULTY]


@pytest.fixture(scope="module")
def blank():
    """A series with nothing at the position."""
    return photometer_of(subtract_all(draw_all(star_field(30, avoid=[HERE]), NIGHTS)))


def with_sources(photometer, *sources, **calibration):
    """Each source is (x, y, flux per night)."""
    epochs = []
    for n, (epoch, night) in enumerate(zip(photometer.series.epochs, NIGHTS, strict=True)):
        pixels = epoch.pixels.copy()
        for x, y, flux in sources:
            add_star(pixels, x, y, np.broadcast_to(flux, 5)[n], night)
        epochs.append(replace(epoch, pixels=pixels, mask=epoch.mask.copy()))
    return Photometer(replace(photometer.series, epochs=tuple(epochs)), replace(photometer.calibration, **calibration))


def pull(photometer, truth=0.0):
    """Of the faulty epoch against the first. It should be about 1: neither missed nor buried."""
    curve = curve_at(photometer, *HERE)
    contrast = ONLY_FAULTY - np.eye(5)[0]
    return abs(contrast @ (curve.flux - truth)) / np.sqrt(contrast @ curve.covariance @ contrast)


def test_the_flux_scale_of_a_bright_source(blank):
    truth = 1e5 * ONLY_FAULTY
    assert 0.5 < pull(with_sources(blank, (*HERE, 1.03 * truth), flux_errors=np.full(5, 0.02)), truth) < 2.5


def test_the_error_of_the_psf_is_measured_and_counts_for_a_bright_source(blank):
    assert np.all(blank.calibration.psf_errors < 0.005)
    psfs = list(blank.series.psfs)
    too_wide = psfs[FAULTY].variation.copy()
    too_wide[0, 3] += 0.05
    psfs[FAULTY] = replace(psfs[FAULTY], variation=too_wide)
    wrong = Photometer(replace(blank.series, psfs=tuple(psfs)), blank.calibration)
    errors = psf_errors(wrong)
    assert 0.01 < errors[FAULTY] < 0.05 and np.all(np.delete(errors, FAULTY) < 0.005)
    truth = 1e5 * ONLY_FAULTY
    assert 0.5 < pull(with_sources(blank, (*HERE, 1.03 * truth), psf_errors=np.full(5, 0.02)), truth) < 2.5


@pytest.mark.parametrize(("claimed_gain", "tolerance"), [(0.02, 2.5), (1.0, 1), (50.0, 2.5)])
def test_the_stars_overrule_a_gain_that_their_photon_noise_belies(claimed_gain, tolerance):
    nights = [replace(night, gain=1.0) for night in NIGHTS * 2]
    gains = photometer_of(subtract_all(draw_all(star_field(40), nights), gain=claimed_gain)).calibration.gains
    assert np.abs(np.log(gains)).max() <= np.log(tolerance)


def test_the_flux_scale_of_a_point_like_host(blank):
    assert 0.5 < pull(with_sources(blank, (*HERE, 1e5 + 4000 * ONLY_FAULTY), flux_errors=np.full(5, 0.02))) < 2.5


def test_what_the_fit_of_the_host_leaves(blank):
    assert 0.5 < pull(with_sources(blank, (*HERE, 1e5 + 3000 * ONLY_FAULTY), shape_errors=np.full(5, 0.08))) < 2.5


def test_the_noise_of_the_kernels_on_a_neighbour(blank):
    noisy = np.full_like(blank.calibration.noise_maps, 0.02)
    neighbour = HERE[0] + 7, HERE[1], 3e4
    assert 0.5 < pull(with_sources(blank, neighbour, (*HERE, 300 * ONLY_FAULTY), noise_maps=noisy)) < 2.5


@pytest.mark.parametrize(
    ("bit", "pixels", "share"),
    [
        (PixelFlag.SATURATED, np.s_[141, 161], 0.025),
        (PixelFlag.SEAM, np.s_[135:147, 150], 0.05),
        (PixelFlag.BAD, np.s_[135:147, 150], 0.05),
    ],
    ids=["beside saturation", "on a seam", "filled"],
)
def test_what_masks_betray(blank, bit, pixels, share):
    photometer = with_sources(blank, (*HERE, 1e5 * (1 + share * ONLY_FAULTY)))
    photometer.series.epochs[FAULTY].mask[pixels] = bit
    assert 0.5 < pull(photometer) < 2.5


def test_local_noise_that_the_variance_plane_lacks(blank):
    photometer = with_sources(blank)
    pixels = photometer.series.epochs[FAULTY].pixels
    pixels += np.random.default_rng(0).normal(0, 6, pixels.shape).astype(np.float32)
    errors = [curve_at(each, *HERE).external[FAULTY] for each in (blank, photometer)]
    assert errors[1] / errors[0] == pytest.approx(5**0.5, rel=0.25)


def test_a_long_series_fits_its_host_as_the_exact_solution_does(monkeypatch):
    shape, place, rng = (150, 160), (75.3, 70.8), np.random.default_rng(3)
    host = [(*(place + rng.normal(0, 3, 2)), 4000) for _ in range(60)]
    nights = [
        Night(3 + n % 5 / 4, extra=[(x, y, flux * (1 + 0.01 * np.sin(n))) for x, y, flux in host]) for n in range(30)
    ]
    photometer = photometer_of(subtract_all(draw_all(star_field(8, shape, avoid=[place]), nights, shape=shape), 5))
    photometer = photometer.recalibrated(flux_errors=np.full(30, 0.01))
    exact = curve_at(photometer, *place)
    monkeypatch.setattr(host_equations, "MOST_EXACT_EPOCHS", 0)
    iterated = curve_at(photometer, *place)
    assert np.ptp((iterated.flux - exact.flux) / exact.external) < 0.1
    np.testing.assert_allclose(iterated.external, exact.external, rtol=0.1)


def test_a_galaxy_whose_errors_rival_the_noise_is_filtered_like_a_sky_but_a_star_is_not(blank):
    rng, errors = np.random.default_rng(0), {"flux_errors": np.full(5, 0.01), "sum_errors": np.full(5, 0.03)}
    galaxy = with_sources(blank, *((*(HERE + rng.normal(0, 2.5, 2)), 2000) for _ in range(60)), **errors)
    star = with_sources(blank, (*HERE, 4e4), **errors)
    assert [assess(each, each.look(*HERE)).site.sky_filter.tolist() for each in (galaxy, star)] == [[1] * 5, [0] * 5]


def test_the_wings_of_a_star_beyond_the_kernel_in_a_night_of_very_poor_seeing():
    nights = [Night(fwhm, noise=3, gain=100) for fwhm in (3.0, 3.4, 11.0, 3.2, 3.6)]
    stars = [*star_field(20, avoid=[HERE, (176, 140)]), (176, 140, 3e6)]
    photometer = photometer_of(subtract_all(draw_all(stars, nights)))
    assert photometer.series.basis.radius < 26 and 0.3 < pull(photometer) < 1.5
    unreached = assess(photometer, photometer.look(*HERE)).host.unreached_light
    assert np.flatnonzero(unreached).tolist() == [FAULTY]
