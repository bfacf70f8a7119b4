"""Maps of how significantly a point source varies at each pixel of the stamps, from one template's differences."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial

import numpy as np
from scipy import ndimage

from nn2.model.frame import Epoch
from nn2.model.grid import Box
from nn2.numerics.polynomial import lattice_weights
from nn2.numerics.spare_cores import side_by_side
from nn2.numerics.statistics import FWHM_PER_SIGMA, TINY, chi2_sigmas, robust_sigma
from nn2.psf.model import Psf
from nn2.subtraction.basis import Basis, convolution_matrix, filtered, gaussian_taps
from nn2.subtraction.difference import subtract_box, whole_strips
from nn2.subtraction.fit import Side
from nn2.subtraction.kernel import Kernel
from nn2.subtraction.stamps import stamp_size

SMOOTH_VARIANCE = 4
"""Light that is smooth over this many times the PSF's variance is sky or host, and is taken out of the maps."""
MOST_TRUSTED_EPOCHS = 4
"""Among more that are matched to a template, one wild epoch is a defect, which the fit of each pair deals with."""
_NOISE_AFTER_SMOOTHING = 0.45
"""The share of a flux's variance that taking out smooth light leaves."""


@dataclass(frozen=True)
class Template:
    """The epoch that is matched to the others."""

    epoch: Epoch
    side: Side
    positions: np.ndarray
    """(stamp, 2): x and y on the patch."""
    basis: Basis

    @cached_property
    def shown(self) -> np.ndarray:
        """The indices of its valid stamps."""
        return np.flatnonzero(self.side.stamps.valid)

    @cached_property
    def noise(self) -> np.float32:
        """Of its sky, per pixel. It is the unit of the maps."""
        return np.float32(np.sqrt(np.median(self.side.stamps.sky_variance[self.shown])))

    @cached_property
    def on_lattice(self) -> np.ndarray:
        """(stamp, lattice point): the weights that interpolate a kernel's maps."""
        return np.array([lattice_weights(x, y, self.side.psf.field_shape) for x, y in self.positions])


@dataclass(frozen=True)
class Matched:
    """An epoch, and the kernel that matches the template to it."""

    epoch: Epoch
    side: Side
    light: tuple[np.ndarray, np.ndarray]
    """From `light_maps`."""
    kernel: Kernel


def stamp_differences(template: Template, matched: Sequence[Matched], chosen: np.ndarray) -> np.ndarray:
    """(epoch, chosen stamp, y, x): each epoch less the template, with the stamps' margins."""
    size = stamp_size(template.basis) + 2 * template.basis.radius
    epochs, kernels = [each.epoch for each in matched], [each.kernel for each in matched]
    boxes = [whole_strips(Box.around(x, y, size)) for x, y in template.positions[chosen]]
    cut_outs = side_by_side(partial(subtract_box, template.epoch, epochs, kernels, template.basis), boxes)
    return np.stack([each[:, :, :size] for each in cut_outs], axis=1)


def stamp_variation(
    template: Template, matched: Sequence[Matched], differences: np.ndarray, chosen: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """(chosen stamp, y, x): the significance of a point source's variation, and the χ² against sky noise."""
    maps = side_by_side(lambda n: _flux_maps(template, matched[n], differences[n], chosen), range(len(matched)))
    flux, sky_variance, variance = (np.array(planes) for planes in zip(*maps, strict=True))  # (epoch, stamp, y, x)
    valid = np.array([each.side.stamps.valid[chosen, None, None] for each in matched])
    terms, shares = _chi2_terms(flux, valid / variance)
    fall_without_each = terms / np.maximum(1 - shares, np.float32(1e-3))
    dof = valid.sum(axis=0)
    is_long = dof > MOST_TRUSTED_EPOCHS
    chi2 = terms.sum(axis=0) - is_long * fall_without_each.max(axis=0)
    plain_terms, _ = _chi2_terms(flux, valid / sky_variance)
    return chi2_sigmas(chi2, dof - is_long), plain_terms.sum(axis=0)


def light_maps(side: Side, basis: Basis) -> tuple[np.ndarray, np.ndarray]:
    """(stamp, y, x): an epoch's own light as point-source flux, and the compact part of it that lies nearby."""
    valid, size = side.stamps.valid, stamp_size(basis)
    light, nearby = np.zeros((2, len(valid), size, size), np.float32)
    if valid.any():
        flux, compact = _point_flux(side.stamps.pixels, side.psf, basis)
        # What a kernel leaves of a star spreads beyond its core.
        reach = 2 * round(side.psf.fwhm_px) + 1
        light[valid] = np.maximum(flux, 0)
        nearby[valid] = ndimage.maximum_filter(np.abs(compact), (1, reach, reach))
    return light, nearby


def _chi2_terms(flux: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each epoch's χ² about the mean of all, and its share in that mean.

    The template is one of them, with no flux and the best weight.
    """
    weights = np.concatenate([weights, weights.max(axis=0, keepdims=True)])
    flux = np.concatenate([flux, np.zeros_like(flux[:1])])
    shares = weights / (weights.sum(axis=0) + TINY)
    mean = np.sum(shares * flux, axis=0)
    return weights * (flux - mean) ** 2, shares


def _flux_maps(
    template: Template, matched: Matched, differences: np.ndarray, chosen: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """(chosen stamp, y, x): point-source flux in a difference; its sky and full variance."""
    stamps, psf, kernel, unit = matched.side.stamps, matched.side.psf, matched.kernel, template.noise
    flux = _point_flux(differences, psf, template.basis)[1] / unit
    pixel_variance = (stamps.sky_variance + template.side.stamps.sky_variance)[chosen, None, None] / unit**2
    sky_variance = (_NOISE_AFTER_SMOOTHING * psf.noise_area_px * pixel_variance).astype(np.float32)
    if len(chosen) == len(template.shown):  # correlated noise and a structured sky make the maps rougher than that
        pulls = flux[:, ::3, ::3] / np.sqrt(sky_variance)
        sky_variance *= max(float(robust_sigma(pulls[stamps.valid[chosen]])), 1.0) ** 2
    light, compact_light = (each[chosen] / unit for each in matched.light)
    photon_variance = light / np.float32((psf.gain or np.inf) * unit)
    # A kernel that was fitted without this stamp is the noisier here.
    kernel_noise = template.on_lattice[chosen] @ kernel.noise_map
    floor = np.hypot(kernel_noise, max(kernel.flux_error, kernel.residual / 2)).astype(np.float32)
    left_behind = floor[:, None, None] * compact_light
    return flux, sky_variance, sky_variance + photon_variance + left_behind**2


def _point_flux(images: np.ndarray, psf: Psf, basis: Basis) -> tuple[np.ndarray, np.ndarray]:
    """The flux of a point source at each pixel of stamps with margins: in all, and without what is smooth."""
    variance = round((psf.fwhm_px / FWHM_PER_SIGMA) ** 2, 1)
    narrow, wide = (filtered(images, _smoother(each, basis)) for each in (variance, SMOOTH_VARIANCE * variance))
    return narrow * np.float32(psf.noise_area_px), (narrow - wide) * np.float32(psf.noise_area_px)


@lru_cache(maxsize=64)
def _smoother(variance: float, basis: Basis) -> np.ndarray:
    """The matrix that smooths one axis of a stamp with its margin, and keeps the stamp."""
    taps = gaussian_taps(variance)
    cut = max(len(taps) // 2 - basis.radius, 0)
    taps = taps[cut : len(taps) - cut]
    return convolution_matrix(taps / taps.sum(), stamp_size(basis), basis.radius)
