"""Pixels that hold no measurement: find them, and flag them as borders or as defects."""

import math
from itertools import product

import numpy as np

from nn2.model.flags import PixelFlag

# SWarp and others write -1e30 or 1e30 for "no data". Long before that, a square overflows float32.
_HUGE = 1e18
# A hole this wide cannot be filled from its rim, and only a sky of very few counts gives such a square of zeros.
_WIDE_PX = 5
# With more scattered zeros than this share, the image was clipped at zero or has very few counts.
_MAX_SCATTERED_ZEROS = 0.05
# Noise gives zero about as often as the next value; a marker is far more common than that.
_MARKER_EXCESS = 5
# Where zeros are data, this share of frames has a hole by chance,
_FALSE_HOLE_RATE = 1e-3
# even where its sky is this many times fainter than is typical.
_SKY_VARIATION = 4


def not_numbers(pixels: np.ndarray) -> np.ndarray:
    """Where an image is NaN, infinite or absurdly large."""
    return ~((pixels < _HUGE) & (pixels > -_HUGE))


def marker_zeros(pixels: np.ndarray) -> np.ndarray:
    """Zeros that stand for "no data": borders and blocks, and lone ones where the noise cannot give a zero."""
    zeros = pixels == 0
    if not zeros.any():
        return zeros
    blocks = wide_parts(zeros)
    scattered = np.count_nonzero(zeros) - np.count_nonzero(blocks)
    if scattered > _MAX_SCATTERED_ZEROS * pixels.size or _are_few_counts(pixels):
        return _beyond_chance(zeros)
    if scattered == 0:
        return blocks
    sizes = np.abs(pixels)
    step = sizes.min(where=sizes > 0, initial=np.inf)
    return zeros if scattered > _MARKER_EXCESS * np.count_nonzero(sizes == step) else blocks


def _are_few_counts(pixels: np.ndarray) -> bool:
    """Whether much of the light is single counts, as on a sky of less than a photon per pixel."""
    sample = pixels[:: 1 + pixels.size // 2**18]
    lit = sample[sample != 0]
    return bool(lit.size and lit.min() > 0 and np.mean(lit == lit.min()) > 1 / 3 and lit.max() >= 2 * lit.min())


def _beyond_chance(zeros: np.ndarray) -> np.ndarray:
    """Where zeros are data, only squares, whole rows and whole columns too large for chance are holes."""
    lit_rows, lit_columns = ~zeros.all(axis=1), ~zeros.all(axis=0)
    # The chance of a zero beside a lit pixel is that of the sky, whatever share of the frame the holes take.
    lit = ~zeros[:, :-1]
    chance = int(np.count_nonzero(zeros[:, 1:] & lit)) / (int(np.count_nonzero(lit)) or 1)
    chance = float(np.clip(chance, 1e-9, 1 - 1e-9))
    least_pixels = _SKY_VARIATION * math.log(_FALSE_HOLE_RATE / zeros.size) / math.log(chance)
    holes = np.zeros(zeros.shape, bool)
    if zeros.shape[1] >= least_pixels:
        holes[~lit_rows] = True
    if zeros.shape[0] >= least_pixels:
        holes[:, ~lit_columns] = True
    side = max(math.ceil(math.sqrt(least_pixels)), _WIDE_PX)
    if side <= min(zeros.shape):
        holes |= _slide(np.pad(_slide(zeros, np.logical_and, side), side - 1), np.logical_or, side)
    return holes


def wide_parts(holes: np.ndarray) -> np.ndarray:
    """The parts of `holes` that are wide, or are strips along the frame's edge, with their ragged rims."""
    # Beyond the edge there is no data either, so a border one pixel thick counts as wide.
    reach = _WIDE_PX - 1
    # Any wide square holds four neighbours of every second row and column, or else a whole side on the frame's edge.
    edges = holes[0], holes[-1], holes[:, 0], holes[:, -1]
    if not _slide(holes[::2, ::2].copy(), np.logical_and, 2).any() and not any(_has_a_run(edge) for edge in edges):
        return np.zeros(holes.shape, bool)
    squares = _slide(np.pad(holes, reach, constant_values=True), np.logical_and, _WIDE_PX)
    # At a corner a square holds too few of the frame's own pixels to tell a border from chance.
    for rows, columns in product((slice(reach), slice(-reach, None)), repeat=2):
        squares[rows, columns] = False
    return _slide(np.pad(squares, 1), np.logical_or, _WIDE_PX + 2) & holes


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


def _has_a_run(line: np.ndarray) -> bool:
    return len(line) < _WIDE_PX or bool(np.lib.stride_tricks.sliding_window_view(line, _WIDE_PX).all(1).any())


def _slide(region: np.ndarray, combine: np.ufunc, side: int) -> np.ndarray:
    """Combine the values in every square that fits: a quick erosion or dilation, by doubling shifts."""
    covered = 1
    while step := min(covered, side - covered):
        region = combine(region[step:], region[:-step])
        region = combine(region[:, step:], region[:, :-step])
        covered += step
    return region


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
