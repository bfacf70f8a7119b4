"""Kernel fits where the convolved image has less than white noise, or its stars far more light than noise."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import fft

from nn2.psf.coadd import make_coadd
from nn2.psf.fit import fit_psf
from nn2.subtraction.basis import choose_basis
from nn2.subtraction.fit import Side, pair_problems
from nn2.subtraction.noise_spectrum import noise_grams, noise_power
from nn2.subtraction.normal_equations import SHAPE_VARIATION, SUM_VARIATION, normal_matrix
from nn2.subtraction.single import subtract_pair
from nn2.subtraction.stamps import cut_stamps, stamp_size, with_variables
from synthetic_series import SHAPE, Night, draw_all, star_field, subtract_all

STARS = star_field()


def enlarged(epoch, zoom):
    """As if its pixels had been so many times larger. The variance stays that of the noise on large scales."""
    along_y, along_x = fft.fftfreq(SHAPE[0])[:, None], fft.rfftfreq(SHAPE[1])
    nyquist = 0.5 / zoom
    passed = np.exp(-((along_y / nyquist) ** 12) - (along_x / nyquist) ** 12)
    pixels = fft.irfft2(fft.rfft2(epoch.pixels) * passed, SHAPE)
    return replace(epoch, pixels=pixels.astype(np.float32))


def stamps_of(epoch, basis):
    positions = np.array(STARS)[:, :2].round().astype(int)
    return cut_stamps(epoch, fit_psf(epoch, make_coadd([epoch, epoch]).stars), positions, basis)


def test_white_noise_lacks_nothing():
    (epoch,), basis = draw_all(STARS, [Night()]), choose_basis([3.5], SHAPE)
    functions = basis.to_fitted @ basis.images.reshape(len(basis.images), -1)
    stamps = stamps_of(epoch, basis)
    white = basis.gram_on_noise(np.ones_like(noise_power(stamps, basis)))
    np.testing.assert_allclose(white, functions @ functions.T, atol=1e-9)
    assert np.trace(noise_grams(stamps, basis).missing) < 0.005 * np.trace(white)


def test_enlarged_noise_ends_at_the_nyquist_frequency_of_its_own_pixels():
    (epoch,), basis = draw_all(STARS, [Night(5)]), choose_basis([5], SHAPE)
    power = noise_power(stamps_of(enlarged(epoch, 2), basis), basis)
    along_y, along_x = basis.frequencies
    frequency = np.maximum(np.abs(along_y), along_x)
    assert power[frequency < 0.15].min() > 0.9
    assert power[frequency > 0.35].max() < 0.01


@pytest.mark.parametrize("zoom", [1.25, 2, 3])
def test_an_enlarged_image_gets_the_kernel_of_a_white_one(zoom):
    sharp, broad = draw_all(STARS, (Night(2.8 * zoom), Night(3.4 * zoom)))
    pairs = [subtract_pair((convolved, broad)) for convolved in (sharp, enlarged(sharp, zoom))]
    white, smooth = (np.median(pair.difference.variance) for pair in pairs)
    assert smooth == pytest.approx(white, rel=0.1)
    assert pairs[1].kernel.total(pairs[1].basis) == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize("zoom", [1.25, 2, 3])
def test_an_enlarged_template_frees_the_variable_alone(zoom):
    stars = [(x, y, 10 * flux) for x, y, flux in STARS]
    x, y, _ = min(stars, key=lambda star: star[2])
    template = Night(2.5 * zoom, noise=2.5)
    others = [Night((2.1 + 0.3 * n) * zoom, extra=[(x, y, 1500 * zoom * n)]) for n in range(3)]
    first, *rest = draw_all(stars, [template, *others])
    series = subtract_all([enlarged(first, zoom), *rest])
    np.testing.assert_allclose(series.variables, [(x, y)], atol=0.5)


def problem_with_half_the_stars_free(brightening):
    stars = [(x, y, brightening * flux) for x, y, flux in STARS]
    epochs = draw_all(stars, (Night(4, gain=1e6), Night(5, gain=1e6)))
    psf_stars = make_coadd(epochs).stars
    psfs = [fit_psf(epoch, psf_stars) for epoch in epochs]
    basis, places = choose_basis([4, 5], SHAPE), np.array(stars)[:, :2]
    positions = places.round().astype(int)
    convolved, target = (cut_stamps(epoch, psf, positions, basis) for epoch, psf in zip(epochs, psfs, strict=True))
    target = with_variables(target, psfs[1], positions, places[::2])
    (problem,) = pair_problems(Side(convolved, psfs[0]), [Side(target, psfs[1])], positions, basis)
    return problem


def test_bright_stamps_keep_their_noise_in_every_combination_of_functions():
    problem = problem_with_half_the_stars_free(brightening=1000)
    usable = problem.convolved.valid
    weakest = np.linalg.eigvalsh(problem.sums.grams[usable])[:, 0]
    noise = stamp_size(problem.basis) ** 2 * problem.convolved.sky_variance[usable]
    # The functions are orthonormal but for the delta, so white noise leaves a like amount in each combination.
    assert np.all(weakest > 0.01 * noise)


def test_normal_equations_are_the_sum_over_stamps_and_the_priors():
    problem = problem_with_half_the_stars_free(brightening=1)
    weights = np.random.default_rng(0).random(len(problem.terms))
    grams = problem.sums.grams + problem.stamp_noise[:, None, None] * problem.noise.missing
    terms = problem.terms[:, :3]
    expected = sum(
        weight * np.kron(np.outer(t, t), gram) for weight, t, gram in zip(weights, terms, grams, strict=True)
    )
    functions = grams.shape[1]
    prior = expected[:functions, :functions].copy()
    prior[0, 0] += weights @ (problem.convolved.signal * problem.constant_share) / SUM_VARIATION**2
    expected += np.kron(np.diag([0, 1, 1]), prior / (weights @ problem.signal) / SHAPE_VARIATION[1] ** 2)
    matrix = normal_matrix(problem, weights, 3)
    np.testing.assert_allclose(np.tril(matrix), np.tril(expected), rtol=1e-9, atol=1e-10 * expected.max())
