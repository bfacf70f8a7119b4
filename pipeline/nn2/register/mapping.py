"""A smooth, invertible map from the pixels of a frame to a plane."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import pairwise

import numpy as np

from nn2.numerics.polynomial import term_count
from nn2_kernels.distortion import distortion_at
from nn2_kernels.jit import read_only

DISTORTION_REACH = 1.25
"""Beyond this many half-sides from a frame's centre the distortion is held constant, so the map never folds back."""
INVERSE_TOLERANCE_PX = 1e-7
INVERSE_STEPS = 60
"""Each step gains a factor of the distortion's slope, which is some per cent; real optics need under ten."""
SAMPLES_PER_SIDE = 13
SAMPLED_ORDER = 6
"""Follows the distortion of a wide-field corrector over one chip to a thousandth of a pixel."""


def monomials(u: np.ndarray, v: np.ndarray, order: int) -> np.ndarray:
    """The terms 1, u, v, u², uv, v², ... along a new last axis."""
    terms = np.ones((term_count(order), *u.shape), u.dtype)
    for degree in range(1, order + 1):
        start = term_count(degree - 1)
        terms[start : start + degree] = terms[start - degree : start] * u
        terms[start + degree] = terms[start - 1] * v
    return terms.transpose(*range(1, terms.ndim), 0)


def frame_terms(shape: tuple[int, int], xy: np.ndarray, order: int) -> np.ndarray:
    """Monomials of pixel positions (..., 2), in coordinates that run from -1 to 1 over the frame."""
    size = np.array(shape[::-1])
    uv = np.clip((xy - (size - 1) / 2) / (size / 2), -DISTORTION_REACH, DISTORTION_REACH)
    return monomials(uv[..., 0], uv[..., 1], order)


@lru_cache(maxsize=256)
def lattice(shape: tuple[int, int], per_side: int = SAMPLES_PER_SIDE) -> np.ndarray:
    """Points (n, 2) spread evenly over a frame, out to its edges, row by row."""
    height, width = shape
    x, y = np.meshgrid(np.linspace(-0.5, width - 0.5, per_side), np.linspace(-0.5, height - 0.5, per_side))
    return read_only(np.column_stack([x.ravel(), y.ravel()]))


@dataclass(frozen=True)
class Mapping:
    """An affine map plus a polynomial distortion. Points are arrays whose last axis is (x, y)."""

    shape: tuple[int, int]
    """Of the frame."""
    matrix: np.ndarray = field(default_factory=lambda: np.eye(2))
    offset: np.ndarray = field(default_factory=lambda: np.zeros(2))
    distortion: np.ndarray = field(default_factory=lambda: np.zeros((0, 2)))
    """Coefficients of `frame_terms`, from the quadratic ones on."""

    @property
    def order(self) -> int:
        return round((math.sqrt(8 * (len(self.distortion) + 3) + 1) - 3) / 2)

    @property
    def magnification(self) -> float:
        """Length in the plane of one pixel at the frame's centre."""
        return math.sqrt(abs(self._determinant))

    @property
    def is_mirrored(self) -> bool:
        return self._determinant < 0

    @property
    def _determinant(self) -> float:
        (xx, xy), (yx, yy) = self.matrix.tolist()
        return float(xx * yy - xy * yx)

    @property
    def bend_px(self) -> float:
        """At most how far the distortion moves a pixel of the frame."""
        return float(abs(self.distortion).sum(axis=0).max()) / self.magnification

    @property
    def centre(self) -> np.ndarray:
        """Of the frame, in the plane."""
        return self.forward((np.array(self.shape[::-1]) - 1) / 2)

    def forward(self, xy: np.ndarray) -> np.ndarray:
        return xy @ self.matrix.T + self.offset + self._bend(xy)

    def inverse(self, plane: np.ndarray) -> np.ndarray:
        back = np.linalg.inv(self.matrix).T
        xy = straight = (plane - self.offset) @ back
        for _ in range(INVERSE_STEPS if len(self.distortion) else 0):
            before, xy = xy, straight - self._bend(xy) @ back
            if not np.any(abs(xy - before) > INVERSE_TOLERANCE_PX):
                break
        return xy

    def pixel_area(self, xy: np.ndarray) -> np.ndarray:
        """Area in the plane of the pixels at these positions."""
        dx, dy = (self.forward(xy + step) - self.forward(xy - step) for step in np.eye(2) / 2)
        return abs(dx[..., 0] * dy[..., 1] - dx[..., 1] * dy[..., 0])

    def outline(self, per_side: int = 8) -> np.ndarray:
        """The frame's edge in the plane, as the corners of a polygon."""
        return self.forward(_edge_points(self.shape, per_side))

    def covers(self, plane: np.ndarray, margin_px: float = 0) -> np.ndarray:
        """Which points of the plane fall on the frame."""
        size = np.array(self.shape[::-1])
        return np.all(abs(self.inverse(plane) - (size - 1) / 2) <= size / 2 + margin_px, axis=-1)

    def followed_by(self, matrix: np.ndarray, offset: np.ndarray) -> "Mapping":
        """This map, then an affine one."""
        return Mapping(self.shape, matrix @ self.matrix, matrix @ self.offset + offset, self.distortion @ matrix.T)

    def undone_by(self, other: "Mapping") -> "Mapping":
        """This map, then the inverse of another: from this frame's pixels to the other's."""
        return Mapping.sampled(self.shape, lambda xy: other.inverse(self.forward(xy)))

    def mirrored(self) -> "Mapping":
        return self.followed_by(np.diag([1.0, -1.0]), np.zeros(2))

    def plus(self, coefficients: np.ndarray) -> "Mapping":
        """This map with a polynomial added, given by its coefficients (terms, 2) of `frame_terms`."""
        size = np.array(self.shape[::-1])
        total = np.zeros((max(len(coefficients), len(self.distortion) + 3), 2))
        total[: len(coefficients)] = coefficients
        total[3 : len(self.distortion) + 3] += self.distortion
        slope = total[1:3].T / (size / 2)
        return Mapping(self.shape, self.matrix + slope, self.offset + total[0] - slope @ ((size - 1) / 2), total[3:])

    def _bend(self, xy: np.ndarray) -> np.ndarray:
        if not len(self.distortion):
            return np.zeros(2)
        return distortion_at(xy, self.shape, self.distortion, self.order, DISTORTION_REACH)

    @staticmethod
    def sampled(shape: tuple[int, int], function: Callable[[np.ndarray], np.ndarray]) -> "Mapping":
        """The polynomial that follows a smooth function of pixel positions over a frame."""
        return Mapping.through(shape, function(lattice(shape)))

    @staticmethod
    def through(shape: tuple[int, int], plane: np.ndarray) -> "Mapping":
        """The polynomial that takes a frame's `lattice` to these points."""
        return Mapping(shape).plus(_lattice_fitter(shape) @ (plane - lattice(shape)))


@lru_cache(maxsize=64)
def _edge_points(shape: tuple[int, int], per_side: int) -> np.ndarray:
    bottom_left, bottom_right, top_left, top_right = lattice(shape, 2)
    corners = [bottom_left, bottom_right, top_right, top_left, bottom_left]
    sides = [np.linspace(start, end, per_side, endpoint=False) for start, end in pairwise(corners)]
    return np.concatenate(sides)


@lru_cache(maxsize=64)
def _lattice_fitter(shape: tuple[int, int]) -> np.ndarray:
    """(term, point): the least-squares fit of a polynomial to values on the `lattice`."""
    return np.linalg.pinv(frame_terms(shape, lattice(shape), SAMPLED_ORDER))
