"""What the masked pixels around a position mean for each epoch's flux."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nn2.model.flags import FILLED, UNUSABLE, PixelFlag, PointFlag
from nn2.numerics.chance import PLAIN_SIGMAS
from nn2_kernels.convolve import grow_mask

NEAR_FWHM = 4.0
"""The surroundings of a source, in which a masked pixel may touch its flux."""
MOST_LOST_LIGHT = 0.03
"""An epoch is left out if more of the source than this is saturated, or lies beyond an edge."""
MOST_BRIDGED = 0.2
"""A hole that takes more of the surroundings is an edge: nothing can be filled in from across it."""
LEAST_FILLED, MOST_FILLED = 0.02, 0.6
"""If masked pixels carry more of the filter's weight than these, the epoch is flagged, and left out."""


@dataclass(frozen=True)
class MaskedStamps:
    """The masks of every epoch at one position. All but those are (epoch,)."""

    masks: np.ndarray
    """(epoch, y, x)"""
    is_near: np.ndarray
    """(y, x): the surroundings."""
    flags: np.ndarray
    filled: np.ndarray
    """The share of the filter's weight on masked pixels."""
    usable: np.ndarray

    @cached_property
    def _bits(self) -> np.ndarray:
        """(epoch,): all that are set anywhere on its stamp."""
        return np.bitwise_or.reduce(self.masks.reshape(len(self.masks), -1), axis=1)

    @property
    def saturation_near(self) -> np.ndarray:
        saturated, is_near = np.uint8(PixelFlag.SATURATED), np.zeros(len(self.masks), bool)
        for n in np.flatnonzero(self._bits & saturated):
            is_near[n] = np.any(self.masks[n][self.is_near] & saturated)
        return is_near

    def usable_with(self, flags: int) -> np.ndarray:
        """The usable epochs that have one of these bits on their stamp."""
        return np.flatnonzero(self.usable & (self._bits & np.uint8(flags) > 0))

    def lit_holes(self, coadd: np.ndarray) -> np.ndarray:
        """(epoch, y, x): the masked pixels of the epochs in which some hide light. On blank sky, any value will do.

        ``coadd``, (y, x), is in units of an epoch's noise.
        """
        spoiled, holes = np.uint8(UNUSABLE | FILLED), np.zeros(self.masks.shape, bool)
        epochs = self.usable_with(int(spoiled))
        if not len(epochs):
            return holes
        is_lit = grow_mask((coadd > PLAIN_SIGMAS).view(np.uint8), 1, 1)
        # A saturated core is bright enough to matter from anywhere on the stamp.
        harmful = is_lit * (self.is_near * spoiled | np.uint8(PixelFlag.SATURATED))
        for n in epochs:
            if self.filled[n] > LEAST_FILLED or np.any(self.masks[n] & harmful):
                holes[n] = self.masks[n] & spoiled
        return holes


def judge_masks(masks: np.ndarray, psfs: np.ndarray, radius_fwhm: np.ndarray) -> MaskedStamps:
    """Find which epochs can measure a point source in the middle of their stamps.

    Parameters
    ----------
    masks, psfs : ndarray, shape (epoch, y, x)
    radius_fwhm : ndarray, shape (y, x)
        Of each pixel from the middle.

    Returns
    -------
    MaskedStamps
    """
    count, is_near = len(masks), radius_fwhm < NEAR_FWHM
    marked = np.flatnonzero(np.bitwise_or.reduce(masks, 0) * is_near)
    if not marked.size:
        return MaskedStamps(masks, is_near, np.zeros(count, int), np.zeros(count), np.ones(count, bool))
    bits, psfs = masks.reshape(count, -1).take(marked, 1), psfs.reshape(count, -1)
    light = psfs.take(marked, 1)  # (epoch, marked pixel)
    weight = light**2 / np.vecdot(psfs, psfs)[:, None]

    def share(values: np.ndarray | float, flags: int) -> np.ndarray:
        return np.sum(values * (bits & np.uint8(flags) > 0), 1)

    is_saturated = share(light, PixelFlag.SATURATED) > MOST_LOST_LIGHT
    is_at_an_edge = share(1 / is_near.sum(), PixelFlag.NO_DATA) > MOST_BRIDGED
    is_cut_off = is_at_an_edge & (share(light, PixelFlag.NO_DATA) > MOST_LOST_LIGHT)
    conditions = {
        PointFlag.NO_DATA: is_cut_off,
        PointFlag.SATURATED: is_saturated,
        PointFlag.BAD_PIXELS: ~is_cut_off & (share(weight, PixelFlag.BAD | PixelFlag.NO_DATA) > LEAST_FILLED),
        PointFlag.COSMIC_RAY: share(weight, PixelFlag.COSMIC_RAY) > LEAST_FILLED,
        PointFlag.CHIP_EDGE: share(light, PixelFlag.SEAM) > MOST_LOST_LIGHT,
    }
    flags = np.sum([int(flag) * holds for flag, holds in conditions.items()], axis=0)
    filled = share(weight, UNUSABLE | FILLED)
    usable = ~is_saturated & ~is_cut_off & (filled < MOST_FILLED)
    return MaskedStamps(masks, is_near, flags, np.minimum(filled, MOST_FILLED), usable)
