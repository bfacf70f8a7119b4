"""The covariance of a light curve, term by term. The tables, the verdict and the run's checks all take it from here."""

from dataclasses import dataclass

import numpy as np

from nn2.model.flags import PointFlag
from nn2.photometry.error_model import MOST_NON_LINEARITY
from nn2.photometry.source import Assessment
from nn2.psf.model import MODEL_ERROR

UNFITTED_SHARE = 0.25
"""Of what a kernel leaves of a star, this share counts as flux even after the host's fit: a part in 16 of its power."""
MASKED_ERROR = 0.1
"""Fractional error of the light in filled pixels."""
OFTEN_SATURATED = 0.2
"""A star that saturates in this share of the epochs is linear in none."""
SEAM_ERROR = 0.03
"""Fractional error of a flux where the chips of a stack change."""


@dataclass(frozen=True)
class ErrorTerms:
    """Each is (epoch, epoch), in the square of the site's unit. docs/method.md derives them."""

    noise: np.ndarray
    """Of the sky and of the photons, carried from every pixel through every pair."""
    masks: np.ndarray
    """What the masks hide or betray."""
    host: np.ndarray
    """What the errors of scale, centring and seeing leave of the constant light, after their fit."""
    unfitted: np.ndarray
    """What the kernels' finer errors leave of it."""
    neighbours: np.ndarray
    """The noise of the kernels, on the stars within their reach; and the wings of those beyond it."""
    drifts: np.ndarray
    """What constant light does in step over many epochs: between cameras, and slowly."""
    scale: np.ndarray
    """The error of the flux scale, on the source's own change."""
    psf: np.ndarray
    """That of the PSF's width, on the same."""

    @property
    def of_pixels(self) -> np.ndarray:
        """What would remain under perfect kernels."""
        return self.noise + self.masks

    @property
    def if_constant(self) -> np.ndarray:
        """For a source that does not change."""
        return self.noise + self.of_constant_light

    @property
    def of_constant_light(self) -> np.ndarray:
        return self.masks + self.host + self.unfitted + self.neighbours + self.drifts

    @property
    def systematic(self) -> np.ndarray:
        """All but the noise."""
        return self.of_constant_light + self.scale + self.psf

    @property
    def total(self) -> np.ndarray:
        return self.noise + self.systematic


def error_terms(
    source: Assessment, noise: np.ndarray | None = None, weights: np.ndarray | None = None, *, at_worst: bool = False
) -> ErrorTerms:
    """The errors of a source's fluxes.

    Parameters
    ----------
    source
        As measured.
    noise : ndarray, shape (epoch,)
        The variance of a pixel, if it is known better than the site's.
    weights : ndarray, shape (epoch, epoch)
        Those of the pairs in the solution, if they are not the filter's own.
    at_worst
        Give the constant light the errors of the series' worst constant star, and not those of a typical one.

    Returns
    -------
    ErrorTerms
    """
    site, host, calibration = source.site, source.host, source.site.calibration
    margin = calibration.margin if at_worst else 1.0
    compact_light = margin * host.compact_light
    drifts = np.broadcast_to(calibration.drifts, (len(site.noise), calibration.drifts.shape[1])) * compact_light
    of_kernel_noise = calibration.noise_maps[:, 0] * margin * host.neighbour_light
    brightest = host.flux + host.source_flux.max()
    return ErrorTerms(
        noise=source.pairs.covariance(site.noise * source.penalty if noise is None else noise, weights),
        masks=np.diag(mask_variance(source)),
        host=(source.at_worst if at_worst else source.typical).covariance,
        unfitted=np.diag((UNFITTED_SHARE * calibration.shape_errors * compact_light) ** 2),
        neighbours=np.diag(of_kernel_noise**2 + (margin * host.unreached_light) ** 2),
        drifts=drifts @ drifts.T,
        scale=np.diag((calibration.scale_errors(brightest) * host.source_flux) ** 2),
        psf=np.diag((calibration.psf_errors * host.source_flux) ** 2),
    )


def mask_variance(source: Assessment) -> np.ndarray:
    """(epoch,): from saturation nearby, filled pixels, a chip's edge, and a neighbour that a hole hides."""
    site = source.site
    is_non_linear = site.saturation_near | (site.saturation_near.mean() > OFTEN_SATURATED)
    is_on_seam = site.flags & PointFlag.CHIP_EDGE > 0
    fractional = (MOST_NON_LINEARITY * is_non_linear) ** 2 + (MASKED_ERROR * site.filled) ** 2
    fractional += (SEAM_ERROR * is_on_seam) ** 2
    of_hidden_light = np.hypot(MODEL_ERROR, site.calibration.shape_errors) * site.hidden_light
    return fractional * source.light**2 + of_hidden_light**2
