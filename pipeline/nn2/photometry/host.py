"""What an imperfect kernel leaves of the constant light at a source, fitted along with the source.

An error of an epoch's flux scale, centring or seeing leaves a residual with the shape of the host or of its
derivatives. Each is an unknown of the fit, with the prior that the field's stars give it. Where the host is not a
point, the data fix them and they cost little. Where it is, the prior becomes the source's error.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from nn2.numerics.chance import UNLIKELY_SIGMAS
from nn2.numerics.statistics import median
from nn2.photometry.fourier import INFORMATIVE_BAND
from nn2.photometry.host_equations import HostEquations
from nn2.photometry.pairs import Pairs
from nn2.photometry.photometer import Photometer, Site, block_means
from nn2.photometry.shape import project_shapes
from nn2.psf.model import MODEL_ERROR
from nn2.psf.reach import BLEND_FWHM, HALO_FWHM

WING_WIDTHS_FWHM = (1.0, 2.5)
"""A kernel may also be wrong in its wings, which stars hardly show and hosts feel in full."""
STAR_MOTION = 0.05
"""The dipole of a star that has moved by a thirtieth of its FWHM, over its flux. Proper motion and refraction do so."""
NEGLIGIBLE_SIGMAS = 0.3
"""Errors of the subtraction below this share of the noise are not fitted."""
_SHIFTS = slice(1, 3)
_VANISHED = 50
"""A Gaussian's exponent stops here, short of the tiny numbers that processors are slow with."""
_SHARP_FILTER = 2
"""The sky filter that parts compact light from a smooth host."""


@dataclass(frozen=True)
class Host:
    """The constant light at a source: the scene with the source at its faintest. Fluxes are in the site's unit."""

    spectrum: np.ndarray
    """(mode,): as seen with ``psf``, less the local sky."""
    psf: np.ndarray
    """(mode,): that of the coadd whose noise is white."""
    flux: float
    """What a PSF fit at the source makes of it."""
    compact_light: float
    """The flux that the unfitted, finer errors of a kernel scale with: the host's core, and bright neighbours."""
    source_flux: np.ndarray
    """(epoch,): what the source adds to it."""
    neighbour_light: float = 0.0
    """The flux of stars within a kernel's reach. Each carries a copy of the kernel's noise."""
    unreached_light: np.ndarray | float = 0.0
    """(epoch,): the PSF flux of the neighbours' wings that its kernels are too small to match."""


@dataclass(frozen=True)
class HostFit:
    """The pairs without the host's residuals, and what not knowing those exactly adds to the covariance of V."""

    pairs: Pairs
    covariance: np.ndarray
    has_moved: bool = False
    """Whether most of what was taken out is a shift of the host."""


def describe_host(photometer: Photometer, site: Site, pairs: Pairs) -> Host:
    """Average the epochs, each without its source, into the constant scene."""
    space, measured = photometer.space, pairs.measured
    if not measured.any():
        return Host(np.zeros_like(site.sky), space.norm, 0.0, 0.0, np.zeros(len(measured)))
    flux = pairs.solve()
    sigma = pairs.weights.sum(0)[measured] ** -0.5
    faintest = (flux[measured])[np.argmin(flux[measured] + 2 * sigma)]
    source_flux = (flux - faintest) * measured
    weights = (measured / site.noise / np.sum(measured / site.noise)).astype(np.float32)
    psf = np.sqrt(weights @ np.abs(site.psfs) ** 2) + np.float32(1e-6) * space.norm
    constant = site.images - site.psfs * source_flux.astype(np.float32)[:, None]
    coadd = weights @ (site.psfs.conj() * constant) / psf
    spectrum = coadd * (1 - site.sky.conj() * psf[0] / psf)
    power = psf**2 * space.taper
    filtered = psf * space.taper * spectrum
    sharp = photometer.sky_filters[_SHARP_FILTER]
    core_flux = np.sum(filtered.real * sharp) / np.sum(power * sharp)
    core_shapes = project_shapes((filtered * sharp)[None], (power * sharp)[None], space) / np.sum(power * sharp)
    core_light = np.sqrt(core_flux**2 + np.sum(core_shapes**2))
    host_flux = float(filtered.real.sum() / power.sum())
    compact = _compact_light(space.stamps(coadd), photometer.fwhm_px)
    spill = np.vdot(photometer.spill, compact)
    within_reach = np.vdot(photometer.kernel_reach, compact)
    neighbour_light = max(within_reach - abs(host_flux), 0)
    compact_light, unreached = float(max(core_light, spill)), _unreached_light(photometer, site, compact)
    return Host(spectrum, psf, host_flux, compact_light, source_flux, float(neighbour_light), unreached)


def _unreached_light(photometer: Photometer, site: Site, compact: np.ndarray) -> np.ndarray:
    """In a night of very poor seeing, each bright star leaves a ring just beyond the kernels' radius."""
    series = photometer.series
    wanted_px = BLEND_FWHM * np.array([psf.fwhm_px for psf in series.psfs])
    shortfall = np.maximum(1 - series.basis.radius / wanted_px, 0)
    if not shortfall.any():
        return shortfall
    is_beyond = photometer.radius_fwhm * photometer.fwhm_px > series.basis.radius
    sky_from_wings = np.tensordot(photometer.cores, compact * is_beyond)  # (epoch,), per pixel at the source
    return shortfall * np.abs(sky_from_wings) / site.psf_squares


def _compact_light(image: np.ndarray, fwhm_px: float) -> np.ndarray:
    """A stamp without what is smooth over several seeing discs."""
    blocks = block_means(image)
    smooth = np.maximum(ndimage.grey_opening(blocks, max(3, round(fwhm_px))), median(blocks))
    return image - smooth.repeat(4, 0).repeat(4, 1)


class HostModel:
    """The normal equations of a source's fluxes together with each epoch's errors on its host."""

    def __init__(self, photometer: Photometer, site: Site, pairs: Pairs, host: Host) -> None:
        self._pairs, self._calibration = pairs, site.calibration
        self._host = host
        largest_error = np.maximum(self._calibration.sum_errors, self._calibration.shape_errors)
        largest_pulls = largest_error * max(abs(host.flux), host.compact_light) * np.sqrt(pairs.weights.sum(0))
        self._matters = bool(largest_pulls.max() > NEGLIGIBLE_SIGMAS)
        if self._matters:
            self._set_up(photometer, site, host)

    def _set_up(self, photometer: Photometer, site: Site, host: Host) -> None:
        pairs, space = self._pairs, photometer.space
        fitted = int(np.searchsorted(space.k, INFORMATIVE_BAND / photometer.fwhm_px))
        self._taper = space.taper
        residual_images = host.spectrum * _kernel_errors(photometer, pairs)  # (error, mode)
        windowed = space.spectra(space.stamps(residual_images) * _window(photometer, site, host))
        # The first row of each is the point source. A filter weighs the data; a shape is what the data may hold.
        over_psf = 1 / host.psf
        filters = np.vstack([np.ones_like(host.psf), windowed * over_psf])
        self._shapes = np.vstack([1 - site.sky.conj() * (host.psf[0] * over_psf), residual_images * over_psf])
        filters[1:, fitted:] = self._shapes[1:, fitted:] = 0
        self._overlaps = pairs.overlaps(filters[:, :fitted], self._shapes[:, :fitted], space.taper)
        self._equations = HostEquations(pairs.graph, self._overlaps)
        flux = pairs.solve()
        self._right_side = (pairs.sums @ filters[1:].conj().T).real - self._equations.response_to_flux(flux)
        change_chi2 = flux @ pairs.laplacian @ flux / (pairs.measured.sum() - 1)
        host_chi2 = median(self._equations.own[pairs.measured, 1, 1])
        # A part of the source's own change may have any shape, and must not pass for a residual of the host.
        psf_error = self._calibration.margin * median(self._calibration.psf_tolerances)
        self._trust = 1 / (1 + psf_error**2 * change_chi2 + MODEL_ERROR**2 * host_chi2)

    def fit(self, *, at_worst: bool) -> HostFit:
        """Solve with the priors of a typical star; or ``at_worst``, with those of the worst, which may also move."""
        pairs, host = self._pairs, self._host
        brightness = max(host.flux, host.compact_light)
        priors = self._calibration.host_priors(brightness, len(WING_WIDTHS_FWHM), at_worst=at_worst)
        if not self._matters:
            return HostFit(pairs, np.diag((priors[:, 0] * host.flux) ** 2))
        if at_worst:
            priors[:, _SHIFTS] = np.maximum(priors[:, _SHIFTS], self._motion(priors))
        pulls, covariance = self._equations.solve(self._right_side, priors, self._trust)
        pulls /= np.maximum(np.abs(pulls).max(1, keepdims=True) / UNLIKELY_SIGMAS, 1)
        amounts = pulls * priors
        # Each pair's filter is the point source's, so its share of the residuals is in the first row of overlaps.
        first, second = linked = pairs.graph.links
        leaked = np.zeros_like(pairs.weights)
        leaked[linked] = np.vecdot(self._overlaps[:, 0, 1:], amounts[second] - amounts[first]) / pairs.weights[linked]
        corrected = replace(
            pairs,
            differences=pairs.differences - leaked,
            sums=pairs.sums - pairs.response_to(amounts.astype(np.float32) @ self._shapes[1:], self._taper),
        )
        has_moved = bool(2 * np.sum(amounts[:, _SHIFTS] ** 2) > np.sum(amounts**2))
        return HostFit(corrected, covariance, has_moved)

    def _motion(self, priors: np.ndarray) -> float:
        """The RMS shift of the host, if it is let move as a star may. Most hosts stand still, and need no allowance."""
        compact_share = min(self._host.compact_light / (abs(self._host.flux) + 1e-30), 1)
        most = STAR_MOTION * compact_share**2  # a galaxy does not move
        free = priors.copy()
        free[:, _SHIFTS] = np.maximum(free[:, _SHIFTS], most)
        shifts = (self._equations.pulls(self._right_side, free, self._trust) * free)[self._pairs.measured, _SHIFTS]
        return min(float(np.sqrt(np.mean(np.sum(shifts**2, 1)))), most)


def _kernel_errors(photometer: Photometer, pairs: Pairs) -> np.ndarray:
    """(error, mode): the transfer functions of a change of scale, two shifts, a blur, two shears, and the wings.

    A kernel is fitted on stars, so all but the first leave a star's PSF flux as it is.
    """
    space = photometer.space
    weights = pairs.own_response(space.taper).sum(0)
    weights /= weights.sum()
    shapes = space.shape_patterns.copy()
    shapes[2:] -= (shapes[2:] @ weights)[:, None]
    shapes /= np.sqrt(shapes**2 @ weights)[:, None]
    widths = np.array(WING_WIDTHS_FWHM, np.float32)[:, None] * photometer.fwhm_px
    wings = np.exp(-np.minimum((widths * space.k) ** 2 / 2, _VANISHED))
    wings -= (wings @ weights)[:, None]
    errors = np.vstack([np.ones_like(space.k), shapes, wings]).astype(np.complex64)
    errors[_SHIFTS] *= 1j
    return errors


def _window(photometer: Photometer, site: Site, host: Host) -> np.ndarray:
    """(y, x): weights that leave out the stamp's edge, and allow for the photons of bright cores."""
    reach_fwhm = np.clip(photometer.clear_radius_fwhm, 2.5, HALO_FWHM)
    window = np.clip(reach_fwhm - photometer.radius_fwhm, 0, 1)
    weights = site.usable / site.noise / np.sum(site.usable / site.noise)
    variance = weights @ site.sky_variance + np.maximum(np.tensordot(weights, site.photons, 1), 0)
    return (window * np.minimum(weights @ site.noise / variance, 1)).astype(np.float32)
