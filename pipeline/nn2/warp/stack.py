"""Combine a night's exposures into one epoch."""

from collections.abc import Sequence

import numpy as np

from nn2.flags import PixelFlag
from nn2.frame import Epoch


def stack(exposures: Sequence[Sequence[Epoch]]) -> Epoch:
    """The weighted mean of exposures, each given as its chips on one box."""
    chips = [chip for each in exposures for chip in each]
    weights = [((c.mask & 1) == 0) / np.float32(np.median(c.variance[::8, ::8])) for c in chips]
    total = np.sum(weights, axis=0, dtype=np.float32)
    empty = total == 0
    total[empty] = 1
    pixels = sum(w * c.pixels for w, c in zip(weights, chips, strict=True)) / total
    variance = sum(w * w * c.variance for w, c in zip(weights, chips, strict=True)) / total**2
    variance[empty] = variance.max()
    mask = np.bitwise_or.reduce([c.mask & np.uint8(254) for c in chips])
    mask[empty] = PixelFlag.NO_DATA
    gain = chips[0].gain and chips[0].gain * len(exposures)
    return Epoch(pixels, variance, mask, float(np.mean([c.fwhm_px for c in chips])), gain)
