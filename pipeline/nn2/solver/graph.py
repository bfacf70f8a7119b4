"""The graph whose nodes are epochs and whose edges are measured pairs."""

from collections.abc import Iterator

import numpy as np
from scipy.linalg import lapack

# A Cholesky pivot this far below its diagonal element has lost six of its sixteen digits to cancellation.
_LEAST_PIVOT = 1e-6


def components(linked: np.ndarray) -> np.ndarray:
    """Label each epoch with its connected group: 0, 1, ... in order of first epoch. A lone epoch is a group too."""
    linked = linked | linked.T
    labels = np.full(len(linked), -1)
    while (unlabelled := labels < 0).any():
        labels[distances(linked, int(np.argmax(unlabelled))) >= 0] = labels.max() + 1
    return labels


def groups(linked: np.ndarray) -> Iterator[np.ndarray]:
    """The epochs of each connected group that has at least one pair."""
    labels = components(linked)
    for label in np.flatnonzero(np.bincount(labels) > 1):
        yield np.flatnonzero(labels == label)


def distances(linked: np.ndarray, start: int) -> np.ndarray:
    """The number of pairs on the shortest path from one epoch to each other; -1 where there is no path."""
    # These graphs are small and dense: converting one for scipy.sparse.csgraph takes longer than this search.
    distance = np.full(len(linked), -1)
    front = np.arange(len(linked)) == start
    steps = 0
    while front.any():
        distance[front] = steps
        front = linked[front].any(axis=0) & (distance < 0)
        steps += 1
    return distance


def laplacian_inverse(weights: np.ndarray) -> np.ndarray:
    """The pseudo-inverse of L = diag(Σ_j w_ij) − w, for symmetric weights; zero or NaN is a missing pair.

    Each connected group has its own block, whose rows sum to zero. The row of an epoch with no pair is zero.
    """
    weights = np.where(weights > 0, weights, 0).astype(float)
    np.fill_diagonal(weights, 0)
    if len(weights) > 1 and np.count_nonzero(weights) == weights.size - len(weights):  # all pairs, as is usual
        return centred(grounded_inverse(weights))
    inverse = np.zeros_like(weights)
    for group in groups(weights > 0):
        block = np.ix_(group, group)
        inverse[block] = centred(grounded_inverse(weights[block]))
    return inverse


def grounded_inverse(weights: np.ndarray) -> np.ndarray:
    """The inverse Laplacian of a connected graph whose best-measured epoch is held at zero.

    Unlike an eigendecomposition, this needs no threshold to tell a weak link from a missing one.
    """
    degree = weights.sum(axis=1)
    order = np.argsort(degree)
    ordered = weights[order][:, order]
    factor, failed = lapack.dpotrf(np.diag(degree[order[:-1]]) - ordered[:-1, :-1], lower=True)
    if failed or np.any(np.diag(factor) ** 2 < _LEAST_PIVOT * degree[order[:-1]]):
        factor = _factor_without_cancellation(ordered)
    lower = lapack.dpotri(factor, lower=True)[0]
    inverse = np.zeros_like(weights)
    inverse[:-1, :-1] = lower + np.tril(lower, -1).T
    rank = np.argsort(order)
    return inverse[rank][:, rank]


def centred(covariance: np.ndarray) -> np.ndarray:
    """The covariance of the same values after their mean is subtracted."""
    mean = covariance.mean(axis=0)
    return covariance - (mean[:, None] + mean) + mean.mean()


def _factor_without_cancellation(weights: np.ndarray) -> np.ndarray:
    """The Cholesky factor of the Laplacian without its last epoch, from sums of positive terms only.

    Eliminating an epoch leaves a Laplacian, so each pivot is the sum of the weights that remain in its row.
    """
    weights = weights.copy()
    size = len(weights) - 1
    factor = np.zeros((size, size))
    for k in range(size):
        links = weights[k, k + 1 :]
        factor[k, k] = np.sqrt(links.sum())
        column = links / factor[k, k]
        factor[k + 1 :, k] = -column[:-1]
        weights[k + 1 :, k + 1 :] += np.outer(column, column)
    return factor
