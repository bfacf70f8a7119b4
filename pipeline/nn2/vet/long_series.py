"""Judge the peaks of a long series at a cost that does not grow with its pairs.

Most peaks are a defect in one epoch, or an artefact that any few epochs show. So each is first judged on a sample of
the epochs. Only what may be a lasting source is judged on all of them, each against its deepest partners.
"""

from dataclasses import replace

import numpy as np

from nn2.detect.peaks import MARGIN_SIGMAS, Peaks
from nn2.numerics.chance import UNLIKELY_SIGMAS
from nn2.numerics.statistics import chi2_sigmas
from nn2.photometry.photometer import Photometer, Site
from nn2.subtraction.pairs import FEW_EPOCHS, FEW_PARTNERS, SAMPLED_EPOCHS, deep_and_spread
from nn2.vet.detection import Detection, Reason
from nn2.vet.judge import vet_peak
from nn2.vet.settled import renumbered


def vet_in_series(
    photometer: Photometer, peaks: Peaks, index: int, bumps: np.ndarray, threshold: float, optimal: bool
) -> Detection | None:
    """`vet_peak`, on as few epochs and pairs as the verdict needs: of several groups, on that which shows most."""
    groups = photometer.series.groups_at(*peaks.xy[index])
    found = (_vet_in_group(photometer, group, peaks, index, bumps, threshold, optimal) for group in groups)
    return max(filter(None, found), key=lambda each: (not each.reason, each.significance), default=None)


def _vet_in_group(
    photometer: Photometer,
    covering: np.ndarray,
    peaks: Peaks,
    index: int,
    bumps: np.ndarray,
    threshold: float,
    optimal: bool,
) -> Detection | None:
    def vet_on(epochs: np.ndarray, part: Photometer, least_sigmas: float = threshold) -> Detection | None:
        found = vet_peak(part, peaks, index, bumps[:, epochs], least_sigmas, optimal)
        return found and renumbered(found, epochs.tolist())

    if len(covering) <= FEW_EPOCHS:
        return vet_on(*photometer.of(covering))
    standouts = peaks.standouts[index]
    sample = deep_and_spread(photometer.depths, covering, SAMPLED_EPOCHS, standouts[standouts >= 0])
    if not peaks.is_fixed[index] and (part := photometer.part(sample)):
        # The largest of many epochs' deviations is the larger by chance.
        chance_chi2 = 2 * np.log(len(covering) / len(sample))
        found = vet_on(sample, part, np.sqrt(threshold**2 + chance_chi2))
        if found is None:
            return None
        is_settled = _is_plain_artefact(found, standouts, threshold)
        if not is_settled and (found.reason or found.epoch >= 0):
            is_settled = _is_brief(photometer, peaks, index, threshold)
        if is_settled:
            return replace(found, significance=float(np.sqrt(max(found.significance**2 - chance_chi2, 0))))
    part = photometer.part(covering, FEW_PARTNERS)
    return vet_on(np.arange(len(photometer.units)), photometer) if part is None else vet_on(covering, part)


def _is_brief(photometer: Photometer, peaks: Peaks, index: int, threshold: float) -> bool:
    """Whether the epochs that do not stand out are quiet: on the search's map, or else under their own PSFs."""
    if peaks.is_lasting[index]:
        return False
    if peaks.rest_sigmas[index] < UNLIKELY_SIGMAS:
        return True
    site = photometer.look(*peaks.xy[index])
    used = site.usable & (site.flags == 0) & ~np.isin(np.arange(len(site.usable)), peaks.standouts[index])
    return _sigmas_without_kernels(photometer, site, used) < threshold - MARGIN_SIGMAS


def _sigmas_without_kernels(photometer: Photometer, site: Site, used: np.ndarray) -> float:
    """The variation of each epoch against the coadd of all, as the PSF models alone give it.

    This sum over epochs is the sum over pairs of docs/method.md. Its errors on a host can only make it larger.
    """
    if used.sum() < 2:
        return 0.0
    psfs, images, weights = site.psfs[used], site.images[used], (1 / site.noise[used]).astype(np.float32)
    matched = weights @ (psfs.conj() * images)  # (mode,)
    psf_power = weights @ np.abs(psfs) ** 2
    coadd = matched / (psf_power + np.float32(1e-30))
    profiles = psfs * photometer.space.taper * photometer.sky_filters[site.sky_filter[used]]
    filters = profiles - profiles[:, :1] * site.sky
    sums = np.vecdot(filters, images - psfs * coadd).real
    chi2 = np.sum(weights * sums**2 / np.vecdot(filters, filters).real)
    return float(chi2_sigmas(chi2, used.sum() - 1))


def _is_plain_artefact(found: Detection, standouts: np.ndarray, threshold: float) -> bool:
    """Whether the sample rejects it for a cause that the other epochs could not take away."""
    if found.reason == Reason.SATURATED or (found.reason and found.significance >= threshold):
        return True
    # If the exact filter finds nothing in the epochs that stand out most, the map has erred. A faint residual settles
    # nothing: the sample may lack the eclipses of a star.
    return found.significance < UNLIKELY_SIGMAS and bool(np.all(standouts >= 0))
