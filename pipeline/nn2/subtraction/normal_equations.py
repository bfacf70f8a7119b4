"""One pair's kernel from weighted stamps, and how each stamp fares under it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from scipy.linalg import lapack

from nn2.errors import FitError
from nn2.numerics.polynomial import lattice_terms, term_degrees
from nn2.psf.model import MODEL_ERROR
from nn2.subtraction.basis import Basis, noise_after_smoothing
from nn2.subtraction.model_star import ModelStar
from nn2.subtraction.noise_spectrum import NoiseGrams
from nn2.subtraction.pair_sums import FreePoints, PairSums
from nn2.subtraction.stamps import Stamps, stamp_size

SHAPE_VARIATION = np.array([np.inf, 0.03, 0.015, 0.007, 0.004])
"""Expected change of a convolved star, as a fraction of it, by the terms of each degree."""
SUM_VARIATION = 0.2
"""The kernel's sum is expected to vary by this share of that. Stars hardly fix it, and hosts feel it in full."""
_RIDGE = 1e-10
"""Of the mean of the diagonal. It keeps rounding from making the normal matrix indefinite."""
_UNDETERMINED = "the stamps do not determine a kernel"


@dataclass(frozen=True)
class Problem:
    """All that a pair's fit starts from."""

    whole_sums: PairSums
    convolved: Stamps
    target: Stamps
    terms: np.ndarray
    """(stamp, term): the spatial polynomials at the stamps."""
    basis: Basis
    smoothing: float
    star: ModelStar
    noise: NoiseGrams
    """Of the convolved epoch."""
    is_shared: np.ndarray
    """Which of the series' stamps are valid in both epochs. All else here is about these alone."""
    free_points: Sequence[FreePoints] = ()

    @cached_property
    def sums(self) -> PairSums:
        return self.whole_sums.without(self.free_points)

    @cached_property
    def constant_share(self) -> np.ndarray:
        """(stamp,): the share of the target's signal that is left once its variables are fitted out."""
        taken = self.whole_sums.target_squares - self.sums.target_squares
        noise = stamp_size(self.basis) ** 2 * self.target.sky_variance * noise_after_smoothing(self.smoothing)
        signal = np.maximum(self.whole_sums.target_squares - noise, self.target.sky_variance)
        return np.clip(1 - taken / signal, 1e-6, 1)

    @cached_property
    def signal(self) -> np.ndarray:
        """(stamp,): the sum of the target's squared constant light."""
        return self.target.signal * self.constant_share

    @cached_property
    def stamp_noise(self) -> np.ndarray:
        """(stamp,): the sum of the convolved image's sky variance."""
        return stamp_size(self.basis) ** 2 * self.convolved.sky_variance

    @cached_property
    def target_noise(self) -> np.ndarray:
        """(stamp,): the sum of the variance of the pre-convolved target."""
        variance = stamp_size(self.basis) ** 2 * self.target.sky_variance + self.target.photons
        return noise_after_smoothing(self.smoothing) * variance

    @cached_property
    def right_sides(self) -> np.ndarray:
        """(2, stamp, function): the projections of the target, and of one that obeys the PSF models."""
        of_noise = np.outer(self.stamp_noise, self.noise.present @ self.star.kernel)
        return np.array([self.sums.projections, self.sums.grams @ self.star.kernel - of_noise])

    def variables_change(self, coefficients: np.ndarray) -> np.ndarray:
        """(stamp,): the sum of the squared pixels that its free point sources add to the difference."""
        change = np.zeros(len(self.terms))
        for points in self.free_points:
            kernel = self.terms[points.stamp, : len(coefficients)] @ coefficients
            amounts = points.in_target - points.in_functions @ kernel
            change[points.stamp] = amounts @ amounts
        return change


@dataclass(frozen=True)
class Solution:
    coefficients: np.ndarray
    """(term, fitted function)"""
    covariance: np.ndarray
    """(function, function): of the kernel at a typical place, if the weights are the stamps' true inverse variances."""


@dataclass(frozen=True)
class StampResiduals:
    """How each stamp fares under a kernel. All are (stamp,)."""

    change: np.ndarray
    """Fractional excess of the target over the convolved image."""
    change_variance: np.ndarray
    squares: np.ndarray
    """Sum of the squared residuals."""
    noise: np.ndarray
    """What sky and photon noise contribute to that."""
    signal: np.ndarray
    """Sum of the squared pixels of the convolved image, less the share of the noise."""
    kernel_variance: np.ndarray
    """What the kernel's own error adds to ``change_variance``. It is large for a host among faint stars."""
    kernel_noise: np.ndarray
    """What that error adds to ``noise``."""
    escaped: np.ndarray
    """Sum of the squared pixels that the stamp's variables may leave beside their free point sources."""


def solve_kernel(problem: Problem, weights: np.ndarray, term_count: int) -> Solution:
    """The kernel for these inverse variances of the stamps' pixels.

    Noise in the convolved image adds its own Gram matrix to the normal equations, which shrinks what is fitted. So what
    is fitted is the difference from the PSF models' kernel, at the flux ratio that leaves that difference no flux. The
    ratio is then unbiased, and on scales where the stars are lost in the noise, the models hold.
    """
    star, functions = problem.star, len(problem.star.kernel)
    terms = problem.terms[:, :term_count]
    right_sides = ((terms.T * weights) @ problem.right_sides).reshape(2, -1)
    matrix = normal_matrix(problem, weights, term_count)
    factor, solutions, failed = lapack.dposv(matrix.T, right_sides.T, overwrite_a=True)
    fitted, shown = solutions.T.reshape(2, term_count, functions)
    signal_share = star.flux_ratio @ shown[0]
    if failed or not signal_share > 0:
        raise FitError(_UNDETERMINED)
    flux_ratio = star.flux_ratio @ fitted[0] / signal_share
    coefficients = fitted - flux_ratio * shown
    coefficients[0] += flux_ratio * star.kernel
    # The flux ratio passes the noise of its own mode on to the part of the models' kernel that the stamps do not show.
    response = np.eye(functions) + np.outer(star.kernel - shown[0], star.flux_ratio / signal_share)
    # The first block of the Cholesky factor is that of a constant kernel.
    solved, _ = lapack.dpotrs(factor[:functions, :functions], response.T)
    return Solution(coefficients, term_count * (response @ solved))


def normal_matrix(problem: Problem, weights: np.ndarray, term_count: int) -> np.ndarray:
    """The sum over stamps of weight × (terms ⊗ terms) ⊗ Gram matrix, with the priors. Only the lower half is filled.

    It is indexed by term × functions + function. A prior on the terms that vary keeps a kernel tame where no star holds
    it: each term's is a multiple of the Gram matrix of a unit star, and one more on the kernel's sum.
    """
    grams, functions = problem.sums.grams, len(problem.star.kernel)
    first, second = _pairs_of_terms(term_count)
    expected_variance = SHAPE_VARIATION[term_degrees(term_count)] ** 2
    target_signal = weights @ problem.signal
    term_products = problem.terms[:, first] * problem.terms[:, second]  # (stamp, pair of terms)
    term_products[:, first == second] += 1 / (expected_variance * target_signal)
    factors = term_products.T * weights
    blocks = (factors @ grams.reshape(len(grams), -1)).reshape(-1, functions, functions)
    blocks += (factors @ problem.stamp_noise)[:, None, None] * problem.noise.missing

    by_term = np.zeros((term_count, functions, term_count, functions))
    by_term[first, :, second] = blocks
    matrix = by_term.reshape(term_count * functions, -1)
    diagonal = matrix.reshape(-1)[:: len(matrix) + 1]
    signal_ratio = weights @ (problem.convolved.signal * problem.constant_share) / target_signal
    diagonal[::functions] += signal_ratio / (SUM_VARIATION**2 * expected_variance)
    diagonal += _RIDGE * diagonal.sum() / len(diagonal)
    return matrix


@cache
def _pairs_of_terms(count: int) -> tuple[np.ndarray, np.ndarray]:
    return np.tril_indices(count)


def stamp_residuals(problem: Problem, solution: Solution) -> StampResiduals:
    coefficients = solution.coefficients
    sums, convolved, target = problem.sums, problem.convolved, problem.target
    kernels = problem.terms[:, : len(coefficients)] @ coefficients  # (stamp, function)
    on_functions = (sums.grams @ kernels[:, :, None])[..., 0]  # of each convolved stamp
    model_squares = np.vecdot(kernels, on_functions)
    overlap = np.vecdot(kernels, sums.projections)
    noise_on_functions = kernels @ problem.noise.present
    noise_passed = np.vecdot(kernels, noise_on_functions)
    model_noise = problem.stamp_noise * noise_passed
    signal = np.maximum(model_squares - model_noise, 0.2 * model_squares + 1e-30)
    squared_sum = np.minimum(target.signal / convolved.signal, kernels[:, 0] ** 2)
    pixel_variance = target.variance + squared_sum * convolved.variance
    # The product of the two images' noise is a large part of the error of a faint stamp.
    noise_product = target.sky_variance * model_noise / signal
    change_gradient = (on_functions - problem.stamp_noise[:, None] * noise_on_functions) / signal[:, None]
    escaped = MODEL_ERROR**2 * problem.variables_change(coefficients)
    return StampResiduals(
        change=overlap / signal - 1,
        change_variance=(pixel_variance + noise_product + escaped) / signal,
        squares=np.maximum(sums.target_squares - 2 * overlap + model_squares, 0),
        noise=problem.target_noise + model_noise + noise_passed * convolved.photons,
        signal=signal,
        kernel_variance=np.vecdot(change_gradient @ solution.covariance, change_gradient),
        kernel_noise=sums.grams.reshape(len(kernels), -1) @ solution.covariance.ravel(),
        escaped=escaped,
    )


def stamp_leverage(terms: np.ndarray, precision: np.ndarray) -> np.ndarray:
    """(stamp,): how much of its own change each stamp pulls into the fit. ``precision`` is that of its flux."""
    return np.minimum(precision * _fitted_variance(terms, precision), 0.9)


def leverage_if_used(terms: np.ndarray, precision: np.ndarray, unclipped: np.ndarray) -> np.ndarray:
    """`stamp_leverage`; but a clipped stamp has what it would have alone at its ``unclipped`` precision."""
    odds = unclipped * _fitted_variance(terms, precision)
    return np.where(precision > 0, stamp_leverage(terms, precision), np.minimum(odds / (1 + odds), 1 / 2))


def noise_map(terms: np.ndarray, precision: np.ndarray, change_variance: np.ndarray) -> np.ndarray:
    """(lattice point,): the fractional error of a convolved star, from stamps that are noisy by ``change_variance``."""
    influence = lattice_terms(terms.shape[1]) @ _flux_covariance(terms, precision) @ (terms.T * precision)
    return np.sqrt(influence**2 @ change_variance)


def _fitted_variance(terms: np.ndarray, precision: np.ndarray) -> np.ndarray:
    """(stamp,): of a polynomial through the stamps' fractional changes."""
    return np.vecdot(terms @ _flux_covariance(terms, precision), terms)


def _flux_covariance(terms: np.ndarray, precision: np.ndarray) -> np.ndarray:
    """(term, term): of that polynomial's coefficients."""
    information = (terms.T * precision) @ terms
    if len(information) == 1:
        return 1 / information
    prior = np.diag(SHAPE_VARIATION[term_degrees(terms.shape[1])] ** -2.0)
    return np.linalg.inv(information + prior)


def formal_errors(problem: Problem, solution: Solution) -> tuple[float, float]:
    """The fractional variance that the stamps' noise gives to the flux of a convolved star, and to the kernel's sum."""
    kernel = solution.coefficients[0]
    gradient = problem.star.flux_ratio / (problem.star.flux_ratio @ kernel)
    return float(gradient @ solution.covariance @ gradient), float(solution.covariance[0, 0] / kernel[0] ** 2)
