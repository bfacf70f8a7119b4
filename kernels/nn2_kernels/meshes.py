"""Between an image and its coarse versions: binning, expanding, and the noise of each cell."""

import numpy as np

from nn2_kernels.jit import vector_kernel, vector_part

CLIP_SIGMAS = 3.0
CLIPPED_VARIANCE = 0.9698
"""What is left of a Gaussian's variance when clipping at `CLIP_SIGMAS` has converged."""
CLIP_ROUNDS = 12
LEAST_SAMPLES = 30


@vector_kernel
def block_means(pixels: np.ndarray, mask: np.ndarray, skip: int, step_y: int, step_x: int) -> np.ndarray:
    """The mean of each block's pixels that have none of the bits `skip`; NaN if there are none."""
    height, width = pixels.shape
    out = np.empty((-(-height // step_y), -(-width // step_x)), np.float32)
    sums, counts = np.empty(width, np.float32), np.empty(width, np.float32)
    for j in range(out.shape[0]):
        sums[:] = 0
        counts[:] = 0
        for y in range(j * step_y, min((j + 1) * step_y, height)):
            row, flags = pixels[y], mask[y]
            for x in range(width):
                good = np.float32(flags[x] & np.uint8(skip) == 0)
                sums[x] += good * row[x]
                counts[x] += good
        for i in range(out.shape[1]):
            total = count = np.float32(0)
            for x in range(i * step_x, min((i + 1) * step_x, width)):
                total += sums[np.uintp(x)]
                count += counts[np.uintp(x)]
            out[j, i] = total / count
    return out


@vector_kernel
def blend_rows(rows: np.ndarray, below: np.ndarray, above: np.ndarray, share: np.ndarray, out: np.ndarray) -> None:
    """Set each row of `out` to a mixture of two of `rows`."""
    for y in range(out.shape[0]):
        first, second, weight, row = rows[below[y]], rows[above[y]], share[y], out[y]
        for x in range(row.size):
            row[x] = first[x] + weight * (second[x] - first[x])


@vector_kernel
def filtered_variances(cell: np.ndarray, low: np.ndarray, high: np.ndarray, stride: int) -> tuple[float, float, float]:
    """Clipped variances of a cell filtered by low⊗high, high⊗low and high⊗high, on every `stride`-th row.

    The filters are equally long. NaN pixels are left out.
    """
    taps = low.size
    height, width = cell.shape[0] - taps + 1, cell.shape[1] - taps + 1
    values = np.zeros((3, -(-height // stride), width), np.float32)
    smooth, sharp = np.empty(cell.shape[1], np.float32), np.empty(cell.shape[1], np.float32)
    for j in range(values.shape[1]):
        smooth[:] = 0
        sharp[:] = 0
        for k in range(taps):
            _add_scaled(smooth, cell[j * stride + k], low[k])
            _add_scaled(sharp, cell[j * stride + k], high[k])
        for k in range(taps):
            _add_scaled(values[0, j], smooth[k:], high[k])
            _add_scaled(values[1, j], sharp[k:], low[k])
            _add_scaled(values[2, j], sharp[k:], high[k])
    flat = values.reshape(3, -1)
    return _clipped_variance(flat[0]), _clipped_variance(flat[1]), _clipped_variance(flat[2])


@vector_part
def _add_scaled(total: np.ndarray, values: np.ndarray, weight: float) -> None:
    for k in range(total.size):
        total[k] += weight * values[k]


@vector_part
def _clipped_variance(values: np.ndarray) -> float:
    """About zero. NaN fails the comparison, and so is left out."""
    variance = float(np.inf)
    for _ in range(CLIP_ROUNDS):
        limit = np.float32(CLIP_SIGMAS**2 * variance)
        total = count = np.float32(0)
        for k in range(values.size):
            square = values[k] * values[k]
            total += square if square <= limit else np.float32(0)
            count += np.float32(1) if square <= limit else np.float32(0)
        if count < LEAST_SAMPLES:
            return np.nan
        before, variance = variance, float(total / count) / CLIPPED_VARIANCE
        if variance > 0.995 * before:
            break
    return variance
