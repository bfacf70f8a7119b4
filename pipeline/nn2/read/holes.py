"""Pixels that hold no measurement: find them, and flag them as borders or as defects."""

import numpy as np

from nn2.flags import PixelFlag

# SWarp and others write -1e30 or 1e30 for "no data"; its square is beyond float32 in any case.
_HUGE = 1e18
# A hole this wide cannot be filled from its rim; and noise, even in whole counts, never gives such a square of zeros.
_WIDE_PX = 5
# With more scattered zeros than this share, the image was clipped at zero or has very few counts.
_MAX_SCATTERED_ZEROS = 0.05
# Noise gives zero about as often as the next value; a marker is far more common than that.
_MARKER_EXCESS = 5


def not_numbers(pixels: np.ndarray) -> np.ndarray:
    """Where an image is NaN, infinite or absurdly large."""
    return ~(np.abs(pixels) < _HUGE)


def marker_zeros(pixels: np.ndarray) -> np.ndarray:
    """Zeros that stand for "no data": borders and blocks, and lone ones where the noise cannot give a zero."""
    zeros = pixels == 0
    if not zeros.any():
        return zeros
    blocks = wide_parts(zeros)
    scattered = np.count_nonzero(zeros) - np.count_nonzero(blocks)
    if scattered == 0 or scattered > _MAX_SCATTERED_ZEROS * pixels.size:
        return blocks
    sizes = np.abs(pixels)
    step = sizes.min(where=sizes > 0, initial=np.inf)
    return zeros if scattered > _MARKER_EXCESS * np.count_nonzero(sizes == step) else blocks


def wide_parts(holes: np.ndarray) -> np.ndarray:
    """The parts of `holes` that are wide, or are strips along the frame's edge, with their ragged rims."""
    # Beyond the edge there is no data either, so a border one pixel thick counts as wide.
    reach = _WIDE_PX - 1
    cores = ~_grow(~np.pad(holes, reach, constant_values=True), reach // 2)
    inside = (slice(reach, -reach),) * 2
    edge = np.pad(np.zeros_like(holes), reach, constant_values=True)
    cores &= _grow(np.pad(holes, reach), reach // 2) & ~_corners(edge, reach)
    return _grow(cores, reach // 2 + 1)[inside] & holes


def flag_holes(pixels: np.ndarray, mask: np.ndarray, missing: np.ndarray, bad: np.ndarray) -> None:
    """Flag `missing` and `bad` pixels in place: NO_DATA and zero where wide, else BAD, and filled if `missing`."""
    holes = missing | bad
    if holes.any():
        wide = wide_parts(holes)
        mask[wide] |= np.uint8(PixelFlag.NO_DATA)
        mask[holes & ~wide] |= np.uint8(PixelFlag.BAD)
    if mask.any():
        absent = (mask & np.uint8(PixelFlag.NO_DATA)) > 0
        pixels[absent | missing] = 0
        _fill(pixels, missing & ~absent, ~(absent | missing))


def _corners(edge: np.ndarray, reach: int) -> np.ndarray:
    """Where a square would hold too few of the frame's own pixels to tell a border from chance."""
    rows, columns = (np.flatnonzero(edge.all(axis=axis)) for axis in (1, 0))
    corners = np.zeros_like(edge)
    corners[np.ix_(rows, columns)] = True
    return _grow(corners, reach // 2)


def _grow(region: np.ndarray, radius: int) -> np.ndarray:
    """Dilate by a square. Shifted slices are some twenty times quicker than scipy's binary morphology."""
    grown = region.copy()
    for _ in range(radius):
        for view in (grown, grown.T):
            view[1:] |= view[:-1]
            view[:-1] |= view[1:]
    return grown


def _fill(pixels: np.ndarray, wanted: np.ndarray, good: np.ndarray) -> None:
    """Give each wanted pixel the mean of its good neighbours, working inward."""
    height, width = pixels.shape
    y, x = np.divmod(np.flatnonzero(wanted), width)
    for _ in range(_WIDE_PX):
        total, count = np.zeros(y.size), np.zeros(y.size)
        for dy, dx in ((0, 1), (0, -1), (1, 0), (-1, 0)):
            near = np.clip(y + dy, 0, height - 1), np.clip(x + dx, 0, width - 1)
            total += pixels[near] * good[near]
            count += good[near]
        done = count > 0
        pixels[y[done], x[done]] = total[done] / count[done]
        good[y[done], x[done]] = True
        y, x = y[~done], x[~done]
