"""What only the whole list of a series shows: copies of one source, and sources of one epoch that line up."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from nn2.photometry.neighbours import SAME_SOURCE_FWHM, distinct
from nn2.vet.detection import Detection, Reason
from nn2.vet.verdict import PLAIN_SIGMAS

STREAKS_OF_BAD_EPOCH = 8
"""With this many streaks and ghosts all over it, as after a jump of the telescope, an epoch's flares are not real."""
TRAIL_POINTS = 4
TRAIL_GAP_FWHM = 40.0
TRAIL_WIDTH_FWHM = 0.7


def without_copies(detections: Sequence[Detection], fwhm_px: float) -> list[Detection]:
    """One detection for each source of a series, the most significant first."""
    positions = np.array([(each.x, each.y) for each in detections]).reshape(-1, 2)
    significance = np.array([each.significance for each in detections])
    return [detections[n] for n in distinct(positions, significance, SAME_SOURCE_FWHM * fwhm_px)]


def reject_streaks(detections: Sequence[Detection], fwhm_px: float) -> list[Detection]:
    """Overrule the verdicts on a series' detections that lie on a trail, or in an epoch that is full of streaks."""
    merged = list(detections)
    lone = np.array([n for n, d in enumerate(merged) if d.epoch >= 0 and d.flux > 0], int)
    points = np.array([(merged[n].x, merged[n].y) for n in lone]).reshape(-1, 2) / fwhm_px
    epochs = np.array([merged[n].epoch for n in lone], int)
    suspect = np.array([_is_streak(merged[n]) for n in lone], bool)
    for epoch in np.unique(epochs):
        own = epochs == epoch
        accepted = [n for n in lone[own] if not merged[n].reason]
        # Among many streaks, short rows come by chance. Only a long one is a satellite, which spoils nothing else.
        scattered = suspect[own] & ~_on_trail(points[own], suspect[own], STREAKS_OF_BAD_EPOCH)
        points_alone = sum(not _is_streak(merged[n]) for n in accepted)
        if np.count_nonzero(scattered) >= max(STREAKS_OF_BAD_EPOCH, points_alone):
            for n in accepted:
                merged[n] = replace(merged[n], reason=Reason.BAD_EPOCH, score=0.0)
        for n in lone[own][_on_trail(points[own], suspect[own], TRAIL_POINTS)]:
            merged[n] = replace(merged[n], reason=Reason.TRAIL, score=0.0)
    return merged


def _is_streak(detection: Detection) -> bool:
    """Whether it is drawn out, even if too slightly to be rejected by itself."""
    features, drawn_out = detection.features, (Reason.TRAIL, Reason.EXTENDED)
    is_plainly_misshapen = features.ripple_chi2 > PLAIN_SIGMAS**2
    return detection.reason in drawn_out or (is_plainly_misshapen and features.if_misshapen in drawn_out)


def _on_trail(points: np.ndarray, suspect: np.ndarray, least_points: int) -> np.ndarray:
    """Points of one epoch in a straight row, of which some are drawn out. Bright knots in a trail look like stars."""
    found = np.zeros(len(points), bool)
    for a, b in sorted(KDTree(points).query_pairs(TRAIL_GAP_FWHM)):
        along = points[b] - points[a]
        if not (suspect[a] or suspect[b]) or (found[a] and found[b]) or np.hypot(*along) < 5:
            continue
        along /= np.hypot(*along)
        offsets = points - points[a]
        in_row = np.abs(offsets @ (-along[1], along[0])) < TRAIL_WIDTH_FWHM
        in_row &= np.abs(offsets @ along) < 2 * TRAIL_GAP_FWHM
        if in_row.sum() >= least_points and np.count_nonzero(in_row & suspect) >= 2:
            found |= in_row
    return found
