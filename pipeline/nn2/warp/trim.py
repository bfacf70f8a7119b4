"""The form in which an epoch is kept: its variance packed, and without the part of its patch that it does not cover."""

from dataclasses import replace

import numpy as np

from nn2.model.flags import PixelFlag
from nn2.model.frame import Epoch
from nn2.model.grid import Box
from nn2.model.inset import Inset
from nn2.model.smooth import SmoothImage

MOST_COVERED_SHARE = 0.8
"""An epoch that covers more of its patch is kept whole, which is a little quicker to read."""


def trimmed(epoch: Epoch) -> Epoch:
    """The same pixels and mask. Only the variance where there is no data changes, to a typical value."""
    pixels, mask = np.asarray(epoch.pixels), np.asarray(epoch.mask)
    box = Box.holding_true((mask != np.uint8(PixelFlag.NO_DATA)) | (pixels != 0))
    if not 0 < np.prod(box.shape) < MOST_COVERED_SHARE * mask.size:
        return replace(epoch, variance=SmoothImage.of(epoch.variance))
    shape, variance = (mask.shape[0], mask.shape[1]), SmoothImage.of(box.cut(epoch.variance))
    return replace(
        epoch,
        pixels=Inset(shape, box.y0, box.x0, box.cut(pixels), 0),
        variance=Inset(shape, box.y0, box.x0, variance, float(np.median(variance.samples))),
        mask=Inset(shape, box.y0, box.x0, box.cut(mask), int(PixelFlag.NO_DATA)),
    )
