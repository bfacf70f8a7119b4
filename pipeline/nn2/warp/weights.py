"""The interpolation kernel: a tapered sinc like Lanczos-4, with the taper that suits stars best."""

from functools import cache

import numpy as np

from nn2_kernels.warping import BEFORE, DEGREE, PHASES, TAPS

POWER_SCALE = 0.037
"""In cycles per pixel: the power of a sharp star falls by e over this range."""


@cache
def weight_table() -> np.ndarray:
    """Weights (phase, tap) with the least squared error on a star, of those that keep its flux and centroid exactly.

    Lanczos weights ripple in the pass band, which moves a star and changes its height with the sub-pixel phase.
    """
    taps, phases = np.arange(TAPS) - BEFORE, np.arange(PHASES) / PHASES
    frequencies = np.linspace(0, 0.5, 101)

    def autocorrelation(lags: np.ndarray) -> np.ndarray:
        return np.cos(2 * np.pi * lags[..., None] * frequencies) @ np.exp(-frequencies / POWER_SCALE)

    moments = taps ** np.arange(2)[:, None]
    system = np.block([[autocorrelation(taps[:, None] - taps), moments.T], [moments, np.zeros((2, 2))]])
    wanted = np.vstack([autocorrelation(taps[:, None] - phases), np.ones(PHASES), phases])
    weights = np.linalg.solve(system, wanted)[:TAPS].T
    weights[0] = taps == 0
    return np.ascontiguousarray(weights, np.float32)


@cache
def weight_polynomials() -> np.ndarray:
    """(tap, power): the same weights as polynomials of the phase, exact at whole pixels."""
    taps, phases = np.arange(TAPS) - BEFORE, np.arange(PHASES)[:, None] / PHASES
    powers = np.arange(2, DEGREE + 1)
    at_start, slope = 1.0 * (taps == 0), 1.0 * (taps == 1) - (taps == 0)
    higher = np.linalg.lstsq(phases**powers - phases, weight_table() - at_start - slope * phases, rcond=None)[0]
    return np.ascontiguousarray(np.vstack([at_start, slope - higher.sum(0), higher]).T, np.float32)
