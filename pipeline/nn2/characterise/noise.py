"""The sky's noise, measured in the pixels, and the gain that goes with it.

Resampling lowers the scatter of single pixels but not the noise on the scale of a star; there, however, the faint
stars of a crowded field outweigh the noise. Stars have no power at high frequency along either axis, and resampling
acts on each axis apart. So with L a smoothing filter and H a high-pass one, the noise under L⊗L is
var(L⊗H) var(H⊗L) / var(H⊗H), and none of the three sees stars.
"""

import logging
from dataclasses import dataclass
from itertools import pairwise, product

import numpy as np
from scipy import ndimage
from scipy.special import comb

from nn2.characterise.few_counts import has_few_counts, sky_moments
from nn2.characterise.mesh import LARGE_FRAME, expand, has_data, sample
from nn2.model.frame import Frame, Metadata
from nn2_kernels.meshes import filtered_variances

log = logging.getLogger(__name__)

CELL_PX = 128
"""Gives a cell's variance to 4 per cent, or 9 if it was resampled; the median of nine halves that."""
RESAMPLED_GRAIN = 0.8
"""Resampling leaves less than this share of the variance at the highest frequencies."""
CHECKED_CELLS = 40
SOURCE_SIGMAS = 6.0
"""Pixels this far from the sky are left out, and with them most of the photon noise of sources."""
PATTERN_STEP_PX = 8
PATTERN_SPAN = 3
"""A variance plane is opened over so many steps, which removes the photon noise of stars from it."""

_LOW = comb(8, np.arange(9))  # as wide as a star of 3.3 px FWHM
_MIDDLE = np.convolve(comb(6, np.arange(7)), [-1, 2, -1])
_HIGH = np.array([0, 1, -6, 15, -20, 15, -6, 1, 0])
LOW, MIDDLE, HIGH = ((taps / np.linalg.norm(taps)).astype(np.float32) for taps in (_LOW, _MIDDLE, _HIGH))

LEAST_SKY_SIGMAS = 5.0
"""A sky lower than this, which would be 25 electrons, has been subtracted or is lost in the read noise."""
GAIN_AGREEMENT = 0.75, 2.0
"""Header's gain over the sky's. Flat-fielding moves it either way; read noise raises it."""
PEDESTAL_RATIO = 3.0
"""A sky this much too high for the header's gain is an average of frames, or lies on a bias. The stars must tell."""
READ_NOISE_E = 0.7, 20.0
"""The range of a detector's own noise. Below its top, the sky need not explain the noise."""
LARGEST_NOISE_E = 3000.0
"""The noise of a hundred full exposures."""


@dataclass(frozen=True)
class Noise:
    """The noise of a frame's sky."""

    variance: np.ndarray
    """Smooth, and as it acts on the scale of a star."""
    typical: float
    """The root of its median."""
    grain: float
    """How much more than that single pixels scatter, as they do where the electronics ring. At least 1."""


def sky_noise(frame: Frame, pixels: np.ndarray, mask: np.ndarray) -> Noise | None:
    """Measure the noise of sky-subtracted pixels. None if they have none."""
    pattern = None if frame.variance is None else _pattern(frame.variance, mask)
    even = pixels if pattern is None else pixels / np.sqrt(pattern)
    edges = [np.linspace(0, size, max(1, round(size / CELL_PX)) + 1).astype(int) for size in pixels.shape]
    cells = [np.s_[y0:y1, x0:x1] for (y0, y1), (x0, x1) in product(*map(pairwise, edges))]
    if has_few_counts(frame.pixels, mask):
        variances = np.array([sky_moments(frame.pixels[cell], mask[cell])[1] for cell in cells])
        if not np.any(variances > 0):
            return None
        variance = _smooth(variances.reshape(len(edges[0]) - 1, -1), pixels.shape)
        return Noise(variance, float(np.median(variances[variances > 0])) ** 0.5, 1.0)
    variances, finest = np.transpose([_cell_variances(even, mask, cell, HIGH) for cell in cells])
    known = np.flatnonzero(variances > 0)
    if not known.size:
        return None
    # Some electronics' noise is not separable. Lower frequencies hold stars too, so they give an upper limit.
    checked = known[:: 1 + known.size // CHECKED_CELLS]
    limits = np.array([_cell_variances(even, mask, cells[k], MIDDLE)[0] for k in checked])
    variances *= min(1, np.median(np.where(limits > 0, limits / variances[checked], 1)))
    level = float(np.median(variances[known]))
    grain = float(np.median(finest[known])) / level
    if grain > RESAMPLED_GRAIN:  # then the finest scale shows the same pattern, with less than half the scatter
        variances = finest / grain
    if pattern is None:
        variance = _smooth(variances.reshape(len(edges[0]) - 1, -1), pixels.shape)
    else:
        variance = pattern * np.float32(level)
    return Noise(variance, level**0.5, max(1.0, grain) ** 0.5)


def checked_gain(name: str, meta: Metadata, sky: float, noise: float) -> float | None:
    """The header's gain if sky and noise bear it out, else the one that they give, else None."""
    claims = [] if not meta.gain else [meta.gain, meta.gain * (meta.exptime_s or 1)]  # pixels may be per second
    measured = sky / noise**2 if sky > LEAST_SKY_SIGMAS * noise and not meta.sky_offset else None
    for gain in claims:
        if measured is None:
            fits = READ_NOISE_E[0] < gain * noise < LARGEST_NOISE_E
        else:
            fits = gain / measured > GAIN_AGREEMENT[0] and (
                gain / measured < GAIN_AGREEMENT[1] or gain * noise < READ_NOISE_E[1]
            )
        if fits:
            return gain
    if measured is not None and meta.gain and measured > PEDESTAL_RATIO * meta.gain:
        measured = None
    found = "unknown" if measured is None else f"{measured:.3g}"
    log.info("%s: with sky %.4g and noise %.3g, the gain is %s (header: %s)", name, sky, noise, found, meta.gain)
    return measured


def _cell_variances(
    pixels: np.ndarray, mask: np.ndarray, cell: tuple[slice, slice], sharp: np.ndarray
) -> tuple[float, float]:
    """The variance on the scale of a star, and at the frequency of the filter `sharp`."""
    stride = 3 if pixels.size > LARGE_FRAME else 1  # neighbouring rows say much the same
    sky_range = -np.inf, np.inf
    if (some := np.sort(pixels[cell][::5, ::5][mask[cell][::5, ::5] == 0])).size:
        low, middle = float(some[some.size // 6]), float(some[some.size // 2])
        reach = SOURCE_SIGMAS * (middle - low) or np.inf
        sky_range = middle - reach, middle + reach
    first, second, both = filtered_variances(pixels, mask, cell, sky_range, (LOW, sharp), stride)
    return first * second / both if both > 0 else np.nan, both


def _smooth(cells: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    nearest = ndimage.distance_transform_edt(~(cells > 0), return_distances=False, return_indices=True)
    cells = ndimage.median_filter(cells[tuple(nearest)], 3, mode="nearest")
    return expand(cells, (shape[0] / cells.shape[0], shape[1] / cells.shape[1]), shape)


def _pattern(variance: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """A file's variance plane without its stars, relative to its median."""
    step, typical = PATTERN_STEP_PX, np.median(sample(variance, mask))
    rows, columns = (np.minimum(np.arange(0, size, step) + step // 2, size - 1) for size in variance.shape)
    at = np.ix_(rows, columns)
    coarse = np.where(has_data(mask[at]), variance[at] / typical, 1)
    coarse = ndimage.grey_opening(ndimage.median_filter(coarse, 3), PATTERN_SPAN)
    return expand(coarse, (step, step), variance.shape)
