"""The PSF of an epoch: a mean image, and small changes of its centre, size and shape over the field."""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
from scipy import fft

from nn2.numerics.polynomial import spatial_terms
from nn2.numerics.statistics import FWHM_PER_SIGMA
from nn2_kernels.jit import read_only

MODES = 6
"""The mean PSF; its shifts in x and y; its dilation; its two shears."""
MODEL_ERROR = 0.02
"""The share of a star's light that a smooth model, or another star of the same image, may have in other pixels."""


@dataclass(frozen=True)
class Psf:
    """The image of a point source of unit flux, centred on the middle pixel.

    It sums to slightly less than 1: the rest lies in the wings beyond the image.
    """

    modes: np.ndarray
    """(MODES, size, size)"""
    variation: np.ndarray
    """(spatial term, MODES): the amount of each mode, as a polynomial of the position."""
    field_shape: tuple[int, int]
    fwhm_px: float
    moments: np.ndarray
    """(2, 2): covariance of the Gaussian that has the same half-maximum contour."""
    stars: int
    gain: float | None
    """Electrons per unit: the epoch's, or else measured from the stars' photon noise."""

    def with_photon_noise(self, factor: float) -> "Psf":
        """The same with a gain that gives so many times the variance."""
        return self if factor == 1 or self.gain is None else replace(self, gain=self.gain / factor)

    def amounts(self, x: float, y: float) -> np.ndarray:
        return spatial_terms(x, y, self.field_shape, len(self.variation)) @ self.variation

    def image(self, x: float, y: float) -> np.ndarray:
        return np.tensordot(self.amounts(x, y), self.modes, 1)

    def stamp(self, x: float, y: float) -> np.ndarray:
        """The source at (x, y) as it falls on the pixels around the nearest one."""
        return shift_images(self.image(x, y), x - round(x), y - round(y))

    @property
    def longest_fwhm_px(self) -> float:
        return float(FWHM_PER_SIGMA * np.sqrt(np.linalg.eigvalsh(self.moments)[-1]))

    @cached_property
    def noise_area_px(self) -> float:
        """The variance of a fitted flux, over that of a pixel."""
        return float(1 / np.sum(self.modes[0].astype(float) ** 2))


def shift_images(images: np.ndarray, dx: np.ndarray | float, dy: np.ndarray | float) -> np.ndarray:
    """Move square images of odd size by fractions of a pixel, keeping their noise white."""
    size = images.shape[-1]
    return _shifter(size, dy) @ images @ _shifter(size, dx).swapaxes(-1, -2)


def _shifter(size: int, shift: np.ndarray | float) -> np.ndarray:
    """The matrix that moves one axis by a phase. An FFT is slow at odd sizes, many of which are prime."""
    taps = fft.irfft(np.exp(-2j * np.pi * fft.rfftfreq(size) * np.asarray(shift)[..., None]), size)
    return taps.take(_lags(size), axis=-1)


@lru_cache(maxsize=16)
def _derivative(size: int) -> np.ndarray:
    return fft.irfft(2j * np.pi * fft.rfftfreq(size), size)[_lags(size)]


@lru_cache(maxsize=16)
def _lags(size: int) -> np.ndarray:
    return np.subtract.outer(np.arange(size), np.arange(size)) % size


@lru_cache(maxsize=16)
def pixel_radii(size: int) -> np.ndarray:
    """(size, size): the distance from the middle pixel."""
    offsets = np.arange(size) - size // 2
    return read_only(np.hypot(offsets, offsets[:, None]))


def deformations(image: np.ndarray) -> np.ndarray:
    """An image and its first-order changes, in the order of `MODES`. None of the changes carries flux."""
    size = len(image)
    x = np.arange(size) - size // 2
    y = x[:, None]
    along_x, along_y = -image @ _derivative(size).T, -_derivative(size) @ image
    dilation = x * along_x + y * along_y - 2 * image
    shears = x * along_x - y * along_y, y * along_x + x * along_y
    changes = np.array([along_x, along_y, dilation, *shears])
    # Far out, the derivatives hold only noise and the ringing of the image's edge.
    changes *= np.clip(4 * (1 - pixel_radii(size) / (size // 2)), 0, 1)
    return np.concatenate([image[None], changes])
