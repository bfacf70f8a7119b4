"""Gaussians × polynomials, the functions that every kernel is made of."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy import fft, linalg, special

from nn2.numerics.statistics import FWHM_PER_SIGMA
from nn2.psf.reach import BLEND_FWHM
from nn2_kernels.convolve import correlate_basis
from nn2_kernels.products import product

DEGREES = (2, 4, 3, 2)
"""Of the polynomials on the Gaussians, from the narrowest to the widest."""
LEAST_RADIUS_FWHM = 2.0
"""Even on a small frame, or for one poor night, a kernel must hold this much of the worst PSF."""
_INDEPENDENT = 1e-3
"""Combinations of functions weaker than this would cost single precision its digits."""


@dataclass(frozen=True)
class Basis:
    """A delta function, and Gaussians × polynomials. All are products of a filter in x and one in y."""

    radius: int
    sigmas: tuple[float, ...]
    degrees: tuple[int, ...]

    @cached_property
    def filters(self) -> np.ndarray:
        """(filter, tap). Those on one Gaussian are orthonormal, which spans the same as the powers of x."""
        x = np.arange(-self.radius, self.radius + 1)
        rows = [1.0 * (x == 0)]
        for sigma, degree in zip(self.sigmas, self.degrees, strict=True):
            inside = np.abs(x) <= np.ceil(sigma * (3 + 0.2 * degree))
            powers = np.exp(-0.5 * (x / sigma) ** 2)[:, None] * (x[:, None] / sigma) ** np.arange(degree + 1)
            q, r = np.linalg.qr(powers * inside[:, None])
            rows.extend((q * np.sign(np.diag(r)) * inside[:, None]).T)
        return np.array(rows)

    @cached_property
    def reach(self) -> np.ndarray:
        """Half-width of each filter, the same for all on one Gaussian."""
        widths = [min(self.radius, np.ceil(s * (3 + 0.2 * d))) for s, d in zip(self.sigmas, self.degrees, strict=True)]
        return np.repeat([0, *widths], [1, *(degree + 1 for degree in self.degrees)]).astype(np.int64)

    @cached_property
    def products(self) -> np.ndarray:
        """(function, 2): its filters in x and in y."""
        pairs, first = [(0, 0)], 1
        for degree in self.degrees:
            pairs += [(first + i, first + j) for i in range(degree + 1) for j in range(degree + 1 - i)]
            first += degree + 1
        return np.array(pairs, np.int64)

    @cached_property
    def images(self) -> np.ndarray:
        """(function, y, x)"""
        return self.filters[self.products[:, 1], :, None] * self.filters[self.products[:, 0], None, :]

    @cached_property
    def to_fitted(self) -> np.ndarray:
        """(fitted function, function): the delta, which alone carries flux, then orthonormal ones of zero sum."""
        flat = self.images.reshape(len(self.products), -1)
        no_flux = np.eye(len(flat))[1:]
        no_flux[:, 0] = -flat[1:].sum(1)
        mixes, strengths, _ = np.linalg.svd(no_flux @ flat, full_matrices=False)
        keep = strengths > _INDEPENDENT
        return np.vstack([np.eye(1, len(flat)), (mixes[:, keep] / strengths[keep]).T @ no_flux])

    @cached_property
    def frequencies(self) -> tuple[np.ndarray, np.ndarray]:
        """Cycles per pixel along y, (row, 1), and x, (column,): half of a plane on which no two functions wrap."""
        size = 2 * len(self.filters[0])
        return fft.fftfreq(size)[:, None], fft.rfftfreq(size)

    @cached_property
    def _spectra(self) -> np.ndarray:
        """(fitted function, row, column) at `frequencies`, scaled so that their squares sum as the pixels' do."""
        size = len(self.frequencies[0])
        spectra = fft.rfft2(np.tensordot(self.to_fitted, self.images, 1), (size, size)) / size
        spectra[..., 1:-1] *= np.sqrt(2)  # these columns stand for the other half of the plane too
        return spectra

    def gram_on_noise(self, power: np.ndarray) -> np.ndarray:
        """The Gram matrix, per pixel, of the fitted functions on noise that has this power at `frequencies`."""
        filtered_noise = self._spectra * np.sqrt(power)
        parts = filtered_noise.reshape(len(filtered_noise), -1).view(float)  # real and imaginary
        return parts @ parts.T

    @cached_property
    def white_gram(self) -> np.ndarray:
        """`gram_on_noise` for white noise."""
        return self.gram_on_noise(np.ones(1))

    @cached_property
    def _correlators(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return np.ascontiguousarray(self.filters[:, ::-1], np.float32), self.reach, np.array([0, *self.degrees])

    def convolve(self, source: np.ndarray, mix: np.ndarray, out: np.ndarray, parts: np.ndarray | None = None) -> None:
        """Convolve an image with mixtures of the functions. `correlate_basis` describes the arrays."""
        correlate_basis(source, *self._correlators, mix, out, parts)


def choose_basis(seeings_px: Sequence[float], field_shape: tuple[int, ...], radius: int | None = None) -> Basis:
    """Gaussians in even steps, from half the best seeing to what the poor seeing needs."""
    if radius is None:
        poor = min(np.quantile(seeings_px, 0.9), 1.8 * np.median(seeings_px))
        worst = np.quantile(seeings_px, 0.95, method="higher")
        # A kernel must hold the wings of the poorer PSF, or hosts and stars need different flux scales.
        wanted = min(BLEND_FWHM * poor, min(field_shape) // 12)
        needed = min(LEAST_RADIUS_FWHM * worst, max(min(field_shape) // 6, 1.5 * poor))
        radius = int(np.ceil(max(wanted, needed, 6)))
    narrow = min(max(0.6, 0.5 * min(seeings_px) / FWHM_PER_SIGMA), radius / 6)
    return Basis(radius, tuple(np.geomspace(narrow, radius / 3, len(DEGREES)).round(3).tolist()), DEGREES)


@lru_cache(maxsize=256)
def gaussian_taps(variance: float) -> np.ndarray:
    """The discrete Gaussian, whose variance is exact however small, and whose transform has no zero."""
    if variance == 0:
        return np.ones(1, np.float32)
    reach = int(np.ceil(3.5 * np.sqrt(variance) + 0.5))
    taps = special.ive(np.abs(np.arange(-reach, reach + 1)), variance)
    return (taps / taps.sum()).astype(np.float32)


@lru_cache(maxsize=256)
def noise_after_smoothing(variance: float) -> float:
    """The share of white noise's variance per pixel that this Gaussian leaves."""
    return float(np.sum(gaussian_taps(variance) ** 2)) ** 2


def convolution_matrix(taps: np.ndarray, size: int, margin: int) -> np.ndarray:
    """The matrix that convolves ``size + 2 margin`` pixels and keeps the middle ``size``."""
    padded = np.pad(taps[::-1], margin - len(taps) // 2)
    return linalg.toeplitz(np.r_[padded[0], np.zeros(size - 1)], np.r_[padded, np.zeros(size - 1)]).astype(np.float32)


def filtered(stamps: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """(stamp, y, x) under a `convolution_matrix` along both axes."""
    along_y = product(matrix, stamps)
    return product(along_y.reshape(-1, stamps.shape[2]), matrix.T).reshape(len(stamps), len(matrix), len(matrix))


def preconvolved(stamps: np.ndarray, chosen: np.ndarray | slice, variance: float, margin: int) -> np.ndarray:
    """(stamp, y, x): some of the stamps under a Gaussian, without their margins."""
    unused = margin - len(gaussian_taps(variance)) // 2
    reached = slice(unused, stamps.shape[1] - unused)
    pixels = stamps[chosen, reached, reached]
    if not variance or not len(pixels):
        return pixels
    return filtered(pixels, _gaussian_matrix(variance, stamps.shape[1] - 2 * margin))


@lru_cache(maxsize=64)
def _gaussian_matrix(variance: float, size: int) -> np.ndarray:
    taps = gaussian_taps(variance)
    return convolution_matrix(taps, size, len(taps) // 2)


@lru_cache(maxsize=8)
def filter_matrices(basis: Basis, size: int) -> np.ndarray:
    """(filter, size, size + 2 radius): the `convolution_matrix` of each of the basis's filters."""
    return np.array([convolution_matrix(taps, size, basis.radius) for taps in basis.filters])
