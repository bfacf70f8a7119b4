"""Which sources are points. Stars are the sharpest sources, however many galaxies there are."""

from collections.abc import Sequence

import numpy as np
import sep

from nn2.model.cover import sampled_cover, spread_sample
from nn2.model.flags import PixelFlag
from nn2.model.frame import Epoch
from nn2.model.grid import Box
from nn2.numerics.polynomial import fit_smooth, spatial_terms
from nn2.numerics.statistics import robust_sigma
from nn2.psf.profile import Moffat

LOCUS_WIDTH = 0.025
"""Stars' concentrations scatter by this fraction about a smooth variation over the field."""
LOCUS_VARIATION = np.array([0.3, 0.1, 0.1, 0.03, 0.03, 0.03])
"""The expected size of each spatial term of that."""
LEAST_FOR_VARIATION = 7
"""With fewer stars, the locus could creep onto the galaxies."""
PHASE_ERROR = 0.3
"""A star's concentration changes with its place in the pixel: by up to this over the cube of the FWHM."""
CONCENTRATION_NOISE = 1.3
"""The fractional error of a concentration, times the signal-to-noise ratio of the core."""
GALAXY_SPREAD = 0.12
"""The numbers of galaxies and blends are smooth over this range of ln(concentration). A locus stands out of them."""
STAR_SHARES = np.array([0.05, 0.2, 0.5, 0.9])
SHARPER_SHARE = 0.005
"""Of bright sources, so few are sharper than stars: defects that no mask caught."""
COVERAGE_ERROR = 0.2
"""Of the allowance for the seeing of the epochs that cover a source, which rests on first estimates and one profile."""
LEAST_SIGNAL_TO_NOISE = 20.0
MOST_JUDGED = 150
_GROWTH_ROUNDS = 20
_CORE_FWHM, _BODY_FWHM, _SURROUNDINGS_FWHM = 0.5, 1.2, 2.0


def find_stars(
    image: np.ndarray, noise: float, fwhm_px: float, positions: np.ndarray, epochs: Sequence[Epoch], weights: np.ndarray
) -> np.ndarray:
    """Pick the unsaturated, isolated point sources of a coadd.

    Parameters
    ----------
    image, noise, fwhm_px
        The coadd, its noise per pixel and its seeing.
    positions : ndarray, shape (source, 2)
        x and y, brightest first.
    epochs, weights
        That made the coadd.

    Returns
    -------
    ndarray of bool, shape (source,)
    """
    x, y = positions.T
    rows, columns = np.rint(positions[:, ::-1]).clip(0, np.array(image.shape) - 1).astype(int).T
    masks = np.array([epoch.mask[rows, columns] for epoch in epochs])  # (epoch, source)
    radii_px = fwhm_px * np.array([_CORE_FWHM, _BODY_FWHM, _SURROUNDINGS_FWHM])
    local = _local_shares(radii_px, epochs, weights, masks)
    core, body, surroundings = np.array([sep.sum_circle(image, x, y, r, subpix=0)[0] for r in radii_px]) / local
    core_area = np.pi * radii_px[0] ** 2
    signal_to_noise = core / np.hypot(noise * np.sqrt(core_area), _confusion(image, noise, fwhm_px) * core_area)
    saturated = np.mean(masks & int(PixelFlag.SATURATED) > 0, 0) >= 0.5
    candidates = ~saturated & (core > 0) & (body > 0)
    if not candidates.any():
        return candidates
    candidates &= signal_to_noise >= min(LEAST_SIGNAL_TO_NOISE, signal_to_noise[candidates].max() / 2)
    concentration = np.log(np.where(candidates, core, 1) / np.where(candidates, body, 1))
    error = np.hypot(LOCUS_WIDTH, CONCENTRATION_NOISE / np.where(candidates, signal_to_noise, 1))
    error = np.hypot(error, PHASE_ERROR / fwhm_px**3)
    error = np.hypot(error, COVERAGE_ERROR * np.log(local[0] / local[1]))
    judged = np.flatnonzero(candidates)[:MOST_JUDGED]
    lasting = judged[lasts(positions[judged], fwhm_px, epochs)]
    judged = lasting if len(lasting) else judged
    whole = judged[_is_whole(positions[judged], radii_px[1], image)]
    judged = whole if len(whole) else judged
    locus = _stellar_locus(concentration[judged], error[judged])
    terms = spatial_terms(x, y, (image.shape[0], image.shape[1]), len(LOCUS_VARIATION))
    local_locus = locus + terms @ _locus_variation(terms[judged], concentration[judged] - locus, error[judged])
    on_locus = candidates & (np.abs(concentration - local_locus) < 2 * error)
    # Light just outside the core betrays a host or a neighbour.
    spread = surroundings / np.where(candidates, body, 1)
    return on_locus & (spread < 1.1 * np.median(spread[on_locus][:30]))


def _confusion(image: np.ndarray, noise: float, fwhm_px: float) -> float:
    """By how much the sky varies beyond its noise. In a crowded field, a faint star on a dark gap looks too sharp."""
    lag = int(np.ceil(_SURROUNDINGS_FWHM * fwhm_px))
    steps = np.diff(image[:: max(1, len(image) // 100), ::lag], 2)  # a smooth host hardly shows in these
    steps = steps[steps != 0]
    variance = robust_sigma(steps) ** 2 / 6 if steps.size else 0.0
    return float(np.sqrt(max(variance - noise**2, 0)))


def _local_shares(radii_px: np.ndarray, epochs: Sequence[Epoch], weights: np.ndarray, masks: np.ndarray) -> np.ndarray:
    """(radius, source): a star's light within each radius, over what it would be if all epochs covered it.

    Where only a sharp frame has data the coadd is sharper, and beside its stars all others would pass for galaxies.
    """
    enclosed = np.array([[1 - Moffat(epoch.fwhm_px).beyond(radius) for epoch in epochs] for radius in radii_px])
    covering = weights[:, None] * (masks & int(PixelFlag.NO_DATA) == 0)
    covering[:, ~covering.any(0)] = weights[:, None]
    return enclosed @ (covering / covering.sum(0)) / (enclosed @ weights / weights.sum())[:, None]


def lasts(positions: np.ndarray, fwhm_px: float, epochs: Sequence[Epoch]) -> np.ndarray:
    """Which sources do not owe their light to one epoch, as a hit does."""
    if not len(positions):
        return np.zeros(0, bool)
    sample = [epochs[n] for n in spread_sample(sampled_cover(epochs), 12)]
    boxes = [Box.around(x, y, 2 * round(fwhm_px) + 1) for x, y in positions.tolist()]
    flux = np.transpose([box.cut_all([epoch.pixels for epoch in sample]).sum((1, 2)) for box in boxes])
    second, first = np.sort(flux, 0)[-2:] if len(sample) > 1 else (flux[0], flux[0])
    return second > 0.25 * first


def _is_whole(positions: np.ndarray, radius_px: float, image: np.ndarray) -> np.ndarray:
    """Which sources the coadd's edge does not cut. What it cuts looks sharper than a star."""
    boxes = [Box.around(x, y, 2 * round(radius_px) + 1) for x, y in positions.tolist()]
    return np.array([np.all(box.cut(image) != 0) for box in boxes])


def _stellar_locus(concentration: np.ndarray, error: np.ndarray) -> float:
    """The likeliest ln(concentration) of a point, if some share of the sources are points and the rest are broader."""
    offsets = concentration - concentration[:, None]  # (trial locus, source)
    smooth_density = _gaussian(offsets, GALAXY_SPREAD).mean(0)
    shares = STAR_SHARES[:, None, None]
    as_star = shares * _gaussian(offsets, error)  # (share, trial locus, source)
    as_other = (1 - shares) * smooth_density * np.where(offsets < 0, 1, SHARPER_SHARE)
    likelihood = np.log(as_star + as_other).sum(2)
    share, best = np.unravel_index(np.argmax(likelihood), likelihood.shape)
    membership = (as_star / (as_star + as_other))[share, best]
    weights = membership / error**2
    locus = float(np.average(concentration, weights=weights))
    return locus if np.any(np.abs(concentration - locus) < 2 * error) else float(concentration[best])


def _locus_variation(terms: np.ndarray, offsets: np.ndarray, error: np.ndarray) -> np.ndarray:
    """The polynomial with which the locus follows its stars over the field, outward from where they are sharpest."""
    polynomial, members = np.zeros(terms.shape[1]), np.abs(offsets) < 2 * error
    for _ in range(_GROWTH_ROUNDS if members.sum() >= LEAST_FOR_VARIATION else 0):
        polynomial = fit_smooth(terms, offsets, members / error**2, LOCUS_VARIATION)
        before, members = members, np.abs(offsets - terms @ polynomial) < 2.5 * error
        if np.array_equal(before, members):
            break
    return polynomial


def _gaussian(offsets: np.ndarray, sigma: np.ndarray | float) -> np.ndarray:
    return np.exp(-((offsets / sigma) ** 2) / 2) / (np.sqrt(2 * np.pi) * sigma)
