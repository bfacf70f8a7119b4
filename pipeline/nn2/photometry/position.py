"""Fit positions in the sum of all differences, each signed so that the source is positive."""

import math
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from nn2.photometry.fourier import INFORMATIVE_BAND, StampSpace
from nn2.photometry.pairs import Pairs, measure_pairs
from nn2.photometry.photometer import Photometer, Site
from nn2.psf.reach import SAME_SOURCE_FWHM

MOST_STEPS = 20
SETTLED_CHI2 = 0.02


@dataclass(frozen=True)
class Points:
    """Point sources fitted together in one site's stamps."""

    offsets: np.ndarray
    """(source, 2), from the site's position."""
    flux: np.ndarray
    """(source, epoch)"""


def fit_points(
    pairs: Pairs, space: StampSpace, starts: np.ndarray, fwhm_px: float, *, move: np.ndarray | bool = True
) -> Points:
    """Alternate between each source's light curve and its position, with the others taken out.

    Weighting each epoch's sum by its flux weights each difference by the flux that it holds, sign included, which
    is the maximum-likelihood position. The fit ends early if two points run together, which makes them one source.
    ``move`` says which positions are free.
    """
    count = int(np.searchsorted(space.k, INFORMATIVE_BAND / fwhm_px))
    low, space = pairs.low_modes(count, space.taper), space.low_modes(count)
    inverse, laplacian, sums = low.graph.inverse, low.laplacian, low.sums.copy()
    offsets, flux = np.array(starts, float), np.zeros((len(starts), len(inverse)))
    is_free = np.broadcast_to(move, len(starts))
    phases = [space.phase(*offset) for offset in offsets]
    models: dict[int, np.ndarray] = {}  # each about its own position
    for _ in range(MOST_STEPS):
        gained = 0.0
        for n in range(len(offsets)):
            others = [(model, phases[n] * phases[k].conj()) for k, model in models.items() if k != n]
            curve = inverse @ ((sums @ phases[n]).real - sum(model @ shift.real.copy() for model, shift in others))
            gained += (curve - flux[n]) @ laplacian @ (curve - flux[n])
            flux[n], models[n], weights = curve, low.model(curve, space.taper), curve.astype(np.float32)
            if is_free[n]:
                summed = (weights @ sums.view(np.float32)).view(np.complex64) * phases[n]
                for model, shift in others:
                    summed -= (weights @ model) * shift
                step, chi2 = _step(summed, weights @ models[n], space, fwhm_px)
                offsets[n] += step
                phases[n] = space.phase(*offsets[n])
                gained += chi2
        if gained < SETTLED_CHI2 or (is_free.any() and _have_met(offsets, SAME_SOURCE_FWHM * fwhm_px)):
            break
    return Points(offsets, flux)


def _have_met(offsets: np.ndarray, distance_px: float) -> bool:
    return any(math.dist(first, second) < distance_px for first, second in combinations(offsets.tolist(), 2))


def paper_position(photometer: Photometer, site: Site) -> tuple[float, float]:
    """The position as Barris et al. find it: each difference is filtered by its PSF, and counts by sign and noise."""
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
        offset += _step(
            shifted, profile * abs(shifted.real.sum()) / profile.sum(), photometer.space, photometer.fwhm_px
        )[0]
    return site.x + offset[0], site.y + offset[1]


def _step(summed: np.ndarray, model: np.ndarray, space: StampSpace, fwhm_px: float) -> tuple[np.ndarray, float]:
    """A Gauss–Newton step towards the peak of a filtered sum, which without noise is ``model``; and its gain in χ²."""
    kx, ky = space.kx, space.ky
    xx, xy, yy = float((along_x := kx * model) @ kx), float(along_x @ ky), float((ky * model) @ ky)
    determinant = xx * yy - xy * xy
    if not determinant > 0:
        return np.zeros(2), 0.0
    pull = summed.imag.copy()
    pull_x, pull_y = -float(kx @ pull), -float(ky @ pull)
    x, y = (yy * pull_x - xy * pull_y) / determinant, (xx * pull_y - xy * pull_x) / determinant
    share = min(1.0, fwhm_px / 4 / (math.hypot(x, y) + 1e-30))
    return np.array([share * x, share * y]), share**2 * (x * pull_x + y * pull_y)
