"""Between an image and its coarse versions: binning, expanding, and the noise of each cell."""

from typing import Any

import numpy as np

from nn2_kernels.jit import vector_kernel, vector_part
from nn2_kernels.vectors import LANES, aligned, item, load, store, zeros

CLIP_SIGMAS = 3.0
CLIPPED_VARIANCE = 0.9698
"""What is left of a Gaussian's variance when clipping at `CLIP_SIGMAS` has converged."""
CLIP_ROUNDS = 12
LEAST_SAMPLES = 30

_nothing = zeros(LANES)


def block_means(pixels: np.ndarray, mask: np.ndarray, skip: int, step_y: int, step_x: int) -> np.ndarray:
    """The mean of each block's pixels that have none of the bits `skip`; NaN if there are none."""
    height, width = pixels.shape
    out = np.empty((-(-height // step_y), -(-width // step_x)), np.float32)
    _block_means(pixels, mask, np.uint8(skip), step_y, step_x, np.empty((3, width), np.float32), out)
    return out


@vector_kernel
def _block_means(
    pixels: np.ndarray, mask: np.ndarray, skip: np.uint8, step_y: int, step_x: int, columns: np.ndarray, out: np.ndarray
) -> None:
    height, width = pixels.shape
    sums, counts = columns[0], columns[1]
    for j in range(out.shape[0]):
        for x in range(width):
            sums[x] = counts[x] = 0
        for y in range(j * step_y, min((j + 1) * step_y, height)):
            row, flags = pixels[y], mask[y]
            for x in range(width):
                good = np.float32(flags[x] & skip == 0)
                sums[x] += good * row[x]
                counts[x] += good
        means, totals = out[j], columns[2]
        for i in range(means.size):
            means[i] = totals[i] = 0
        for first in range(step_x):  # the long loop is the inner one
            for i in range((width - first + step_x - 1) // step_x):
                means[i] += sums[np.uintp(first + i * step_x)]
                totals[i] += counts[np.uintp(first + i * step_x)]
        for i in range(means.size):
            means[i] /= totals[i]


@vector_kernel
def blend_rows(rows: np.ndarray, below: np.ndarray, above: np.ndarray, share: np.ndarray, out: np.ndarray) -> None:
    """Set each row of `out` to a mixture of two of `rows`."""
    for y in range(out.shape[0]):
        first, second, weight, row = rows[below[y]], rows[above[y]], share[y], out[y]
        for x in range(row.size):
            row[x] = first[x] + weight * (second[x] - first[x])


def filtered_variances(
    pixels: np.ndarray,
    mask: np.ndarray,
    cell: tuple[slice, slice],
    sky_range: tuple[float, float],
    filters: tuple[np.ndarray, np.ndarray],
    stride: int,
) -> tuple[float, float, float]:
    """Clipped variances of a cell filtered by low⊗high, high⊗low and high⊗high, on every `stride`-th row.

    The two ``filters``, low and high, are equally long, and no longer than `LANES`. Flagged pixels and those outside
    ``sky_range`` are left out.
    """
    (top, bottom, _), (left, right, _) = cell[0].indices(len(pixels)), cell[1].indices(pixels.shape[1])
    taps = filters[0].size
    rows, width = -(-(bottom - top - taps + 1) // stride), -(-(right - left - taps + 1) // LANES) * LANES
    kept = aligned((bottom - top + 2) * (width + LANES)).reshape(-1, width + LANES)
    values = aligned(3 * rows * width).reshape(3, -1)
    limits = np.float32(sky_range[0]), np.float32(sky_range[1])
    return _filtered_variances(pixels, mask, (left, top, right, bottom), limits, filters, stride, kept, values)


@vector_kernel
def _filtered_variances(
    pixels: np.ndarray,
    mask: np.ndarray,
    cell: tuple[int, int, int, int],
    limits: tuple[np.float32, np.float32],
    filters: tuple[np.ndarray, np.ndarray],
    stride: int,
    kept: np.ndarray,
    values: np.ndarray,
) -> tuple[float, float, float]:
    """``kept`` takes the cell, with NaN for what is left out; its last two rows, one row under each filter along y."""
    (left, top, right, bottom), (low, high), pitch = cell, filters, kept.shape[1]
    for y in range(bottom - top):
        source, flags, row = pixels[top + y, left:], mask[top + y, left:], kept[y]
        for x in range(right - left):
            is_sky = (flags[x] == 0) & (source[x] >= limits[0]) & (source[x] <= limits[1])
            row[x] = source[x] if is_sky else np.float32(np.nan)
        for x in range(right - left, pitch):
            row[x] = np.nan
    smooth, sharp, width = (bottom - top) * pitch, (bottom - top + 1) * pitch, pitch - LANES
    for j in range(values.shape[1] // width):
        for x in range(0, pitch, LANES):
            store(kept, smooth + x, _filtered(kept, j * stride * pitch + x, pitch, low))
            store(kept, sharp + x, _filtered(kept, j * stride * pitch + x, pitch, high))
        for x in range(0, width, LANES):
            store(values[0], j * width + x, _filtered(kept, smooth + x, 1, high))
            store(values[1], j * width + x, _filtered(kept, sharp + x, 1, low))
            store(values[2], j * width + x, _filtered(kept, sharp + x, 1, high))
    return _clipped_variance(values[0]), _clipped_variance(values[1]), _clipped_variance(values[2])


@vector_part
def _filtered(image: np.ndarray, start: int, step: int, taps: np.ndarray) -> Any:
    total = _nothing()
    for k in range(taps.size):
        total += item(taps, k) * load(image, start + k * step)
    return total


@vector_part
def _clipped_variance(values: np.ndarray) -> float:
    """About zero. NaN fails the comparison, and so is left out."""
    variance = float(np.inf)
    for _ in range(CLIP_ROUNDS):
        total, count = _squares_within(values, np.float32(CLIP_SIGMAS**2 * variance))
        if count < LEAST_SAMPLES:
            return np.nan
        before, variance = variance, float(total / count) / CLIPPED_VARIANCE
        if variance > 0.995 * before:
            break
    return variance


@vector_part
def _squares_within(values: np.ndarray, limit: np.float32) -> tuple[np.float32, np.float32]:
    """The sum and the number of the squares up to `limit`."""
    total = count = np.float32(0)
    for k in range(values.size):
        square = values[k] * values[k]
        is_kept = square <= limit
        total += square if is_kept else np.float32(0)
        count += np.float32(is_kept)
    return total, count
