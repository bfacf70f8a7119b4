"""Cosmic rays, hot pixels and dead pixels: what is sharper than the seeing allows, or darker than the sky."""

import numpy as np

from nn2.characterise.mesh import lower_spread, sample
from nn2.flags import PixelFlag
from nn2_kernels.defects import pits, sharp_pixels

HIT_SIGMAS = 5.5
"""With 16 tests a pixel, noise gives about one false hit in ten million pixels."""
RIM_SIGMAS = 2.5
"""For the neighbours of a hit."""
CANDIDATE_SIGMAS = 4.0
GROWTH_ROUNDS = 3
SHARPEST_SEEING = 0.8
"""A star may be this much narrower than the frame's typical one, in some direction or some corner."""
SHARPEST_BETA = 2.5
"""Moffat index of the most pointed profile to expect."""
FLAT_FIELD_ERROR = 0.04
"""Of one pixel, at worst."""
LEAST_SKY_NOISE_E = 5.0
"""With an unknown gain, the sky's noise is taken to be so few electrons, which overrates the noise of stars."""
DEAD_SIGMAS = 6.0
PIT_SIGMAS, PIT_SHARE = 5.0, 0.7
"""On a source, a dead pixel is below this share of all four neighbours. The gap between two stars never is."""

DIRECTIONS = ((1, 0), (0, 1), (1, 1), (-1, 1))


def flag_dead(pixels: np.ndarray, variance: np.ndarray, mask: np.ndarray, noise: float) -> None:
    """Set BAD on pixels far below the sky, or far below all their neighbours."""
    roughness = max(1.0, lower_spread(sample(pixels, mask)) / noise)
    low = np.flatnonzero(pixels < -DEAD_SIGMAS * roughness * noise)
    low = low[pixels.ravel()[low] ** 2 > DEAD_SIGMAS**2 * variance.ravel()[low]]
    dead = np.concatenate([low, np.flatnonzero(pits(pixels, variance, PIT_SIGMAS, PIT_SHARE))])
    mask.ravel()[dead[mask.ravel()[dead] == 0]] = PixelFlag.BAD


def flag_cosmic_rays(
    pixels: np.ndarray, variance: np.ndarray, mask: np.ndarray, fwhm_px: float, noise: float, gain: float | None
) -> None:
    """Set COSMIC_RAY on hits and hot pixels. `fwhm_px` is that of the stars' narrow axis."""
    tests, width = _tests(SHARPEST_SEEING * fwhm_px), pixels.shape[1]
    # In a crowded field the sky model lies above the true sky, by about twice the confusion.
    depth = 2 * max(lower_spread(sample(pixels, mask)) ** 2 - noise**2, 0) ** 0.5
    around = np.add.outer(np.arange(-1, 2) * width, np.arange(-1, 2)).ravel()
    hits = np.zeros(0, np.intp)
    candidates, sigmas = np.flatnonzero(pixels > CANDIDATE_SIGMAS * noise), HIT_SIGMAS
    for _ in range(1 + GROWTH_ROUNDS):
        candidates = candidates[mask.ravel()[candidates] == 0]
        limits = sigmas, float(gain or LEAST_SKY_NOISE_E / noise), float(depth)
        new = candidates[sharp_pixels(pixels, variance, mask, candidates, tests, limits)]
        hits = np.union1d(hits, new)
        candidates = np.setdiff1d(np.clip(new[:, None] + around, 0, pixels.size - 1), hits)
        candidates, sigmas = candidates[pixels.ravel()[candidates] > RIM_SIGMAS * noise], RIM_SIGMAS
    mask.ravel()[hits] = PixelFlag.COSMIC_RAY


def _tests(fwhm_px: float) -> np.ndarray:
    """Inequalities that any sum of stars obeys, since the peak of a lone star is the worst case of each.

    Two opposite neighbours average at least the PSF's share of a pixel, which finds hits up to five pixels thick
    on the sky. A cubic through four neighbours comes much closer, which finds thin hits on stars and galaxies.
    """

    def profile(radius: float) -> float:
        return (1 + (2 ** (1 / SHARPEST_BETA) - 1) * (2 * radius / fwhm_px) ** 2) ** -SHARPEST_BETA

    tests, margin = [], 1 - FLAT_FIELD_ERROR
    for dx, dy in DIRECTIONS:
        step = float(np.hypot(dx, dy))
        for k in (1, 2, 3):
            tests.append((k * dx, k * dy, margin * profile(k * step), 1, 0, 1 - profile(k * step)))
        cubic = (4 * profile(step) - profile(2 * step)) / 3
        if cubic > 0.75:  # for narrower stars the cubic fails on their flanks before it does at their peaks
            tests.append((dx, dy, margin * cubic, 4 / 3, -1 / 3, 1 - cubic))
    return np.array(tests)
