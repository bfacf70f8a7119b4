"""The sums over stamps that make up a pair's least-squares problem."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from nn2.model.grid import Box
from nn2.numerics.statistics import FWHM_PER_SIGMA
from nn2.subtraction.basis import Basis, convolution_matrix, filtered, gaussian_taps
from nn2.subtraction.stamps import SmoothedStamps, Stamps, stamp_size
from nn2_kernels.convolve import BLOCK_ROWS, STRIP
from nn2_kernels.products import row_products
from nn2_kernels.vectors import aligned

_INDEPENDENT = 1e-4
"""A variable at a stamp's edge shows too little of some of its shapes to tell them apart."""


@dataclass(frozen=True)
class FreePoints:
    """The variables on one stamp, as orthonormal images whose amounts the fit leaves free."""

    stamp: int
    in_functions: np.ndarray
    """(image, function): how much of each the convolved functions hold."""
    in_target: np.ndarray
    """(image,)"""


@dataclass(frozen=True)
class PairSums:
    """The least-squares problem of one pair. Each stamp has its mean taken out: its sky is free."""

    grams: np.ndarray
    """(stamp, function, function), shared by all pairs of the convolved epoch."""
    projections: np.ndarray
    """(stamp, function): of the target on the convolved functions."""
    target_squares: np.ndarray
    """(stamp,)"""
    free_points: Sequence[FreePoints] = ()

    def without_variables(self) -> "PairSums":
        """The same problem with each variable fitted out, as a point source of any flux. Its host stays."""
        if not self.free_points:
            return self
        grams, projections, squares = self.grams.copy(), self.projections.copy(), self.target_squares.copy()
        for points in self.free_points:
            grams[points.stamp] -= points.in_functions.T @ points.in_functions
            projections[points.stamp] -= points.in_target @ points.in_functions
            squares[points.stamp] -= points.in_target @ points.in_target
        return PairSums(grams, projections, squares)


def pair_sums(
    convolved: Stamps, targets: Sequence[Stamps], smoothings: Sequence[float], basis: Basis
) -> list[PairSums]:
    """Convolve one epoch's stamps with the basis once, and project all of its targets on the result.

    There is a row for each stamp that is valid in that epoch.
    """
    shown, functions = np.flatnonzero(convolved.valid), len(basis.to_fitted)
    smoothed = [_smoothed(target, smoothing, basis) for target, smoothing in zip(targets, smoothings, strict=True)]
    convolve = BasisConvolver(basis)
    grams, projections = np.zeros((len(shown), functions, functions)), np.zeros((len(targets), len(shown), functions))
    free_points: list[list[FreePoints]] = [[] for _ in targets]
    for row, stamp in enumerate(shown.tolist()):
        sharing = [n for n, target in enumerate(targets) if target.valid[stamp]]
        if not sharing:
            continue
        images = convolve(convolved.pixels[row])
        # A bright star holds 1e8 times more of some functions than of others. In single precision the weak ones, and
        # all that is left beside a variable, would be rounding errors.
        precise_images = images.astype(float)
        grams[row] = precise_images @ precise_images.T
        # Unlike BLAS, this sums in one order: a pair's sums do not depend, even by rounding, on its company.
        projections[sharing, row] = row_products(np.array([smoothed[n].pixels[stamp] for n in sharing]), images)
        for n in (n for n in sharing if stamp in smoothed[n].variables):
            shapes, pixels = smoothed[n].variables[stamp], smoothed[n].pixels[stamp]
            free_points[n].append(FreePoints(row, shapes @ precise_images.T, shapes @ pixels))
            projections[n, row] = precise_images @ pixels
    squares = [each.squares[shown] for each in smoothed]
    return [PairSums(grams, *sums) for sums in zip(projections, squares, free_points, strict=True)]


def _smoothed(target: Stamps, smoothing: float, basis: Basis) -> SmoothedStamps:
    """Most of an epoch's pairs share a pre-convolution, so its stamps keep the latest few."""
    if (known := target.smoothed.get(smoothing)) is not None:
        return known
    size, valid = stamp_size(basis), np.flatnonzero(target.valid).tolist()
    smoother, inner = smoother_matrix(smoothing, size, basis.radius), slice(basis.radius, -basis.radius)
    stamps = filtered(target.pixels, smoother) if smoothing and valid else target.pixels[:, inner, inner]
    pixels = stamps.reshape(len(valid), size**2)
    squares = np.zeros(len(target.valid))
    squares[valid] = size**2 * pixels.var(axis=1, dtype=float)
    shapes = {s: _orthonormal(smoother @ each @ smoother.T) for s, each in target.variables.items() if target.valid[s]}
    smoothed = SmoothedStamps(dict(zip(valid, pixels, strict=True)), squares, shapes)
    for old in list(target.smoothed)[1:-1]:
        target.smoothed.pop(old, None)
    target.smoothed[smoothing] = smoothed
    return smoothed


def imitated_shares(
    image: np.ndarray, stamp: np.ndarray, points: np.ndarray, basis: Basis, fwhm_px: float
) -> np.ndarray:
    """(point,): how much of a point source some kernel could make out of the light on a stamp of an image.

    That is all of it on the stamp's star, and little a few FWHM away, where only the widest Gaussians reach.
    """
    size, sigma_px = stamp_size(basis), fwhm_px / FWHM_PER_SIGMA
    pixels = Box.around(stamp[0], stamp[1], size + 2 * basis.radius).cut(image)
    functions = _orthonormal(BasisConvolver(basis)(pixels))  # (function, pixel)
    offsets = np.arange(size) - size // 2 - (points - stamp).T[..., None]  # (axis, point, pixel)
    along_x, along_y = np.exp(-((offsets / sigma_px) ** 2) / 2)
    sources = (along_y[:, :, None] * along_x[:, None]).reshape(len(points), -1)
    source_squares = np.pi * sigma_px**2
    beside_sky = max(1 - 4 * source_squares / size**2, 1 / 2)  # the stamp's free sky takes the rest
    return np.sum((sources @ functions.T) ** 2, axis=1) / source_squares / beside_sky


@lru_cache(maxsize=64)
def smoother_matrix(variance: float, size: int, margin: int) -> np.ndarray:
    return convolution_matrix(gaussian_taps(variance), size, margin)


class BasisConvolver:
    """Turns a stamp with its margin into (fitted function, pixel), each without its mean."""

    def __init__(self, basis: Basis) -> None:
        self._basis, size = basis, stamp_size(basis)
        strips, blocks = -(-size // STRIP), -(-size // BLOCK_ROWS)
        self._mix = np.tile(basis.to_fitted.astype(np.float32), (strips, blocks, 1, 1))
        self._source = np.zeros((size + 2 * basis.radius, strips * STRIP + 2 * basis.radius), np.float32)
        self._out = aligned(len(basis.to_fitted) * size * strips * STRIP).reshape(-1, size, strips * STRIP)

    def __call__(self, pixels: np.ndarray) -> np.ndarray:
        self._source[:, : len(pixels)] = pixels
        self._basis.convolve(self._source, self._mix, self._out)
        images = self._out[:, :, : self._out.shape[1]].reshape(len(self._out), -1)
        images -= images @ np.full((images.shape[1], 1), 1 / images.shape[1], np.float32)
        return images


def _orthonormal(images: np.ndarray) -> np.ndarray:
    """(image, pixel): a basis of the same images, each without its mean."""
    rows = images.reshape(len(images), -1).astype(float)
    rows -= rows.mean(1, keepdims=True)
    # One pass leaves them orthogonal to only half of the digits. Two are quicker than a singular value decomposition.
    for _ in range(2):
        squares, mixtures = np.linalg.eigh(rows @ rows.T)
        is_independent = squares > _INDEPENDENT**2 * squares[-1]
        rows = (mixtures[:, is_independent] / np.sqrt(squares[is_independent])).T @ rows
    return rows
