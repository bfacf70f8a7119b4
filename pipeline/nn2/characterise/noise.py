"""The sky's noise, measured in the pixels, and the gain that goes with it.

Resampling lowers the scatter of single pixels but not the noise on the scale of a star; there, however, the faint
stars of a crowded field outweigh the noise. Stars have no power at high frequency along either axis, and resampling
acts on each axis apart. So with L a smoothing filter and H a high-pass one, the noise under L⊗L is
var(L⊗H) var(H⊗L) / var(H⊗H), and none of the three sees stars.
"""

import logging
from itertools import pairwise, product

import numpy as np
from scipy import ndimage
from scipy.special import comb

from nn2.characterise.mesh import expand, has_data, sample
from nn2.frame import Frame, Metadata
from nn2_kernels.meshes import filtered_variances

log = logging.getLogger(__name__)

CELL_PX = 128
"""Gives a cell's variance to about 7 per cent, and the median of nine to 3."""
PATTERN_STEP_PX = 8
PATTERN_SPAN = 3
"""A variance plane is opened over so many steps, which removes the photon noise of stars from it."""

_LOW = comb(8, np.arange(9))  # as wide as a star of 3.3 px FWHM
_HIGH = np.array([0, 0, 1, -4, 6, -4, 1, 0, 0])
LOW, HIGH = ((taps / np.linalg.norm(taps)).astype(np.float32) for taps in (_LOW, _HIGH))

LEAST_SKY_SIGMAS = 5.0
"""A sky lower than this, which would be 25 electrons, has been subtracted or is lost in the read noise."""
GAIN_AGREEMENT = 0.75, 1.6
"""Header's gain over the sky's. Flat-fielding moves it either way; read noise raises it."""
READ_NOISE_E = 0.7, 20.0
"""The range of a detector's own noise. Below its top, the sky need not explain the noise."""
LARGEST_NOISE_E = 3000.0
"""The noise of a hundred full exposures."""


def sky_variance(frame: Frame, pixels: np.ndarray, mask: np.ndarray) -> np.ndarray | None:
    """The smooth variance of sky-subtracted pixels, as it acts on the scale of a star. None if they have no noise."""
    pattern = None if frame.variance is None else _pattern(frame.variance, mask)
    cells = _cell_variances(pixels if pattern is None else pixels / np.sqrt(pattern), mask)
    known = cells > 0
    if not known.any():
        return None
    if pattern is not None:
        return pattern * np.float32(np.median(cells[known]))
    cells = cells[tuple(ndimage.distance_transform_edt(~known, return_distances=False, return_indices=True))]
    cell_px = pixels.shape[0] / cells.shape[0], pixels.shape[1] / cells.shape[1]
    return expand(ndimage.median_filter(cells, 3, mode="nearest"), cell_px, pixels.shape)


def checked_gain(name: str, meta: Metadata, sky: float, noise: float) -> float | None:
    """The header's gain if sky and noise bear it out, else the one that they give, else None."""
    claims = [] if not meta.gain else [meta.gain, meta.gain * (meta.exptime_s or 1)]  # pixels may be per second
    measured = sky / noise**2 if sky > LEAST_SKY_SIGMAS * noise else None
    for gain in claims:
        if measured is None:
            fits = READ_NOISE_E[0] < gain * noise < LARGEST_NOISE_E
        else:
            fits = gain / measured > GAIN_AGREEMENT[0] and (
                gain / measured < GAIN_AGREEMENT[1] or gain * noise < READ_NOISE_E[1]
            )
        if fits:
            return gain
    found = "unknown" if measured is None else f"{measured:.3g}"
    log.info("%s: with sky %.4g and noise %.3g, the gain is %s (header: %s)", name, sky, noise, found, meta.gain)
    return measured


def _cell_variances(pixels: np.ndarray, mask: np.ndarray) -> np.ndarray:
    edges = [np.linspace(0, size, max(1, round(size / CELL_PX)) + 1).astype(int) for size in pixels.shape]
    stride = 2 if pixels.size > 2**21 else 1  # neighbouring rows say much the same
    variances = []
    for (y0, y1), (x0, x1) in product(*map(pairwise, edges)):
        cell = pixels[y0:y1, x0:x1].copy()
        cell[mask[y0:y1, x0:x1] != 0] = np.nan
        first, second, both = filtered_variances(cell, LOW, HIGH, stride)
        variances.append(first * second / both if both > 0 else np.nan)
    return np.reshape(variances, (len(edges[0]) - 1, len(edges[1]) - 1))


def _pattern(variance: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """A file's variance plane without its stars, relative to its median."""
    step, typical = PATTERN_STEP_PX, np.median(sample(variance, mask))
    rows, columns = (np.minimum(np.arange(0, size, step) + step // 2, size - 1) for size in variance.shape)
    at = np.ix_(rows, columns)
    coarse = np.where(has_data(mask[at]), variance[at] / typical, 1)
    coarse = ndimage.grey_opening(ndimage.median_filter(coarse, 3), PATTERN_SPAN)
    return expand(coarse, (step, step), variance.shape)
