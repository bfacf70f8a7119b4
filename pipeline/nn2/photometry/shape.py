"""What is left in each epoch once a point source is taken out: the evidence that tells defects from variables."""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from nn2.photometry.fourier import INFORMATIVE_BAND, StampSpace
from nn2.photometry.pairs import Pairs
from nn2.photometry.photometer import Photometer, Site
from nn2_kernels.products import row_products

SURROUNDINGS_FWHM = 2.5


class Mode(IntEnum):
    """The five simplest ways in which a residual differs from the PSF."""

    SHIFT_X = 0
    SHIFT_Y = 1
    SHARPNESS = 2
    SHEAR_1 = 3
    SHEAR_2 = 4


@dataclass(frozen=True)
class Residuals:
    """Per epoch, against the weighted mean of its partners. Amounts are the fluxes of equally significant stars."""

    excess: np.ndarray
    """(epoch,): the source itself."""
    shapes: np.ndarray
    """(epoch, Mode)"""
    maps: np.ndarray
    """(epoch, pixel): what the source's filter finds at each pixel around it."""
    sigma: np.ndarray
    """(epoch,): the noise of each of those; infinite for an epoch that is not measured."""
    misfit: np.ndarray
    """(epoch,): the sum of the squared `shapes`, on the scales that carry the flux."""


def residual_shapes(pairs: Pairs, flux: np.ndarray, photometer: Photometer) -> Residuals:
    measured, space = pairs.measured, photometer.space
    response = np.where(measured, pairs.weights.sum(0), np.inf)
    variance = pairs.sum_variances.sum(1, dtype=float)
    left = pairs.residuals(flux, space.taper)
    shapes = project_shapes(left, pairs.sum_variances, space) / response[:, None]
    maps = space.sums_at(left, photometer.radius_fwhm < SURROUNDINGS_FWHM)
    sigma = np.where(measured, np.sqrt(variance) / response, np.inf)
    passband = 1 / (1 + (space.k * np.float32(photometer.sharpest_px / INFORMATIVE_BAND)) ** 8)
    coarse = project_shapes(left * passband, pairs.sum_variances * passband**2, space) / response[:, None]
    misfit = np.sum(coarse**2, 1, dtype=float)
    return Residuals(pairs.sums.real.sum(1) / response, shapes, maps / response[:, None], sigma, misfit)


def light_under_psf(site: Site, space: StampSpace, passband: np.ndarray | float = 1.0) -> tuple[np.ndarray, np.ndarray]:
    """Per epoch and with nothing subtracted: the PSF flux, and that together with the slope and curvature under it.

    ``passband`` is each epoch's sky filter, (epoch, mode).
    """
    flux, shapes = shapes_under_psf(site, space, passband)
    return flux, np.sqrt(flux**2 + np.sum(shapes**2, 1))


def shapes_under_psf(
    site: Site, space: StampSpace, passband: np.ndarray | float = 1.0
) -> tuple[np.ndarray, np.ndarray]:
    """With nothing subtracted: each epoch's PSF flux, and (epoch, Mode) how the light there differs from the PSF."""
    profiles = site.psfs * (space.taper * passband)
    filters = profiles - profiles[:, :1] * site.sky
    filtered = filters.conj() * site.images
    response = np.vecdot(filters, site.psfs).real
    flux = filtered.real.sum(1) / response
    power = (profiles.conj() * site.psfs).real
    return flux, project_shapes(filtered, power, space) / response[:, None]


def project_shapes(spectra: np.ndarray, power: np.ndarray, space: StampSpace) -> np.ndarray:
    """(epoch, Mode): sums over modes against patterns orthogonal to the flux, scaled to have its noise."""
    of_power = row_products(power, space.shape_moments)
    total = of_power[:, :1] + 1e-300
    means, variances = of_power[:, 1:4] / total, of_power[:, 4:] / total
    variances[:, 2:] -= means**2
    odd = row_products(spectra.imag, space.shape_patterns[:2])
    of_real = row_products(spectra.real, space.shape_moments[:4])
    even = of_real[:, 1:] - means * of_real[:, :1]
    return np.hstack([odd, even]) / np.sqrt(np.maximum(variances, 1e-30))
