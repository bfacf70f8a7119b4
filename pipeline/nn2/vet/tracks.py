"""What only the whole list of a series shows: copies of one source, and sources of one epoch that line up."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import special
from scipy.spatial import KDTree

from nn2.photometry.neighbours import SAME_SOURCE_FWHM, distinct
from nn2.vet.detection import Detection, Reason
from nn2.vet.movers import FALSE_TRACKS

STREAKS_OF_BAD_EPOCH = 8
"""With this many streaks and ghosts all over it, as after a jump of the telescope, an epoch's flares are not real."""
RIPPLED_SIGMAS = 3.5
"""Beside one real source in fifty, noise makes something this strong. Beside most of an epoch's, it cannot."""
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
    if not detection.reason:
        return detection.features.ripple_chi2 > RIPPLED_SIGMAS**2
    return detection.reason in (Reason.TRAIL, Reason.EXTENDED)


def _on_trail(points: np.ndarray, suspect: np.ndarray, least_points: int) -> np.ndarray:
    """Points of one epoch in a straight row, of which some are drawn out. Bright knots in a trail look like stars."""
    found = np.zeros(len(points), bool)
    pairs = [(a, b) for a, b in sorted(KDTree(points).query_pairs(TRAIL_GAP_FWHM)) if suspect[a] or suspect[b]]
    for a, b in pairs:
        along = points[b] - points[a]
        if (found[a] and found[b]) or np.hypot(*along) < 5:
            continue
        along /= np.hypot(*along)
        offsets = points - points[a]
        in_row = np.abs(offsets @ (-along[1], along[0])) < TRAIL_WIDTH_FWHM
        in_row &= np.abs(offsets @ along) < 2 * TRAIL_GAP_FWHM
        is_trail_like = in_row.sum() >= least_points and np.count_nonzero(in_row & suspect) >= 2
        if is_trail_like and len(pairs) * _chance_of_row(points, in_row) < FALSE_TRACKS:
            found |= in_row
    return found


def _chance_of_row(points: np.ndarray, in_row: np.ndarray) -> float:
    """That as many lie in line with one pair, if all are strewn as densely as those beside the row."""
    density = np.count_nonzero(~in_row) / np.ptp(points, axis=0).max() ** 2
    row_area = 2 * TRAIL_WIDTH_FWHM * 4 * TRAIL_GAP_FWHM
    beyond_the_pair = np.count_nonzero(in_row) - 2
    return float(special.gammainc(beyond_the_pair, density * row_area))
