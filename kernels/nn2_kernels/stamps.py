"""Stamps as the rows of a least-squares problem."""

import numpy as np

from nn2_kernels.jit import read_only, vector_kernel


def centred_rows(images: np.ndarray) -> np.ndarray:
    """(image, pixel), in double precision: the square at the left of each float32 image, less its mean."""
    count, size = images.shape[:2]
    rows = np.empty((count, size * size))
    _centred_rows(read_only(images, np.float32), rows)
    return rows


@vector_kernel
def _centred_rows(images: np.ndarray, rows: np.ndarray) -> None:
    size = images.shape[1]
    for n in range(len(images)):
        row = rows[n]
        for y in range(size):
            source, line = images[n, y], row[y * size :]
            for x in range(size):
                line[x] = source[x]
        total = 0.0
        for pixel in range(len(row)):
            total += row[pixel]
        mean = total / len(row)
        for pixel in range(len(row)):
            row[pixel] -= mean
