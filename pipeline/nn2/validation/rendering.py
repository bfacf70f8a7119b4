"""Stars and galaxies as a telescope with a Moffat PSF sees them."""

from dataclasses import dataclass

import numpy as np
from scipy import fft

MOFFAT_BETA = 3.0
_PSF_RADIUS_FWHM = 6.0
"""Beyond it lies under 0.1% of a Moffat's light. The profile is lowered to reach zero there."""
_GALAXY_STAMP_PX = 75


@dataclass(frozen=True)
class Moffat:
    fwhm_px: float
    axis_ratio: float
    angle: float

    def stamp(self, dx: float, dy: float, radius: int | None = None) -> np.ndarray:
        """A source of unit flux, (dx, dy) from the middle pixel, summed over four points of each pixel."""
        edge = _PSF_RADIUS_FWHM * self.fwhm_px
        radius = int(edge) + 2 if radius is None else radius
        steps = np.arange(4 * radius + 2) / 2 - radius - 0.25
        major, minor = _turned(steps - dx, steps[:, None] - dy, self.angle)
        alpha = self.fwhm_px / (2 * np.sqrt(2 ** (1 / MOFFAT_BETA) - 1))
        profile = (1 + (major**2 * self.axis_ratio + minor**2 / self.axis_ratio) / alpha**2) ** -MOFFAT_BETA
        profile = np.maximum(profile - (1 + (edge / alpha) ** 2) ** -MOFFAT_BETA, 0)
        pixels = profile[::2, ::2] + profile[1::2, ::2] + profile[::2, 1::2] + profile[1::2, 1::2]
        return pixels / pixels.sum()


def add_stamp(image: np.ndarray, stamp: np.ndarray, x: float, y: float) -> None:
    """Add a square of odd size with its middle on the pixel nearest to (x, y). It may reach beyond the image."""
    x0, y0 = round(x) - len(stamp) // 2, round(y) - len(stamp) // 2
    part = image[max(y0, 0) : max(y0 + len(stamp), 0), max(x0, 0) : max(x0 + len(stamp), 0)]
    part += stamp[max(-y0, 0) :, max(-x0, 0) :][: part.shape[0], : part.shape[1]]


def add_stars(image: np.ndarray, psf: Moffat, positions: np.ndarray, fluxes: np.ndarray) -> None:
    for (x, y), flux in zip(positions.tolist(), fluxes, strict=True):
        if flux > 0:
            add_stamp(image, flux * psf.stamp(x - round(x), y - round(y)), x, y)


def disc_spectra(half_light_px: np.ndarray, axis_ratio: np.ndarray, angle: np.ndarray) -> np.ndarray:
    """(galaxy, ky, kx): the transforms of exponential discs. On pixels, their cusps would depend on the dither."""
    major, minor = _turned(*_wave_numbers(), angle[:, None, None])
    scale = half_light_px[:, None, None] / 1.678
    return ((1 + scale**2 * (major**2 + (minor * axis_ratio[:, None, None]) ** 2)) ** -1.5).astype(np.float32)


def add_galaxies(
    image: np.ndarray, psf: Moffat, positions: np.ndarray, fluxes: np.ndarray, spectra: np.ndarray
) -> None:
    kx, ky = _wave_numbers()
    blur = fft.rfft2(psf.stamp(0, 0, _GALAXY_STAMP_PX // 2))
    for (x, y), flux, spectrum in zip(positions.tolist(), fluxes, spectra, strict=True):
        shift = np.exp(-1j * kx * (x - round(x))) * np.exp(-1j * ky * (y - round(y)))
        add_stamp(image, flux * fft.irfft2(spectrum * blur * shift, (_GALAXY_STAMP_PX,) * 2), x, y)


def _wave_numbers() -> tuple[np.ndarray, np.ndarray]:
    return 2 * np.pi * fft.rfftfreq(_GALAXY_STAMP_PX), 2 * np.pi * fft.fftfreq(_GALAXY_STAMP_PX)[:, None]


def _turned(x: np.ndarray, y: np.ndarray, angle: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
    return x * np.cos(angle) + y * np.sin(angle), y * np.cos(angle) - x * np.sin(angle)
