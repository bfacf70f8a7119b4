"""The sums over stamps that make up a pair's least-squares problem."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from nn2.model.grid import Box
from nn2.numerics.statistics import FWHM_PER_SIGMA
from nn2.subtraction.basis import Basis, preconvolved
from nn2.subtraction.stamps import Stamps, stamp_size
from nn2_kernels.convolve import BLOCK_ROWS, STRIP
from nn2_kernels.stamps import centred_rows
from nn2_kernels.vectors import aligned

_INDEPENDENT = 1e-4
"""A variable at a stamp's edge shows too little of some of its shapes to tell them apart."""
_WELL_CONDITIONED = 1e-3
"""Where the least eigenvalue has this share of the largest, one pass makes images orthogonal to 13 digits."""


@dataclass(frozen=True)
class FreePoints:
    """The variables on one stamp, as orthonormal images whose amounts the fit leaves free."""

    stamp: int
    """Its row in the pair's sums."""
    in_functions: np.ndarray
    """(image, function): how much of each the convolved functions hold."""
    in_target: np.ndarray
    """(image,)"""


@dataclass(frozen=True)
class PairSums:
    """The least-squares problem of one pair, on the stamps that are valid in both epochs.

    Each stamp has its mean taken out: its sky is free.
    """

    grams: np.ndarray
    """(stamp, function, function): of the convolved epoch under the basis."""
    projections: np.ndarray
    """(stamp, function): of the target on the convolved functions."""
    target_squares: np.ndarray
    """(stamp,)"""

    def without(self, variables: Sequence[FreePoints]) -> "PairSums":
        """The same problem with each variable fitted out, as a point source of any flux. Its host stays."""
        if not variables:
            return self
        grams, projections, squares = self.grams.copy(), self.projections.copy(), self.target_squares.copy()
        for points in variables:
            grams[points.stamp] -= points.in_functions.T @ points.in_functions
            projections[points.stamp] -= points.in_target @ points.in_functions
            squares[points.stamp] -= points.in_target @ points.in_target
        return PairSums(grams, projections, squares)


def pair_sums(
    convolved: Stamps, targets: Sequence[Stamps], smoothings: Sequence[float], basis: Basis
) -> Iterator[PairSums]:
    """Convolve one epoch's stamps with the basis once, and project all of its targets on the result."""
    is_shared = np.array([convolved.valid & target.valid for target in targets])  # (target, stamp)
    target_pixels = []
    for target, smoothing, own in zip(targets, smoothings, is_shared, strict=True):
        stamps = np.flatnonzero(own)
        images = preconvolved(target.pixels, target.rows[stamps], smoothing, basis.radius)
        target_pixels.append(dict(zip(stamps.tolist(), images, strict=True)))

    convolve, functions = BasisConvolver(basis), len(basis.to_fitted)
    grams = np.empty((len(convolved.pixels), functions, functions))
    projections, squares = np.empty((*is_shared.shape, functions)), np.empty(is_shared.shape)
    for stamp in np.flatnonzero(is_shared.any(axis=0)).tolist():
        row, sharing = convolved.rows[stamp], np.flatnonzero(is_shared[:, stamp])
        images = convolve(convolved.pixels[row])  # (function, pixel)
        pixels = centred_rows(np.array([target_pixels[n][stamp] for n in sharing]))  # (target, pixel)
        grams[row] = images @ images.T
        # A product for each target: a pair's sums do not depend, even by rounding, on its company.
        projections[sharing, stamp] = (pixels[:, None] @ images.T)[:, 0]
        squares[sharing, stamp] = np.vecdot(pixels, pixels)
    for n, own in enumerate(is_shared):
        yield PairSums(grams[convolved.rows[own]], projections[n, own], squares[n, own])


def free_points(
    convolved: Stamps, targets: Sequence[Stamps], smoothings: Sequence[float], basis: Basis
) -> list[list[FreePoints]]:
    """For each target, the variables on the stamps of its `pair_sums`."""
    points: list[list[FreePoints]] = [[] for _ in targets]
    convolve = BasisConvolver(basis)
    with_variables = {stamp for target in targets for stamp in target.variables if convolved.valid[stamp]}
    for stamp in sorted(with_variables):
        images = convolve(convolved.pixels[convolved.rows[stamp]])
        for target, smoothing, own in zip(targets, smoothings, points, strict=True):
            if stamp in target.variables:
                shapes, in_target = _free_shapes(target, stamp, smoothing, basis)
                row = np.count_nonzero(convolved.valid[:stamp] & target.valid[:stamp])
                own.append(FreePoints(int(row), shapes @ images.T, in_target))
    return points


def _free_shapes(target: Stamps, stamp: int, smoothing: float, basis: Basis) -> tuple[np.ndarray, np.ndarray]:
    """A stamp's variables as orthonormal images, (image, pixel), and how much of each it holds."""
    variables = target.variables[stamp]
    if smoothing not in variables.orthonormal:
        images = np.concatenate([target.pixels[target.rows[stamp], None], variables.images])
        rows = centred_rows(preconvolved(images, slice(None), smoothing, basis.radius))
        shapes = _orthonormal(rows[1:])
        variables.orthonormal[smoothing] = shapes, shapes @ rows[0]
    return variables.orthonormal[smoothing]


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


class BasisConvolver:
    """Turns a stamp with its margin into (fitted function, pixel), each without its mean.

    A bright star holds 1e8 times more of some functions than of others. So they come in double precision: else the weak
    ones, and all that is left beside a variable, would be lost in the rounding of their products.
    """

    def __init__(self, basis: Basis) -> None:
        self._basis, size = basis, stamp_size(basis)
        strips, blocks = -(-size // STRIP), -(-size // BLOCK_ROWS)
        self._mix = np.tile(basis.to_fitted.astype(np.float32), (strips, blocks, 1, 1))
        self._source = np.zeros((size + 2 * basis.radius, strips * STRIP + 2 * basis.radius), np.float32)
        self._out = aligned(len(basis.to_fitted) * size * strips * STRIP).reshape(-1, size, strips * STRIP)

    def __call__(self, pixels: np.ndarray) -> np.ndarray:
        self._source[:, : len(pixels)] = pixels
        self._basis.convolve(self._source, self._mix, self._out)
        return centred_rows(self._out)


def _orthonormal(rows: np.ndarray) -> np.ndarray:
    """(image, pixel): a basis of the same images."""
    # One pass may leave them orthogonal to only half of the digits. Two are still quicker than an SVD.
    for _ in range(2):
        squares, mixtures = np.linalg.eigh(rows @ rows.T)
        is_independent = squares > _INDEPENDENT**2 * squares[-1]
        rows = (mixtures[:, is_independent] / np.sqrt(squares[is_independent])).T @ rows
        if squares[0] > _WELL_CONDITIONED * squares[-1]:
            break
    return rows
