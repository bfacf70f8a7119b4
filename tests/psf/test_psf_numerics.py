"""The PSF's own solver and weights give what scipy's tools do."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import ndimage, optimize

from nn2.psf.bounded_fit import fit_within
from nn2_kernels.crowding import crowded_weights


@pytest.mark.parametrize("fastest_rate", [10, 1.5])
@pytest.mark.parametrize("start", [(1.0, 1.0), (40.0, 0.1), (0.0, 9.0)])
def test_a_bounded_fit_reaches_the_least_squares(start, fastest_rate):
    time = np.linspace(0, 3, 50)
    data = 7 * np.exp(-2 * time) + np.random.default_rng(0).normal(0, 0.1, 50)
    low, high = np.zeros(2), np.array([50, fastest_rate])

    def attempt(parameters):
        height, rate = parameters
        decay = np.exp(-rate * time)
        slopes = np.array([decay, -height * time * decay])
        return SimpleNamespace(parameters=parameters, residuals=height * decay - data, slopes=lambda: slopes)

    best = optimize.least_squares(lambda parameters: attempt(parameters).residuals, (1, 1), bounds=(low, high))
    assert fit_within(attempt, np.array(start), low, high).parameters == pytest.approx(best.x, rel=1e-3)


@pytest.mark.parametrize("side", [1, 3, 7])
def test_the_weights_among_neighbours(side):
    rng = np.random.default_rng(1)
    residuals, valid = rng.standard_t(2, (3, 13, 13)), rng.random((3, 13, 13)) > 0.1
    sky, flux, profile = np.array([0.5, 1, 2]), np.array([1.0, 5, 20]), rng.random((13, 13))
    light, variance = flux[:, None, None] * profile, sky[:, None, None]
    mean = ndimage.uniform_filter(residuals, (1, side, side))
    excess = ndimage.maximum_filter(np.maximum(mean**2 - 6 * variance / side**2 - 0.01 * light**2, 0), (1, 3, 3))
    weights = crowded_weights(
        residuals, valid, sky, flux, profile, side=side, own_noise=(0.5, 0.1), allowed=(6.0, 0.01)
    )
    assert excess.any()
    np.testing.assert_allclose(weights, valid / (variance + light / 2 + 0.1 * light**2 + side**2 * excess), rtol=1e-10)
