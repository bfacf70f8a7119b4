"""The external error: each epoch's own share of the errors of its pairs."""

import numpy as np
from scipy.linalg import cho_solve, cholesky, solve_triangular
from scipy.optimize import nnls

from nn2.solver.graph import distances, groups

# Keeps the normal equations of a bipartite graph solvable, and is too small to move any other result.
_RIDGE = 1e-12


def fit_external(errors: np.ndarray, weighted: bool = True) -> np.ndarray:
    """Fit E_ij² = σ_i² + σ_j² to a symmetric matrix, in which NaN or E ≤ 0 is a missing pair.

    The weighted fit gives each term the weight 1/E⁴ and is bounded by σ² ≥ 0. The other is the paper's, with any
    negative σ² set to zero. Returns σ, which is NaN for an epoch with no pair.
    """
    errors = np.asarray(errors, dtype=float)
    linked = np.isfinite(errors) & (errors > 0)
    np.fill_diagonal(linked, False)
    errors = np.where(linked, errors, np.inf)
    sigma = np.full(len(errors), np.nan)
    for group in groups(linked):
        block = errors[group][:, group]
        unit = block.min()
        sigma[group] = unit * np.sqrt(_fit_variances((block / unit) ** 2, weighted))
    return sigma


def _fit_variances(pair_variance: np.ndarray, weighted: bool) -> np.ndarray:
    """σ² of a connected group, whose missing pairs have infinite variance."""
    linked = np.isfinite(pair_variance)
    if weighted:
        # In units of each epoch's best pair, the equations are well scaled however unequal the epochs are.
        scale = pair_variance.min(axis=1)
        design = scale[:, None] / pair_variance
        right = design.sum(axis=1)
    else:
        scale = np.ones(len(linked))
        design = linked.astype(float)
        right = pair_variance.sum(axis=1, where=linked)
    normal = design * design.T + np.diag((design**2).sum(axis=1) * (1 + _RIDGE))
    upper = cholesky(normal, check_finite=False)
    side = _sides(linked)
    variance = _share_evenly(scale * cho_solve((upper, False), right, check_finite=False), side)
    if weighted and variance.min() < 0:
        bounded = nnls(upper, solve_triangular(upper, right, trans="T"), maxiter=30 * len(right))[0]
        variance = _share_evenly(scale * bounded, side)
    return np.maximum(variance, 0)


def _sides(linked: np.ndarray) -> np.ndarray | None:
    """For a bipartite graph, which of the two sides each epoch is on."""
    side = distances(linked, 0) % 2 == 0
    return None if (linked & (side[:, None] == side)).any() else side


def _share_evenly(variance: np.ndarray, side: np.ndarray | None) -> np.ndarray:
    """Variance can move freely between the sides of a bipartite graph: make the best epoch of each equally good."""
    if side is None:
        return variance
    shift = (variance[side].min() - variance[~side].min()) / 2
    return variance + np.where(side, -shift, shift)
