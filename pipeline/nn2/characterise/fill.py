"""Fill small holes by kriging: the sky is a Gaussian process with the autocorrelation of the PSF."""

import numpy as np

from nn2.model.flags import FILLED, UNUSABLE, PixelFlag
from nn2.model.smooth import Plane
from nn2.read.images.holes import wide_parts
from nn2_kernels.kriging import krige

REACH_PX = 3
_Y, _X = np.mgrid[-REACH_PX : REACH_PX + 1, -REACH_PX : REACH_PX + 1].reshape(2, -1)
_NEAR = (np.hypot(_Y, _X) > 0) & (np.hypot(_Y, _X) < REACH_PX + 0.5)
DY, DX = _Y[_NEAR], _X[_NEAR]
"""The 36 neighbours that a pixel is filled from."""

LEAST_NEIGHBOURS = 4
CONTRASTS = 8.0 ** np.arange(1, 6)
"""The prior variance, over the noise's. Less would dim faint stars; more trusts the PSF's model too far."""
AUTOCORRELATION_WIDTH, AUTOCORRELATION_BETA = 1.55, 3.0
"""The autocorrelation of a star is close to a Moffat profile with this index, so much wider than the star."""


def give_up_wide_holes(mask: np.ndarray) -> None:
    """Bad areas that are too wide to be filled from their rims become NO_DATA."""
    mask[wide_parts(mask & np.uint8(PixelFlag.BAD | PixelFlag.NO_DATA) != 0)] = PixelFlag.NO_DATA


def fill_defects(pixels: np.ndarray, variance: Plane, mask: np.ndarray, fwhm_px: float) -> None:
    """Replace BAD and COSMIC_RAY pixels in place, and zero NO_DATA ones. Those with too few neighbours join them."""
    flagged = np.flatnonzero(mask != 0)
    flags = mask.ravel()[flagged]
    holes = flagged[(flags & FILLED != 0) & (flags & UNUSABLE == 0)]
    # The prior's sigma is about half the largest neighbour.
    limits = np.outer(variance[np.divmod(holes, mask.shape[1])], 4 * np.sqrt(CONTRASTS[1:] * CONTRASTS[:-1]))
    neighbours = krige(pixels, mask, holes, np.column_stack([DX, DY]), limits, *_systems(fwhm_px))
    lost = np.concatenate([flagged[flags & int(PixelFlag.NO_DATA) != 0], holes[neighbours < LEAST_NEIGHBOURS]])
    pixels.ravel()[lost], mask.ravel()[lost] = 0, PixelFlag.NO_DATA


def _systems(fwhm_px: float) -> tuple[np.ndarray, np.ndarray]:
    """For each contrast: the inverse covariance of the neighbours, and their weights."""

    def covariance(dx: np.ndarray, dy: np.ndarray) -> np.ndarray:
        squared = 4 * (dx**2 + dy**2) / (AUTOCORRELATION_WIDTH * fwhm_px) ** 2
        # The constant stands for a host, or an error of the sky.
        return 1 + (1 + (2 ** (1 / AUTOCORRELATION_BETA) - 1) * squared) ** -AUTOCORRELATION_BETA

    noise = np.eye(DX.size) / CONTRASTS[:, None, None]
    inverses = np.linalg.inv(covariance(DX[:, None] - DX, DY[:, None] - DY) + noise)
    return inverses, inverses @ covariance(DX, DY)
