"""Dead and hot columns and rows, whole or partial, up to three wide."""

import numpy as np

from nn2.characterise.mesh import SAMPLE_PIXELS
from nn2.model.flags import UNUSABLE, PixelFlag
from nn2.numerics.statistics import SIGMA_PER_MAD, median, robust_sigma
from nn2_kernels.defects import SIDE_COLUMNS, above_neighbours, column_runs
from nn2_kernels.meshes import block_means

BLOCK_PX = 8
"""Lines are sought in means of so many pixels along them."""
DRIFT_SIGMAS = 1.3
"""A block speaks for a line when it is this far off: about half the noise of one pixel."""
BLOCK_EVIDENCE, LINE_EVIDENCE = 3.0, 14.0
"""One block can give only so much of what a line needs, so that no star, however bright, makes one."""
SHARP_SHARE, SHARP_SIGMAS = 0.4, 5.0
"""A cubic misses a bad line by half its height or more. It follows a trail, or a lane between stars, far better."""
SHADOW_RATIO = 4.0
"""A line spoils the medians beside it: what is so much weaker there is not a line of its own."""
STRIPE_SIGMAS = 2.5
WEAK_SIGMAS = 2.5
"""A line lower than this, in the noise of a pixel, is subtracted: filling it would cost the stars on it far more."""
STEADY_SIGMAS = 1.3
"""So is a higher one that scatters no more than this."""
WEAK_LOSS = 0.02
"""Of the sky. A dark line that lacks more may take that share of a star too, and is filled however weak it is."""


def flag_lines(pixels: np.ndarray, mask: np.ndarray, noise: float, sky: float) -> None:
    """Set BAD on the columns and rows that stand out from their neighbours, or subtract them if that will do."""
    down = block_means(pixels, mask, UNUSABLE, BLOCK_PX, 1)
    along = np.ascontiguousarray(block_means(pixels, mask, UNUSABLE, 1, BLOCK_PX).T)
    _flag_columns(down, pixels, mask, noise, sky)
    _flag_columns(along, pixels.T, mask.T, noise, sky)


def striped_share(pixels: np.ndarray) -> float:
    """The share of the columns, or of the rows, at which the sky jumps by far more than its noise."""
    shares = []
    for image in (pixels, pixels.T):
        steps = np.diff(image[:: max(1, len(image) // 32)], axis=1)
        noise = robust_sigma(steps, axis=0)
        shares.append(float(np.mean((np.abs(median(steps, axis=0)) > STRIPE_SIGMAS * noise) & (noise > 0))))
    return max(shares)


def _flag_columns(blocks: np.ndarray, pixels: np.ndarray, mask: np.ndarray, noise: float, sky: float) -> None:
    unknown = np.isnan(blocks)
    blocks[unknown] = 0
    excess = above_neighbours(blocks)
    some = excess.ravel()[:: (excess.size // SAMPLE_PIXELS) | 1]
    sigma = max(SIGMA_PER_MAD * float(median(np.abs(some))), noise / BLOCK_PX**0.5)
    lines = []
    for sign in (-1, 1):
        scores = np.clip(excess * np.float32(sign / sigma) - np.float32(DRIFT_SIGMAS), -BLOCK_EVIDENCE, BLOCK_EVIDENCE)
        scores[unknown] = -BLOCK_EVIDENCE / 10  # a line goes on behind a saturated star
        for x, first, end in column_runs(scores, LINE_EVIDENCE):
            rows = pixels[first * BLOCK_PX : end * BLOCK_PX]
            offset = float(median(_excess(rows, x)))  # of single pixels, since a row of stars raises most blocks
            height = max(abs(offset), float(median(sign * excess[first:end, x])))
            if sign * offset > DRIFT_SIGMAS * sigma and _is_sharp(rows, x, height):
                lines.append((abs(offset), x, _extent(pixels, x, first * BLOCK_PX, end * BLOCK_PX, offset)))
    strongest = np.zeros(pixels.shape[1])
    for strength, x, rows_hit in sorted(lines, key=lambda line: -line[0]):
        beside = np.s_[max(x - SIDE_COLUMNS, 0) : x + SIDE_COLUMNS + 1]
        is_shadow = strongest[beside].max() > SHADOW_RATIO * strength and mask[rows_hit, beside].any(1).mean() > 0.9
        if not is_shadow:
            strongest[x] = max(strongest[x], strength)
            offset = _mean_offset(pixels[rows_hit], x, noise)
            is_mild = strength < WEAK_SIGMAS * noise or _is_steady(pixels[rows_hit], x, noise)
            if is_mild and offset >= -WEAK_LOSS * max(sky, 0):
                pixels[rows_hit, x] -= offset * (mask[rows_hit, x] == 0)
            else:
                mask[rows_hit, x] |= np.uint8(PixelFlag.BAD)


def _is_steady(rows: np.ndarray, x: int, noise: float) -> bool:
    """Whether a line is as high all along, and hardly noisier than the sky."""
    return len(rows) > 0 and bool(robust_sigma(_excess(rows, x)) < STEADY_SIGMAS * noise)


def _mean_offset(rows: np.ndarray, x: int, noise: float) -> float:
    """A clipped mean, since the median of whole counts is too coarse for a weak line."""
    if not len(rows):
        return 0.0
    excess = rows[:, x] - median(np.delete(_around(rows, x), SIDE_COLUMNS, axis=1), axis=1)
    middle = median(excess)
    return float(np.mean(np.clip(excess, middle - 2 * noise, middle + 2 * noise)))


def _around(rows: np.ndarray, x: int) -> np.ndarray:
    """Column x and its neighbours, mirrored at the frame's edge."""
    last = rows.shape[1] - 1
    return rows[:, last - abs(last - abs(np.arange(x - SIDE_COLUMNS, x + SIDE_COLUMNS + 1)))]


def _excess(rows: np.ndarray, x: int) -> np.ndarray:
    return rows[:, x] - median(_around(rows, x), axis=1)


def _is_sharp(rows: np.ndarray, x: int, height: float) -> bool:
    """Whether a cubic through the neighbouring columns misses, at the line or beside it, in most of the rows."""
    width = rows.shape[1]
    first = int(np.clip(x - SIDE_COLUMNS, 0, width - 2 * SIDE_COLUMNS - 1))
    misses = np.diff(rows[:, first : first + 2 * SIDE_COLUMNS + 1], 4) / (1 if x in (0, width - 1) else 6)
    typical = np.abs(median(misses, axis=0))
    error = robust_sigma(misses, axis=0) * np.sqrt(np.pi / 2 / len(rows))
    return bool(np.any((typical > SHARP_SHARE * height) & (typical > SHARP_SIGMAS * error)))


def _extent(pixels: np.ndarray, x: int, first: int, end: int, offset: float) -> slice:
    """Find to the pixel where a line ends. Within two blocks of the frame's edge, it is taken to reach it."""

    def length(rows: np.ndarray) -> int:
        votes = np.clip(_excess(rows, x) / offset, -1, 2) - 0.5
        return int(np.argmax(np.concatenate([[0], np.cumsum(votes)])))

    height, span = len(pixels), 2 * BLOCK_PX
    start = 0 if first <= span else first + span - length(pixels[first - span : first + span][::-1])
    stop = height if end >= height - span else end - span + length(pixels[end - span : end + span])
    return slice(start, stop)
