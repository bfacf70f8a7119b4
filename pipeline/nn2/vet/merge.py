"""Add up the evidence of all bands, and make one list of sources from those of all bands and patches."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from nn2.detect.bumps import lasting_sigmas, signed_chi2
from nn2.model.grid import xy_of
from nn2.model.reduction import Source
from nn2.numerics.chance import SUSPECT_SIGMAS
from nn2.photometry.neighbours import distinct
from nn2.psf.reach import SAME_SOURCE_FWHM
from nn2.vet.detection import Detection, Reason

CAUSES_ON_THE_SKY = Reason.DIPOLE, Reason.RESIDUAL, Reason.EXTENDED
"""A star that moves or subtracts badly does so in every band. A hit or a column spoils only its own."""


def with_all_bands(bands: Sequence[Sequence[Detection]], fwhm_px: float) -> list[list[Detection]]:
    """Give the detections of one patch the significance of their bumps in all bands together.

    Only the band that shows a bump best gets it, so that the features which decide are those of its light.

    Parameters
    ----------
    bands
        The detections of each band.
    fwhm_px
        The typical seeing.

    Returns
    -------
    list of list of Detection
        The same, in the same order.
    """
    trees = [KDTree(xy_of(own)) for own in bands]

    def joined(detection: Detection, band: int) -> Detection:
        others = []
        for other in set(range(len(bands))) - {band}:
            distance_px, nearest = trees[other].query((detection.x, detection.y))
            if distance_px < SAME_SOURCE_FWHM * fwhm_px:
                others.append(bands[other][nearest].bump_pulls[0])
        if not others or not detection.bump_pulls.size:
            return detection
        chi2 = np.abs(signed_chi2(detection.bump_pulls) + signed_chi2(np.array(others)).sum(axis=0))  # (2, bump)
        best = chi2[0].argmax()
        sigmas, rest_sigmas = lasting_sigmas(chi2.max(axis=1), len(bands), chi2.shape[1]).tolist()
        is_best_band = abs(detection.bump_pulls[0, best]) >= np.abs(others)[:, best].max()
        significance = max(detection.significance, sigmas * is_best_band)
        from_others = float(np.sqrt(significance**2 - detection.significance**2))
        return replace(
            detection,
            features=replace(detection.features, other_bands_sigmas=from_others),
            significance=significance,
            rest_sigmas=max(detection.rest_sigmas, rest_sigmas),
            epoch=detection.epoch if detection.reason or rest_sigmas < SUSPECT_SIGMAS else -1,
        )

    return [[joined(each, band) for each in own] for band, own in enumerate(bands)]


def merge_bands(sources: Sequence[Source], seeing_px: Mapping[int, float], threshold: float) -> list[Source]:
    """Keep one entry for a source that several bands or patches found, and judge it on all of them.

    It is accepted if the bands that accept it hold more χ² than those that reject it for a cause on the sky.

    Parameters
    ----------
    sources
        Accepted and rejected ones, on the grids of their fields.
    seeing_px
        For the index of each field, its typical FWHM.
    threshold
        Least significance of a candidate.

    Returns
    -------
    list of Source
        The most significant first.
    """
    merged = []
    for field in sorted({source.field for source in sources}):
        own = [source for source in sources if source.field == field]
        priority = np.array([source.significance + 1e9 * (not source.reason) for source in own])
        positions = np.array([(source.x, source.y) for source in own])
        radius, tree = SAME_SOURCE_FWHM * seeing_px[field], KDTree(positions)
        for n in distinct(positions, priority, radius):
            copies = [own[k] for k in sorted(tree.query_ball_point(positions[n], radius))]
            merged.append(own[n] if own[n].reason else _verdict(own[n], copies, threshold))
    return sorted(merged, key=lambda source: -source.significance)


def _verdict(accepted: Source, copies: Sequence[Source], threshold: float) -> Source:
    by_significance = sorted(copies, key=lambda source: source.significance)
    in_favour = {each.band: each for each in by_significance if not each.reason}
    against = {
        each.band: each
        for each in by_significance
        if each.reason in CAUSES_ON_THE_SKY and not each.epoch and each.band not in in_favour
    }
    chi2_in_favour = sum(each.significance**2 for each in in_favour.values())
    chi2_against = sum(_weight_against(each, threshold) for each in against.values())
    return accepted if chi2_in_favour >= chi2_against else max(against.values(), key=lambda each: each.significance)


def _weight_against(rejected: Source, threshold: float) -> float:
    """A dipole's errors were widened to take it up. A residual is only too faint beside its star, and says nothing."""
    is_too_faint = rejected.reason == Reason.RESIDUAL and rejected.significance < threshold
    return 0.0 if is_too_faint else max(rejected.significance, threshold) ** 2
