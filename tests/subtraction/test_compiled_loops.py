"""Each compiled loop against a plain scipy or numpy computation."""

import numpy as np
import pytest
from scipy import ndimage, signal

from nn2.subtraction.basis import choose_basis, gaussian_taps
from nn2_kernels.convolve import BLOCK_ROWS, STRIP, correlate_basis, correlate_separable, grow_mask
from nn2_kernels.normal_equations import normal_matrix
from nn2_kernels.variation import add_epoch, add_pair, add_weights

rng = np.random.default_rng(3)


@pytest.mark.parametrize("widths", [(1, 1), (3, 9), (21, 5)])
def test_separable_correlation_matches_scipy(widths):
    along_x, along_y = (rng.normal(size=width).astype(np.float32) for width in widths)
    source, out = rng.normal(size=(37 + 24, 2 * STRIP + 24)).astype(np.float32), np.empty((37, 2 * STRIP), np.float32)
    correlate_separable(source, along_x, along_y, out)
    expected = ndimage.correlate(source.astype(float), np.outer(along_y, along_x))[12:-12, 12:-12]
    np.testing.assert_allclose(out, expected, atol=2e-5)


def test_basis_correlation_matches_scipy_in_every_block():
    basis = choose_basis(np.array([2.5, 3.5]), (500, 500))
    radius, height = basis.radius, BLOCK_ROWS + 9
    source = rng.normal(size=(height + 2 * radius, 2 * STRIP + 2 * radius)).astype(np.float32)
    mix = rng.normal(size=(2, 2, 3, len(basis.products))).astype(np.float32)
    out = np.empty((3, height, 2 * STRIP), np.float32)
    correlate_basis(source, basis.filters.astype(np.float32), basis.reach, np.array([0, *basis.degrees]), mix, out)
    for strip, block, n in np.ndindex(2, 2, 3):
        expected = signal.correlate2d(source, np.tensordot(mix[strip, block, n], basis.images, 1), "valid")
        part = np.s_[block * BLOCK_ROWS : (block + 1) * BLOCK_ROWS, strip * STRIP : (strip + 1) * STRIP]
        np.testing.assert_allclose(out[n][part], expected[part], atol=5e-5)


def test_fused_arithmetic_keeps_nan():
    source, out = np.zeros((5, STRIP + 2), np.float32), np.empty((3, STRIP), np.float32)
    source[2, 10] = np.nan
    correlate_separable(source, np.ones(3, np.float32), np.ones(3, np.float32), out)
    assert np.isnan(out).sum() == 9


def test_mask_growth_matches_dilation():
    mask = (rng.integers(1, 8, (40, 53)) * (rng.random((40, 53)) < 0.01)).astype(np.uint8)
    expected = sum(bit * ndimage.binary_dilation(mask & bit, np.ones((7, 7))) for bit in (1, 2))
    np.testing.assert_array_equal(grow_mask(mask, 3, 3), expected)


def test_normal_equations_match_the_design_matrix():
    functions, terms, weights = rng.normal(size=(7, 4, 30)), rng.normal(size=(7, 3)), rng.random(7)
    weights[2] = 0
    grams = functions @ functions.transpose(0, 2, 1)
    design = np.einsum("s,st,sfp->sptf", np.sqrt(weights), terms, functions).reshape(7 * 30, 12)
    np.testing.assert_allclose(normal_matrix(grams, terms, weights), design.T @ design, atol=1e-10)


def test_variation_loops_match_numpy():
    flux, variance, coadd, share = rng.random((4, 9, 14)).astype(np.float32)
    share[0], (first, second) = 0, rng.integers(0, 2, (2, 9, 14), np.uint8)
    sums, totals = np.zeros((2, 9, 14), np.float32), np.zeros((4, 9, 14), np.float32)
    add_pair(flux, first, second, sums[0], sums[1], 2.0, -3.0, 0, 0)
    np.testing.assert_allclose(sums, [2 * flux * first * second, -3 * flux * first * second], rtol=1e-6)
    weights = np.zeros_like(flux)
    add_weights(np.array([first, first, second]), np.array([0, 2]), np.float32([2, 9, 3]), weights)
    np.testing.assert_array_equal(weights, 2 * first + 3 * second)
    own = np.empty_like(flux)
    add_epoch(flux, variance, coadd, coadd / 2, 0.5, 0.2, share, totals, own)
    np.testing.assert_array_equal(own, totals[2])
    term = flux**2 / (variance + 0.5 * coadd + (0.1 * coadd) ** 2)
    np.testing.assert_allclose(totals, [share * flux**2 / variance, share * term, term * (share > 0), share], rtol=1e-5)


def test_only_one_fitted_function_carries_flux():
    basis = choose_basis(np.array([3.0, 6.0]), (500, 500))
    sums = np.tensordot(basis.to_fitted, basis.images, 1).sum((1, 2))
    np.testing.assert_allclose(sums, np.eye(1, len(sums))[0], atol=1e-9)


@pytest.mark.parametrize("variance", [0.1, 0.8, 9.0])
def test_discrete_gaussian_has_its_variance(variance):
    taps = gaussian_taps(variance)
    assert taps @ (np.arange(len(taps)) - len(taps) // 2) ** 2 == pytest.approx(variance, rel=0.02)
