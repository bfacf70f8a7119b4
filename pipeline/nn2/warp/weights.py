"""The interpolation kernel."""

from functools import cache

import numpy as np

from nn2_kernels.lanczos import BEFORE, PHASES, TAPS

EXACT_DEGREE = 3
"""Polynomials up to this degree are interpolated exactly, so a star keeps its flux, centroid and width."""


@cache
def lanczos_table() -> np.ndarray:
    """Weights (phase, tap) of Lanczos-4, changed as little as makes them exact for cubics.

    Plain Lanczos weights ripple in the pass band: with the sub-pixel phase, they move a star and change its height.
    """
    distance = np.arange(TAPS) - BEFORE - np.arange(PHASES)[:, None] / PHASES
    weights = np.sinc(distance) * np.sinc(distance / (TAPS / 2))
    powers = distance[:, None, :] ** np.arange(EXACT_DEGREE + 1)[:, None]
    errors = np.eye(EXACT_DEGREE + 1, 1) - powers @ weights[..., None]
    weights += (np.linalg.pinv(powers) @ errors)[..., 0]
    weights[0] = distance[0] == 0
    return weights.astype(np.float32)
