"""One pair's kernel from weighted stamps, and how each stamp fares under it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from nn2.errors import FitError
from nn2.numerics.polynomial import lattice_terms, term_degrees
from nn2.psf.model import MODEL_ERROR
from nn2.subtraction.basis import Basis, noise_after_smoothing
from nn2.subtraction.model_star import ModelStar
from nn2.subtraction.noise_spectrum import NoiseGrams
from nn2.subtraction.pair_sums import PairSums
from nn2.subtraction.stamps import Stamps, stamp_size
from nn2_kernels.normal_equations import normal_matrix

SHAPE_VARIATION = np.array([np.inf, 0.03, 0.015, 0.007, 0.004])
"""Expected change of a convolved star, as a fraction of it, by the terms of each degree."""
SUM_VARIATION = 0.2
"""The kernel's sum is expected to vary by this share of that. Stars hardly fix it, and hosts feel it in full."""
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
    is_shown: np.ndarray
    """Which of the series' stamps that epoch shows. All else here is about these alone."""

    @cached_property
    def sums(self) -> PairSums:
        return self.whole_sums.without_variables()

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

    def variables_change(self, coefficients: np.ndarray) -> np.ndarray:
        """(stamp,): the sum of the squared pixels that its free point sources add to the difference."""
        change = np.zeros(len(self.terms))
        for points in self.whole_sums.free_points:
            kernel = self.terms[points.stamp, : len(coefficients)] @ coefficients
            change[points.stamp] = np.sum((points.in_target - points.in_functions @ kernel) ** 2)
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
    sums, star = problem.sums, problem.star
    terms = np.ascontiguousarray(problem.terms[:, :term_count])
    functions = len(star.kernel)
    matrix = normal_matrix(sums.grams, terms, weights)
    stamp_noise = problem.convolved.sky_variance * stamp_size(problem.basis) ** 2
    noise_by_term = (terms.T * weights * stamp_noise) @ terms
    of_targets = (terms.T * weights) @ sums.projections  # (term, function)
    of_noise = np.outer(noise_by_term[0], problem.noise.present @ star.kernel)
    of_models = matrix[:, :functions] @ star.kernel - of_noise.ravel()  # what targets that obey the models would give
    matrix += np.kron(noise_by_term, problem.noise.missing)
    _add_priors(matrix, problem, weights)
    covariance = term_count * _inverse(matrix[:functions, :functions])
    _, solutions, failed = lapack.dposv(matrix.T, np.array([of_targets.ravel(), of_models]).T, overwrite_a=True)
    fitted, shown = solutions.T.reshape(2, term_count, functions)
    signal_share = star.flux_ratio @ shown[0]
    if failed or not signal_share > 0:
        raise FitError(_UNDETERMINED)
    flux_ratio = star.flux_ratio @ fitted[0] / signal_share
    coefficients = fitted - flux_ratio * shown
    coefficients[0] += flux_ratio * star.kernel
    # The flux ratio passes the noise of its own mode on to the part of the models' kernel that the stamps do not show.
    response = np.eye(functions) + np.outer(star.kernel - shown[0], star.flux_ratio / signal_share)
    return Solution(coefficients, response @ covariance @ response.T)


def _inverse(matrix: np.ndarray) -> np.ndarray:
    _, inverse, failed = lapack.dposv(matrix, np.eye(len(matrix)))
    if failed:
        raise FitError(_UNDETERMINED)
    return inverse


def _add_priors(matrix: np.ndarray, problem: Problem, weights: np.ndarray) -> None:
    """A prior on the terms that vary keeps a kernel tame where no star holds it."""
    functions = problem.sums.grams.shape[1]
    target_signal = weights @ problem.signal
    unit_star = matrix[:functions, :functions] / target_signal
    signal_ratio = weights @ (problem.convolved.signal * problem.constant_share) / target_signal
    for term, degree in enumerate(term_degrees(len(matrix) // functions)):
        block = slice(term * functions, (term + 1) * functions)
        matrix[block, block] += unit_star / SHAPE_VARIATION[degree] ** 2
        matrix[block.start, block.start] += signal_ratio / (SUM_VARIATION * SHAPE_VARIATION[degree]) ** 2
    matrix.flat[:: len(matrix) + 1] += 1e-10 * np.trace(matrix) / len(matrix)


def stamp_residuals(problem: Problem, solution: Solution) -> StampResiduals:
    coefficients = solution.coefficients
    sums, convolved, target = problem.sums, problem.convolved, problem.target
    pixels = stamp_size(problem.basis) ** 2
    kernels = problem.terms[:, : len(coefficients)] @ coefficients  # (stamp, function)
    on_functions = (sums.grams @ kernels[:, :, None])[..., 0]  # of each convolved stamp
    model_squares = np.sum(kernels * on_functions, 1)
    overlap = np.sum(kernels * sums.projections, 1)
    noise_on_functions = kernels @ problem.noise.present
    noise_passed = np.sum(kernels * noise_on_functions, 1)
    model_noise = pixels * convolved.sky_variance * noise_passed
    signal = np.maximum(model_squares - model_noise, 0.2 * model_squares + 1e-30)
    squared_sum = np.minimum(target.signal / convolved.signal, kernels[:, 0] ** 2)
    pixel_variance = target.variance + squared_sum * convolved.variance
    # The product of the two images' noise is a large part of the error of a faint stamp.
    noise_product = target.sky_variance * model_noise / signal
    target_noise = noise_after_smoothing(problem.smoothing) * (pixels * target.sky_variance + target.photons)
    stamp_noise = pixels * convolved.sky_variance[:, None] * noise_on_functions
    change_gradient = (on_functions - stamp_noise) / signal[:, None]
    escaped = MODEL_ERROR**2 * problem.variables_change(coefficients)
    return StampResiduals(
        change=overlap / signal - 1,
        change_variance=(pixel_variance + noise_product + escaped) / signal,
        squares=np.maximum(sums.target_squares - 2 * overlap + model_squares, 0),
        noise=target_noise + model_noise + noise_passed * convolved.photons,
        signal=signal,
        kernel_variance=np.sum(change_gradient @ solution.covariance * change_gradient, 1),
        kernel_noise=sums.grams.reshape(len(kernels), -1) @ solution.covariance.ravel(),
        escaped=escaped,
    )


def stamp_leverage(terms: np.ndarray, precision: np.ndarray) -> np.ndarray:
    """(stamp,): how much of its own change each stamp pulls into the fit. ``precision`` is that of its flux."""
    return np.minimum(precision * np.sum(terms @ _flux_covariance(terms, precision) * terms, 1), 0.9)


def leverage_if_used(terms: np.ndarray, precision: np.ndarray, unclipped: np.ndarray) -> np.ndarray:
    """`stamp_leverage`; but a clipped stamp has what it would have alone at its ``unclipped`` precision."""
    odds = unclipped * np.sum(terms @ _flux_covariance(terms, precision) * terms, 1)
    return np.where(precision > 0, stamp_leverage(terms, precision), np.minimum(odds / (1 + odds), 1 / 2))


def noise_map(terms: np.ndarray, precision: np.ndarray, change_variance: np.ndarray) -> np.ndarray:
    """(lattice point,): the fractional error of a convolved star, from stamps that are noisy by ``change_variance``."""
    influence = lattice_terms(terms.shape[1]) @ _flux_covariance(terms, precision) @ (terms.T * precision)
    return np.sqrt(influence**2 @ change_variance)


def _flux_covariance(terms: np.ndarray, precision: np.ndarray) -> np.ndarray:
    """(term, term): of a polynomial through the stamps' fractional changes."""
    prior = np.diag(SHAPE_VARIATION[term_degrees(terms.shape[1])] ** -2.0)
    return np.linalg.inv((terms.T * precision) @ terms + prior)


def formal_errors(problem: Problem, solution: Solution) -> tuple[float, float]:
    """The fractional variance that the stamps' noise gives to the flux of a convolved star, and to the kernel's sum."""
    kernel = solution.coefficients[0]
    gradient = problem.star.flux_ratio / (problem.star.flux_ratio @ kernel)
    return float(gradient @ solution.covariance @ gradient), float(solution.covariance[0, 0] / kernel[0] ** 2)
