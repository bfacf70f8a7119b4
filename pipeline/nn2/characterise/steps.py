"""Sharp steps of the sky along whole rows or columns, as between amplifiers. A smooth sky model would smear them."""

from itertools import pairwise, product

import numpy as np
from scipy import ndimage

from nn2.model.flags import UNUSABLE
from nn2.numerics.statistics import median, robust_sigma
from nn2_kernels.meshes import block_means

BLOCKS = 48
"""Along a step. Their median leaves out the stars and hosts that it crosses."""
SIDE_PX = 4
"""A jump is taken between the means of so many pixels, which a bad column or a trail moves both ways."""
STEP_SIGMAS = 6.5
LEAST_WIDTH_PX = 40
"""A narrower strip at the edge is a border, and is not levelled with the sky."""
SHARP_SHARE = 0.5
"""Of a step, at least this lies between two neighbouring pixels."""
MOST_NOISE_RATIO = 1.7
"""A part that is so much quieter than its neighbour sees no sky."""
MOST_STEPS = 15


def levelled(pixels: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """A frame with one sky in all the rectangles between its steps. Without any, the frame itself."""
    height, width = pixels.shape
    down = block_means(pixels, mask, UNUSABLE, -(-height // BLOCKS), 1)
    along = block_means(pixels, mask, UNUSABLE, 1, -(-width // BLOCKS)).T
    columns, rows = [0, *_steps(down), width], [0, *_steps(along), height]
    if len(columns) == len(rows) == 2:
        return pixels
    cells = np.arange((len(rows) - 1) * (len(columns) - 1)).reshape(len(rows) - 1, -1)
    values = np.where(mask & np.uint8(UNUSABLE), np.nan, pixels)
    borders = [*_jumps(values, rows, columns, cells), *_jumps(values.T, columns, rows, cells.T)]
    design = np.zeros((len(borders), cells.size))
    for row, (before, after, _) in zip(design, borders, strict=True):
        row[[before, after]] = -1, 1
    levels = np.linalg.lstsq(design, np.array([jump for _, _, jump in borders]))[0].reshape(cells.shape)
    return pixels - levels.astype(np.float32).repeat(np.diff(rows), axis=0).repeat(np.diff(columns), axis=1)


def _steps(blocks: np.ndarray) -> list[int]:
    """The first column beyond each step, from (block, column) means. A quadrant's runs along half of them."""
    slopes = np.nan_to_num(np.diff(blocks, axis=1))
    if slopes.shape[1] < 2 * LEAST_WIDTH_PX:
        return []
    heights = np.max([_step_heights(part) for part in (slopes, *np.array_split(slopes, 2))], axis=0)
    found = [0, blocks.shape[1]]
    for column in 1 + np.argsort(-heights, kind="stable")[: np.count_nonzero(heights)]:
        if np.abs(np.array(found) - column).min() >= LEAST_WIDTH_PX and _are_lit_alike(slopes, column):
            found.append(int(column))
    return sorted(found[2 : 2 + MOST_STEPS])


def _step_heights(slopes: np.ndarray) -> np.ndarray:
    """From each column to the next; zero where there is no significant, sharp and lasting step."""
    sharp = median(slopes, axis=0)
    rise = np.convolve(np.ones(SIDE_PX), np.ones(SIDE_PX)) / SIDE_PX  # on the slopes, one mean less the other
    rises = median(ndimage.convolve1d(slopes, rise, mode="constant"), axis=0)
    before, after = np.roll(rises, len(rise)), np.roll(rises, -len(rise))
    jumps = rises - np.median([before, after, 0 * rises], axis=0)  # without the slope of a host
    lasting = np.convolve(rises, np.ones(4 * SIDE_PX + 1) / SIDE_PX, "same") - 2 * (before + after)
    is_step = np.minimum(sharp * jumps, lasting * jumps) > SHARP_SHARE * jumps**2
    return np.abs(jumps) * (is_step & (np.abs(jumps) > STEP_SIGMAS * robust_sigma(jumps)))


def _are_lit_alike(slopes: np.ndarray, column: int) -> bool:
    sides = slopes[:, column - LEAST_WIDTH_PX : column - 1], slopes[:, column : column + LEAST_WIDTH_PX]
    quieter, louder = sorted(float(robust_sigma(side)) for side in sides)
    return louder < MOST_NOISE_RATIO * quieter


def _jumps(values: np.ndarray, rows: list[int], columns: list[int], cells: np.ndarray) -> list[tuple[int, int, float]]:
    """For each border between columns: the cells on its two sides, and by how much the sky rises across it."""
    jumps = []
    for (j, (top, bottom)), (i, column) in product(enumerate(pairwise(rows)), enumerate(columns[1:-1])):
        strip = values[top:bottom, column - 3 * SIDE_PX : column + 3 * SIDE_PX]
        far_left, left, right, far_right = strip.reshape(len(strip), 4, -1).mean(axis=2).T
        rises = right - left - (far_right - right + left - far_left) / 2
        if np.isfinite(rises).any():
            jumps.append((int(cells[j, i]), int(cells[j, i + 1]), float(np.nanmedian(rises))))
    return jumps
