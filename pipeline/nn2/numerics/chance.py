"""The three levels at which the kernels, the photometry, the verdict and the checks hold a deviation to be real."""

from scipy import special

SUSPECT_SIGMAS = 2.4
"""Noise reaches this in one trial of 60. It is enough where a false alarm costs only a little weight."""
UNLIKELY_SIGMAS = 3.5
"""In one of 2,000: enough at a place that was known beforehand."""
PLAIN_SIGMAS = 5.0
"""In one of two million: enough at the best of many places."""


def chance_chi2(dof: float, sigmas: float) -> float:
    """The χ² that is as unlikely as a Gaussian deviation of either sign."""
    return float(special.chdtri(dof, 2 * special.ndtr(-sigmas)))
