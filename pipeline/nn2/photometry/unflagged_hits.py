"""A hit or a dead pixel on a source, which its frame cannot tell from the source's own light. The other epochs can."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from nn2.model.flags import PointFlag
from nn2.model.grid import Box
from nn2.numerics.chance import PLAIN_SIGMAS, SUSPECT_SIGMAS
from nn2.numerics.statistics import unexplained_share
from nn2.photometry.holes import StampModel
from nn2.photometry.masks import LEAST_FILLED
from nn2.photometry.pairs import measure_pairs
from nn2.photometry.photometer import Photometer, Site
from nn2.photometry.shape import SURROUNDINGS_FWHM
from nn2.photometry.source import PSF_SIGMAS, offset_of_source
from nn2.psf.stars import PHASE_ERROR

LEAK = 0.1
"""Until the worst pixel is mended, this share of its miss may show in any other, through the fit."""
MENDING_ROUNDS = 3
"""With more, a wide hit on a bright source would go from being left in to being taken out at one height."""


def without_hits(photometer: Photometer, site: Site) -> Site:
    """The site with those pixels refilled that a constant scene and a point source cannot explain.

    Which pixels those are may jump as a hit grows. So an epoch is mended only as far as its worst pixel is plain, and
    what is left of the hit counts as a bad shape.
    """
    if site.usable.sum() < 2:
        return site
    weights = site.usable / site.noise
    worst_chi2 = _worst_chi2(photometer, site, photometer.stamp_model(site.x, site.y, weights))
    if worst_chi2.max() <= PLAIN_SIGMAS**2:
        return site
    # A source beside its position looks like a hit too. The sound epochs tell where it is.
    sound_pairs = measure_pairs(photometer, site, site.noise * (1 + worst_chi2**2), with_grams=False)
    offset = offset_of_source(photometer, sound_pairs)
    model = photometer.stamp_model(site.x, site.y, weights, offset)
    worst_chi2 = np.minimum(worst_chi2, _worst_chi2(photometer, site, model))
    surety = unexplained_share(worst_chi2, PLAIN_SIGMAS**2).astype(np.float32)
    if not surety.any():
        return site
    mended, lost = _mend(photometer, site, model)
    pixels = site.pixels + surety[:, None, None] * (mended - site.pixels)
    filter_weights = photometer.cores**2
    hit_share = surety * np.sum(lost * filter_weights, axis=(1, 2)) / np.sum(filter_weights, axis=(1, 2))
    return replace(
        site,
        pixels=pixels,
        images=photometer.space.spectra(pixels, site.x - round(site.x), site.y - round(site.y)),
        noise=site.noise / (1 - hit_share),
        filled=1 - (1 - site.filled) * (1 - hit_share),
        flags=site.flags | (hit_share > LEAST_FILLED) * int(PointFlag.COSMIC_RAY),
    )


def _worst_chi2(photometer: Photometer, site: Site, model: StampModel) -> np.ndarray:
    """(epoch,): of the pixel that misses the model most."""
    misses = model.residuals(site.pixels)
    return np.max(misses**2 / _variance(photometer, site, site.pixels - misses), axis=(1, 2))


def _mend(photometer: Photometer, site: Site, model: StampModel) -> tuple[np.ndarray, np.ndarray]:
    """The stamps under a robust fit, and the share of its weight that each pixel has lost. Both are (epoch, y, x)."""
    pixels = site.pixels
    for _ in range(MENDING_ROUNDS):
        left = model.residuals(pixels)
        expected = pixels - left
        variance = _variance(photometer, site, expected)
        variance += LEAK**2 * np.max(left**2, where=np.isfinite(variance), initial=0)
        lost = unexplained_share((site.pixels - expected) ** 2 / variance, SUSPECT_SIGMAS**2).astype(np.float32)
        pixels = model.refilled(site.pixels, lost)
    return pixels, lost


def _variance(photometer: Photometer, site: Site, expected: np.ndarray) -> np.ndarray:
    """(epoch, y, x): by how much a sound pixel may miss the ``expected`` light. Infinite where none is judged."""
    seeings_px = np.array([psf.fwhm_px for psf in photometer.series.psfs])
    tolerances = np.hypot(PSF_SIGMAS * site.calibration.psf_tolerances, PHASE_ERROR / seeings_px**3)
    is_near = photometer.radius_fwhm < SURROUNDINGS_FWHM
    judged = Box.holding_true(is_near).grown(1).overlap(Box(0, 0, *is_near.shape))
    near = np.s_[:, *judged.slices]
    light = ndimage.maximum_filter(np.abs(expected[near]), (1, 3, 3))
    of_noise = site.sky_variance[:, None, None] + site.photons[near].clip(0)
    of_psf = (tolerances[:, None, None] * light) ** 2
    variance = np.full(expected.shape, np.inf, np.float32)
    variance[near] = np.where(site.usable[:, None, None] & is_near[judged.slices], of_noise + of_psf, np.inf)
    return variance
