"""Each compiled loop against a plain scipy or numpy computation."""

import numpy as np
import pytest
from scipy import ndimage, signal, sparse

from nn2.model.grid import Box
from nn2.subtraction.basis import choose_basis, gaussian_taps
from nn2_kernels.bumps import add_bumps
from nn2_kernels.convolve import BLOCK_ROWS, STRIP, correlate_basis, correlate_separable, grow_mask
from nn2_kernels.products import product, row_products, sparse_product
from nn2_kernels.stamps import centred_rows
from nn2_kernels.variation import WHOLE_SHARE, add_epoch, add_pair, sum_weights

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


def test_basis_correlation_fills_each_kernels_own_part_alike():
    basis, parts = choose_basis([2.5, 3.5], (500, 500), 6), [Box(63, 3, 65, 40), Box(128, 9, 192, 10)]
    source = rng.normal(size=(40 + 12, 3 * STRIP + 12)).astype(np.float32)
    mix = rng.normal(size=(3, 2, 2, len(basis.products))).astype(np.float32)
    whole, out = np.full((2, 2, 40, 3 * STRIP), np.nan, np.float32)
    basis.convolve(source, mix, whole)
    basis.convolve(source, mix, out, np.array([part.edges for part in parts]))
    for n, part in enumerate(parts):
        np.testing.assert_array_equal(out[n][part.slices], whole[n][part.slices])
    assert np.isfinite(out).sum(axis=(1, 2)).tolist() == [37 * 2 * STRIP, STRIP]


def test_fused_arithmetic_keeps_nan():
    source, out = np.zeros((5, STRIP + 2), np.float32), np.empty((3, STRIP), np.float32)
    source[2, 10] = np.nan
    correlate_separable(source, np.ones(3, np.float32), np.ones(3, np.float32), out)
    assert np.isnan(out).sum() == 9


def test_mask_growth_matches_dilation():
    mask = (rng.integers(1, 8, (40, 53)) * (rng.random((40, 53)) < 0.01)).astype(np.uint8)
    expected = sum(bit * ndimage.binary_dilation(mask & bit, np.ones((7, 7))) for bit in (1, 2))
    np.testing.assert_array_equal(grow_mask(mask, 3, 3), expected)


def test_rows_are_the_squares_without_their_means():
    images = rng.normal(100, size=(3, 21, STRIP)).astype(np.float32)
    squares = images[:, :, :21].reshape(3, -1).astype(float)
    np.testing.assert_allclose(centred_rows(images), squares - squares.mean(1, keepdims=True), atol=1e-12)


@pytest.mark.parametrize("on_target", [(3, 2), (-7, -9), (60, 30), (400, 0)])
@pytest.mark.parametrize("part", [Box(5, 2, 180, 41), Box(70, 20, 101, 23)])
def test_a_pair_is_subtracted_filtered_and_added_as_scipy_would(on_target, part):
    box, taps = Box(-1, -4, 3 * STRIP - 1, 47), gaussian_taps(1.0)
    in_box = part.moved(-box.x0, -box.y0)
    reached, convolved = in_box.grown(len(taps) // 2), np.full(box.shape, np.nan, np.float32)
    convolved[reached.slices] = rng.normal(size=reached.shape)
    sky, target = rng.normal(size=(2, 3)).astype(np.float32), rng.normal(size=(70, 150)).astype(np.float32)
    valid, sums = rng.integers(0, 2, (2, 45, 183), np.uint8), np.ones((2, 45, 183), np.float32)
    sides = (valid[0], sums[0], 2.0), (valid[1], sums[1], -3.0)
    add_pair(convolved, sky, target, ((box.x0, box.y0), on_target), taps, part.edges, sides)

    seen = Box(0, 0, 3 * STRIP, len(convolved)).moved(*on_target).cut(target)
    difference = seen - convolved - sky.repeat(BLOCK_ROWS, 0).repeat(STRIP, 1)[: len(convolved)]
    filtered, flux = ndimage.correlate(difference, np.outer(taps, taps)), np.zeros(sums[0].shape)
    flux[part.slices] = filtered[in_box.slices]
    np.testing.assert_allclose(sums, 1 + np.multiply.outer([2, -3], flux * valid.all(0)), atol=1e-5)


def test_statistics_of_variation_match_numpy():
    part, corner = Box(4, 2, 41, 11), (4, 2)
    valid, others = rng.integers(0, 2, (3, 12, 45), np.uint8), np.full(part.shape, 7, np.float32)
    valid[2, :5] = valid[2, :, 30:] = 0
    edges = np.array([Box.holding_true(plane).edges for plane in valid])
    sum_weights(valid, edges, np.array([0, 2]), np.float32([2, 9, 3]), corner, others)
    np.testing.assert_array_equal(others, (2 * valid[0] + 3 * valid[2])[part.slices])

    sums, coadd = rng.random((2, 12, 45)).astype(np.float32)
    variance, sky = rng.random(part.shape).astype(np.float32), rng.random((4, 37)).astype(np.float32)
    share, inverse = valid[1][part.slices] * others / (others + 9), 1 / np.maximum(others, 1)
    excess = (sums[part.slices] * inverse - sky[[0, 0, 1, 1, 2, 2, 3, 3, 3]]) * (share > 0)
    squares, of_sky = excess**2, 1.5 * (variance + inverse)
    term = squares / (of_sky + 0.5 * coadd[part.slices] + (0.1 * coadd[part.slices]) ** 2)
    shares, totals = np.zeros((12, 45), np.uint16), np.zeros((4, 12, 45), np.float32)
    light, figures = np.array([coadd, coadd / 2]), (9.0, 1.5, 0.5, 0.2)
    add_epoch((sums, valid[1], shares), corner, others, sky, 2, variance, light, figures, totals)
    np.testing.assert_allclose(sums[part.slices], np.sign(excess) * np.sqrt(term), atol=1e-6)
    np.testing.assert_allclose(shares[part.slices] / WHOLE_SHARE, share, atol=2e-5)
    expected = np.zeros_like(totals)
    expected[:, *part.slices] = share * squares / of_sky, share * term, term, share
    np.testing.assert_allclose(totals, expected, atol=1e-6)


def test_bumps_are_fitted_as_least_squares_would_where_epochs_come_and_go():
    width, depths, shapes = STRIP + 9, np.float32([1, 2, 2, 0.5, 3]), rng.random((3, 5))
    pulls = 3 * rng.normal(size=(5, 8, width)).astype(np.float32)
    shares = rng.integers(1, WHOLE_SHARE, pulls.shape, np.uint16)
    shares[4, 2:] = shares[1, 4:5] = shares[2, 5:] = shares[0, :3, 20:40] = shares[:, 6] = 0
    chi2, largest = np.zeros((2, 8, 3, STRIP), np.float32), np.zeros((8, 2 * STRIP), np.float32)
    for _ in range(2):
        add_bumps(pulls, shares, depths, shapes, 4.0, chi2, largest)

    weights = (shares > 0) * depths[:, None, None].astype(float)
    weighted = pulls.clip(-4, 4) * np.sqrt(shares / WHOLE_SHARE * weights)
    total = weights.sum(0) + 1e-30
    changes = shapes[:, :, None, None] - (np.tensordot(shapes, weights, 1) / total)[:, None]
    amount, information = np.sum(changes * weighted, 1), np.sum(changes**2 * weights, 1)
    expected = 2 * amount * np.abs(amount) / np.where(information > 1e-3 * total, information, np.inf)
    by_pixel = chi2.transpose(2, 1, 0, 3).reshape(3, 8, -1)
    np.testing.assert_allclose(by_pixel[..., :width], expected, rtol=1e-3, atol=1e-3)
    np.testing.assert_array_equal(largest, np.abs(by_pixel).max(0))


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
