"""The Fourier space of a square stamp, in which all photometry is done."""

import copy
from functools import cached_property

import numpy as np
from scipy import fft

from nn2_kernels.jit import read_only
from nn2_kernels.modes import put_modes, take_modes

PASSBAND = (6.0, 9.0)
"""Wavenumber × FWHM over which filters fade out. The sharpest PSF holds 10⁻³ of its information beyond."""
INFORMATIVE_BAND = 6.5
"""Wavenumber × FWHM. Finer modes hold a few per cent of what is known of a flux or a place, and most of the cost."""
_CACHED_STAMPS = 8


class StampSpace:
    """The modes that matter, in order of wavenumber, scaled so that Re Σ conj(a) b is the sum over pixels of a b."""

    def __init__(self, size: int, sharpest_fwhm_px: float) -> None:
        self.size = size
        kx, ky = np.meshgrid(2 * np.pi * fft.rfftfreq(size), 2 * np.pi * fft.fftfreq(size))
        low, high = np.array(PASSBAND) / sharpest_fwhm_px
        k = np.hypot(kx, ky).ravel()
        index = np.argsort(k, kind="stable")[: np.count_nonzero(k < high)]
        self.kx, self.ky, self.k = (values.ravel()[index].astype(np.float32) for values in (kx, ky, k))
        # Columns of the real transform that hold no such mode are not transformed along y.
        rows, columns = np.divmod(index, kx.shape[1])
        self._columns = int(columns.max()) + 1
        self._places = (rows * self._columns + columns).astype(np.uint32)
        self.taper = np.cos(np.pi / 2 * np.clip((self.k - low) / (high - low), 0, 1)).astype(np.float32) ** 2
        # The real transform keeps one of each two conjugate modes, except in its first and last columns.
        self.norm = (np.where(columns % (size // 2) == 0, 1, np.sqrt(2)) / size).astype(np.float32)
        self._centring = self.norm * self.phase(size // 2, size // 2)
        self._to_sums = 1 / (self._centring * self.norm)

    @cached_property
    def shape_patterns(self) -> np.ndarray:
        """(5, mode): two shifts, a change of sharpness, and two shears."""
        kx, ky = self.kx, self.ky
        return np.array([kx, ky, kx**2 + ky**2, kx**2 - ky**2, 2 * kx * ky])

    @cached_property
    def shape_moments(self) -> np.ndarray:
        """(9, mode): ones, the three even `shape_patterns`, and the squares of all five."""
        return np.vstack([np.ones_like(self.k), self.shape_patterns[2:], self.shape_patterns**2])

    def low_modes(self, count: int) -> "StampSpace":
        """The same space with only its first modes, for phases and sums. It cannot transform."""
        low = copy.copy(self)
        vars(low).update({name: each[..., :count] for name, each in vars(self).items() if isinstance(each, np.ndarray)})
        return low

    def phase(self, dx: float, dy: float) -> np.ndarray:
        """The factor that moves the origin to (dx, dy)."""
        angle, factor = self.kx * np.float32(dx) + self.ky * np.float32(dy), np.empty(len(self.k), np.complex64)
        factor.real, factor.imag = np.cos(angle), np.sin(angle)
        return factor

    def spectra(self, stamps: np.ndarray, dx: float = 0.0, dy: float = 0.0) -> np.ndarray:
        """Transform (..., size, size), with the origin at (dx, dy) from the pixel ``size // 2``."""
        spectra = np.empty((*stamps.shape[:-2], len(self.k)), np.complex64)
        as_planes = spectra.view(np.float32).reshape(-1, len(self.k), 2).mT  # the same memory
        self._transform(stamps, self._factors(dx, dy), as_planes)
        return spectra

    def planes(self, stamps: np.ndarray) -> np.ndarray:
        """(stamp, 2, mode): `spectra`, already `split`."""
        planes = np.empty((len(stamps), 2, len(self.k)), np.float32)
        self._transform(stamps, self._centring, planes)
        return planes

    def _transform(self, stamps: np.ndarray, factors: np.ndarray, planes: np.ndarray) -> None:
        stack = stamps.astype(np.float32, copy=False).reshape(-1, self.size, self.size)
        for first in range(0, len(stack), _CACHED_STAMPS):
            some = slice(first, first + _CACHED_STAMPS)
            grids = fft.fft(fft.rfft(stack[some])[..., : self._columns], axis=1)
            take_modes(grids.reshape(len(grids), -1), self._places, factors, planes[some])

    def stamps(self, spectra: np.ndarray, dx: float = 0.0, dy: float = 0.0) -> np.ndarray:
        """The inverse of `spectra`."""
        return self._inverse(spectra, 1 / self._factors(dx, dy), slice(None))

    def sums_at(self, spectra: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        """(..., pixel): the real sum of the modes, with the origin moved to each ``wanted`` pixel of the stamp."""
        rows = np.flatnonzero(wanted.any(1))
        band = slice(rows[0], rows[-1] + 1)
        maps = self._inverse(spectra, self._to_sums, band)
        return maps.reshape(*spectra.shape[:-1], -1).take(np.flatnonzero(wanted[band]), -1)

    def _factors(self, dx: float, dy: float) -> np.ndarray:
        return self._centring * self.phase(dx, dy) if dx or dy else self._centring

    def _inverse(self, spectra: np.ndarray, factors: np.ndarray, rows: slice) -> np.ndarray:
        stack = read_only(spectra, np.complex64).reshape(-1, len(self.k))
        images = np.empty((len(stack), len(range(self.size)[rows]), self.size), np.float32)
        for first in range(0, len(stack), _CACHED_STAMPS):
            some = slice(first, first + _CACHED_STAMPS)
            grids = np.zeros((len(stack[some]), self.size, self._columns), np.complex64)
            put_modes(stack[some], self._places, factors, grids.reshape(len(grids), -1))
            images[some] = fft.irfft(fft.ifft(grids, axis=1, overwrite_x=True)[:, rows], self.size)
        return images.reshape(*spectra.shape[:-1], *images.shape[1:])

    def centred(self, images: np.ndarray) -> np.ndarray:
        """Pad or crop square images of odd size to stamps."""
        reach = min(images.shape[-1] // 2, self.size // 2 - 1)
        inner, outer = (slice(n // 2 - reach, n // 2 + reach + 1) for n in (images.shape[-1], self.size))
        stamps = np.zeros((*images.shape[:-2], self.size, self.size), np.float32)
        stamps[..., outer, outer] = images[..., inner, inner]
        return stamps


def split(spectra: np.ndarray) -> np.ndarray:
    """(..., mode) complex to the (..., 2, mode) float32 that the compiled loops take."""
    planes = np.empty((*spectra.shape[:-1], 2, spectra.shape[-1]), np.float32)
    planes[..., 0, :], planes[..., 1, :] = spectra.real, spectra.imag
    return planes


def joined(planes: np.ndarray) -> np.ndarray:
    spectra = np.empty((*planes.shape[:-2], planes.shape[-1]), np.complex64)
    spectra.real, spectra.imag = planes[..., 0, :], planes[..., 1, :]
    return spectra


def flat(planes: np.ndarray) -> np.ndarray:
    """Both planes on one axis: the dot product of two such is the sum over pixels."""
    return planes.reshape(*planes.shape[:-2], -1)
