"""What only the whole list of a series shows: copies of one source, and sources of one epoch that line up."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import special

from nn2.model.grid import xy_of
from nn2.numerics.chance import PLAIN_SIGMAS, UNLIKELY_SIGMAS
from nn2.photometry.neighbours import distinct
from nn2.psf.reach import SAME_SOURCE_FWHM
from nn2.vet.detection import Detection, Reason

STREAKS_OF_BAD_EPOCH = 8
"""With this many streaks and ghosts all over it, as after a jump of the telescope, an epoch's flares are not real."""
ROW_POINTS = 4
"""Of fewer points in a row, chance explains too many."""
LONGEST_GAP = 2 / 3
"""Of a row. With a longer one, it is a source that happens to lie in line with the parts of one artefact."""
OUTSHINES = 10.0
"""A point that is so much brighter than all others of its row is a source that the row crosses, or that causes it."""
MOST_POINTS = 100
"""Of one epoch, among which rows are sought."""
_MAY_GLINT = "", Reason.FAINT, Reason.LIKE_A_HIT, Reason.TRAIL, Reason.EXTENDED


def without_copies(detections: Sequence[Detection], fwhm_px: float) -> list[Detection]:
    """One detection for each source of a series, the most significant first."""
    positions = xy_of(detections)
    significance = np.array([each.significance for each in detections])
    return [detections[n] for n in distinct(positions, significance, SAME_SOURCE_FWHM * fwhm_px)]


def with_epoch_features(detections: Sequence[Detection], fwhm_px: float, area_px: float) -> list[Detection]:
    """Tell each detection of one epoch what else that epoch holds: a row through it, or streaks all over.

    Parameters
    ----------
    detections
        Of one series, with their first verdicts, the most significant first.
    fwhm_px, area_px
        Its seeing, and the sky that was searched.
    """
    described = list(detections)
    lone = [n for n, each in enumerate(detections) if _is_flare(each)]
    for epoch in {detections[n].peak_epoch for n in lone}:
        own = [n for n in lone if detections[n].peak_epoch == epoch][:MOST_POINTS]
        points = np.array([(detections[n].x, detections[n].y) for n in own]) / fwhm_px
        flux = np.array([detections[n].flux for n in own])
        chances, lengths = _best_rows(points, flux, area_px / fwhm_px**2)
        is_streak = np.array([_is_streak(detections[n]) for n in own])
        # Only a long row is a satellite, which spoils nothing else.
        scattered = np.count_nonzero(is_streak & (lengths < STREAKS_OF_BAD_EPOCH))
        clean = sum(not detections[n].reason for n in np.array(own)[~is_streak])
        streak_ratio = (scattered + 1 / 2) / max(STREAKS_OF_BAD_EPOCH, clean)
        for n, chance in zip(own, chances.tolist(), strict=True):
            features = replace(detections[n].features, row_chance=chance, streak_ratio=streak_ratio)
            described[n] = replace(detections[n], features=features)
    return described


def _is_flare(detection: Detection) -> bool:
    """Whether it may be light of one epoch. Under some of many glints, the other epochs seem to vary by chance."""
    is_brief = detection.epoch >= 0 or detection.rest_sigmas < PLAIN_SIGMAS
    return is_brief and detection.flux > 0 and detection.reason in _MAY_GLINT


def _is_streak(detection: Detection) -> bool:
    """Whether it is drawn out, even if too slightly to be rejected by itself."""
    if not detection.reason:
        return detection.features.ripple_chi2 > UNLIKELY_SIGMAS**2
    return detection.reason in (Reason.TRAIL, Reason.EXTENDED)


def _best_rows(points: np.ndarray, flux: np.ndarray, area: float) -> tuple[np.ndarray, np.ndarray]:
    """For each point: how many rows as good as its best chance would give, or NaN; and that row's number of points."""
    count = len(points)
    if count < ROW_POINTS:
        return np.full(count, np.nan), np.zeros(count, int)
    first, last = np.triu_indices(count, 1)
    places = points @ (1, 1j)
    spans = places[last] - places[first]
    length = np.abs(spans)[:, None]
    offsets = (places - places[first, None]) * spans.conj()[:, None] / length  # (pair, point): along, and across
    in_row = (np.abs(offsets.imag) < SAME_SOURCE_FWHM) & (np.abs(offsets.real - length / 2) < length / 2 + 1e-6)
    members = in_row.sum(axis=1)
    # Artefacts come in clusters, so the density is also taken in the square on the row.
    is_beside = (np.abs(offsets.imag) < length / 2) & (np.abs(offsets.real - length / 2) < length / 2) & ~in_row
    density = np.maximum((count - 2) / area, is_beside.sum(axis=1) / length[:, 0] ** 2)
    chance = len(first) * special.gammainc(np.maximum(members - 2, 1), density * 2 * SAME_SOURCE_FWHM * length[:, 0])
    gaps = np.diff(np.sort(offsets.real * in_row, axis=1), axis=1)
    is_row = (members >= ROW_POINTS) & (gaps.max(axis=1) < LONGEST_GAP * length[:, 0])
    second_brightest = np.sort(flux * in_row, axis=1)[:, -2:-1]
    is_glint = in_row & is_row[:, None] & (flux < OUTSHINES * second_brightest)
    of_points = np.where(is_glint, chance[:, None], np.inf)
    best = of_points.min(axis=0)
    return np.where(best < np.inf, best, np.nan), members[of_points.argmin(axis=0)] * (best < 1)
