"""Polynomials of the position on a patch, which describe how PSFs and kernels vary."""

from functools import cache

import numpy as np

LATTICE_SIDE = 7
"""What is no polynomial of low order is kept as a map of this many points a side, from edge to edge."""


def term_count(order: int) -> int:
    return (order + 1) * (order + 2) // 2


@cache
def term_degrees(count: int) -> np.ndarray:
    """Degree of each of the first ``count`` terms: 0, 1, 1, 2, 2, 2, ..."""
    return ((np.sqrt(8 * np.arange(count) + 1) - 1) // 2).astype(int)


def spatial_terms(x: np.ndarray | float, y: np.ndarray | float, shape: tuple[int, int], count: int) -> np.ndarray:
    """The first ``count`` of 1, u, v, u², uv, v², ... along a last axis, with u and v from −1 to 1 over the patch."""
    u, v = np.asarray(2 * (x + 0.5) / shape[1] - 1), np.asarray(2 * (y + 0.5) / shape[0] - 1)
    of_u, of_v = _powers(count)
    return u[..., None] ** of_u * v[..., None] ** of_v


@cache
def _powers(count: int) -> tuple[np.ndarray, np.ndarray]:
    degrees = term_degrees(count)
    of_v = np.arange(count) - degrees * (degrees + 1) // 2
    return degrees - of_v, of_v


def fit_smooth(terms: np.ndarray, values: np.ndarray, weights: np.ndarray, prior: np.ndarray) -> np.ndarray:
    """Weighted least squares in which each coefficient is expected to be about as large as its ``prior``.

    Several fits to the same ``terms`` may lie along a first axis of the other arguments.
    """
    weighted = terms.T * weights[..., None, :]
    normal = weighted @ terms + np.eye(terms.shape[1]) / prior[..., None] ** 2
    return np.linalg.solve(normal, weighted @ values[..., None])[..., 0]


@cache
def lattice_terms(count: int) -> np.ndarray:
    """(point, term): the spatial terms on the lattice, row by row."""
    steps = np.linspace(-0.5, 0.5, LATTICE_SIDE)
    return spatial_terms(steps, steps[:, None], (1, 1), count).reshape(-1, count)


def lattice_weights(x: float, y: float, shape: tuple[int, int]) -> np.ndarray:
    """(point,): the weights that interpolate a map on the lattice at a position."""
    places = np.clip([(y + 0.5) / shape[0], (x + 0.5) / shape[1]], 0, 1) * (LATTICE_SIDE - 1)
    of_rows, of_columns = np.maximum(1 - np.abs(np.arange(LATTICE_SIDE) - places[:, None]), 0)
    return np.outer(of_rows, of_columns).ravel()
