"""Levenberg–Marquardt within bounds. From a near start, scipy's solver takes longer than the model that it fits."""

from collections.abc import Callable
from typing import Protocol, TypeVar

import numpy as np

MOST_TRIALS = 20
SETTLED = 1e-4
"""A step that is expected to lower χ² by less than this share is the last."""
FIRST_DAMPING, DAMPING_FACTOR = 1e-3, 10.0


class Trial(Protocol):
    """A model at some values of its parameters."""

    @property
    def residuals(self) -> np.ndarray:
        """(point,): model less data, in errors."""

    def slopes(self) -> np.ndarray:
        """(parameter, point): of the residuals."""


Tried = TypeVar("Tried", bound=Trial)


def fit_within(attempt: Callable[[np.ndarray], Tried], start: np.ndarray, low: np.ndarray, high: np.ndarray) -> Tried:
    """The best trial between two corners of the space of parameters."""
    parameters = np.clip(start, low, high)
    best, damping = attempt(parameters), FIRST_DAMPING
    chi2, slopes = best.residuals @ best.residuals, best.slopes()
    for _ in range(MOST_TRIALS):
        gradient, curvature = slopes @ best.residuals, slopes @ slopes.T
        is_held = np.where(gradient > 0, parameters <= low, parameters >= high)
        step = _step(gradient, curvature, damping, is_free=~is_held & (curvature.diagonal() > 0))
        is_last = not -gradient @ step > SETTLED * chi2
        moved = np.clip(parameters + step, low, high)
        trial = attempt(moved)
        trial_chi2 = trial.residuals @ trial.residuals
        is_better = trial_chi2 < chi2
        if is_last:
            return trial if is_better else best
        if is_better:
            parameters, best, chi2, slopes = moved, trial, trial_chi2, trial.slopes()
        damping *= 1 / DAMPING_FACTOR if is_better else DAMPING_FACTOR
    return best


def _step(gradient: np.ndarray, curvature: np.ndarray, damping: float, is_free: np.ndarray) -> np.ndarray:
    of_free = curvature[is_free][:, is_free]
    damped = of_free + np.diag(max(damping, FIRST_DAMPING**2) * of_free.diagonal())
    step = np.zeros(len(gradient))
    step[is_free] = -np.linalg.solve(damped, gradient[is_free])
    return step
