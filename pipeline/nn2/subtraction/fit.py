"""Fit the kernels of all the pairs in which one epoch is convolved."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from nn2.errors import FitError
from nn2.numerics.polynomial import spatial_terms, term_count
from nn2.numerics.statistics import median, percentiles, weighted_median
from nn2.psf.model import MODEL_ERROR, Psf
from nn2.subtraction.basis import Basis
from nn2.subtraction.clipping import FLUX_FLOOR, LEAST_TRUSTED, equalised, flux_pulls, stamp_trust, without_majority
from nn2.subtraction.differential_sky import differential_sky
from nn2.subtraction.kernel import Kernel, needed_smoothing
from nn2.subtraction.model_star import model_stars
from nn2.subtraction.noise_spectrum import noise_grams
from nn2.subtraction.normal_equations import (
    Problem,
    Solution,
    StampResiduals,
    formal_errors,
    leverage_if_used,
    noise_map,
    solve_kernel,
    stamp_leverage,
    stamp_residuals,
)
from nn2.subtraction.pair_sums import free_points, pair_sums
from nn2.subtraction.stamps import Stamps, stamp_size
from nn2.wording import counted

LEAST_STAMPS = 3
"""Of two sources, nothing says which is the constant one."""
STAMPS_FOR_ORDER = (0, 5, 18, 150)
"""Least number of good stamps for each spatial order."""
GOOD_STAMP_ERROR = 0.03
"""A stamp counts towards the order if it fixes the flux to this fraction."""
LEAST_CONSTANT_SHARE = 0.02
"""Of a stamp's squared light. What is left of a lone variable star is less, and varies with it."""
SCREENING_ROUNDS = 3


@dataclass(frozen=True)
class Side:
    """What an epoch brings to a fit."""

    stamps: Stamps
    psf: Psf


@dataclass(frozen=True)
class KernelFit:
    kernel: Kernel
    leverage: np.ndarray
    """(stamp,): how much of a change in each would go into the kernel, were it too small to be clipped."""
    scatter: float
    """Of the stamps' fractional changes, beyond their noise."""


def fit_kernels(
    convolved: Side, targets: Sequence[Side], positions: np.ndarray, basis: Basis, order: int | None = None
) -> list[KernelFit | FitError]:
    """Match one epoch to each of its targets (Alard & Lupton 1998; Alard 2000).

    Parameters
    ----------
    convolved, targets
        Their stamps and PSFs. The first should be the sharpest.
    positions : ndarray, shape (stamp, 2)
        x and y of the stamps, in pixels of the patch.
    basis
        The functions that a kernel is made of.
    order
        Of the kernel's variation over the patch. Default: what the stamps support.

    Returns
    -------
    list of KernelFit or FitError
        One for each target. A pair that cannot be fitted gives its error.
    """
    return [try_fit(problem, order) for problem in pair_problems(convolved, targets, positions, basis, order)]


def pair_problems(
    convolved: Side, targets: Sequence[Side], positions: np.ndarray, basis: Basis, order: int | None = None
) -> Iterator[Problem]:
    """The costly half of `fit_kernels`, for a caller who fits each pair more than once."""
    smoothings = [needed_smoothing(convolved.psf, target.psf, basis) for target in targets]
    target_stamps = [target.stamps for target in targets]
    all_sums = pair_sums(convolved.stamps, target_stamps, smoothings, basis)
    all_points = free_points(convolved.stamps, target_stamps, smoothings, basis)
    highest_order = len(STAMPS_FOR_ORDER) - 1 if order is None else order
    terms = spatial_terms(positions[:, 0], positions[:, 1], convolved.psf.field_shape, term_count(highest_order))
    stars = model_stars(convolved.psf, [target.psf for target in targets], smoothings, basis)
    noise = noise_grams(convolved.stamps, basis)
    for n, sums in enumerate(all_sums):
        is_shared = convolved.stamps.valid & target_stamps[n].valid
        yield Problem(
            whole_sums=sums,
            convolved=convolved.stamps.figures_of(is_shared),
            target=target_stamps[n].figures_of(is_shared),
            terms=terms[is_shared],
            basis=basis,
            smoothing=smoothings[n],
            star=stars[n],
            noise=noise,
            is_shared=is_shared,
            free_points=all_points[n],
        )


def with_free_points(problems: Sequence[Problem], convolved: Stamps, targets: Sequence[Stamps]) -> list[Problem]:
    """The same `pair_problems`, for targets that have other variables now."""
    smoothings = [problem.smoothing for problem in problems]
    all_points = free_points(convolved, targets, smoothings, problems[0].basis)
    return [replace(problem, free_points=points) for problem, points in zip(problems, all_points, strict=True)]


def try_fit(problem: Problem, order: int | None = None, held_out: np.ndarray | None = None) -> KernelFit | FitError:
    """Fit one pair, without the stamps that ``held_out`` marks."""
    try:
        return _fit(problem, _usable_stamps(problem, held_out), order)
    except FitError as error:
        return error


def _usable_stamps(problem: Problem, held_out: np.ndarray | None) -> np.ndarray:
    shared = len(problem.terms)
    if shared < LEAST_STAMPS:
        raise FitError(f"{counted(shared, 'usable star')} in common, and a kernel needs {LEAST_STAMPS}")
    usable = problem.constant_share > LEAST_CONSTANT_SHARE
    if held_out is not None:
        usable &= ~held_out[problem.is_shared]
    if usable.sum() < LEAST_TRUSTED:
        raise FitError(f"{counted(int(usable.sum()), 'constant star')} in common, and a kernel needs {LEAST_TRUSTED}")
    return usable


def _fit(problem: Problem, usable: np.ndarray, order: int | None) -> KernelFit:
    """Fit a constant kernel to find the stamps that changed, and then one that varies over the field without them."""
    variance = _pixel_variance(problem, usable)
    if order is None:
        good = np.count_nonzero(usable & (problem.signal / variance > GOOD_STAMP_ERROR**-2))
        order = int(np.searchsorted(STAMPS_FOR_ORDER, good, "right")) - 1
    trust = usable.astype(float)
    # Until a kernel tells by how much the variables changed, all of their light may have.
    escaped = MODEL_ERROR**2 * (problem.target.signal - problem.signal)
    for terms, limit, rounds in ((1, equalised, SCREENING_ROUNDS), (term_count(order), without_majority, 2)):
        for _ in range(rounds):
            weights = trust / (variance + escaped)
            weights *= limit(weights * problem.signal)
            solution = solve_kernel(problem, weights, terms)
            residuals = stamp_residuals(problem, solution)
            leverage = stamp_leverage(problem.terms[:, :terms], weights * problem.signal)
            pulls, scatter = flux_pulls(residuals, usable, leverage)
            trust_before, trust, escaped = trust, stamp_trust(residuals, pulls, usable), residuals.escaped
            if np.array_equal(trust > 0, trust_before > 0):
                break
    kernel = _describe(problem, solution, residuals, weights, scatter, order)
    if not kernel.total(problem.basis) > 0 or not np.isfinite(kernel.coefficients).all():
        raise FitError("no kernel matches the stars of the two images")
    of_all_stamps = np.zeros(len(problem.is_shared))
    unclipped = usable * problem.signal / (variance + escaped)
    of_all_stamps[problem.is_shared] = leverage_if_used(problem.terms[:, :terms], weights * problem.signal, unclipped)
    return KernelFit(kernel, of_all_stamps, scatter)


def _pixel_variance(problem: Problem, usable: np.ndarray) -> np.ndarray:
    """(stamp,): of the difference, with the floor that keeps a bright stamp from being trusted too far."""
    convolved, target = problem.convolved, problem.target
    # The convolved image's noise reaches the target's unit as its stars do.
    ratios = (target.signal / convolved.signal)[usable]
    brightness = np.sqrt(problem.signal[usable])
    ratio = weighted_median(ratios, brightness * equalised(brightness))
    return target.variance + ratio * convolved.variance + FLUX_FLOOR**2 * problem.signal


def _describe(
    problem: Problem, solution: Solution, residuals: StampResiduals, weights: np.ndarray, scatter: float, order: int
) -> Kernel:
    used = weights > 0
    # The weights allow for floors and limits, so the stamps are usually better than the covariance takes them for.
    precision = weights * problem.signal
    true_over_assumed = precision**2 @ (residuals.change_variance + scatter**2) / precision.sum()
    star_variance, sum_variance = (true_over_assumed * each for each in formal_errors(problem, solution))
    return Kernel(
        coefficients=solution.coefficients @ problem.basis.to_fitted,
        sky=differential_sky(problem.convolved, problem.target, solution.coefficients),
        smoothing=problem.smoothing,
        order=order,
        stamps=int(used.sum()),
        chi2=float(median((residuals.squares / residuals.noise)[used])),
        residual=_residual_beyond_noise(residuals, used, stamp_size(problem.basis) ** 2),
        flux_error=float(np.sqrt(scatter**2 + star_variance)),
        sum_error=float(np.sqrt(sum_variance)),
        noise_map=noise_map(problem.terms[:, : len(solution.coefficients)], precision, residuals.change_variance),
    )


def _residual_beyond_noise(residuals: StampResiduals, used: np.ndarray, pixels: int) -> float:
    """The RMS that the brighter stamps keep, over that of their light."""
    chi2 = (residuals.squares / residuals.noise)[used]
    # The noise itself is taken from the fainter stamps, since resampling has changed it. Its own scatter, among
    # pixels of which one in four is independent, must not pass for a residual of a faint star.
    noise_level = min(percentiles(chi2, [20])[0], 1.2) * (1 + 2 * np.sqrt(2 * 4 / pixels))
    beyond_noise = (residuals.squares - noise_level * residuals.noise - residuals.escaped) / residuals.signal
    bright = used & (residuals.signal >= percentiles(residuals.signal[used], [80])[0])
    return float(np.sqrt(np.maximum(median(beyond_noise[bright]), 0)))
