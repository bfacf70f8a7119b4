"""As a defect grows from nothing, the flux, its error and the score follow smoothly, and the error covers the truth."""

from dataclasses import replace

import numpy as np
import pytest

from nn2.detect.peaks import Peaks
from nn2.numerics.statistics import unexplained
from nn2.photometry.photometer import Photometer
from nn2.vet.judge import vet_peak
from synthetic_series import Night, add_star, bumps_of, curve_at, draw_all, photometer_of, star_field, subtract_all

HERE, SPOILT = (110.3, 90.8), 2
SHAPE = 190, 220
NIGHTS = [Night(fwhm) for fwhm in (3.0, 3.6, 3.3, 4.0, 3.4, 3.8)]
CURVE = np.array([0, 0.4, 0.8, 1, 0.7, 0.3])


@pytest.fixture(scope="module")
def blank():
    return photometer_of(subtract_all(draw_all(star_field(14, SHAPE, avoid=[HERE]), NIGHTS, shape=SHAPE)))


def defect_of(rng):
    """A speck, a short streak or a dent near the source, of unit height."""
    image, (x, y) = np.zeros(SHAPE, np.float32), np.rint(HERE + rng.uniform(-2, 2, 2)).astype(int)
    image[y : y + rng.integers(1, 3), x : x + rng.integers(1, 4)] = rng.choice([1, 1, -1])
    return image


def measured(blank, flux, defect):
    epochs = []
    for n, (epoch, night) in enumerate(zip(blank.series.epochs, NIGHTS, strict=True)):
        pixels = epoch.pixels + defect * (n == SPOILT)
        add_star(pixels, *HERE, flux[n], night)
        epochs.append(replace(epoch, pixels=pixels))
    photometer = Photometer(replace(blank.series, epochs=tuple(epochs)), blank.calibration)
    curve, contrast = curve_at(photometer, *HERE), np.eye(6)[SPOILT] - np.eye(6)[0]
    one = np.ones(1)
    peak = Peaks(np.array([HERE]), 50 * one, 9 * one, np.full((1, 6), -1), one < 0, one < 0)
    score = vet_peak(photometer, peak, 0, bumps_of(photometer), 5.5, True).score
    return contrast @ (curve.flux - flux), np.sqrt(contrast @ curve.covariance @ contrast), score


@pytest.mark.parametrize(("seed", "peak_flux"), [(1, 260), (2, 300), (3, 3000), (6, 20000)])
def test_a_defect_that_grows_from_nothing(blank, seed, peak_flux):
    defect = defect_of(np.random.default_rng(seed))
    heights = np.r_[0, np.geomspace(1, 3, 3), np.geomspace(4, 400, 70)]  # then 7% from each to the next
    miss, error, score = np.transpose([measured(blank, peak_flux * CURVE, height * defect) for height in heights])
    assert error[-1] < 8 * error[0]  # once it is plain it is taken out
    # A speck can shift the flux by a little more than its shape shows. That must first stand out of the noise, and
    # in a bright source out of the errors of the PSF.
    assert np.all(np.abs(miss) < np.maximum(5 * error, 0.05 * peak_flux * CURVE[SPOILT]))
    assert np.abs(np.diff(miss) / error[1:]).max() < 0.6
    assert np.abs(np.diff(np.log(error))).max() < np.log(2)
    assert np.abs(np.diff(score)).max() < 0.35


def test_the_robust_weight_starts_flat_and_ends_with_the_whole_defect():
    assert unexplained(np.array([0, 15.9, 16.0]), 16).tolist() == [0, 0, 0]
    assert unexplained(np.array(16.16), 16) < 0.01 and unexplained(np.array(1600.0), 16) == pytest.approx(
        1600, rel=1e-3
    )
