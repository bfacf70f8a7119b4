"""Searches for pixels that no sky seen through the atmosphere could give."""

import numpy as np

from nn2_kernels.jit import kernel, vector_kernel
from nn2_kernels.vectors import item

SIDE_COLUMNS = 3
"""A column is compared with the median of itself and so many on each side: a bad band may be that wide."""


def flood(pixels: np.ndarray, seeds: np.ndarray, level: float, mask: np.ndarray, bit: int) -> None:
    """Set `bit` on the seeds (flat indices), and on all pixels above `level` that are joined to them."""
    pending = np.empty(seeds.size + pixels.size, np.int64)
    pending[: seeds.size] = seeds
    _flood(pixels, pending, seeds.size, level, mask, bit)


@kernel
def _flood(pixels: np.ndarray, pending: np.ndarray, count: int, level: float, mask: np.ndarray, bit: int) -> None:
    height, width = pixels.shape
    while count:
        count -= 1
        y, x = divmod(pending[count], width)
        mask[y, x] |= bit
        for v, u in ((y - 1, x), (y + 1, x), (y, x - 1), (y, x + 1)):
            if 0 <= v < height and 0 <= u < width and pixels[v, u] > level and not mask[v, u] & bit:
                mask[v, u] |= bit
                pending[count] = v * width + u
                count += 1


def above_neighbours(image: np.ndarray) -> np.ndarray:
    """Each value less the median of the seven around it in its row, which is mirrored at its ends."""
    out = np.empty_like(image)
    _above_neighbours(image, np.empty(image.shape[1] + 2 * SIDE_COLUMNS, np.float32), out)
    return out


@vector_kernel
def _above_neighbours(image: np.ndarray, row: np.ndarray, out: np.ndarray) -> None:
    height, width = image.shape
    for y in range(height):
        for x in range(width):
            row[x + SIDE_COLUMNS] = image[y, x]
        for k in range(SIDE_COLUMNS):
            row[k], row[-1 - k] = image[y, SIDE_COLUMNS - k], image[y, width - 1 - SIDE_COLUMNS + k]
        for x in range(width):
            a, b, c, d, e, f, g = row[x], row[x + 1], row[x + 2], row[x + 3], row[x + 4], row[x + 5], row[x + 6]
            # A selection network of 13 comparisons.
            a, f = min(a, f), max(a, f)
            a, d = min(a, d), max(a, d)
            b, g = min(b, g), max(b, g)
            c, e = min(c, e), max(c, e)
            b = max(a, b)
            d, f = min(d, f), max(d, f)
            c, g = min(c, g), max(c, g)
            d = min(max(c, d), g)
            e = min(e, f)
            b, e = min(b, e), max(b, e)
            out[y, x] = image[y, x] - min(max(b, d), e)


def column_runs(scores: np.ndarray, least: float) -> list[tuple[int, int, int]]:
    """The stretches (column, first row, end row) whose scores sum to at least `least`, each made as high as it can be.

    A stretch ends where its sum has fallen by `least` from its best.
    """
    width = scores.shape[1]
    sums = np.zeros((2, width), np.float32)
    _highest_sums(scores, sums)
    columns = np.flatnonzero(sums[1] >= least)
    ends = np.zeros((len(scores), len(columns)), np.int32)
    _column_runs(scores, columns, least, ends)
    rows, found = np.nonzero(ends)
    return list(zip(columns[found].tolist(), rows.tolist(), ends[rows, found].tolist(), strict=True))


@vector_kernel
def _highest_sums(scores: np.ndarray, sums: np.ndarray) -> None:
    """Put the highest sum of any stretch of each column into the second row of ``sums``."""
    total, best = sums[0], sums[1]
    for y in range(len(scores)):
        row = scores[y]
        for x in range(len(row)):
            total[x] = max(total[x] + row[x], np.float32(0))
            best[x] = max(best[x], total[x])


@kernel
def _column_runs(scores: np.ndarray, columns: np.ndarray, least: float, ends: np.ndarray) -> None:
    """Write the end row of each stretch into ``ends``, at its first pixel."""
    height = len(scores)
    for n in range(len(columns)):
        total, best, first, end = 0.0, 0.0, 0, 0
        for y in range(height):
            total += scores[y, columns[n]]
            if total > best:
                best, end = total, y + 1
            if total <= max(0.0, best - least) or y == height - 1:
                if best >= least:
                    ends[first, n] = end
                total, best, first = 0.0, 0.0, y + 1


def pits(pixels: np.ndarray, variance: np.ndarray, sigmas: float, share: float) -> np.ndarray:
    """Pixels lower, by `sigmas`, than `share` of the least of their four neighbours."""
    found = np.zeros(pixels.shape, bool)
    _pits(pixels, variance, np.float32(sigmas**2), np.float32(share), found)
    return found


@vector_kernel
def _pits(pixels: np.ndarray, variance: np.ndarray, limit: np.float32, part: np.float32, found: np.ndarray) -> None:
    height, width = pixels.shape
    for y in range(1, height - 1):
        below, row, above, noise, out = pixels[y - 1, 1:], pixels[y], pixels[y + 1, 1:], variance[y, 1:], found[y, 1:]
        for x in range(width - 2):
            least = min(min(below[x], above[x]), min(row[x], row[x + 2]))
            depth = min(least, part * least) - row[x + 1]
            out[x] = depth * abs(depth) > limit * noise[x]


def sharp_pixels(
    pixels: np.ndarray,
    variance: np.ndarray,
    mask: np.ndarray,
    candidates: np.ndarray,
    tests: np.ndarray,
    limits: tuple[float, float, float],
) -> np.ndarray:
    """Which candidates (flat indices) fail any test whose pixels are all unflagged.

    A test is (dx, dy, own, near, far, slack). With m1 and m2 the means of the pairs of pixels one and two steps
    away, it fails when ``own × pixel − near × m1 − far × m2`` exceeds its noise. `limits` are the significance,
    the gain, and how far below zero the true sky may lie, which counts `slack` times.
    """
    sharp = np.zeros(candidates.size, bool)
    steps = tests[:, :2].astype(np.int64)
    farthest = steps * np.where(tests[:, 4:5], 2, 1)
    offsets = np.column_stack([steps @ (1, pixels.shape[1]), farthest @ (1, pixels.shape[1]), np.abs(farthest)])
    _sharp_pixels(pixels, variance, mask, candidates, offsets, tests, limits, sharp)
    return sharp


@kernel
def _sharp_pixels(
    pixels: np.ndarray,
    variance: np.ndarray,
    mask: np.ndarray,
    candidates: np.ndarray,
    offsets: np.ndarray,
    tests: np.ndarray,
    limits: tuple[float, float, float],
    sharp: np.ndarray,
) -> None:
    """``offsets`` holds for each test its near and its far step as flat indices, and how far it reaches in x and y."""
    height, width = pixels.shape
    sigmas, gain, depth = limits
    for n in range(candidates.size):
        at = candidates[n]
        y, x = divmod(at, width)
        room_x, room_y = min(x, width - 1 - x), min(y, height - 1 - y)
        for k in range(len(tests)):
            if offsets[k, 2] > room_x or offsets[k, 3] > room_y:
                continue
            one, two, own, near, far = offsets[k, 0], offsets[k, 1], tests[k, 2], tests[k, 3], tests[k, 4]
            m1 = (item(pixels, at + one) + item(pixels, at - one)) / 2
            m2 = (item(pixels, at + two) + item(pixels, at - two)) / 2
            excess = own * item(pixels, at) - near * m1 - far * m2 - tests[k, 5] * depth
            noise = (item(variance, at) * gain + max(m1, 0.0)) * (own**2 + (near**2 + far**2) / 2)
            if excess * abs(excess) * gain > sigmas**2 * noise:
                flags = mask.flat
                if not (flags[at + one] | flags[at - one] | flags[at + two] | flags[at - two]):
                    sharp[n] = True
                    break
