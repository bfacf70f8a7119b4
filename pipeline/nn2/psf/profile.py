"""From a noisy mean of stars to a smooth, normalised PSF: a Moffat profile plus what the data show beyond it."""

from dataclasses import astuple, dataclass
from functools import lru_cache, partial

import numpy as np
import sep
from scipy import ndimage

from nn2.numerics.statistics import FWHM_PER_SIGMA
from nn2.psf.bounded_fit import fit_within
from nn2.psf.model import pixel_radii

PROFILE_TOLERANCE = 0.03
"""No real core follows a Moffat profile better than this; without it the core would dictate the wings."""
BETA_RANGE = (2.0, 12.0)
"""Below 2, the light beyond the image would be a large and wild extrapolation."""
USUAL_BETA, BETA_SPREAD = 3.0, 0.4
"""Where the wings are lost in noise, the logarithm of beta stays this near that of most telescopes."""
FINE_POINTS = 161
"""Along each side of the core, when its half-maximum contour is traced."""


@dataclass(frozen=True)
class Moffat:
    """An elliptical Moffat profile of unit flux."""

    fwhm_px: float
    beta: float = 3.0
    e1: float = 0.0
    e2: float = 0.0
    x: float = 0.0
    y: float = 0.0

    @property
    def _alpha2(self) -> float:
        return self.fwhm_px**2 / (4 * (2 ** (1 / self.beta) - 1))

    @property
    def shape_matrix(self) -> np.ndarray:
        """The ellipse, with unit determinant."""
        trace = np.sqrt(1 + self.e1**2 + self.e2**2)
        return np.array([[trace + self.e1, self.e2], [self.e2, trace - self.e1]])

    def image(self, size: int) -> np.ndarray:
        x, y = np.arange(size) - size // 2 - self.x, np.arange(size)[:, None] - size // 2 - self.y
        (xx, xy), (_, yy) = self.shape_matrix
        radius2 = (yy * x**2 - 2 * xy * x * y + xx * y**2) / self._alpha2
        return (self.beta - 1) / (np.pi * self._alpha2) * (1 + radius2) ** -self.beta

    def slopes(self, size: int) -> np.ndarray:
        """(parameter, y, x): how the logarithm of `image` changes with each field, but for a constant."""
        x, y = np.arange(size) - size // 2 - self.x, np.arange(size)[:, None] - size // 2 - self.y
        (xx, xy), (_, yy) = self.shape_matrix
        trace, stretch = (xx + yy) / 2, 2 ** (1 / self.beta)
        squared = yy * x**2 - 2 * xy * x * y + xx * y**2
        by_squared, mean = -self.beta / (self._alpha2 + squared), (x**2 + y**2) / trace
        of_squared = (
            -2 * squared / self.fwhm_px,
            -squared * stretch * np.log(2) / (self.beta**2 * (stretch - 1)),
            self.e1 * mean - x**2 + y**2,
            self.e2 * mean - 2 * x * y,
            2 * (xy * y - yy * x),
            2 * (xy * x - xx * y),
        )
        slopes = by_squared * np.array(of_squared)
        slopes[1] -= np.log1p(squared / self._alpha2)
        return slopes

    def beyond(self, radius: float) -> float:
        """The share of the flux outside a circle."""
        return float((1 + radius**2 / self._alpha2) ** (1 - self.beta))


def smooth_profile(mean: np.ndarray, variance: np.ndarray, start: Moffat) -> tuple[np.ndarray, Moffat]:
    """Denoise the mean of the stars, and scale it to a total flux of 1, wings included."""
    moffat, flux, pedestal = _fit_moffat(mean, variance, start)
    size = len(mean)
    smooth = flux * moffat.image(size)
    image = smooth + _significant_part(mean - pedestal - smooth, variance, moffat.fwhm_px)
    radius = size // 2
    inside = sep.sum_circle(image, [radius], [radius], radius, subpix=0)[0][0]
    return image / (inside + flux * moffat.beyond(radius)), moffat


class _MoffatTrial:
    """A profile, with the flux and the pedestal that fit best. The last of its residuals is the prior on beta."""

    def __init__(self, mean: np.ndarray, weight: np.ndarray, parameters: np.ndarray) -> None:
        self.moffat, self._size = Moffat(*parameters.tolist()), len(mean)
        self._design = np.array([self.moffat.image(self._size).ravel() * weight, weight])  # (flux or pedestal, pixel)
        self._normal = self._design @ self._design.T
        data = mean.ravel() * weight
        self.amounts = np.linalg.solve(self._normal, self._design @ data)
        of_prior = np.log(self.moffat.beta / USUAL_BETA) / BETA_SPREAD
        self.residuals = np.append(self.amounts @ self._design - data, of_prior)

    def slopes(self) -> np.ndarray:
        """Of the model, less what the flux and the pedestal would take up."""
        light = self.amounts[0] * self._design[0]
        slopes = self.moffat.slopes(self._size).reshape(-1, light.size) * light
        slopes -= np.linalg.solve(self._normal, self._design @ slopes.T).T @ self._design
        of_prior = [0, 1 / (BETA_SPREAD * self.moffat.beta), 0, 0, 0, 0]
        return np.column_stack([slopes, of_prior])


def _fit_moffat(mean: np.ndarray, variance: np.ndarray, start: Moffat) -> tuple[Moffat, float, float]:
    """The profile, its flux and its pedestal."""
    size = len(mean)
    weight = 1 / np.sqrt(variance + (PROFILE_TOLERANCE * start.image(size)) ** 2)
    reach = size / 8
    low = np.array([0.8, BETA_RANGE[0], -1.5, -1.5, -reach, -reach])
    high = np.array([size / 2, BETA_RANGE[1], 1.5, 1.5, reach, reach])
    best = fit_within(partial(_MoffatTrial, mean, weight.ravel()), np.array(astuple(start)), low, high)
    flux, pedestal = best.amounts.tolist()
    return best.moffat, flux, pedestal


def _significant_part(residual: np.ndarray, variance: np.ndarray, fwhm: float) -> np.ndarray:
    """Shrink each ring's mean, and then its detail, by the share of its power that is noise."""
    size = len(residual)
    radius = pixel_radii(size)
    ring = (np.log1p(radius / fwhm) / 0.2).astype(int)
    count = np.maximum(np.bincount(ring.ravel()), 1)

    def ring_mean(values: np.ndarray) -> np.ndarray:
        return (np.bincount(ring.ravel(), values.ravel()) / count)[ring]

    precision = ring_mean(1 / variance)
    level = ring_mean(residual / variance) / precision
    level *= np.clip(1 - 1 / np.maximum(level**2 * precision * count[ring], 1e-30), 0, 1)
    # A PSF holds no detail much finer than its core, so a wide one can be smoothed.
    blur = fwhm / 12
    detail = ndimage.gaussian_filter(residual - level, blur)
    power = ring_mean(detail**2 / variance) * max(1, 4 * np.pi * blur**2)
    detail *= np.clip(1 - 1.2 / np.maximum(power, 1e-30), 0, 1) * np.clip(3.5 - radius / fwhm, 0, 1)
    return (level + detail) * np.clip(5 * (1 - radius / (size // 2)), 0, 1)


def half_maximum_ellipse(image: np.ndarray, moffat: Moffat) -> tuple[float, np.ndarray]:
    """FWHM from the area above half the peak, and the Gaussian covariance of that size and the profile's shape."""
    reach = min(len(image) // 2, int(2 * moffat.fwhm_px) + 2)
    zoom = _zoom(len(image), reach)
    core = zoom @ image @ zoom.T
    step_px = 2 * reach / (FINE_POINTS - 1)
    area = np.count_nonzero(core > core.max() / 2) * step_px**2
    fwhm = float(2 * np.sqrt(area / np.pi))
    return fwhm, (fwhm / FWHM_PER_SIGMA) ** 2 * moffat.shape_matrix


@lru_cache(maxsize=32)
def _zoom(size: int, reach: int) -> np.ndarray:
    """(fine point, pixel): the cubic spline along one axis, out to ``reach`` from the middle."""
    fine = np.linspace(size // 2 - reach, size // 2 + reach, FINE_POINTS)
    return ndimage.map_coordinates(np.eye(size), np.meshgrid(fine, np.arange(size), indexing="ij"), order=3)
