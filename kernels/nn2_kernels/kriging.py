"""Predict single pixels from those of their neighbours that have no flag."""

import numpy as np

from nn2_kernels.jit import read_only, vector_kernel


def krige(
    pixels: np.ndarray,
    mask: np.ndarray,
    holes: np.ndarray,
    offsets: np.ndarray,
    limits: np.ndarray,
    inverses: np.ndarray,
    weights: np.ndarray,
) -> np.ndarray:
    """Replace the pixels at flagged flat indices, and return how many neighbours each had.

    Parameters
    ----------
    pixels, mask : (y, x)
    holes : (hole,)
    offsets : (neighbour, 2)
        x and y.
    limits : (hole, level − 1)
        A hole's level is the number of these that its largest squared neighbour exceeds.
    inverses : (level, neighbour, neighbour)
        Of the neighbours' covariance.
    weights : (level, neighbour)
        For a hole that has all its neighbours. Those that it lacks are eliminated, which is a much smaller system.
    """
    count = len(offsets)
    found, lacking = np.empty(len(holes), np.int64), np.empty(count, np.int64)
    scratch = np.empty(count), lacking, np.empty((count + 2, count))
    _krige(pixels, read_only(mask), holes, offsets, limits, inverses, weights, scratch, found)
    return found


@vector_kernel
def _krige(
    pixels: np.ndarray,
    mask: np.ndarray,
    holes: np.ndarray,
    offsets: np.ndarray,
    limits: np.ndarray,
    inverses: np.ndarray,
    weights: np.ndarray,
    scratch: tuple[np.ndarray, np.ndarray, np.ndarray],
    found: np.ndarray,
) -> None:
    (height, width), count = pixels.shape, len(offsets)
    values, lacking, system = scratch
    for n in range(len(holes)):
        row, column = divmod(holes[n], width)
        lacks, largest = 0, 0.0
        for k in range(count):
            x, y = column + offsets[k, 0], row + offsets[k, 1]
            if 0 <= x < width and 0 <= y < height and not mask[y, x]:
                values[k] = pixels[y, x]
                largest = max(largest, values[k] ** 2)
            else:
                values[k], lacking[lacks] = 0, k
                lacks += 1
        level = 0
        for limit in limits[n]:
            level += largest > limit
        inverse, weight, total = inverses[level], weights[level], 0.0
        for k in range(count):
            total += weight[k] * values[k]
        # The Cholesky factor of the lacking neighbours' block, with two more rows: their weights, and their pulls.
        for i in range(lacks):
            pull = 0.0
            for k in range(count):
                pull += inverse[lacking[i], k] * values[k]
            system[lacks, i], system[lacks + 1, i] = weight[lacking[i]], pull
            for j in range(i + 1):
                system[i, j] = inverse[lacking[i], lacking[j]]
        for j in range(lacks):
            for i in range(j, lacks + 2):
                rest = system[i, j]
                for k in range(j):
                    rest -= system[i, k] * system[j, k]
                system[i, j] = np.sqrt(rest) if i == j else rest / system[j, j]
            total -= system[lacks, j] * system[lacks + 1, j]
        pixels[row, column], found[n] = total, count - lacks
