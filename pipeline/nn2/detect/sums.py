"""For each epoch, the weighted sum of its differences from all the others, as a map of point-source flux.

This is the right-hand side b of the NN2 equations, at every pixel of a block. It is additive over pairs, so a new
epoch adds only its own.
"""

from functools import lru_cache

import numpy as np

from nn2.model.cover import covered_box
from nn2.model.flags import UNUSABLE
from nn2.model.grid import Box
from nn2.model.inset import Inset
from nn2.numerics.statistics import FWHM_PER_SIGMA
from nn2.subtraction.basis import gaussian_taps
from nn2.subtraction.difference import convolve_box, smoothed, whole_strips
from nn2.subtraction.series import Series, by_convolved
from nn2_kernels.convolve import STRIP, grow_mask
from nn2_kernels.variation import add_pair

WINGS = 1.2
"""The Gaussian that best matches a seeing-limited PSF has this many times the variance of its core."""
FILTER_SIGMAS = 2.7
"""A point source's filter is cut off here, which costs under a thousandth of its significance."""
RIM_PX = 24
"""Beyond a core, only the variables that are fitted together with its own need be known."""
_BLOCK_WIDTH, _BLOCK_HEIGHT = 12 * STRIP - 16, 384
"""With the margins of the usual filters, a block is whole strips wide."""
_EPOCHS_FOR_HALVING = (256, 1024)
_TARGETS_AT_ONCE = 48


def search_blocks(core: Box, patch_shape: tuple[int, int], epochs: int = 1) -> list[Box]:
    """Blocks that fill a patch's core and its rim.

    They are small enough for a few dozen epochs' sums to stay near the processor, and for hundreds to fit in memory.
    """
    area = core.grown(RIM_PX).overlap(Box(0, 0, patch_shape[1], patch_shape[0]))
    shape = area.shape
    halvings = int(np.searchsorted(_EPOCHS_FOR_HALVING, epochs))
    columns, rows = -(-shape[1] // _BLOCK_WIDTH), -(-shape[0] // (_BLOCK_HEIGHT >> halvings))
    spare = columns * _BLOCK_WIDTH - shape[1]
    width, height = _BLOCK_WIDTH - spare // (columns * STRIP) * STRIP, -(-shape[0] // rows)
    return [
        Box(x, y, min(x + width, shape[1]), min(y + height, shape[0])).moved(area.x0, area.y0)
        for y in range(0, shape[0], height)
        for x in range(0, shape[1], width)
    ]


def valid_pixels(series: Series, block: Box) -> np.ndarray:
    """(epoch, y, x): 1 where a source would be clear of the edges and of saturation."""
    valid = np.zeros((len(series.epochs), *block.shape), np.uint8)
    for plane, epoch, psf in zip(valid, series.epochs, series.psfs, strict=True):
        part = block.overlap(covered_box(epoch))
        if min(part.shape) <= 0:
            continue
        reach = int(np.ceil(psf.fwhm_px))
        mask = part.grown(reach).cut(epoch.mask, UNUSABLE)
        grown = grow_mask(mask, UNUSABLE, reach)
        on_block = part.moved(-block.x0, -block.y0)
        np.equal(grown[reach:-reach, reach:-reach], 0, out=plane[on_block.slices].view(bool))
    return valid


def valid_boxes(valid: np.ndarray) -> list[Box]:
    """For each epoch, the part of the block that holds its `valid_pixels`. On a survey's tile, most have little."""
    return [Box.holding_true(plane) if plane.any() else Box(0, 0, 0, 0) for plane in valid.view(bool)]


def add_pairs(
    sums: np.ndarray, valid: np.ndarray, series: Series, pairs: list[tuple[int, int]], block: Box, optimal: bool
) -> None:
    """Subtract pairs on a block, filter each difference for point sources, and add it to the sums of its two epochs.

    Parameters
    ----------
    sums : ndarray, shape (epoch, y, x)
        Changed in place. Fluxes are in units of the coadd's noise.
    valid : ndarray, shape (epoch, y, x)
        From `valid_pixels`.
    series
        With the kernels of these pairs.
    pairs
        Indices of (convolved, target).
    block
        The pixels of the patch that ``sums`` covers.
    optimal
        Whether to use the N-epoch filter, or each difference's PSF.
    """
    weights, covered = series.depths, valid_boxes(valid)
    for convolved, all_targets in by_convolved(pairs):
        shared = {target: covered[convolved].overlap(covered[target]) for target in all_targets}
        seen = [target for target, part in shared.items() if min(part.shape) > 0]
        for first in range(0, len(seen), _TARGETS_AT_ONCE):
            targets = seen[first : first + _TARGETS_AT_ONCE]
            filters = [_filter(series, convolved, target, optimal) for target in targets]
            margin = max(map(len, filters)) // 2
            reached = [shared[target].moved(block.x0, block.y0).grown(margin) for target in targets]  # on the patch
            box = whole_strips(Box.holding(reached))
            kernels = [series.kernels[convolved, target] for target in targets]
            images, skies = convolve_box(series.epochs[convolved], kernels, series.basis, box, reached)
            for n, (target, taps) in enumerate(zip(targets, filters, strict=True)):
                pixels, (x0, y0) = _target_pixels(series.epochs[target].pixels, reached[n], kernels[n].smoothing)
                corners = (box.x0 - block.x0, box.y0 - block.y0), (box.x0 - x0, box.y0 - y0)
                unit = 1 / (_response(series, convolved, target, taps) * series.coadd.noise)
                of_target = valid[target], sums[target], unit * weights[convolved]
                of_convolved = valid[convolved], sums[convolved], -unit * weights[target]
                add_pair(images[n], skies[n], pixels, corners, taps, shared[target].edges, (of_target, of_convolved))


def _target_pixels(pixels: np.ndarray | Inset, box: Box, smoothing: float) -> tuple[np.ndarray, tuple[int, int]]:
    """An image that holds the box, with no copy if that can be, and x and y on the patch of its first pixel."""
    if smoothing:
        return smoothed(pixels, whole_strips(box), gaussian_taps(smoothing)), (box.x0, box.y0)
    if isinstance(pixels, Inset):
        return np.asarray(pixels.part), (pixels.left, pixels.top)
    return pixels, (0, 0)


def _filter(series: Series, convolved: int, target: int, optimal: bool) -> np.ndarray:
    """The N-epoch filter P_t |P_c|² / U, or else the difference's PSF, for Gaussian PSFs."""
    broad, sharp = (float(series.psfs[n].moments.trace()) / 2 for n in (target, convolved))
    smoothing = series.kernels[convolved, target].smoothing
    if not optimal:
        return _short_gaussian(round(WINGS * broad + smoothing, 1))
    typical = (series.coadd.fwhm_px / FWHM_PER_SIGMA) ** 2
    variance = min(max(broad + 2 * (sharp - typical), 0.6 * broad), 2 * broad)
    return _short_gaussian(round(max(WINGS * variance - smoothing, 0.3), 1))


@lru_cache(maxsize=256)
def _short_gaussian(variance: float) -> np.ndarray:
    taps = gaussian_taps(variance)
    cut = max(len(taps) // 2 - int(np.ceil(FILTER_SIGMAS * np.sqrt(variance))), 0)
    return taps[cut : len(taps) - cut].copy()


def _response(series: Series, convolved: int, target: int, taps: np.ndarray) -> float:
    """The filtered difference at the centre of a source of unit flux."""
    image = series.psfs[target].modes[0]
    taps = np.convolve(taps, gaussian_taps(series.kernels[convolved, target].smoothing))
    reach = min(len(taps), len(image)) // 2
    taps = taps[len(taps) // 2 - reach : len(taps) // 2 + reach + 1]
    core = slice(len(image) // 2 - reach, len(image) // 2 + reach + 1)
    return float(taps @ image[core, core] @ taps)
