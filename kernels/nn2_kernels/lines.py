"""Sums along all straight lines of an image, and which of those stand out from their neighbours."""

import numpy as np

from nn2_kernels.jit import read_only, vector_kernel

_LEAST_WEIGHT = np.float32(1e-3)


def steep_line_sums(images: np.ndarray) -> np.ndarray:
    """Sum along the lines that run from the first row towards higher columns, at 45° at most.

    This is the dyadic scheme of Götz & Druckmüller (1996) and Brady (1998).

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
    sums, joined = np.zeros((2, count * rows, rows + width), np.float32)
    sums.reshape(count, rows, -1)[:, :height, rows:] = images
    for level in range(rows.bit_length() - 1):
        _join_bands(sums, 1 << level, joined)
        sums, joined = joined, sums
    return sums.reshape(count, rows, -1)


@vector_kernel
def _join_bands(sums: np.ndarray, height: int, joined: np.ndarray) -> None:
    """Each band of ``height`` rows holds one row of sums for each drift. Two such bands become one."""
    length = sums.shape[1]
    for first in range(0, len(sums), 2 * height):
        for drift in range(2 * height):
            shift = (drift + 1) // 2
            lower, upper = sums[first + drift // 2], sums[first + height + drift // 2, shift:]
            total = joined[first + drift]
            for start in range(length - shift):
                total[start] = lower[start] + upper[start]
            for start in range(length - shift, length):
                total[start] = lower[start]


def ridge_sigmas(sums: np.ndarray, weights: np.ndarray, width: int, far: int, least_weight: float) -> np.ndarray:
    """By how many sigmas the mean of each line differs from those of the lines on both sides of it.

    Parameters
    ----------
    sums, weights : ndarray, shape (..., start)
        From `steep_line_sums`.
    width
        So many lines side by side count as one. It is odd.
    far, least_weight
        A line gets zero unless it, its sides and the lines so far from it each have this weight, and half of its own.
    """
    length, margin = sums.shape[-1], max(width, far)
    sum_rows, weight_rows = (read_only(each, np.float32).reshape(-1, length) for each in (sums, weights))
    mean, weight = np.zeros((2, length + 2 * margin), np.float32)
    sigmas = np.empty(sum_rows.shape, np.float32)
    _ridge_sigmas(sum_rows, weight_rows, width, far, np.float32(least_weight), mean, weight, sigmas)
    return sigmas.reshape(sums.shape)


@vector_kernel
def _ridge_sigmas(
    sums: np.ndarray,
    weights: np.ndarray,
    width: int,
    far: int,
    least_weight: np.float32,
    mean: np.ndarray,
    weight: np.ndarray,
    sigmas: np.ndarray,
) -> None:
    """``mean`` and ``weight`` hold one row of the wide lines, between margins."""
    length, margin, half = sums.shape[1], max(width, far), np.float32(0.5)
    for row in range(len(sums)):
        for n in range(len(mean)):
            mean[n] = weight[n] = 0
        for first in range(margin - width // 2, margin + width // 2 + 1):
            shifted_mean, shifted_weight = mean[first:], weight[first:]
            for n in range(length):
                shifted_mean[n] += sums[row, n]
                shifted_weight[n] += weights[row, n]
        end = margin + length
        for n in range(width // 2):  # what spilt beyond the last line is folded back, since no line lies there
            mean[end - 1 - n] += mean[end + n]
            weight[end - 1 - n] += weight[end + n]
            mean[end + n] = weight[end + n] = 0
        for n in range(len(mean)):
            weight[n] = max(weight[n], _LEAST_WEIGHT)
            mean[n] /= weight[n]
        left, middle, right = mean[margin - width :], mean[margin:], mean[margin + width :]
        of_left, of_middle, of_right = weight[margin - width :], weight[margin:], weight[margin + width :]
        of_far_left, of_far_right = weight[margin - far :], weight[margin + far :]
        for n in range(length):
            height = middle[n] - half * (left[n] + right[n])
            of_sides = np.reciprocal(of_left[n]) + np.reciprocal(of_right[n])
            variance = np.reciprocal(of_middle[n]) + half * half * of_sides
            weakest = min(of_middle[n], of_left[n], of_right[n], of_far_left[n], of_far_right[n])
            has_sides = weakest > max(half * of_middle[n], least_weight)
            sigmas[row, n] = np.float32(has_sides) * abs(height) / np.sqrt(variance)
