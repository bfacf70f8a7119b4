"""Flag saturation while it still lies at one level."""

from dataclasses import replace

import numpy as np

from nn2.detrend.setup import Setup
from nn2.detrend.smooth import grow, level_and_scatter, neighbours
from nn2.model.flags import PixelFlag
from nn2.model.frame import Frame

FULL_SCALES = 4095, 16383, 32767, 65504, 65520, 65532, 65535
"""Of converters of 12 to 16 bits, also where their values are shifted to fill 16."""
NEAR_FULL = 0.98
"""A header's level is a ceiling that pixels only approach. A description's is a threshold with its own margin."""
BLEED_ROWS = 2
"""In a described CCD, charge spills this far along the column before the threshold is met."""
LONE_SHARE = 0.1
"""A full pixel whose neighbours hold less than this share of its light is a hot pixel, and no star."""


def flag_saturation(frame: Frame, setup: Setup) -> Frame:
    """Flag the frame's mask in place, and give the level in its metadata."""
    pixels, top = frame.pixels, float(frame.pixels.max())
    level = frame.meta.saturation or np.inf
    if setup.camera is None and top in FULL_SCALES:
        level = min(level, top)
    threshold, rows = (level, BLEED_ROWS) if setup.camera else (NEAR_FULL * level, 1)
    if top < threshold:
        return frame
    full = pixels >= threshold
    sky, _ = level_and_scatter(pixels)
    if sky < threshold:
        y, x = np.nonzero(full)
        is_alone = neighbours(pixels, y, x, 1).max(axis=1) - sky < LONE_SHARE * (level - sky)
        frame.mask[y[is_alone], x[is_alone]] |= np.uint8(PixelFlag.BAD)
        full[y[is_alone], x[is_alone]] = False
    frame.mask[grow(full, rows, 1)] |= np.uint8(PixelFlag.SATURATED)
    return replace(frame, meta=replace(frame.meta, saturation=level))
