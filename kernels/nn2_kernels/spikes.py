"""How far each pixel stands out from its neighbours, for finding what stays on the chip."""

import numpy as np

from nn2_kernels.jit import kernel, read_only, vector_kernel

STEPS_PER_SIGMA = 8
SPIKE_NOISE = 1.14
"""Of a pixel less the median of four others, over that of one pixel."""


def spike_heights(pixels: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Each pixel less the median of its four neighbours, as int8 in eighths of the noise of that difference.

    The outermost pixels get zero.
    """
    out = np.zeros(pixels.shape, np.int8)
    _spike_heights(pixels, variance, out)
    return out


@vector_kernel
def _spike_heights(pixels: np.ndarray, variance: np.ndarray, out: np.ndarray) -> None:
    height, width = pixels.shape
    factor = np.float32(STEPS_PER_SIGMA / SPIKE_NOISE)
    for y in range(1, height - 1):
        below, row, above, noise, steps = pixels[y - 1, 1:], pixels[y], pixels[y + 1, 1:], variance[y, 1:], out[y, 1:]
        for x in range(width - 2):
            a, b, c, d = below[x], above[x], row[x], row[x + 2]
            median = (max(min(a, b), min(c, d)) + min(max(a, b), max(c, d))) * np.float32(0.5)
            value = (row[x + 1] - median) * factor / np.sqrt(noise[x])
            steps[x] = np.int8(np.rint(min(max(value, np.float32(-127)), np.float32(127))))


def cut_squares(
    pixels: np.ndarray, mask: np.ndarray, x: np.ndarray, y: np.ndarray, factors: np.ndarray, stamps: np.ndarray
) -> np.ndarray:
    """Fill ``stamps``, (place, y, x), with the pixels around each place times its factor, and return all their flags.

    Beyond the image's edge, its last pixels repeat.
    """
    flags = np.zeros(len(stamps), np.uint8)
    _cut_squares(read_only(pixels, np.float32), read_only(mask, np.uint8), x, y, factors, stamps, flags)
    return flags


@kernel
def _cut_squares(
    pixels: np.ndarray,
    mask: np.ndarray,
    x: np.ndarray,
    y: np.ndarray,
    factors: np.ndarray,
    stamps: np.ndarray,
    flags: np.ndarray,
) -> None:
    (height, width), side = pixels.shape, stamps.shape[1]
    for n in range(len(stamps)):
        seen = np.uint8(0)
        for j in range(side):
            row = np.uintp(min(max(y[n] + j - side // 2, 0), height - 1))
            for i in range(side):
                column = np.uintp(min(max(x[n] + i - side // 2, 0), width - 1))
                stamps[n, j, i] = pixels[row, column] * factors[n]
                seen = np.uint8(seen | mask[row, column])
        flags[n] = seen
