"""Sharp steps of the sky along whole rows or columns, as between amplifiers. A smooth sky model would smear them."""

from itertools import pairwise, product

import numpy as np
from scipy import ndimage

from nn2.model.flags import UNUSABLE
from nn2.numerics.statistics import SIGMA_PER_MAD, median, robust_sigma, weighted_median
from nn2_kernels.meshes import block_means

BLOCKS = 48
"""Along a step. Their median leaves out the stars and hosts that it crosses."""
SIDE_PX = 4
"""A jump is taken between the means of so many pixels, which a bad column or a trail moves both ways."""
STEP_SIGMAS = 6.5
NEAR_PX, SURE_SIGMAS = 16, 4.0
"""A step is then measured on so many pixels each side, and must be this clear against the scatter of its blocks."""
LEAST_WIDTH_PX = 40
"""A narrower strip at the edge is a border, and is not levelled with the sky."""
SHARP_SHARE = 0.5
"""Of a step, at least this lies between two neighbouring pixels."""
FAR_PX, LASTING_SHARE = 12, 0.5
"""Of a step, at least this share is left when the sky from so far on both sides is extrapolated to it."""
LEAST_BLOCKS = 6
"""With data on both sides. The median of fewer does not leave out a star."""
MOST_NOISE_RATIO = 1.7
"""A part that is so much quieter than its neighbour sees no sky."""
MOST_STEPS = 15


def levelled(pixels: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """A frame with one sky in all the rectangles between its steps. Without any, the frame itself."""
    height, width = pixels.shape
    down = _blocks(pixels, mask)
    along = block_means(pixels, mask, UNUSABLE, 1, -(-width // BLOCKS)).T
    columns, rows = [0, *_steps(down), width], [0, *_steps(along), height]
    if len(columns) == len(rows) == 2:
        return pixels
    cells = np.arange((len(rows) - 1) * (len(columns) - 1)).reshape(len(rows) - 1, -1)
    borders = [*_borders(pixels, mask, rows, columns, cells), *_borders(pixels.T, mask.T, columns, rows, cells.T)]
    design = np.zeros((len(borders), cells.size))
    for row, (before, after, _) in zip(design, borders, strict=True):
        row[[before, after]] = -1, 1
    levels = np.linalg.lstsq(design, np.array([jump for _, _, jump in borders]))[0].reshape(cells.shape)
    levels -= np.average(levels, weights=np.outer(np.diff(rows), np.diff(columns)))
    return pixels - levels.astype(np.float32).repeat(np.diff(rows), axis=0).repeat(np.diff(columns), axis=1)


def _steps(blocks: np.ndarray) -> list[int]:
    """The first column beyond each step, from (block, column) means. A quadrant's runs along half of them."""
    width = blocks.shape[1]
    if width <= 2 * LEAST_WIDTH_PX:
        return []
    parts = blocks, *np.array_split(blocks, 2)
    jumps = np.array([_sharp_jumps(part) for part in parts])  # (part, column)
    order = np.argsort(-np.abs(jumps), axis=None, kind="stable")[: np.count_nonzero(jumps)]
    found = [0, width]
    for part, before in zip(*np.unravel_index(order, jumps.shape), strict=True):
        column = int(before) + 1
        is_apart = np.abs(np.array(found) - column).min() >= LEAST_WIDTH_PX
        if is_apart and _lasts(parts[part], column, jumps[part, before]) and _are_lit_alike(parts[part], column):
            found.append(column)
    return sorted(found[2 : 2 + MOST_STEPS])


def _sharp_jumps(blocks: np.ndarray) -> np.ndarray:
    """From each column to the next; zero unless the jump is significant and sharp."""
    slopes = np.diff(blocks, axis=1)
    known_blocks = np.isfinite(slopes).sum(axis=0)
    slopes = np.nan_to_num(slopes)
    sharp = median(slopes, axis=0)
    rise = np.convolve(np.ones(SIDE_PX), np.ones(SIDE_PX)) / SIDE_PX  # on the slopes, one mean less the other
    rises = median(ndimage.convolve1d(slopes, rise, mode="constant"), axis=0)
    before, after = np.roll(rises, len(rise)), np.roll(rises, -len(rise))
    jumps = rises - np.median([before, after, 0 * rises], axis=0)  # without the slope of a host
    # Where blocks lack data, the medians shrink and would understate the noise.
    noise = robust_sigma(jumps[known_blocks >= np.percentile(known_blocks, 75)])
    is_sharp = sharp * jumps > SHARP_SHARE * jumps**2
    return jumps * (is_sharp & (np.abs(jumps) > STEP_SIGMAS * noise) & (noise > 0))


def _lasts(blocks: np.ndarray, column: int, sharp_jump: float) -> bool:
    """Whether the sky keeps a new level beyond a column. Beside a bad column, a trail or a star it does not."""
    near, error = _jump(blocks, column, NEAR_PX)
    # Far more than the sharp jump is the flank of some ridge of light.
    if not SURE_SIGMAS * error < abs(near) < abs(sharp_jump) / SHARP_SHARE:
        return False
    return bool(LASTING_SHARE < _jump(blocks, column, LEAST_WIDTH_PX, FAR_PX)[0] / near < 1 / LASTING_SHARE)


def _jump(blocks: np.ndarray, column: int, reach_px: int, nearest_px: int = 0) -> tuple[float, float]:
    """By how much the sky rises at a column, beyond its slope, and the error of that. NaN if too few blocks tell."""
    left, right = blocks[:, column - reach_px : column], blocks[:, column : column + reach_px]
    rises = (right - left[:, ::-1])[:, nearest_px:]  # (block, distance), in which the curvature of a host cancels
    rises = rises[np.isfinite(rises).all(axis=1)]
    if len(rises) < LEAST_BLOCKS:
        return np.nan, np.nan
    misses = _misses_of_line(median(rises, axis=0))
    roughness = float(robust_sigma(misses))
    distances = np.flatnonzero(np.abs(misses) <= SURE_SIGMAS * roughness)  # without bad columns
    rises = rises[:, distances]
    slopes, jumps = np.polyfit(nearest_px + distances + 1 / 2, rises.T, 1)
    # A block that slopes unlike the others lies on a star or a host.
    unevenness = np.abs(slopes - median(slopes)) * reach_px
    weights = 1 / ((robust_sigma(np.diff(rises)) + unevenness / 2) ** 2 + np.finfo(np.float32).tiny)
    jump = weighted_median(jumps, weights)
    scatter = SIGMA_PER_MAD * weighted_median(np.abs(jumps - jump), weights)
    of_blocks = float(scatter * np.sqrt(np.pi / 2 * np.sum((weights / weights.sum()) ** 2)))
    of_line = 2 * roughness / reach_px**0.5  # at the end of a line, the error is twice that of the mean
    return jump, max(of_blocks, of_line)


def _misses_of_line(profile: np.ndarray) -> np.ndarray:
    """How far each point lies from a Theil–Sen line, which a few bad columns do not move."""
    first, second = np.triu_indices(len(profile), 1)
    residuals = profile - np.arange(len(profile)) * median((profile[second] - profile[first]) / (second - first))
    return residuals - median(residuals)


def _are_lit_alike(blocks: np.ndarray, column: int) -> bool:
    sides = np.diff(blocks[:, column - LEAST_WIDTH_PX : column]), np.diff(blocks[:, column : column + LEAST_WIDTH_PX])
    quieter, louder = sorted(float(robust_sigma(side[np.isfinite(side)])) for side in sides)
    return louder < MOST_NOISE_RATIO * quieter


def _borders(
    pixels: np.ndarray, mask: np.ndarray, rows: list[int], columns: list[int], cells: np.ndarray
) -> list[tuple[int, int, float]]:
    """For each border between columns: the cells on its two sides, and by how much the sky rises across it."""
    borders = []
    for (j, (top, bottom)), (i, column) in product(enumerate(pairwise(rows)), enumerate(columns[1:-1])):
        strip = np.s_[top:bottom, column - NEAR_PX : column + NEAR_PX]
        blocks = _blocks(np.ascontiguousarray(pixels[strip]), np.ascontiguousarray(mask[strip]))
        jump, _ = _jump(blocks, NEAR_PX, NEAR_PX)
        if np.isfinite(jump):
            borders.append((int(cells[j, i]), int(cells[j, i + 1]), jump))
    return borders


def _blocks(pixels: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """(block, column): means down the columns."""
    return block_means(pixels, mask, UNUSABLE, -(-len(pixels) // BLOCKS), 1)
