"""Find the sources of a frame, and measure their positions and shapes."""

from dataclasses import dataclass, fields

import numpy as np
import sep
from scipy.spatial import cKDTree

from nn2.characterise.mesh import binned
from nn2.characterise.narrow import fit_gaussians
from nn2.characterise.objects import find_objects
from nn2.model.flags import PixelFlag
from nn2.model.grid import Box
from nn2.numerics.statistics import FWHM_PER_SIGMA, median, percentiles
from nn2_kernels.convolve import STRIP, correlate_separable
from nn2_kernels.moments import adaptive_moments

SMOOTHING = np.array([0.25, 0.5, 0.25], np.float32)
"""Along each axis."""
MOST_COVER = 0.15
"""Of the frame. The threshold rises until no more is above it, so that a crowded field falls apart into stars."""
HOST_BOX = 40
"""In binned pixels, which is 10 to 20 FWHM. A mesh this fine follows a host, so that the stars on it are found."""
SAME_SOURCE_PX = 1.0
COLLAPSING_PX = 1.8
"""Moments make a star narrower than this too narrow, if it is centred on a pixel. Such a source is fitted."""
WING_RADIUS, LEAST_WINGS = 1.05, 0.02
"""At this many FWHM even a Gaussian has 4.7% of its height."""
FAINT_SIGMAS = 12.0
"""The wings of a source lower than this are lost in the noise."""


@dataclass(frozen=True)
class Shapes:
    """Sources as the elliptical Gaussians that fit them best. Widths are FWHM in pixels."""

    x: np.ndarray
    y: np.ndarray
    major: np.ndarray
    minor: np.ndarray
    peak: np.ndarray
    significance: np.ndarray
    """Flux over the sky's noise."""
    has_wings: np.ndarray
    """Light reaches beyond the source's FWHM, as that of a star does and that of a cosmic ray does not."""
    flags: np.ndarray
    """The mask's bits under the source."""

    def __len__(self) -> int:
        return len(self.x)

    def __getitem__(self, rows: np.ndarray | slice) -> "Shapes":
        return Shapes(*(getattr(self, each.name)[rows] for each in fields(self)))

    @property
    def size(self) -> np.ndarray:
        return np.sqrt(self.major * self.minor)


def detect(pixels: np.ndarray, variance: np.ndarray, mask: np.ndarray, step: int, sigmas: float) -> np.ndarray:
    """Rows of (x, y, sigma, background) of the sources in a copy binned by `step`, the highest first."""
    small = binned(pixels, mask, step)
    small[np.isnan(small)] = 0
    hosts = sep.Background(small, bw=HOST_BOX, bh=HOST_BOX, fw=1, fh=1).back()
    small -= hosts
    small *= step / np.sqrt(variance[::step, ::step])
    smoothed_noise = float(SMOOTHING @ SMOOTHING)
    crowding = percentiles(small[::7, ::7], [100 * (1 - MOST_COVER)])[0]
    found = find_objects(_smoothed(small), max(sigmas * smoothed_noise, float(crowding)))
    # The barycentre of a blend's part may be far from its peak; the peak of a flat top is anywhere.
    drifted = np.hypot(found.x - found.column, found.y - found.row) > np.maximum(found.minor_sigma, 1)
    x, y = np.where(drifted, found.column, found.x), np.where(drifted, found.row, found.y)
    sigma = np.minimum(found.minor_sigma, 2) * step / 2
    return np.column_stack([(x + 0.5) * step - 0.5, (y + 0.5) * step - 0.5, sigma, hosts[found.row, found.column]])


def _smoothed(image: np.ndarray) -> np.ndarray:
    height, width = image.shape
    out = np.empty((height, -(-width // STRIP) * STRIP), np.float32)
    correlate_separable(Box(0, 0, out.shape[1], height).grown(1).cut(image), SMOOTHING, SMOOTHING, out)
    return out[:, :width].copy()


def measure_shapes(
    pixels: np.ndarray, variance: np.ndarray, mask: np.ndarray, starts: np.ndarray, largest_fwhm_px: float
) -> Shapes:
    """Fit each of `starts`, rows of (x, y, sigma, background). Those that fail, or slide onto another, are dropped."""
    fits = adaptive_moments(pixels, np.ascontiguousarray(starts, float), largest_fwhm_px / FWHM_PER_SIGMA)
    narrow = _widths(*fits[:, 2:5].T)[1] < COLLAPSING_PX
    fits[narrow] = fit_gaussians(pixels, fits[narrow, 0], fits[narrow, 1], starts[narrow, 3])
    fits, (height, width) = np.column_stack([fits, starts[:, 3]]), pixels.shape
    fits = fits[(fits[:, 0] > 0) & (fits[:, 0] < width - 1) & (fits[:, 1] > 0) & (fits[:, 1] < height - 1)]
    repeats = cKDTree(fits[:, :2]).query_pairs(SAME_SOURCE_PX, output_type="ndarray")[:, 1]
    x, y, xx, yy, xy, peak, background = np.delete(fits, repeats, axis=0).T
    major, minor = _widths(xx, yy, xy)
    size, noise = np.sqrt(major * minor), np.sqrt(variance[y.astype(int), x.astype(int)])
    significance = peak / noise * np.sqrt(np.pi) * size / FWHM_PER_SIGMA
    wings = median(ring_values(pixels, x, y, WING_RADIUS * size[:, None], 16)[:, 0], axis=1) - background
    is_sampled = size > COLLAPSING_PX  # else the nearest pixels lie anywhere on a steep flank
    has_wings = (wings > np.where(is_sampled, LEAST_WINGS, LEAST_WINGS / 4) * peak) | (peak < FAINT_SIGMAS * noise)
    return Shapes(x, y, major, minor, peak, significance, has_wings, _flags_under(mask, x, y, size))


def _widths(xx: np.ndarray, yy: np.ndarray, xy: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The FWHM along the major and the minor axis, from second moments."""
    mean, half_difference = (xx + yy) / 2, np.hypot((xx - yy) / 2, xy)
    major, minor = (FWHM_PER_SIGMA * np.sqrt(np.maximum(mean + sign * half_difference, 0.01)) for sign in (1, -1))
    return major, minor


def ring_values(image: np.ndarray, x: np.ndarray, y: np.ndarray, radii: np.ndarray, points: int) -> np.ndarray:
    """The pixels (source, radius, point) nearest to points on circles; beyond the edge, those on it."""
    turn = np.exp(2j * np.pi * (np.arange(points) + 0.38 * np.arange(radii.shape[-1])[:, None]) / points)
    offsets = radii[..., None] * turn
    columns = np.clip(np.rint(x[:, None, None] + offsets.real), 0, image.shape[1] - 1).astype(np.intp)
    rows = np.clip(np.rint(y[:, None, None] + offsets.imag), 0, image.shape[0] - 1).astype(np.intp)
    return image.take(rows * image.shape[1] + columns)


def _flags_under(mask: np.ndarray, x: np.ndarray, y: np.ndarray, radius: np.ndarray) -> np.ndarray:
    flags = np.bitwise_or.reduce(ring_values(mask, x, y, radius[:, None] * [0, 0.3, 0.6, 1], 12), axis=(1, 2))
    height, width = mask.shape
    flags[np.min([x, y, width - 1 - x, height - 1 - y], axis=0) < radius] |= np.uint8(PixelFlag.NO_DATA)
    return flags
