"""The search in time and across bands, and the drifts of constant stars that it must not take for events."""

import numpy as np
import pytest

import nn2
from nn2.detect.bumps import bump_shapes, lasting_sigmas
from nn2.photometry.epoch_errors import weak_ties
from nn2.photometry.variation import Variation
from nn2.validation.rendering import Moffat, add_stars
from nn2.vet.detection import Detection, Features
from nn2.vet.merge import with_all_bands
from nn2.vet.verdict import give_verdicts
from nn2_kernels.bumps import add_bumps
from nn2_kernels.convolve import STRIP
from nn2_kernels.variation import WHOLE_SHARE
from plain_series import DITHERS, SEEING, SUPERNOVA, nearest, write
from plain_series import draw as draw_frames
from synthetic_series import Night, curve_at, detect, draw_all, photometer_of, star_field, subtract_all

TWO_SEASONS = np.r_[np.arange(8) * 6.5, 360 + np.arange(5) * 6.5]


@pytest.mark.parametrize("width_days", [4, 10, 25])
@pytest.mark.parametrize("peak_day", [0, 17, 370])
def test_some_bump_matches_any_lasting_event(width_days, peak_day):
    phase = (TWO_SEASONS - peak_day) / width_days
    event = np.exp(-np.abs(phase) * np.where(phase < 0, 2, 0.6))
    variation = Variation.of(event, np.eye(13), np.ones(13, bool))
    best = max(variation.along(bump_shapes(TWO_SEASONS)).max(), np.sqrt(variation.single_chi2.max()))
    assert best > 0.85 * np.sqrt(variation.chi2)


@pytest.mark.parametrize("bands", [1, 3])
def test_noise_reaches_a_significance_no_more_often_than_that_says(bands):
    rng, rows = np.random.default_rng(1), 200_000 // STRIP
    shapes = bump_shapes(np.add.outer(0.02 * np.arange(bands), TWO_SEASONS).ravel())
    chi2, largest = np.zeros((1, rows, len(shapes), STRIP), np.float32), np.zeros((rows, STRIP), np.float32)
    for own in np.split(shapes, bands, axis=1):
        depths, shares = rng.uniform(0.3, 1, 13), np.uint16(WHOLE_SHARE) * (rng.random((13, rows, STRIP)) < 0.8)
        add_bumps(rng.normal(size=shares.shape).astype(np.float32), shares, depths, own, np.inf, chi2, largest)
    sigmas = lasting_sigmas(largest, bands, len(shapes))
    # A Gaussian exceeds 3.5σ in 47 of so many trials.
    assert 10 < np.count_nonzero(sigmas > 3.5) < 94


def test_times_that_are_unknown_or_equal_give_no_bumps():
    assert [len(bump_shapes(np.array(times))) for times in ([1, np.nan, 3, 4], [5.0] * 6, [1.0, 2])] == [0, 0, 0]


def test_a_supernova_that_no_band_shows_by_itself_is_found_in_all_together(tmp_path):
    """Its change is about 4.5σ in each of the four bands."""
    for band in "griz":
        write(tmp_path / "images", draw_frames(band=band, flux=np.array([0, 0, 8, 8]), seed=2), prefix=band)
    reference = tmp_path / "images/g0.fits"
    run = nn2.run(tmp_path / "images", tmp_path / "run", reference=reference, jobs=1)
    found = nearest(run, *SUPERNOVA)
    assert len(run.candidates) == 1 and found["score"] > 0.9
    for band in "griz":
        curve = run.lightcurve(found["id"])
        curve = curve[curve["band"] == band]
        assert Variation.of(np.array(curve["flux"]), np.diag(curve["fluxerr"] ** 2), np.ones(4, bool)).sigmas < 5.5
    paper = nn2.run(tmp_path / "images", tmp_path / "run", reference=reference, method="paper", jobs=1)
    assert not len(paper.candidates)


def test_a_swing_below_the_sky_in_one_band_does_not_count_against_what_the_others_confirm():
    features = Features(negative_chance=0.002, positive_sigmas=4.0)
    bands = [[Detection(5, 5, z, features=features, bump_pulls=np.array([[z], [z - 2]]))] for z in (7.0, 5.0, 5.0)]
    (alone,) = give_verdicts(bands[0], 5.5)
    (confirmed,) = give_verdicts(with_all_bands(bands, 3.0)[0], 5.5)
    assert alone.reason == "noisy pixel" and confirmed.score > 0.99


@pytest.mark.parametrize(("distance_px", "peak_flux"), [(11, 440), (14, 3000)])
def test_a_bright_lasting_variable_has_one_peak_and_spares_a_supernova_beside_it(tmp_path, distance_px, peak_flux):
    supernova, neighbour = np.array([0, 0, 37, 83.0]), peak_flux * np.array([0.7, 1, 0.2, 0])
    frames, place = draw_frames(flux=supernova), np.add(SUPERNOVA, (distance_px, 0))
    for n, (pixels, header) in enumerate(frames):
        light, counts = np.zeros(pixels.shape), neighbour[[n]] * 10 ** (0.4 * (header["PHOTZP"] - 25))
        add_stars(light, Moffat(3 * SEEING[n], 0.93, n), np.array([place + DITHERS[n]]), counts)
        pixels += light
    images = write(tmp_path / "images", frames)
    run = nn2.run(images, tmp_path / "run", reference=images / "frame0.fits", jobs=1)
    assert np.array(run.lightcurve(nearest(run, *SUPERNOVA)["id"])["flux"]) == pytest.approx(supernova, abs=8)
    assert run.lightcurve(nearest(run, *place)["id"])["fluxerr"].max() < 0.01 * peak_flux
    assert np.all(np.hypot(run.rejected["x"] - place[0], run.rejected["y"] - place[1]) > 15)


def series_of(changes, count, **variable):
    """Each star has its own fractional change in each epoch. ``variable`` adds (x, y, flux per epoch)."""
    stars = star_field(30, avoid=[each[:2] for each in variable.values()])
    nights = [Night(3 + 0.15 * (n % 4)) for n in range(count)]
    for n, night in enumerate(nights):
        night.extra = [(x, y, flux * (1 + changes[k, n])) for k, (x, y, flux) in enumerate(stars)]
        night.extra += [(x, y, flux[n]) for x, y, flux in variable.values()]
    return stars, subtract_all(draw_all([], nights))


def test_the_colours_of_stars_in_two_cameras_make_no_candidate_and_are_in_the_errors():
    cameras = ["A"] * 6 + ["B"] * 6
    changes = np.outer(np.random.default_rng(2).normal(0, 0.02, 30), np.array(cameras) == "B")
    stars, series = series_of(changes, 12)
    photometer = photometer_of(series, cameras)
    assert [each for each in detect(photometer) if not each.reason] == []
    step = np.where(np.array(cameras) == "B", 1, -1) / 6
    curves = [curve_at(photometer, x, y) for x, y, _ in stars]
    pulls = [step @ curve.flux / np.sqrt(step @ curve.covariance @ step) for curve in curves]
    assert 0.7 < np.sqrt(np.mean(np.square(pulls))) < 1.5


def test_a_step_between_cameras_is_measured_whole_though_kernels_take_up_or_free_the_stars_that_show_it():
    cameras = ["A"] * 6 + ["B"] * 6
    steps = np.random.default_rng(4).normal(0, 0.01, 30)
    series = series_of(np.outer(steps, np.array(cameras) == "B"), 12)[1]
    drifts = photometer_of(series, cameras).calibration.drifts
    assert np.linalg.norm(drifts[-1] - drifts[0]) == pytest.approx(steps.std(), rel=0.3)


def test_pointings_that_barely_overlap_differ_by_a_step_that_does_not_average_down():
    is_second = np.arange(12) >= 7
    is_across = is_second != is_second[:, None]
    errors = 0.004 * np.exp(np.random.default_rng(1).normal(0, 0.1, (12, 12)))
    errors = np.where(np.eye(12), np.nan, (errors + errors.T) / 2)
    assert weak_ties(errors).shape == (12, 0)
    errors[is_across] = 0.02
    errors[0, 8] = errors[8, 0] = np.nan
    (step,) = weak_ties(errors).T
    assert np.abs(step[is_second, None] - step[~is_second]) == pytest.approx(0.02, rel=0.05)


def test_a_bright_star_that_varies_smoothly_by_ten_times_its_error_is_found():
    here, count = (150.3, 140.8), 20
    scatter = np.random.default_rng(3).normal(0, 0.005, (30, count))
    flux = 8e4 * (1 + 0.06 * np.sin(np.linspace(0, np.pi, count)) ** 2)
    photometer = photometer_of(series_of(scatter, count, star=(*here, flux))[1])
    assert 8 < np.ptp(flux) / np.median(curve_at(photometer, *here).external) < 13
    (found,) = [each for each in detect(photometer) if not each.reason]
    assert np.hypot(found.x - here[0], found.y - here[1]) < 0.5 and found.score > 0.99
