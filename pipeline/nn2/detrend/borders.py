"""Unlit borders that no card and no flat tells of: overscans, covered columns and the shadow of a field stop."""

import numpy as np
from scipy import ndimage

from nn2.detrend.smooth import block_sum, grow, level_and_scatter, pixel_variance

CELL_PX = 4
DROP_SIGMAS = 5.0
"""A border lies this far below the sky, in the noise of one pixel."""
PLATEAU_SHARE, PLATEAU_RANGE = 0.5, 0.1
"""This share of the frame is even to this share of the drop. A galaxy or moonlight that fills the frame is not."""
UNLIT_VARIANCE = 0.5
"""Of the sky's. A wide border must lack the sky's photon noise; cloud or a sky subtracted too deeply does not."""
THIN_SHARE = 0.04
"""Of the frame's area: a border this small need not."""
SHADOW_DEPTH = 0.4
"""Of the drop. What is darker belongs to the border."""


def unlit_border(pixels: np.ndarray, good: np.ndarray) -> np.ndarray | None:
    """The pixels (y, x) of dark areas that touch the edge of a frame or of its data; None if there are none."""
    height, width = (size // CELL_PX * CELL_PX for size in pixels.shape)
    if min(height, width) < 16 * CELL_PX or not good.any():
        return None
    rows = np.s_[:: max(1, height // 64)]
    sky, _ = level_and_scatter(pixels, good)
    variance = pixel_variance(pixels[rows], good[rows])
    low = good & (pixels < sky - DROP_SIGMAS * np.sqrt(variance))
    if np.count_nonzero(low) < min(height, width):
        return None

    whole_cells = np.s_[:height, :width]
    good_pixels = block_sum(good[whole_cells], CELL_PX)
    has_data = good_pixels == CELL_PX**2
    dark = has_data & (block_sum(low[whole_cells], CELL_PX) >= CELL_PX**2 / 2)
    if not dark.any():
        return None
    levels = block_sum(pixels[whole_cells], CELL_PX) / CELL_PX**2
    drop = sky - float(np.quantile(levels[dark], 0.1))
    if np.mean(np.abs(levels[has_data] - sky) < max(PLATEAU_RANGE * drop, np.sqrt(variance))) < PLATEAU_SHARE:
        return None
    labels, _ = ndimage.label(dark & (levels < sky - SHADOW_DEPTH * drop))
    outside = ndimage.binary_dilation(good_pixels == 0, iterations=2, border_value=1)
    touching = np.bincount(labels[outside], minlength=labels.max() + 1)
    # A bad column touches the edge too, but only with its end.
    border = (touching >= 2 * CELL_PX)[labels] & (labels > 0)
    if not border.any():
        return None
    rest = ((0, len(pixels) - height), (0, pixels.shape[1] - width))
    unlit = np.pad(border.repeat(CELL_PX, 0).repeat(CELL_PX, 1), rest, "edge")
    deepest = unlit & (pixels < sky - (1 - 2 * PLATEAU_RANGE) * drop)
    lacks_photons = pixel_variance(pixels, deepest) < UNLIT_VARIANCE * variance
    return grow(unlit, CELL_PX, CELL_PX) if lacks_photons or border.mean() < THIN_SHARE else None
