"""Detections that a new night need not judge again: hits, movers and residuals, which show nothing that lasts.

They are most of all detections, and their number grows with every night. Whatever lasts is always judged on all epochs.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import compress

import numpy as np
from scipy.spatial import KDTree

from nn2.detect.peaks import Peaks
from nn2.model.cover import has_data
from nn2.model.frame import Epoch
from nn2.model.grid import xy_of
from nn2.numerics.chance import SUSPECT_SIGMAS, UNLIKELY_SIGMAS
from nn2.photometry.neighbours import distinct
from nn2.psf.reach import CORE_FWHM, DISC_FWHM, SAME_SOURCE_FWHM
from nn2.vet.detection import Detection


def settled_detections(
    bands: Sequence[Sequence[Detection]], epochs: Sequence[Sequence[Epoch]], fwhm_px: float, threshold: float
) -> list[list[Detection]]:
    """Those whose verdict more epochs cannot change, unless something happens in them.

    Parameters
    ----------
    bands
        The detections of each band of a patch.
    epochs
        Of each band, in order of time.
    fwhm_px
        The typical seeing.
    threshold
        Least significance of a candidate, in Gaussian sigmas.

    Returns
    -------
    list of list of Detection
        For each band. They have no bumps in time, since a new epoch changes those.
    """
    are_over = [_are_over(own, of_band, threshold) for own, of_band in zip(bands, epochs, strict=True)]
    still_open = np.vstack([xy_of(own)[~is_over] for own, is_over in zip(bands, are_over, strict=True)])
    settled = []
    for own in bands:
        is_open = _is_near(xy_of(own), still_open, SAME_SOURCE_FWHM * fwhm_px)  # in any band
        settled.append([replace(each, bump_pulls=np.zeros((2, 0))) for each in compress(own, ~is_open)])
    return settled


def stirring_places(peaks: Peaks, is_new: np.ndarray) -> np.ndarray:
    """(place, 2): the peaks of one band at which a bump shows, or an epoch stands out that ``is_new``, (epoch,)."""
    stands_out = (peaks.standouts >= 0) & is_new[peaks.standouts]
    return peaks.xy[stands_out.any(axis=1) | peaks.is_lasting]


def taken_over(
    peaks: Peaks, settled: Sequence[Detection], stirring: np.ndarray, fwhm_px: float
) -> dict[int, Detection]:
    """For the index of each peak that needs no vetting, what was found there before.

    Parameters
    ----------
    peaks, settled
        Of one band: from this search, and from the last.
    stirring : ndarray, shape (place, 2)
        The `stirring_places` of all bands.
    fwhm_px
        The typical seeing.

    Returns
    -------
    dict
    """
    starts = np.reshape([each.start for each in settled], (-1, 2))
    distance_px, nearest = KDTree(starts).query(peaks.xy)
    is_known = distance_px < CORE_FWHM * fwhm_px
    is_quiet = ~_is_near(peaks.xy, stirring, DISC_FWHM * fwhm_px)
    return {n: settled[nearest[n]] for n in np.flatnonzero(is_known & is_quiet).tolist()}


def with_settled(new: Sequence[Detection], settled: Sequence[Detection], fwhm_px: float) -> list[Detection]:
    """One detection for each source of a band. Where a new one lies on a settled one, it has seen more, and stays."""
    rank = -np.arange(len(new) + len(settled))
    together = [*new, *settled]
    return [together[n] for n in distinct(xy_of(together), rank, SAME_SOURCE_FWHM * fwhm_px)]


def renumbered(detection: Detection, numbers: Sequence[int]) -> Detection:
    """A detection in some of the epochs of a series, with their ``numbers`` in the whole."""
    epoch, peak_epoch = (int(numbers[n]) if n >= 0 else -1 for n in (detection.epoch, detection.peak_epoch))
    return replace(detection, epoch=epoch, peak_epoch=peak_epoch)


def _are_over(detections: Sequence[Detection], epochs: Sequence[Epoch], threshold: float) -> np.ndarray:
    """Whether nothing varies there; or just one epoch, plainly, and a later one has shown that it is gone."""
    covers = has_data(epochs, xy_of(detections))  # (epoch, detection)
    are_over = np.zeros(len(detections), bool)
    for n, each in enumerate(detections):
        was_measured = each.start is not None and each.peak_epoch >= 0
        is_nothing = each.significance < UNLIKELY_SIGMAS
        is_brief = each.significance > threshold and each.rest_sigmas < SUSPECT_SIGMAS
        was_followed = covers[each.peak_epoch + 1 :, n].any()
        are_over[n] = was_measured and (is_nothing or (is_brief and was_followed))
    return are_over


def _is_near(positions: np.ndarray, others: np.ndarray, radius_px: float) -> np.ndarray:
    return KDTree(others).query(positions)[0] < radius_px
