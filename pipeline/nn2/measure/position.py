"""Fit positions in the sum of all differences, each signed so that the source is positive."""

from dataclasses import dataclass

import numpy as np

from nn2.measure.fourier import StampSpace
from nn2.measure.pairs import Pairs, measure_pairs
from nn2.measure.photometer import Photometer, Site
from nn2.solver.graph import laplacian_inverse

MOST_STEPS = 30
SETTLED_PX = 2e-3


@dataclass(frozen=True)
class Points:
    """Point sources fitted together in one site's stamps."""

    offsets: np.ndarray
    """(source, 2), from the site's position."""
    flux: np.ndarray
    """(source, epoch)"""


def fit_points(pairs: Pairs, space: StampSpace, starts: np.ndarray, fwhm_px: float, *, move: bool = True) -> Points:
    """Alternate between each source's light curve and its position, with the others taken out.

    Weighting each epoch's sum by its flux weights each difference by the flux that it holds, sign included, which
    is the maximum-likelihood position.
    """
    inverse = laplacian_inverse(pairs.weights)
    offsets, flux = np.array(starts, float), np.zeros((len(starts), len(inverse)))
    models = np.zeros((len(starts), *pairs.sums.shape), np.complex64)
    for _ in range(MOST_STEPS):
        change = 0.0
        for n in range(len(offsets)):
            phase = space.phase(*offsets[n])
            sums = pairs.sums - np.delete(models, n, 0).sum(0) if len(offsets) > 1 else pairs.sums
            curve = inverse @ (sums @ phase).real
            change = max(change, fwhm_px * np.ptp(curve - flux[n]) / (np.ptp(curve) + 1e-30))
            flux[n], model = curve, pairs.model(curve, space.taper)
            if move:
                weights = curve.astype(np.float32)
                step = _step((weights @ sums) * phase, weights @ model, space, fwhm_px)
                offsets[n] += step
                change = max(change, np.abs(step).max())
            if len(offsets) > 1:
                models[n] = model * space.phase(*-offsets[n])
        if change < SETTLED_PX:
            break
    return Points(offsets, flux)


def paper_position(photometer: Photometer, site: Site) -> tuple[float, float]:
    """The position as Barris et al. find it: differences count by their sign and noise alone, filtered by their PSFs."""
    first = measure_pairs(photometer, site, site.noise, optimal=False)
    variance = first.pair_variance(site.noise)
    weights = np.divide(1, variance, out=np.zeros_like(variance), where=variance > 0)
    flux = first.solve(weights)
    signs = np.sign(flux - flux[:, None]) * np.divide(weights, first.weights, out=weights.copy(), where=weights > 0)
    summed = measure_pairs(photometer, site, site.noise, optimal=False, emphasis=signs).signed_sum
    profile = np.abs(site.psfs[site.usable]).mean(0) ** 2 * photometer.space.taper
    offset = np.zeros(2)
    for _ in range(MOST_STEPS):
        shifted = summed * photometer.space.phase(*offset)
        offset += _step(shifted, profile * abs(shifted.real.sum()) / profile.sum(), photometer.space, photometer.fwhm_px)
    return site.x + offset[0], site.y + offset[1]


def _step(summed: np.ndarray, model: np.ndarray, space: StampSpace, fwhm_px: float) -> np.ndarray:
    """A Gauss–Newton step towards the peak of the filtered sum, whose spectrum without noise is ``model``."""
    k = np.array([space.kx, space.ky])
    curvature = ((k * model) @ k.T).astype(float)
    if np.linalg.det(curvature) <= 0:
        return np.zeros(2)
    step = np.linalg.solve(curvature, -k @ summed.imag)
    return step * min(1.0, fwhm_px / 4 / (np.hypot(*step) + 1e-30))
