from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import nnls
from scipy.sparse.csgraph import connected_components

from nn2.errors import UsageError
from nn2.solver.external import fit_external
from nn2.solver.graph import components, laplacian_inverse
from nn2.solver.matrix import solve_matrix

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=60)


def make_problem(seed, size, density=1.0, noise=1.0):
    """True fluxes, and A and E with some pairs missing."""
    rng = np.random.default_rng(seed)
    flux, sigma = rng.normal(0, 100, size), np.exp(rng.normal(0, 1, size))
    e = np.hypot(sigma, sigma[:, None]) * rng.uniform(0.9, 1.1, (size, size))
    e = np.triu(e * (rng.random((size, size)) < density), 1)
    scatter = noise * e * rng.normal(size=e.shape)
    return flux, flux - flux[:, None] + scatter - scatter.T, e + e.T


problems = st.tuples(st.integers(0, 10**6), st.integers(2, 12), st.sampled_from([0.2, 0.5, 1.0]))


def assert_same(first, second, unit=1.0, order=slice(None)):
    for name in ("flux", "external", "internal", "total"):
        assert_allclose(getattr(second, name) / unit, getattr(first, name)[order], rtol=1e-5, atol=1e-4)
    assert_allclose(second.covariance / unit**2, first.covariance[order][:, order], rtol=1e-5, atol=1e-6)
    assert second.chi2 == pytest.approx(first.chi2, abs=1e-8)
    assert second.dof == first.dof


@seeded
@given(problems, st.floats(-1e6, 1e6))
def test_exact_differences_are_recovered_whatever_the_offset(problem, offset):
    flux, _, e = make_problem(*problem)
    solution = solve_matrix((flux + offset) - (flux + offset)[:, None], e)
    assert_array_equal(np.isnan(solution.flux), ~e.any(axis=0))
    for label in set(solution.component) - {-1}:
        group = solution.component == label
        assert_allclose(solution.flux[group], flux[group] - flux[group].mean(), atol=1e-8)
    assert solution.chi2 < 1e-12


@seeded
@given(problems, st.integers(-90, 90), st.sampled_from(["weighted", "literal"]))
def test_no_dependence_on_unit(problem, decades, fit):
    _, a, e = make_problem(*problem)
    unit = 10.0**decades
    assert_same(solve_matrix(a, e, external_fit=fit), solve_matrix(a * unit, e * unit, external_fit=fit), unit)


@seeded
@given(problems, st.sampled_from(["weighted", "literal"]))
def test_no_dependence_on_epoch_order(problem, fit):
    _, a, e = make_problem(*problem)
    order = np.random.default_rng(problem[0]).permutation(len(a))
    shuffled = solve_matrix(a[order][:, order], e[order][:, order], external_fit=fit)
    assert_same(solve_matrix(a, e, external_fit=fit), shuffled, order=order)


@seeded
@given(problems)
def test_one_triangle_is_enough_and_the_covariance_matches_the_errors(problem):
    _, a, e = make_problem(*problem)
    solution = solve_matrix(a, e)
    assert_same(solution, solve_matrix(np.triu(a), np.triu(e)))
    assert_allclose(np.diag(solution.covariance), solution.external**2 + solution.internal**2)
    measured = solution.component >= 0
    assert np.all(np.linalg.eigvalsh(solution.covariance[measured][:, measured]) > -1e-9)


def test_agrees_with_the_equations_of_the_paper():
    size = 7
    _, a, e = make_problem(1, size)
    w = np.divide(1, e**2, out=np.zeros_like(e), where=e > 0)
    inverse = np.linalg.inv(np.diag(w.sum(axis=1)) - w + w.sum() / (size * (size - 1)))
    flux = inverse @ (w * a).sum(axis=0)
    chi2 = np.sum(w * (flux - flux[:, None] - a) ** 2) / 2
    variance = np.linalg.solve(1 + (size - 2) * np.eye(size), (e**2).sum(axis=0))
    solution = solve_matrix(a, e, external_fit="literal")
    assert_allclose(solution.flux, flux)
    assert (solution.chi2, solution.dof) == (pytest.approx(chi2), 15)
    assert_allclose(solution.internal, np.sqrt(np.diag(inverse) * chi2 / 15))
    assert_allclose(solution.external, np.sqrt(np.maximum(variance, 0)))


def test_two_epochs_share_their_error():
    solution = solve_matrix([[0, 10], [-10, 0]], [[0, 2], [2, 0]])
    assert_allclose([solution.flux, solution.total, solution.internal], [[-5, 5], [2**0.5] * 2, [0, 0]])
    assert solution.dof == 0


def test_many_sources_with_their_own_missing_pairs():
    _, a, e = map(np.array, zip(*(make_problem(seed, 5, seed / 5) for seed in range(6)), strict=True))
    solution = solve_matrix(a.reshape(2, 3, 5, 5), e.reshape(2, 3, 5, 5))
    assert_array_equal(solution.total.reshape(6, 5), [solve_matrix(*pair).total for pair in zip(a, e, strict=True)])
    assert np.isnan(solution.flux[0, 0]).all()
    assert solution.dof[1, 2] == 6


def test_wrong_shapes_are_refused():
    with pytest.raises(UsageError, match="square"):
        solve_matrix(np.ones((2, 3)), np.ones((2, 3)))


@seeded
@given(problems)
def test_graph_functions_agree_with_scipy_and_numpy(problem):
    weights = make_problem(*problem)[2]
    assert_array_equal(components(weights > 0), connected_components(weights)[1])
    expected = np.linalg.pinv(np.diag(weights.sum(axis=1)) - weights, rcond=1e-10)
    assert_allclose(laplacian_inverse(weights), expected, atol=1e-9)


@pytest.mark.parametrize("weak", [1e-3, 1e-9, 1e-14, 1e-25])
def test_a_weak_link_is_not_lost(weak):
    links = [1.0, 3.0, weak, 2.0, 0.7]
    inverse = laplacian_inverse(np.diag(links, 1) + np.diag(links, -1))
    resistance = float(sum(1 / Fraction(link) for link in links))
    assert inverse[0, 0] + inverse[5, 5] - 2 * inverse[0, 5] == pytest.approx(resistance, rel=1e-9)


def test_a_hopeless_epoch_does_not_disturb_the_others():
    sigma, flux = np.array([1e9, 1, 2, 3, 1.5]), np.array([7.0, 1, 20, 300, 4])
    solution = solve_matrix(flux - flux[:, None], np.hypot(sigma, sigma[:, None]))
    assert_allclose(solution.flux, flux - flux.mean(), atol=1e-9)
    assert_allclose(solution.external, sigma, rtol=1e-8)


def test_weighting_survives_a_bad_epoch_where_the_literal_fit_fails():
    rng = np.random.default_rng(2)
    sigma = np.array([1, 1, 1.2, 0.8, 1, 1.5, 30])
    e = np.triu(np.hypot(sigma, sigma[:, None]) * rng.normal(1, 0.05, (7, 7)), 1)
    assert_allclose(fit_external(e + e.T), sigma, rtol=0.15)
    assert fit_external(e + e.T, weighted=False).min() == 0


def test_the_bounded_fit_is_the_least_squares_one():
    e = np.triu(np.exp(np.random.default_rng(3).normal(0, 1.5, (6, 6))), 1)
    i, j = np.triu_indices(6, 1)
    expected = nnls((np.eye(6)[i] + np.eye(6)[j]) / e[i, j, None] ** 2, np.ones(15))[0]
    assert expected.min() == 0
    assert_allclose(fit_external(e + e.T) ** 2, expected, atol=1e-9)


@pytest.mark.parametrize("weighted", [True, False])
def test_a_single_template_is_as_good_as_the_best_epoch(weighted):
    e = np.zeros((4, 4))
    e[0, 1:] = e[1:, 0] = [2, 3, 5]
    assert_allclose(fit_external(e, weighted) ** 2, [2, 2, 7, 23], rtol=1e-6)
