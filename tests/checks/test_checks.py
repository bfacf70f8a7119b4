"""Each self-check passes a sound series, and fails the fault that it is there for."""

from dataclasses import replace

import numpy as np
import pytest

from nn2.checks import field
from nn2.checks.apertures import check_apertures
from nn2.checks.doubt import MeasuredSource
from nn2.checks.held_out_stars import check_held_out_stars, measure_held_out_stars
from nn2.checks.leave_out import check_leaving_out
from nn2.checks.refit import refit_without_stars
from nn2.checks.series import check_series
from nn2.photometry.photometer import Photometer
from synthetic_series import Night, add_star, curve_at, draw_all, photometer_of, star_field, subtract_all

HERE = np.array([150.3, 140.8])
FLUX = np.array([0, 8000, 40000, 25000, 9000.0])
SEEINGS = 3.0, 3.6, 4.4, 3.3, 4.0
NAMES = [f"night{n}.fits" for n in range(5)]


def reduced(stars, flux=FLUX):
    nights = [Night(fwhm, extra=[(*HERE, each)]) for fwhm, each in zip(SEEINGS, flux, strict=True)]
    return photometer_of(subtract_all(draw_all(stars, nights)))


def measured(photometer):
    curve = curve_at(photometer, *HERE)
    return MeasuredSource(7, HERE, curve.flux, curve.external, curve.point_flags == 0, was_found=True)


def source(number, flux, **others):
    return MeasuredSource(number, HERE, np.array(flux, float), np.ones(5), np.ones(5, bool), True, **others)


@pytest.fixture(scope="module")
def sound():
    return reduced(star_field(25, avoid=[HERE]))


def test_a_sound_series_raises_no_doubt_and_its_stars_scatter_as_their_errors(sound):
    verdict = check_series(sound, [measured(sound)], NAMES)
    assert verdict.doubts == ()
    assert np.median(verdict.stars[:, 1] / verdict.stars[:, 2]) == pytest.approx(0.9, abs=0.3)


def test_apertures_show_a_psf_flux_that_is_a_fifth_too_high(sound):
    right = measured(sound)
    (doubt,) = check_apertures(sound, replace(right, flux=1.2 * right.flux))
    assert doubt.ids == (7,)
    assert int(doubt.sentence.split("hold ")[1][:2]) == pytest.approx(100 / 1.2, abs=3)


def test_held_out_stars_show_a_scatter_that_the_errors_lack(sound):
    rng, epochs = np.random.default_rng(2), []
    for epoch, fwhm in zip(sound.series.epochs, SEEINGS, strict=True):
        pixels = epoch.pixels.copy()
        for x, y, flux in star_field(25, avoid=[HERE]):
            add_star(pixels, x, y, rng.normal(0, 0.1) * flux, Night(fwhm))
        epochs.append(replace(epoch, pixels=pixels))
    spoilt = Photometer(replace(sound.series, epochs=tuple(epochs)), sound.calibration)
    stamps = spoilt.series.stamps
    stars = measure_held_out_stars(refit_without_stars(spoilt), stamps, np.hypot(*(stamps - HERE).T) > 10)
    assert np.median(stars[:, 1]) == pytest.approx(0.1, abs=0.04)
    assert "held out" in check_held_out_stars(stars)[0].sentence


def test_a_curve_that_hangs_on_its_own_stamp_is_doubted():
    """The variable is not set free here, and two of the four other stars follow it a little."""
    stars, change = star_field(4, avoid=[HERE]), np.array([0, 0.03, 0.06, 0.09, 0.12])
    nights = [
        Night(fwhm, extra=[(*HERE, 1e5 * (1 + each)), *((x, y, 3e4 * each) for x, y, _ in stars[:2])])
        for fwhm, each in zip(SEEINGS, change, strict=True)
    ]
    series = subtract_all(draw_all([(x, y, 3e4) for x, y, _ in stars], nights))
    photometer = photometer_of(replace(series, variables=np.zeros((0, 2))))
    claimed = replace(measured(photometer), error=np.full(5, 100.0))
    (doubt,) = check_leaving_out(refit_without_stars(photometer), claimed)
    assert doubt.ids == (7,) and "--target" in doubt.sentence


@pytest.mark.parametrize(("fwhm_px", "cause"), [(1.0, "too sharp"), (30.0, "too wide")])
def test_a_fwhm_out_of_range_is_doubted(sound, fwhm_px, cause):
    psfs = tuple(replace(psf, fwhm_px=fwhm_px) for psf in sound.series.psfs)
    (doubt,) = field.check_seeing(replace(sound.series, psfs=psfs), NAMES)
    assert cause in doubt.sentence and doubt.ids is None


def test_candidates_that_share_one_curve_are_doubted_and_the_frame_is_named():
    rng = np.random.default_rng(0)
    alike = [source(n, rng.normal(0, 50) * np.eye(5)[2] + rng.normal(0, 0.3, 5)) for n in range(8)]
    (doubt,) = field.check_varying_together([*alike, source(8, [0, 10, 20, 30, 40])], NAMES)
    assert "night2.fits" in doubt.sentence and 8 not in doubt.ids
    assert field.check_varying_together([source(n, rng.normal(0, 9, 5)) for n in range(9)], NAMES) == []


def test_a_flux_scale_needs_three_constant_stars():
    assert "2 constant sources" in field.check_constant_stars(np.arange(4) < 2, np.zeros(4, bool))[0].sentence
    assert "7 of the 10" in field.check_constant_stars(np.arange(10) < 3, np.arange(10) >= 3)[0].sentence
    assert field.check_constant_stars(np.arange(4) < 3, np.arange(4) >= 3) == []


def test_a_list_of_mostly_single_epochs_is_doubted():
    found = [source(n, 20 * np.eye(5)[n], lone_epoch=NAMES[n] * (n < 3)) for n in range(4)]
    of_other_bands = [source(n, np.zeros(5)) for n in range(4, 20)]
    (doubt,) = field.check_single_epochs(found + of_other_bands, 5)
    assert doubt.ids == (0, 1, 2) and doubt.sentence.startswith("3 of the 4 ") and "darks" in doubt.sentence
    assert field.check_single_epochs(found[1:], 5) == []


def test_single_epochs_that_share_a_frame_name_it():
    (doubt,) = field.check_single_epochs([source(n, 20 * np.eye(5)[2], lone_epoch=NAMES[2]) for n in range(4)], 5)
    assert "4 of them on night2.fits" in doubt.sentence and "darks" not in doubt.sentence


def test_candidates_that_drift_together_blame_no_frame():
    (doubt,) = field.check_varying_together([source(n, 10 * n * np.arange(5)) for n in range(1, 7)], NAMES)
    assert "flat field" in doubt.sentence and "night" not in doubt.sentence


def test_a_source_that_outshines_stars_too_faint_for_a_flux_scale_is_doubted():
    bright = source(3, [0, 5e4, 3e4, np.nan, 0])
    assert field.check_faint_stars(0.015, bright, 1e4)[0].ids == (3,)
    assert field.check_faint_stars(0.004, bright, 1e4) == field.check_faint_stars(0.015, bright, 4e4) == []
