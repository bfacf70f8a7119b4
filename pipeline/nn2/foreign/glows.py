"""Light that only one frame has, and that is far wider than a star: ghosts, stray light, and soft steps of the sky.

A frame's own sky model has to take it for a galaxy. Its partners show that none is there.
"""

from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage

from nn2.characterise.mesh import expand
from nn2.foreign.excess import BLANK_SHARE, CLIP_SIGMAS, Excess
from nn2.foreign.light import ForeignLight

GLOW_BINS = 7
"""The model is a running median over a square of this side, each bin a FWHM or more. No point source enters it."""
GLOW_SIGMAS = 7.0
"""Of the mean over that square. Noise does not reach it, and a fainter glow shifts a flux by less than its error."""


def find_glows(excess: Excess, known: Sequence[ForeignLight]) -> list[ForeignLight]:
    """One model for all glows of a frame, or none. The ``known`` light is left out of it."""
    binned = excess.binned
    if not _are_glowing(excess.pulls).any():
        return []
    explained = np.zeros(binned.frame.pixels.size, np.float32)
    for model in known:
        explained[model.at] += model.light
    own = binned.image - binned.means_of(explained.reshape(binned.frame.pixels.shape))
    is_faint = ndimage.uniform_filter(np.abs(excess.constant), 3) < CLIP_SIGMAS * excess.noise
    is_blank = (excess.shares > BLANK_SHARE) & is_faint
    if not is_blank.any():
        return []
    difference = own - excess.constant
    is_source = np.abs(difference - _running_median(difference, is_blank)) > CLIP_SIGMAS * excess.noise
    is_blank &= ~ndimage.binary_dilation(ndimage.binary_opening(is_source, np.ones((2, 2))), iterations=2)
    glow, own_sky = _running_median(difference, is_blank), _running_median(own, is_blank)
    # A partner's glow is in the excess too, but not in this frame's own pixels.
    is_own = _are_glowing(np.clip(glow / excess.noise, -CLIP_SIGMAS, CLIP_SIGMAS) * (own_sky * glow > glow**2 / 2))
    if not is_own.any():
        return []
    region = ndimage.uniform_filter(ndimage.maximum_filter(is_own, 2 * GLOW_BINS + 1).astype(np.float32), GLOW_BINS)
    glow = np.median([glow, own_sky, 0 * glow], axis=0)
    light = expand(ndimage.gaussian_filter(glow, 0.7) * region, (binned.step_px,) * 2, binned.frame.pixels.shape)
    at = np.flatnonzero(light)
    return [ForeignLight("stray light", at.astype(np.int32), light.take(at), np.zeros(1, np.float32))]


def _are_glowing(pulls: np.ndarray) -> np.ndarray:
    return np.abs(ndimage.uniform_filter(pulls, GLOW_BINS)) * GLOW_BINS > GLOW_SIGMAS


def _running_median(image: np.ndarray, is_blank: np.ndarray) -> np.ndarray:
    """Of the blank bins. The others are first filled from ever wider surroundings."""
    values, weights = np.where(is_blank, image, 0), is_blank.astype(np.float32)
    total, weight = np.zeros((2, *image.shape), np.float32)
    for side in (3, 9, 27, 81):
        total += ndimage.uniform_filter(values, side) / side**3
        weight += ndimage.uniform_filter(weights, side) / side**3
    filled = np.where(is_blank, image, total / np.maximum(weight, 1e-9))
    # Sorting each square in vector registers is several times as fast as scipy's median filter.
    squares = sliding_window_view(np.pad(filled, GLOW_BINS // 2, mode="edge"), (GLOW_BINS, GLOW_BINS))
    return np.array([np.sort(row.reshape(len(row), -1))[:, GLOW_BINS**2 // 2] for row in squares])
