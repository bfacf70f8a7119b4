"""Find the constant sources on all bands of a patch together, and part the pixels among them."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from nn2.model.flags import PixelFlag
from nn2.model.grid import Box
from nn2.numerics.statistics import FWHM_PER_SIGMA, vertex_offset
from nn2.sky.stack import Stack
from nn2.subtraction.basis import gaussian_taps
from nn2.subtraction.difference import smoothed, whole_strips
from nn2_kernels.basins import drain

SOURCE_SIGMAS = 5.0
"""Noise reaches this about once in 100,000 seeing discs."""
EDGE_SIGMAS = 2.5
"""Of the filtered image, at the edge of a segment."""
PEAK_SIGMAS, PEAK_CONTRAST = 3.0, 0.02
"""A peak is a source of its own if it rises over its saddle by so much of the noise, and of its own height."""
LEAST_EPOCHS = 2
"""In a single one, nothing tells a star from a hit or an asteroid."""


@dataclass(frozen=True)
class Segments:
    """The planes are (y, x)."""

    image: np.ndarray
    """The mean of the bands, each in units of its typical noise."""
    variance: np.ndarray
    """Of its sky."""
    labels: np.ndarray
    """From 1, the highest peak first; 0 on blank sky."""
    xy: np.ndarray
    """(source, 2): the peaks."""
    band_weights: np.ndarray
    """(band, source): the factor on each band's flux in the mean."""


def find_segments(stacks: Sequence[Stack], fwhm_px: float) -> Segments:
    """Filter the mean of the bands with the seeing, and give each of its peaks the pixels that drain from it."""
    from photutils.segmentation import detect_sources  # slow to import
    from photutils.utils import NoDetectionsWarning

    noises = np.array([np.sqrt(np.median(stack.sky_variance.samples)) for stack in stacks], np.float32)
    weights = np.array([_precision(stack, noise) for stack, noise in zip(stacks, noises, strict=True)])
    total = np.maximum(weights.sum(axis=0), np.float32(1e-6))
    weights /= total * noises[:, None, None]
    image = np.einsum("byx,byx->yx", weights, [stack.image for stack in stacks])
    taps = gaussian_taps(round((fwhm_px / FWHM_PER_SIGMA) ** 2, 1))
    height, width = image.shape
    # With the weights, or the noise of a shallow rim would make sources on the deep pixels beside it.
    strips = whole_strips(Box(0, 0, width, height))
    light, depth = (smoothed(each, strips, taps)[:, :width] for each in (image * total, total))
    filtered, noise = light / depth, np.float32(taps @ taps) / np.sqrt(depth)
    is_shallow = sum(stack.epochs.astype(np.uint16) for stack in stacks) < LEAST_EPOCHS
    with warnings.catch_warnings(action="ignore", category=NoDetectionsWarning):
        islands = detect_sources(filtered, EDGE_SIGMAS * noise, max(round(fwhm_px), 2), mask=is_shallow)
    labels, peaks = np.zeros(image.shape, np.int32), np.zeros(0, int)
    if islands is not None:
        at = np.flatnonzero(islands.data)
        at = at[np.argsort(-filtered.take(at), kind="stable")]
        owners, tops = _parted(at, filtered.take(at), noise.take(at), image.shape)
        labels.ravel()[at], peaks = owners, at[tops]
    rows, columns = np.divmod(peaks, width)
    shifts = [
        (vertex_offset(filtered[y], x), vertex_offset(filtered[:, x], y)) for y, x in zip(rows, columns, strict=True)
    ]
    xy = np.c_[columns, rows] + np.reshape(shifts, (-1, 2)).clip(-1 / 2, 1 / 2)
    return Segments(image, 1 / total, labels, xy, weights[:, rows, columns])


def _precision(stack: Stack, typical_noise: float) -> np.ndarray:
    has_data = stack.mask & np.uint8(PixelFlag.NO_DATA) == 0
    return has_data * np.float32(typical_noise**2) / np.asarray(stack.sky_variance)


def _parted(
    falling: np.ndarray, heights: np.ndarray, noise: np.ndarray, shape: tuple[int, int]
) -> tuple[np.ndarray, np.ndarray]:
    """Each pixel's label, and the rank of each label's peak. The pixels are flat indices, from the highest down."""
    peak, saddle, higher = drain(falling, shape)
    ranks = np.arange(len(falling))
    is_bump = (saddle >= 0) & (heights - heights[saddle] < np.hypot(PEAK_SIGMAS * noise, PEAK_CONTRAST * heights))
    owner = np.where(is_bump, higher, peak)
    while not np.array_equal(owner, further := owner[owner]):
        owner = further
    tops = np.flatnonzero((owner == ranks) & (heights > SOURCE_SIGMAS * noise))
    label_of_peak = np.zeros(len(falling), np.int32)
    label_of_peak[tops] = np.arange(1, len(tops) + 1)
    return label_of_peak[owner], tops
