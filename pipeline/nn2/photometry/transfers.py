"""The kernels of a series' pairs as transfer functions, in the Fourier space of its stamps."""

import copy
from dataclasses import dataclass

import numpy as np

from nn2.numerics.polynomial import spatial_terms
from nn2.photometry.fourier import StampSpace, flat, split
from nn2.solver.graph import components
from nn2.subtraction.basis import gaussian_taps
from nn2.subtraction.series import Series
from nn2_kernels.products import product

_CELL_PX = 4
_KEPT_BYTES = 64_000_000
_UNDO_LIMIT = 0.03
"""Modes that a pre-convolution has damped to less than this are not brought back."""


@dataclass(frozen=True)
class Links:
    """The pairs of one epoch. All are (partner,)."""

    partners: np.ndarray
    is_target: np.ndarray
    smoothing: np.ndarray
    """Index in `Transfers.smoothers` of the pair's pre-convolution."""


@dataclass(frozen=True)
class _Evaluated:
    """The transfer functions, (pair, 2 × mode), of the pairs from ``first`` on in one cell of the patch."""

    cell: tuple[int, int]
    first: int
    values: np.ndarray

    def holds(self, cell: tuple[int, int], first: int, last: int) -> bool:
        return cell == self.cell and self.first <= first and last <= self.first + len(self.values)


class Transfers:
    """Pairs are in order of their convolved epoch, and then of their target.

    Parameters
    ----------
    series, space
        The kernels, and the modes of a stamp.
    units : ndarray, shape (epoch,)
        Each epoch's counts for one unit of flux.
    """

    def __init__(self, series: Series, space: StampSpace, units: np.ndarray) -> None:
        self._shape = series.shape
        self._functions = flat(split(space.spectra(space.centred(series.basis.images)) / space.norm))
        pairs = sorted(series.kernels)
        kernels = [series.kernels[pair] for pair in pairs]

        variances = sorted({kernel.smoothing for kernel in kernels} | {0.0})
        gaussians = [space.centred(np.outer(taps, taps)) for taps in map(gaussian_taps, variances)]
        self.smoothers = split(space.spectra(np.array(gaussians)) / space.norm)
        """(pre-convolution, 2, mode)"""
        self.undoers = self.smoothers[:, 0] / (self.smoothers[:, 0] ** 2 + np.float32(_UNDO_LIMIT**2))

        terms = max(len(kernel.sky) for kernel in kernels)
        coefficients = np.zeros((len(pairs), terms, len(self._functions)), np.float32)
        for row, kernel, (convolved, target) in zip(coefficients, kernels, pairs, strict=True):
            row[: len(kernel.coefficients)] = kernel.coefficients * units[convolved] / units[target]
        smoothing = np.searchsorted(variances, [kernel.smoothing for kernel in kernels])
        self._set_pairs(len(units), np.array(pairs), smoothing, coefficients)

    def part(self, epochs: np.ndarray, linked: np.ndarray) -> "Transfers":
        """For some of the epochs, and the pairs among them that ``linked``, (epoch, epoch), marks."""
        rows = self._rows[np.ix_(epochs, epochs)]
        is_kept = linked & (rows >= 0)
        kept, other = rows[is_kept], copy.copy(self)
        other._set_pairs(len(epochs), np.argwhere(is_kept), self._smoothing[kept], self._coefficients[kept])
        return other

    def _set_pairs(self, count: int, pairs: np.ndarray, smoothing: np.ndarray, coefficients: np.ndarray) -> None:
        convolved, target = pairs.T
        self._smoothing, self._coefficients = smoothing, coefficients
        self._rows = np.full((count, count), -1)
        self._rows[convolved, target] = np.arange(len(pairs))
        self._first_row = np.searchsorted(convolved, np.arange(count + 1))
        self._latest: _Evaluated | None = None

        either_way = np.maximum(self._rows, self._rows.T)
        self.links = []
        for epoch, rows in enumerate(either_way):
            partners = np.flatnonzero(rows >= 0)
            self.links.append(Links(partners, self._rows[partners, epoch] >= 0, smoothing[rows[partners]]))
        self.is_connected = count > 1 and not components(either_way >= 0).any()

    @property
    def most_convolved(self) -> int:
        """The epoch that is convolved in the most pairs, which is the sharpest."""
        return int(np.argmax(np.diff(self._first_row)))

    def of(self, epoch: int, x: float, y: float) -> np.ndarray:
        """(pair, 2, mode): at a position, those of the kernels that convolve an epoch."""
        cell = round(x / _CELL_PX) * _CELL_PX, round(y / _CELL_PX) * _CELL_PX
        first, last = self._first_row[epoch : epoch + 2].tolist()
        latest = self._latest  # read once: the threads of a dask worker share this object
        if latest is None or not latest.holds(cell, first, last):
            # One product for many epochs reads the basis once; a long series takes its kernels in parts.
            end = max(last, first + _KEPT_BYTES // self._functions[0].nbytes)
            terms = spatial_terms(*cell, self._shape, self._coefficients.shape[1]).astype(np.float32)
            values = product(terms @ self._coefficients[first:end], self._functions)
            latest = self._latest = _Evaluated(cell, first, values)
        own = latest.values[first - latest.first : last - latest.first]
        return own.reshape(-1, 2, self.smoothers.shape[2])
