"""Difference images, of any part of a patch."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from nn2.model.flags import FILLED, UNUSABLE, PixelFlag
from nn2.model.frame import Epoch
from nn2.model.grid import Box
from nn2.model.inset import Image
from nn2.numerics.polynomial import spatial_terms
from nn2.subtraction.basis import Basis, gaussian_taps, noise_after_smoothing
from nn2.subtraction.kernel import Kernel
from nn2_kernels.convolve import (
    BLOCK_ROWS,
    STRIP,
    correlate_separable,
    grow_mask,
    place_tile,
    subtract_from,
)
from nn2_kernels.vectors import aligned

_TILE_WIDTH, _TILE_HEIGHT = 512, 256
"""The squared kernel is taken as constant over a tile."""
_VARIANCE_TAIL = 1e-3


@dataclass(frozen=True)
class Difference:
    """The target less the convolved epoch, in the target's flux unit."""

    pixels: np.ndarray
    variance: np.ndarray
    mask: np.ndarray


def whole_strips(box: Box) -> Box:
    """Widen a box to the right, to a width that the compiled convolutions take."""
    return Box(box.x0, box.y0, box.x0 - (box.x0 - box.x1) // STRIP * STRIP, box.y1)


def smoothed(image: Image, box: Box, taps: np.ndarray) -> np.ndarray:
    """A box of whole strips, smoothed by the same taps of unit sum along both axes."""
    source = box.grown(len(taps) // 2).cut(image)
    if len(taps) == 1:
        return source
    out = np.empty(box.shape, np.float32)
    correlate_separable(source, taps, taps, out)
    return out


def subtract_box(
    convolved: Epoch, targets: Sequence[Epoch], kernels: Sequence[Kernel], basis: Basis, box: Box
) -> np.ndarray:
    """(target, y, x): the differences of one epoch from all its targets, on a box of whole strips."""
    images, skies = convolve_box(convolved, kernels, basis, box)
    for image, sky, target, kernel in zip(images, skies, targets, kernels, strict=True):
        subtract_from(smoothed(target.pixels, box, gaussian_taps(kernel.smoothing)), sky, image)
    return images


def convolve_box(
    convolved: Epoch, kernels: Sequence[Kernel], basis: Basis, box: Box, parts: Sequence[Box] | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """An epoch under each kernel, (kernel, y, x), and each one's sky, (kernel, block of rows, strip).

    With ``parts``, each kernel's image is filled only in its own part of the box.
    """
    height, width = box.shape
    count = max(len(kernel.sky) for kernel in kernels)
    coefficients = np.zeros((count, len(kernels), len(basis.products)))
    skies = np.zeros((count, len(kernels)))
    for n, kernel in enumerate(kernels):
        coefficients[: len(kernel.sky), n], skies[: len(kernel.sky), n] = kernel.coefficients, kernel.sky
    x = box.x0 + np.arange(0, width, STRIP) + (STRIP - 1) / 2
    y = box.y0 + np.arange(0, height, BLOCK_ROWS) + (BLOCK_ROWS - 1) / 2
    terms = spatial_terms(x[:, None], y, convolved.pixels.shape, count)
    out = aligned(len(kernels) * height * width).reshape(-1, height, width)
    mix = (terms @ coefficients.reshape(count, -1)).astype(np.float32).reshape(len(x), len(y), len(kernels), -1)
    edges = None if parts is None else np.array([part.moved(-box.x0, -box.y0).edges for part in parts])
    basis.convolve(box.grown(basis.radius).cut(convolved.pixels), mix, out, edges)
    return out, (terms @ skies).T.astype(np.float32, order="C")


def whole_differences(
    convolved: Epoch, targets: Sequence[Epoch], kernels: Sequence[Kernel], basis: Basis
) -> list[Difference]:
    """The differences of one epoch from all its targets, with variance and mask."""
    shape, mask = convolved.pixels.shape, np.asarray(convolved.mask)
    spread = grow_mask(mask, UNUSABLE, basis.radius // 2) | grow_mask(mask, FILLED, 1) | mask
    results = [Difference(np.empty(shape, np.float32), np.empty(shape, np.float32), spread | t.mask) for t in targets]
    for top, left in product(range(0, shape[0], _TILE_HEIGHT), range(0, shape[1], _TILE_WIDTH)):
        tile = Box(left, top, min(left + _TILE_WIDTH, shape[1]), min(top + _TILE_HEIGHT, shape[0]))
        box = whole_strips(tile)
        around, variance = _pixel_variance(convolved, box.grown(basis.radius)), np.empty(box.shape, np.float32)
        images = subtract_box(convolved, targets, kernels, basis, box)
        for image, target, kernel, result in zip(images, targets, kernels, results, strict=True):
            squared = kernel.image(basis, (tile.x0 + tile.x1) / 2, (tile.y0 + tile.y1) / 2, shape) ** 2
            correlate_separable(around, _marginal(squared.sum(0)), _marginal(squared.sum(1) / squared.sum()), variance)
            # The pre-convolution is narrower than anything that the variance does, so it only scales it.
            passed = noise_after_smoothing(kernel.smoothing)
            own = tile.cut(target.pixels), tile.cut(target.variance)
            place_tile(image, variance, *own, 1 / (target.gain or np.inf), passed,
                       result.mask, int(PixelFlag.NO_DATA), top, left, result.pixels, result.variance)  # fmt: skip
    return results


def _pixel_variance(epoch: Epoch, box: Box) -> np.ndarray:
    height, width = epoch.pixels.shape
    nearest = min(max(box.y0, 0), height - 1), min(max(box.x0, 0), width - 1)
    variance = box.cut(epoch.variance, float(epoch.variance[nearest]))
    if epoch.gain:
        # Negative pixels count too: clipping them at zero would add variance to empty sky.
        variance += np.maximum(box.cut(epoch.pixels) * np.float32(1 / epoch.gain), np.float32(-0.5) * variance)
    return variance


def _marginal(sums: np.ndarray) -> np.ndarray:
    """One axis of the squared kernel as correlation taps, without its faint tails. Exact for a Gaussian."""
    tails = np.cumsum(sums + sums[::-1])
    skip = min(int(np.searchsorted(tails, _VARIANCE_TAIL * sums.sum())), len(sums) // 2)
    taps = sums[skip : len(sums) - skip][::-1]
    return (taps * sums.sum() / taps.sum()).astype(np.float32)
