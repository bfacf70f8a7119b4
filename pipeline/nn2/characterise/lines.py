"""Dead and hot columns and rows, whole or partial, up to three wide."""

import numpy as np

from nn2.characterise.mesh import SAMPLE_PIXELS
from nn2.flags import UNUSABLE, PixelFlag
from nn2.statistics import SIGMA_PER_MAD
from nn2_kernels.defects import SIDE_COLUMNS, above_neighbours, column_runs
from nn2_kernels.meshes import block_means

BLOCK_PX = 8
"""Lines are sought in means of so many pixels along them."""
DRIFT_SIGMAS = 1.3
"""A block speaks for a line when it is this far off: about half the noise of one pixel."""
BLOCK_EVIDENCE, LINE_EVIDENCE = 3.0, 14.0
"""One block can give only so much of what a line needs, so that no star, however bright, makes one."""
EDGE_SHARE = 0.3
"""Beside a hot line the excess falls below this share at once. Beside a trail or a spike, seeing keeps it higher."""
STRIPE_SIGMAS = 3.0


def flag_lines(pixels: np.ndarray, mask: np.ndarray, noise: float) -> None:
    """Set BAD on the columns and rows that stand out from their neighbours."""
    down = block_means(pixels, mask, UNUSABLE, BLOCK_PX, 1)
    along = np.ascontiguousarray(block_means(pixels, mask, UNUSABLE, 1, BLOCK_PX).T)
    _flag_columns(down, pixels, mask, noise)
    _flag_columns(along, pixels.T, mask.T, noise)


def striped_share(pixels: np.ndarray, noise: float) -> float:
    """The share of the columns, or of the rows, at which the sky jumps by far more than its noise."""
    shares = []
    for image in (pixels, pixels.T):
        steps = np.median(np.diff(image[:: max(1, len(image) // 32)], axis=1), axis=0)
        shares.append(float(np.mean(np.abs(steps) > STRIPE_SIGMAS * noise)))
    return max(shares)


def _flag_columns(blocks: np.ndarray, pixels: np.ndarray, mask: np.ndarray, noise: float) -> None:
    unknown = np.isnan(blocks)
    blocks[unknown] = 0
    excess = above_neighbours(blocks)
    some = excess.ravel()[:: (excess.size // SAMPLE_PIXELS) | 1]
    sigma = max(SIGMA_PER_MAD * float(np.median(np.abs(some))), noise / BLOCK_PX**0.5)
    for sign in (-1, 1):
        scores = np.clip(excess * np.float32(sign / sigma) - np.float32(DRIFT_SIGMAS), -BLOCK_EVIDENCE, BLOCK_EVIDENCE)
        scores[unknown] = -BLOCK_EVIDENCE / 10  # a line goes on behind a saturated star
        for x, first, end in column_runs(scores, LINE_EVIDENCE):
            if sign < 0 or _has_sharp_edges(blocks[first:end], x):
                offset = float(np.median(excess[first:end, x]))
                rows = _extent(pixels, x, first * BLOCK_PX, end * BLOCK_PX, offset or sign * sigma)
                mask[rows, x] |= np.uint8(PixelFlag.BAD)


def _has_sharp_edges(blocks: np.ndarray, x: int) -> bool:
    reach = 2 * SIDE_COLUMNS
    columns = np.clip(np.arange(x - reach, x + reach + 1), 0, blocks.shape[1] - 1)
    profile = np.median(blocks[:, columns] - blocks[:, [x]], axis=0)
    for side in (profile[reach:], profile[reach::-1]):
        height = side - side[SIDE_COLUMNS + 1 :].mean()
        drops = (height[1 : SIDE_COLUMNS + 1] < EDGE_SHARE * height[:SIDE_COLUMNS]) & (
            height[:SIDE_COLUMNS] > height[0] / 2
        )
        if side.any() and not drops.any():
            return False
    return True


def _extent(pixels: np.ndarray, x: int, first: int, end: int, offset: float) -> slice:
    """Find to the pixel where a line ends. Within two blocks of the frame's edge, it is taken to reach it."""
    height, width = pixels.shape
    columns = np.clip(np.arange(x - SIDE_COLUMNS, x + SIDE_COLUMNS + 1), 0, width - 1)

    def length(rows: np.ndarray) -> int:
        votes = np.clip((pixels[rows, x] - np.median(pixels[np.ix_(rows, columns)], axis=1)) / offset, -1, 2) - 0.5
        return int(np.argmax(np.concatenate([[0], np.cumsum(votes)])))

    span = 2 * BLOCK_PX
    start = 0 if first <= span else first + BLOCK_PX - length(np.arange(first + BLOCK_PX - 1, first - span, -1))
    stop = height if end >= height - span else end - BLOCK_PX + length(np.arange(end - BLOCK_PX, end + span))
    return slice(start, stop)
