"""Sums along all straight lines of an image, by the dyadic scheme of Götz & Druckmüller (1996) and Brady (1998)."""

import numpy as np


def steep_line_sums(images: np.ndarray) -> np.ndarray:
    """Sum along the lines that run from the first row towards higher columns, at 45° at most.

    Parameters
    ----------
    images : ndarray, shape (image, height, width)

    Returns
    -------
    ndarray, shape (image, drift, start)
        With n the next power of two from the height, a line starts in column ``start − n`` and has moved by ``drift``
        columns in row n − 1. It strays from a straight one by about a pixel.
    """
    count, height, width = images.shape
    rows = 1 << (height - 1).bit_length()
    sums = np.zeros((count, rows, 1, rows + width), np.float32)  # (image, band of rows, drift, start)
    sums[:, :height, 0, rows:] = images
    while sums.shape[1] > 1:
        lower, upper = sums[:, ::2], sums[:, 1::2]
        sums = lower.repeat(2, axis=2)
        for drift in range(sums.shape[2]):
            shift = (drift + 1) // 2
            sums[:, :, drift, : rows + width - shift] += upper[:, :, drift // 2, shift:]
    return sums[:, 0]
