"""Which stamps a pair can trust. Each has one vote, so that no single source decides the flux scale."""

import numpy as np

from nn2.numerics.chance import UNLIKELY_SIGMAS
from nn2.numerics.statistics import SIGMA_PER_MAD, median, weighted_median
from nn2.subtraction.normal_equations import StampResiduals

FLUX_FLOOR = 0.003
"""No star is trusted beyond this fraction of its flux, which is what flat fields allow."""
SHAPE_FLOOR = 0.01
"""Between and beyond its stars, no model of a PSF or of a kernel fits a star to a smaller fraction."""
FULL_VOTE_ERROR = 0.05
"""A stamp that fixes its flux to this fraction has a whole vote on what is constant. None has more."""
MISFIT_LIMIT = 4.0
"""A stamp whose residual variance is this many times the typical one holds a defect or a variable."""
LEAST_TRUSTED = 2
_TRIAL_SCATTERS = np.geomspace(FLUX_FLOOR / 3, 0.3, 40)


def equalised(precision: np.ndarray) -> np.ndarray:
    """Factors on the weights with which the three best stamps count alike, so that two outvote the third."""
    third_best = np.sort(precision[precision > 0])[-3:][0]
    return third_best / np.maximum(precision, third_best)


def without_majority(precision: np.ndarray) -> np.ndarray:
    """Factors on the weights with which no stamp counts for more than all the others together."""
    others = precision.sum() - precision
    return np.divide(others, precision, out=np.ones_like(others), where=precision > others)


def flux_pulls(residuals: StampResiduals, usable: np.ndarray, leverage: np.ndarray) -> tuple[np.ndarray, float]:
    """Each stamp's change over its error, and the fractional scatter of constant stars that noise does not explain."""
    # What the kernel's error does to all stamps alike, the consensus takes out.
    shared_variance = median(residuals.kernel_variance[usable])
    variance = residuals.change_variance + np.maximum(residuals.kernel_variance - shared_variance, 0)
    votes = usable / (variance + FULL_VOTE_ERROR**2)
    consensus = weighted_median(residuals.change, votes)
    change = (residuals.change - consensus) / np.sqrt(1 - leverage)
    # The scatter is the least that brings about half of the stamps within their median deviation. Those that are
    # precise enough to show it have the say, unless they are too few to outvote a variable.
    say = usable / (variance + SHAPE_FLOOR**2)
    say *= equalised(say)
    deviations = np.abs(change) / np.sqrt(variance + _TRIAL_SCATTERS[:, None] ** 2)  # (trial, stamp)
    explained = (deviations < 1 / SIGMA_PER_MAD) @ say >= 0.45 * say.sum()
    scatter = float(_TRIAL_SCATTERS[np.argmax(explained)] if explained.any() else _TRIAL_SCATTERS[-1])
    return change / np.sqrt(variance + max(scatter, FLUX_FLOOR) ** 2), scatter


def stamp_trust(residuals: StampResiduals, pulls: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """A factor on each stamp's weight: zero for variables and defects."""
    allowed = residuals.noise + residuals.kernel_noise + residuals.escaped + SHAPE_FLOOR**2 * residuals.signal
    misfit = residuals.squares / allowed
    typical = weighted_median(misfit, usable / np.sqrt(residuals.change_variance + SHAPE_FLOOR**2))
    misfit /= max(typical, 1.0)
    badness = np.where(usable, np.maximum(np.abs(pulls) / UNLIKELY_SIGMAS, misfit / MISFIT_LIMIT), np.inf)
    limit = max(1.0, np.sort(badness)[LEAST_TRUSTED - 1])
    return (badness <= limit) / np.maximum(misfit, 1)
