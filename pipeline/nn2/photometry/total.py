"""The light of a source that differences cannot see: its flux in the mean of the epochs, with nothing subtracted."""

from dataclasses import dataclass

import numpy as np

from nn2.model.flags import UNUSABLE, SourceFlag
from nn2.model.grid import Box
from nn2.photometry.aperture import aperture_sums
from nn2.photometry.curve import Curve
from nn2.photometry.deblend import FIT_RADIUS_FWHM, DeepStamp, fit_central_point
from nn2.photometry.photometer import Photometer, Site
from nn2.psf.model import MODEL_ERROR, shift_images
from nn2.subtraction.clipping import FLUX_FLOOR

SHARPNESS_POWER = 3
"""An epoch's weight falls with this power of its PSF's area. Noise alone asks for 1, but blends limit the fit."""
POSITION_ERROR_FWHM = 0.7
"""Of a source whose variation has a significance of 1."""
POSITION_LIMITS_FWHM = 0.005, 0.1
"""From the registration's error to that of a position which the user gave."""
CENTROID_ERROR_FWHM = 0.05
"""Neighbours pull a bright star's centroid by about this much."""


@dataclass(frozen=True)
class MeanFlux:
    """The point source in a weighted mean of the epochs of a series, in the grid's flux unit."""

    flux: float
    error: float
    weights: np.ndarray
    """(epoch,): they sum to 1."""


def measure_mean_flux(photometer: Photometer, site: Site, curve: Curve) -> MeanFlux:
    """Fit the point source at a position, among its neighbours.

    Parameters
    ----------
    photometer
        Of the series.
    site
        The stamps at the position.
    curve
        Of the same position. Only epochs in which it has a flux are averaged.

    Returns
    -------
    MeanFlux
        NaN if there is no such epoch. With the curve's differences, it gives the total flux in every epoch.
    """
    measured, position = np.isfinite(curve.flux), np.array([site.x, site.y])
    if not measured.any():
        return MeanFlux(np.nan, np.nan, np.zeros(len(measured)))
    if curve.flags & SourceFlag.APERTURE:  # no PSF fits such a star, and how much the aperture holds rests on one
        flux = float(np.mean(aperture_sums(photometer, position)[0, measured]))
        return MeanFlux(flux, MODEL_ERROR * flux, measured / measured.sum())
    coadd = photometer.series.coadd
    clean = measured & (curve.point_flags == 0)
    weights = _epoch_weights(photometer, site, curve) * (clean if clean.any() else measured)
    weights /= weights.sum()
    changes = np.nan_to_num(curve.flux - np.nansum(weights * curve.flux)) / coadd.noise
    stamp, middle = _deep_stamp(photometer, site, weights, changes), np.rint(position)
    position_error_fwhm = np.clip(POSITION_ERROR_FWHM / max(curve.significance, 1), *POSITION_LIMITS_FWHM)
    flux, error = fit_central_point(stamp, position - middle, position_error_fwhm * stamp.fwhm_px)
    return MeanFlux(flux * coadd.noise, float(np.hypot(error, FLUX_FLOOR * flux)) * coadd.noise, weights)


def measure_star_flux(photometer: Photometer, position: np.ndarray, is_wanted: np.ndarray | bool = True) -> float:
    """Fit a constant star among its neighbours, in the wanted epochs. In the grid's unit; NaN if none is clean."""
    all_wanted = np.broadcast_to(is_wanted, len(photometer.units))
    epochs, photometer = photometer.at(*position)
    site, is_wanted = photometer.look(*position, refill=False), all_wanted[epochs]
    areas_px = np.array([psf.noise_area_px for psf in photometer.series.psfs])
    weights = np.where(is_wanted & site.usable & (site.flags == 0), 1 / (site.noise * areas_px**SHARPNESS_POWER), 0)
    if not weights.any():
        return np.nan
    stamp = _deep_stamp(photometer, site, weights / weights.sum(), np.zeros(len(weights)))
    flux, _ = fit_central_point(stamp, position - np.rint(position), CENTROID_ERROR_FWHM * stamp.fwhm_px)
    return flux * photometer.series.coadd.noise


def _epoch_weights(photometer: Photometer, site: Site, curve: Curve) -> np.ndarray:
    """Epochs count for more if they are sharp and deep, and if the source is near its faintest in them."""
    areas_px = np.array([psf.noise_area_px for psf in photometer.series.psfs])
    noise = np.sqrt(site.noise * areas_px) * photometer.series.coadd.noise
    faintest = np.nanmin(curve.flux + noise)
    excess = np.nan_to_num(curve.flux - faintest).clip(0)
    variance = noise**2 + (MODEL_ERROR * excess) ** 2
    return np.where(np.isfinite(curve.flux), 1 / (variance * areas_px ** (SHARPNESS_POWER - 1)), 0)


def _deep_stamp(photometer: Photometer, site: Site, weights: np.ndarray, changes: np.ndarray) -> DeepStamp:
    """The weighted mean of the epochs, as it would be if the source kept its mean flux in all of them.

    Else a source that is bright in the sharp epochs would be sharper than the mean PSF.
    """
    series, used = photometer.series, np.flatnonzero(weights)
    fwhm_px = float(weights @ [psf.fwhm_px for psf in series.psfs])
    middle = site.photons.shape[-1] // 2
    radius = min(round(FIT_RADIUS_FWHM * fwhm_px) + 1, middle - 1)
    box, inner = Box.around(site.x, site.y, 2 * radius + 1), slice(middle - radius, middle + radius + 1)
    image = np.tensordot(weights[used], photometer.pixels(box)[used], 1)
    photons = np.tensordot(weights[used] ** 2, site.photons[used][:, inner, inner], 1)
    variance = weights[used] ** 2 @ site.sky_variance[used] + photons.clip(0)
    masks = box.cut_all([series.epochs[n].mask for n in used], UNUSABLE)
    variance[np.any(masks & UNUSABLE, 0)] = np.inf
    psfs = [series.psfs[n].image(site.x, site.y) for n in used]
    size = max(map(len, psfs))
    padded = [np.pad(each, (size - len(each)) // 2) for each in psfs]
    variation = np.tensordot((weights * changes)[used], padded, 1)
    variation = shift_images(variation, site.x - round(site.x), site.y - round(site.y))
    image = image - Box.around(size // 2, size // 2, len(image)).cut(variation)
    return DeepStamp(image, variance, np.tensordot(weights[used], padded, 1), fwhm_px)
