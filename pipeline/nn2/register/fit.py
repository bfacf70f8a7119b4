"""The robust fit of a mapping to matched points, with no more terms than they support.

Positions are complex numbers here. The models are nested: a shift; rotation and scale; shear; then each order
of polynomial. So one QR factorisation gives the chi-square of them all.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from nn2.numerics.polynomial import term_count
from nn2.numerics.statistics import median
from nn2.register.mapping import Mapping, frame_terms, lattice
from nn2.register.patterns import as_complex, as_points

HIGHEST_ORDER = 5
MATCHES_PER_TERM = 3
"""With fewer, an outlier cannot be told from a distortion."""
WORST_EXTRAPOLATION_PX = 1.0
"""A shear or distortion is not fitted if it would be less certain than this at a corner of the frame."""
ROUNDS = 5
MEDIAN_CHI2 = 2 * np.log(2)
"""Of two degrees of freedom."""
OUTLIER_SIGMA = 5.0
"""Where Tukey's biweight reaches zero; it loses 5% of the information on Gaussian errors."""
FEWEST_FOR_NOISE = 7
"""Matches whose median residual is worth something."""
RIDGE = 1e-7
"""Keeps the factorisation regular when the points lie on a line."""


@dataclass(frozen=True)
class Fit:
    """A fitted mapping, and how well it does."""

    mapping: Mapping
    terms: int
    """Complex coefficients: as many points would be fitted exactly."""
    residual2: np.ndarray
    """Squared distance of each point from its target."""
    variance: np.ndarray
    """Of each point, as the residuals suggest."""

    @property
    def inliers(self) -> np.ndarray:
        return self.residual2 < OUTLIER_SIGMA**2 * self.variance

    @property
    def rms(self) -> float:
        """Weighted scatter per axis."""
        weight = self.inliers / self.variance
        return float(np.sqrt(np.sum(weight * self.residual2) / (2 * np.sum(weight))))

    def cost(self, variance: np.ndarray) -> float:
        """The Bayesian information criterion, with a ceiling on what one outlier adds."""
        chi2 = np.minimum(self.residual2 / variance, OUTLIER_SIGMA**2).sum()
        return float(chi2 + _penalty(self.terms, len(variance)))


def fit_mapping(
    base: Mapping,
    xy: np.ndarray,
    target: np.ndarray,
    variance: np.ndarray,
    *,
    order: int = HIGHEST_ORDER,
    free_turn: bool = True,
) -> Fit:
    """Correct ``base`` so that it takes ``xy`` to ``target``.

    With ``free_turn`` its rotation and scale are a mere guess, and three points may overrule them.
    """
    sizes = _model_sizes(len(xy), order, free_turn)
    points = np.concatenate([xy, lattice(base.shape, 2)])
    design, corners = np.split(_design(base, points, sizes[-1]), [len(xy)])
    offset = as_complex(target - base.forward(xy))
    problem = _NestedModels(design, offset, sizes, corners / base.magnification)
    # Even weights at first, or one bright star with a proper motion would take the fit with it.
    scatter = variance + median(variance)
    weight = 1 / scatter
    for _ in range(ROUNDS):
        coefficients = problem.best_fit(weight)
        residual2 = abs(offset - design[:, : len(coefficients)] @ coefficients) ** 2
        freedom = max(len(xy) - len(coefficients), 1)
        scatter = actual_variance(residual2 * len(xy) / freedom, variance)
        weight = biweight(residual2 / scatter) / scatter
    return Fit(base.plus(_polynomial(base, coefficients)), len(coefficients), residual2, scatter)


def similarity(points: np.ndarray, targets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Matrix and offset of the shift, turn and scale that best take points to their targets."""
    design = np.column_stack([as_complex(points), np.ones(len(points))])
    turn, shift = np.linalg.lstsq(design, as_complex(targets), rcond=None)[0]
    return np.array([[turn.real, -turn.imag], [turn.imag, turn.real]]), as_points(shift)


def biweight(chi2: np.ndarray) -> np.ndarray:
    """Tukey's weight, which ignores outliers altogether."""
    return np.maximum(1 - chi2 / OUTLIER_SIGMA**2, 0) ** 2


def actual_variance(residual2: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Formal variances, raised by a floor that the best points reveal and by a factor that all of them do."""
    best = np.argsort(variance, kind="stable")[: max(FEWEST_FOR_NOISE, len(variance) // 8)]
    floor = float(median(residual2[best] / MEDIAN_CHI2 - variance[best]))
    variance = variance + max(0.0, floor)
    factor = float(median(residual2 / variance)) / MEDIAN_CHI2
    return variance * max(1.0, factor)


def _model_sizes(points: int, order: int, free_turn: bool) -> list[int]:
    sizes = [size for size in (2, *map(term_count, range(1, order + 1))) if size * MATCHES_PER_TERM <= points]
    return [1, *(sizes or ([2] if free_turn and points >= 3 else []))]


def _penalty(terms: int, points: int) -> float:
    return 2 * terms * math.log(2 * points)


def _linear_terms(base: Mapping) -> np.ndarray:
    """The coefficients of (u, v) in the columns z and z*, where z is the position in the plane."""
    z = as_complex(base.matrix.T) * np.array(base.shape[::-1])
    return np.column_stack([z, z.conj()]) / np.linalg.norm(z)


def _design(base: Mapping, xy: np.ndarray, size: int) -> np.ndarray:
    order = next(order for order in range(1, HIGHEST_ORDER + 1) if term_count(order) >= size)
    design = frame_terms(base.shape, xy, order).astype(complex)
    design[:, 1:3] = design[:, 1:3] @ _linear_terms(base)
    return design[:, :size]


def _polynomial(base: Mapping, coefficients: np.ndarray) -> np.ndarray:
    padded = np.append(coefficients, np.zeros(max(3 - len(coefficients), 0)))
    padded[1:3] = _linear_terms(base) @ padded[1:3]
    return as_points(padded)


class _NestedModels:
    """The models of the first so many columns of a design, for each of ``sizes``."""

    def __init__(self, design: np.ndarray, offset: np.ndarray, sizes: list[int], corners: np.ndarray) -> None:
        self._sizes, self._corners, self._points = sizes, corners, len(offset)
        with_offset = np.column_stack([design, offset])
        columns = with_offset.shape[1]
        self._rows = np.asfortranarray(np.vstack([with_offset, RIDGE * np.eye(columns)]))
        self._is_upper = np.tri(columns, dtype=bool).T

    def best_fit(self, weight: np.ndarray) -> np.ndarray:
        """The coefficients of the model that has the lowest information criterion, and is safe at the corners."""
        root = np.full(len(self._rows), math.sqrt(weight.max()))
        root[: self._points] = np.sqrt(weight)
        # LAPACK itself, since on so few rows numpy's and scipy's checks take longer than the work.
        packed = lapack.zgeqrf(self._rows * root[:, None], overwrite_a=True)[0]
        factor = packed[: len(self._is_upper)] * self._is_upper
        inverse, is_singular = lapack.ztrtri(factor[:-1, :-1])
        if is_singular:
            raise np.linalg.LinAlgError("no matched point has any weight")
        projections = factor[:, -1]
        chi2 = (abs(projections[::-1]) ** 2).cumsum()[::-1].tolist()  # by the number of terms
        corner_variance = (abs(self._corners @ inverse) ** 2).cumsum(axis=1).max(axis=0).tolist()

        def is_safe(size: int) -> bool:
            # A model that leaves a smaller scatter than was assumed is better known than the weights say.
            reduced_chi2 = chi2[size] / (2 * (self._points - size))
            return bool(corner_variance[size - 1] * reduced_chi2 < WORST_EXTRAPOLATION_PX**2)

        safe = [size for size in self._sizes if size <= 2 or is_safe(size)]
        size = min(safe, key=lambda size: chi2[size] + _penalty(size, self._points))
        return np.asarray(inverse[:size, :size] @ projections[:size])
