"""Each compiled loop against a plain scipy or numpy computation."""

import numpy as np
import pytest
from scipy import ndimage, signal, sparse

from nn2.model.grid import Box
from nn2.subtraction.basis import choose_basis, gaussian_taps
from nn2_kernels.convolve import BLOCK_ROWS, STRIP, correlate_basis, correlate_separable, grow_mask
from nn2_kernels.normal_equations import normal_matrix
from nn2_kernels.products import product, row_products, sparse_product
from nn2_kernels.variation import add_epoch, add_pair, sum_weights

rng = np.random.default_rng(3)


@pytest.mark.parametrize("widths", [(1, 1), (3, 9), (21, 5)])
def test_separable_correlation_matches_scipy(widths):
    along_x, along_y = (rng.normal(size=width).astype(np.float32) for width in widths)
    source, out = rng.normal(size=(37 + 24, 2 * STRIP + 24)).astype(np.float32), np.empty((37, 2 * STRIP), np.float32)
    correlate_separable(source, along_x, along_y, out)
    expected = ndimage.correlate(source.astype(float), np.outer(along_y, along_x))[12:-12, 12:-12]
    np.testing.assert_allclose(out, expected, atol=2e-5)


@pytest.mark.parametrize("radius", [6, 11, 28])
def test_basis_correlation_matches_scipy_in_every_block(radius):
    basis, height = choose_basis(np.array([2.5, 3.5]), (500, 500), radius), BLOCK_ROWS + 29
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


@pytest.mark.parametrize("corner", [(3, 2), (-7, -9), (60, 30), (400, 0)])
def test_a_pair_is_subtracted_filtered_and_added_as_scipy_would(corner):
    margin, (left, top, right, bottom), taps = 6, (5, 2, 110, 41), gaussian_taps(1.0)
    convolved = rng.normal(size=(bottom - top + 2 * margin, 2 * STRIP)).astype(np.float32)
    sky, target = rng.normal(size=(2, 2)).astype(np.float32), rng.normal(size=(70, 150)).astype(np.float32)
    valid, sums = rng.integers(0, 2, (2, 45, 113), np.uint8), np.ones((2, 45, 113), np.float32)
    sides = (valid[0], sums[0], 2.0), (valid[1], sums[1], -3.0)
    add_pair(convolved, sky, target, corner, taps, (left, top, right, bottom), sides)

    seen = Box(0, 0, 2 * STRIP, len(convolved)).moved(*corner).cut(target)
    difference = seen - convolved - sky.repeat(BLOCK_ROWS, 0).repeat(STRIP, 1)[: len(convolved)]
    filtered, flux = ndimage.correlate(difference, np.outer(taps, taps)), np.zeros(sums[0].shape)
    flux[top:bottom, left:right] = filtered[margin:-margin, margin : margin + right - left]
    np.testing.assert_allclose(sums, 1 + np.multiply.outer([2, -3], flux * valid.all(0)), atol=1e-5)


def test_statistics_of_variation_match_numpy():
    valid, others = rng.integers(0, 2, (3, 9, 37), np.uint8), np.full((9, 37), 7, np.float32)
    sum_weights(valid, np.array([0, 2]), np.float32([2, 9, 3]), others)
    np.testing.assert_array_equal(others, 2 * valid[0] + 3 * valid[2])

    sums, variance, coadd = rng.random((3, 9, 37)).astype(np.float32)
    sky, totals = rng.random((4, 37)).astype(np.float32), np.zeros((4, 9, 37), np.float32)
    share, inverse = valid[1] * others / (others + 9), 1 / np.maximum(others, 1)
    excess = (sums * inverse - sky[[0, 0, 1, 1, 2, 2, 3, 3, 3]]) * (share > 0)
    squares, of_sky = excess**2, 1.5 * (variance + inverse)
    term = squares / (of_sky + 0.5 * coadd + (0.1 * coadd) ** 2)
    add_epoch(sums, valid[1], others, sky, 2, variance, np.array([coadd, coadd / 2]), (9.0, 1.5, 0.5, 0.2), totals)
    np.testing.assert_allclose(sums, np.sign(excess) * np.sqrt(term), atol=1e-6)
    np.testing.assert_allclose(others, share, atol=1e-6)
    np.testing.assert_allclose(totals, [share * squares / of_sky, share * term, term, share], atol=1e-6)


@pytest.mark.parametrize(("rows", "others", "length"), [(1, 1, 5), (3, 7, 16), (9, 4, 70), (17, 50, 333), (50, 2, 40)])
def test_products_match_numpy(rows, others, length):
    left, right = (rng.normal(size=(count, length)).astype(np.float32) for count in (rows, others))
    np.testing.assert_allclose(row_products(left, right), left @ right.T, atol=1e-4)
    np.testing.assert_allclose(row_products(left, left), left @ left.T, rtol=1e-5, atol=1e-4)
    mix = (rng.normal(size=(rows, others)) * (rng.random((rows, others)) < 0.6)).astype(np.float32)
    np.testing.assert_allclose(product(mix, np.array([right, -right])), [mix @ right, -mix @ right], atol=1e-4)
    few = sparse.csr_array(mix)
    result = sparse_product(few.indptr.astype(int), few.indices.astype(int), few.data, right)
    np.testing.assert_allclose(result, mix @ right, atol=1e-4)


def test_a_row_product_does_not_depend_on_the_other_rows():
    left, right = rng.normal(size=(2, 11, 500)).astype(np.float32)
    np.testing.assert_array_equal(row_products(left[4:5], right), row_products(left, right)[4:5])


def test_only_one_fitted_function_carries_flux():
    basis = choose_basis(np.array([3.0, 6.0]), (500, 500))
    sums = np.tensordot(basis.to_fitted, basis.images, 1).sum((1, 2))
    np.testing.assert_allclose(sums, np.eye(1, len(sums))[0], atol=1e-9)


@pytest.mark.parametrize("variance", [0.1, 0.8, 9.0])
def test_discrete_gaussian_has_its_variance(variance):
    taps = gaussian_taps(variance)
    assert taps @ (np.arange(len(taps)) - len(taps) // 2) ** 2 == pytest.approx(variance, rel=0.02)
