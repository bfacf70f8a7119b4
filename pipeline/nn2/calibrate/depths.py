"""How good each epoch is: its seeing, zero point, depth and transparency."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from nn2.model.field import EpochInfo
from nn2.model.frame import Epoch
from nn2.model.reduction import OUTPUT_ZERO_POINT, Reduction
from nn2.psf.coadd import typical_variance
from nn2.psf.model import Psf

DEPTH_SIGMAS = 5


class OnPatch(NamedTuple):
    """One epoch on one patch."""

    fwhm_px: float
    flux_error: float
    """Of a point source against the sky, in the unit of the light curves."""
    counts: float
    """Of its frames, for a flux of 1."""

    @staticmethod
    def of(info: EpochInfo, epoch: Epoch, psf: Psf, unit: float, noise_factor: float) -> "OnPatch":
        """``unit`` is the epoch's pixel value for a flux of 1, and ``noise_factor`` corrects its variance."""
        variance = noise_factor * typical_variance(epoch)
        return OnPatch(psf.fwhm_px, np.sqrt(variance * psf.noise_area_px) / unit, unit / info.scale)


@dataclass(frozen=True)
class EpochQuality:
    """The columns of ``epochs.ecsv`` of these names. What needs a WCS or a zero point is NaN without it."""

    seeing: float
    seeing_px: float
    zp: float
    depth: float
    depth_flux: float
    transparency: float


def epoch_qualities(on_patches: Mapping[str, Sequence[OnPatch]], reduction: Reduction) -> dict[str, EpochQuality]:
    """The medians over each epoch's patches. Both mappings are by the epochs' identifiers."""
    qualities = {}
    for scale in reduction.scales:
        epochs = reduction.epochs(scale.field, scale.band)
        fwhm_px, flux_error, counts = np.array([np.median(on_patches[epoch.id], 0) for epoch in epochs]).T
        pixel_arcsec = reduction.fields[scale.field].grid.pixel_scale_arcsec or np.nan
        zero_point = OUTPUT_ZERO_POINT if scale.calibrated else np.nan
        limit = DEPTH_SIGMAS * flux_error
        for n, epoch in enumerate(epochs):
            qualities[epoch.id] = EpochQuality(
                seeing=fwhm_px[n] * pixel_arcsec,
                seeing_px=fwhm_px[n],
                zp=zero_point + 2.5 * np.log10(counts[n]),
                depth=zero_point - 2.5 * np.log10(limit[n]),
                depth_flux=limit[n],
                transparency=counts[n] / counts.max(),
            )
    return qualities
