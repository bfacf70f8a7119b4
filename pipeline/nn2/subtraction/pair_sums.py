"""The sums over stamps that make up a pair's least-squares problem."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from nn2.model.grid import Box
from nn2.numerics.statistics import FWHM_PER_SIGMA
from nn2.psf.model import Psf
from nn2.subtraction.basis import Basis, convolution_matrix, filtered, gaussian_taps
from nn2.subtraction.stamps import Stamps, stamp_size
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
    """Convolve one epoch's stamps with the basis once, and project all of its targets on the result."""
    size, count, functions = stamp_size(basis), len(convolved.pixels), len(basis.to_fitted)
    smoothers = [_smoother(smoothing, size, basis.radius) for smoothing in smoothings]
    inner = slice(basis.radius, -basis.radius)
    smoothed, squares = np.empty((count, len(targets), size, size), np.float32), np.zeros((len(targets), count))
    for n, (target, smoother) in enumerate(zip(targets, smoothers, strict=True)):
        smoothed[:, n] = filtered(target.pixels, smoother) if smoothings[n] else target.pixels[:, inner, inner]
        pixels = smoothed[:, n].astype(float).reshape(count, size**2)
        squares[n] = (np.vecdot(pixels, pixels) - pixels.sum(1) ** 2 / size**2) * convolved.valid
    convolve = _BasisConvolver(basis)
    grams, projections = np.zeros((count, functions, functions)), np.zeros((len(targets), count, functions))
    free_points: list[list[FreePoints]] = [[] for _ in targets]
    for s in np.flatnonzero(convolved.valid).tolist():
        images, pixels = convolve(convolved.pixels[s]), smoothed[s].reshape(len(targets), size**2)
        precise_images = images.astype(float)
        grams[s] = _gram(precise_images)
        # Unlike BLAS, this sums in one order: a pair's sums do not depend, even by rounding, on its company.
        projections[:, s] = row_products(pixels, images)
        for n, (target, smoother) in enumerate(zip(targets, smoothers, strict=True)):
            if s in target.variables:
                shapes = _orthonormal(smoother @ target.variables[s] @ smoother.T)
                free_points[n].append(FreePoints(s, shapes @ precise_images.T, shapes @ pixels[n]))
                # Nearly all of this sum may be the variable's, and be taken out again.
                projections[n, s] = precise_images @ pixels[n]
    return [PairSums(grams, *sums) for sums in zip(projections, squares, free_points, strict=True)]


def star_gram(psf: Psf, basis: Basis) -> np.ndarray:
    """(function, function): the Gram matrix of a stamp that holds one noiseless star of unit flux."""
    size, middle = stamp_size(basis) + 2 * basis.radius, len(psf.modes[0]) // 2
    star = Box.around(middle, middle, size).cut(psf.modes[0])
    images = _BasisConvolver(basis)(star)
    return _gram(images)


def imitated_share(image: np.ndarray, stamp: np.ndarray, point: np.ndarray, basis: Basis, fwhm_px: float) -> float:
    """How much of a point source some kernel could make out of the light on a stamp of an image.

    That is all of it on the stamp's star, and little a few FWHM away, where only the widest Gaussians reach.
    """
    size = stamp_size(basis)
    images = _BasisConvolver(basis)(Box.around(stamp[0], stamp[1], size + 2 * basis.radius).cut(image))
    dx, dy = np.arange(size) - size // 2 - (point - stamp)[:, None]
    sigma_px = fwhm_px / FWHM_PER_SIGMA
    source = np.exp(-(dx**2 + dy[:, None] ** 2) / (2 * sigma_px**2)).ravel() / np.sqrt(np.pi * sigma_px**2)
    functions = np.linalg.qr(images.T.astype(float))[0]  # (pixel, function), orthonormal
    beside_sky = max(1 - 4 * np.pi * sigma_px**2 / size**2, 1 / 2)  # the stamp's free sky takes the rest
    return float(np.sum((source @ functions) ** 2) / beside_sky)


def _gram(images: np.ndarray) -> np.ndarray:
    """(image, image), summed in double precision.

    A bright star holds 1e8 times more of some functions than of others. In single precision the weak ones, and all
    that is left beside a variable, would be rounding errors of either sign, and so would the variances made of them.
    """
    precise = np.asarray(images, float)
    return precise @ precise.T


@lru_cache(maxsize=64)
def _smoother(variance: float, size: int, margin: int) -> np.ndarray:
    return convolution_matrix(gaussian_taps(variance), size, margin)


class _BasisConvolver:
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
