"""What a frame has more than its partners, which are other frames of the same sky and band.

The comparison is made on binned pixels and without kernels, so it is good on blank sky and on smooth light. Stars
count for little.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import ndimage
from scipy.interpolate import CubicSpline

from nn2.characterise.mesh import binned
from nn2.foreign.light import ForeignLight
from nn2.model.frame import CleanFrame
from nn2.numerics.statistics import robust_sigma
from nn2.register.placement import Placement
from nn2_kernels.bilinear import bilinear

BINNED_SIDE = 360
"""A large frame is binned to about this size. What it loses in width, a trail makes up in length."""
COMPACT_ERROR, SMOOTH_ERROR = 0.5, 0.05
"""Of the partners' light: another seeing changes the former, and a rough flux scale the latter."""
CLIP_SIGMAS = 3.0
"""No bin counts for more, so that no source, however bright, passes for a line or for the echoes of many stars."""
BLANK_SHARE = 0.5
"""Of the full weight. A bin with less lies on a star or a galaxy, and tells nothing of foreign light."""
_LATTICE_SIDE = 6


@dataclass(frozen=True)
class Binned:
    """A frame, and its means over square bins."""

    frame: CleanFrame
    placement: Placement
    step_px: int
    image: np.ndarray
    """NaN where there is no data."""

    @staticmethod
    def of(frame: CleanFrame, placement: Placement) -> "Binned":
        step_px = max(round(frame.summary.fwhm_px), round(np.sqrt(frame.pixels.size) / BINNED_SIDE), 2)
        return Binned(frame, placement, step_px, binned(frame.pixels, frame.mask, step_px))

    def means_of(self, pixels: np.ndarray) -> np.ndarray:
        """Another image of the frame's shape, on the same bins."""
        return binned(pixels, self.frame.mask, self.step_px)

    def to_bins(self, pixels: np.ndarray) -> np.ndarray:
        return (pixels + 0.5) / self.step_px - 0.5

    def to_pixels(self, bins: np.ndarray) -> np.ndarray:
        return (bins + 0.5) * self.step_px - 0.5


@dataclass(frozen=True)
class Samples:
    """Some of a frame's own pixels. The arrays have one shape."""

    own: np.ndarray
    excess: np.ndarray
    """Over the constant sky."""
    weights: np.ndarray
    """Inverse variances; zero where a pixel is flagged or has no partner."""


@dataclass(frozen=True)
class Excess:
    """The arrays have the shape of the binned frame."""

    binned: Binned
    constant: np.ndarray
    """The partners' light, in this frame's unit."""
    shares: np.ndarray
    """Of the full weight: 1 on blank sky, and 0 on stars and where there is no partner."""
    pulls: np.ndarray
    """The excess over its error, clipped, times the root of its share."""
    noise: float
    """Of the excess in a bin of blank sky."""

    def at(self, x: np.ndarray, y: np.ndarray, known: Sequence[ForeignLight] = ()) -> Samples:
        """At whole pixels, which may lie outside the frame, and without the light that is explained already."""
        frame = self.binned.frame
        height, width = frame.pixels.shape
        x, y = np.broadcast_arrays(x, y)
        is_inside = (x >= 0) & (x < width) & (y >= 0) & (y < height)
        inside = y.clip(0, height - 1), x.clip(0, width - 1)
        bins = [self.binned.to_bins(each) for each in inside]
        constant, shares = (_interpolated(each, bins) for each in (self.constant, self.shares))
        weights = shares * (is_inside & (frame.mask[inside] == 0)) / frame.variance[inside]
        own = frame.pixels[inside]
        for model in known:
            own = own - model.light_at(inside[0] * width + inside[1])
        return Samples(own, own - constant, weights)


def compare(own: Binned, partners: Sequence[Binned]) -> Excess | None:
    """A frame against the median of its partners. None if they share no sky."""
    difference = own.image - median_of_known([_seen_from(own, partner) for partner in partners])
    is_known = np.isfinite(difference)
    if not is_known.any() or not (noise := robust_sigma(difference[is_known])) > 0:
        return None
    constant = np.where(is_known, own.image - difference, 0)
    smooth = ndimage.uniform_filter(constant, 5)
    compact = ndimage.maximum_filter(np.maximum(np.abs(constant - smooth) - CLIP_SIGMAS * noise, 0), 3)
    shares = is_known / (1 + np.hypot(COMPACT_ERROR * compact / noise, SMOOTH_ERROR * smooth / noise) ** 2)
    pulls = np.clip(np.where(is_known, difference, 0) * np.sqrt(shares) / noise, -CLIP_SIGMAS, CLIP_SIGMAS)
    return Excess(own, constant, shares.astype(np.float32), (pulls * np.sqrt(shares)).astype(np.float32), float(noise))


def median_of_known(views: Sequence[np.ndarray]) -> np.ndarray:
    """Of a few arrays of one shape, without their NaNs. It is NaN where all are."""
    ordered = np.sort(views, axis=0)  # with NaN last
    count = np.isfinite(ordered).sum(axis=0, keepdims=True)
    lower = np.take_along_axis(ordered, np.maximum(count - 1, 0) // 2, axis=0)[0]
    upper = np.take_along_axis(ordered, count // 2, axis=0)[0]
    return np.asarray((lower + upper) / 2)


def _seen_from(own: Binned, partner: Binned) -> np.ndarray:
    """The partner's light on the frame's bins, in the frame's unit. NaN where it has none."""
    to_rows, to_columns = map(_spline_matrix, own.image.shape)
    coarse = [np.linspace(0, size - 1, _LATTICE_SIDE) for size in own.image.shape]
    on_grid = own.placement.to_grid(own.to_pixels(coarse[1]), own.to_pixels(coarse[0])[:, None])
    x, y = (partner.to_bins(each) for each in partner.placement.to_frame(*on_grid))
    x, y = (to_rows @ each @ to_columns.T for each in (x, y))
    area_ratio = (own.placement.mapping.magnification / partner.placement.mapping.magnification) ** 2
    factor = np.float32(area_ratio * partner.placement.scale / own.placement.scale)
    return factor * bilinear(partner.image, x, y)


@lru_cache(maxsize=16)
def _spline_matrix(size: int) -> np.ndarray:
    """(bin, lattice point): interpolates along one axis."""
    return CubicSpline(np.linspace(0, size - 1, _LATTICE_SIDE), np.eye(_LATTICE_SIDE))(np.arange(size))


def _interpolated(image: np.ndarray, bins: Sequence[np.ndarray]) -> np.ndarray:
    return ndimage.map_coordinates(image, bins, order=1, mode="nearest")
