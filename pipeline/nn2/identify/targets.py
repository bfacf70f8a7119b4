"""The sources that the user came for, and what there is to say about any position that was asked for."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.spatial import KDTree

from nn2.calibrate.light_curves import LightCurve
from nn2.model.flags import PointFlag, SourceFlag
from nn2.model.grid import xy_of
from nn2.model.reduction import Reduction, Source
from nn2.photometry.target import REACH_FWHM, Refit
from nn2.psf.reach import SAME_SOURCE_FWHM
from nn2.wording import list_names

log = logging.getLogger(__name__)

BESIDE_FWHM = 0.2, 1.5
"""Between these distances from a variable, a fixed position gets a part of its flux: 95% of it at the first."""


def undetected(targets: Sequence[Source], reduction: Reduction) -> list[Source]:
    """The targets that have no detection within reach."""
    return [target for target in targets if _nearest(target, reduction.found, REACH_FWHM, reduction) is None]


def at_best_refit(target: Source, refits: Sequence[Refit], reduction: Reduction) -> Source:
    """A target at the position that its most significant band gives. Any variation counts for more than a star."""
    best = max(refits, key=lambda refit: (refit.significance, refit.star_sigmas), default=Refit((0.0, 0.0)))
    moved = replace(target, x=target.x + best.shift[0], y=target.y + best.shift[1])
    if not reduction.series_at(moved.field, moved.x, moved.y):
        return target
    distance_px = _distance_px(target, moved)
    if best.star_sigmas and distance_px > BESIDE_FWHM[0] * reduction.seeing_px(target.field):
        log.warning("Nothing varies at the target %s, so it is centred on a steady star %.1f px away. If that is not "
                    "the source, give its position to --at.", label(target), distance_px)  # fmt: skip
    return moved


def join_targets(targets: Sequence[Source], refitted: dict[Source, Source], reduction: Reduction) -> list[Source]:
    """The targets, and then the other found sources.

    A target takes the place of the detection within reach. For those that are `undetected`, ``refitted`` has theirs.
    """
    detections = [_nearest(target, reduction.found, REACH_FWHM, reduction) for target in targets]
    placed: list[Source] = []
    for target, detection in zip(targets, detections, strict=True):
        source = refitted[target] if detection is None else replace(detection, name=target.name, target=True)
        if same := _nearest(source, placed, SAME_SOURCE_FWHM, reduction):
            if same.name and source.name and same.name != source.name:
                log.warning("The targets %s and %s are one source, which takes the second name.", same.name,
                            source.name)  # fmt: skip
            placed[placed.index(same)] = replace(same, name=source.name or same.name)
        else:
            log.info("Target %s is moved by %.2f px.", label(target), _distance_px(source, target))
            placed.append(source)
    return [*placed, *(source for source in reduction.found if source not in detections)]


def warn_of_curves(sources: Sequence[Source], curves: Sequence[list[LightCurve]], reduction: Reduction) -> None:
    """Say which given positions have no curve or lie just beside a variable, and which zero levels are uncertain."""
    lost: dict[str, list[str]] = {}
    measured, uncertain = [], []
    for source, bands in zip(sources, curves, strict=True):
        if any(each.curve.flags & SourceFlag.UNCERTAIN_ZERO for each in bands):
            uncertain.append(source.name or str(source.id))
        if source.forced and any(np.isfinite(each.curve.flux).any() for each in bands):
            measured.append(source)
        elif source.forced:
            lost.setdefault(_why_no_curve(bands), []).append(label(source))
    for cause, labels in lost.items():
        log.warning("No light curve, since %s: %s.", cause, list_names(labels))
    _warn_of_neighbours(measured, [source for source in sources if not source.forced], reduction)
    if uncertain:
        log.warning("The zero level is uncertain, since no epoch is surely without the source: %s. See the rule in "
                    "zero_levels.ecsv; a frame of another season settles it.", list_names(uncertain))  # fmt: skip


def _warn_of_neighbours(given: Sequence[Source], found: Sequence[Source], reduction: Reduction) -> None:
    beside = []
    for field in sorted({source.field for source in given}):
        positions = [source for source in given if source.field == field]
        variables = [source for source in found if source.field == field]
        least_px, most_px = np.multiply(BESIDE_FWHM, reduction.seeing_px(field))
        distances_px, nearest = KDTree(xy_of(variables)).query(xy_of(positions))
        for source, distance_px, n in zip(positions, distances_px.tolist(), nearest.tolist(), strict=True):
            if least_px < distance_px <= most_px:
                beside.append(f"{label(source)} is {distance_px:.1f} px from candidate {variables[n].id}")
            is_lone_target = source.target and distance_px > most_px
            if is_lone_target and (rejected := _nearest(source, reduction.rejected, REACH_FWHM, reduction)):
                log.warning("At the target %s the search rejected a detection: %s.", label(source), rejected.reason)
    if beside:
        log.warning("Measured just beside a variable, whose flux it gets in part: %s. --target refits a position that "
                    "is within a FWHM.", list_names(beside))  # fmt: skip


def _why_no_curve(bands: list[LightCurve]) -> str:
    if any(np.any(each.curve.point_flags & PointFlag.SATURATED) for each in bands):
        return "the position is saturated"
    return "fewer than two frames have good pixels there"


def label(source: Source) -> str:
    return f"{source.name} (x {source.x:.1f}, y {source.y:.1f})".strip()


def _distance_px(first: Source, second: Source) -> float:
    return float(np.hypot(first.x - second.x, first.y - second.y)) if first.field == second.field else np.inf


def _nearest(source: Source, others: Sequence[Source], reach_fwhm: float, reduction: Reduction) -> Source | None:
    nearest = min(others, key=partial(_distance_px, source), default=None)
    if nearest is None or nearest.field != source.field:
        return None
    return nearest if _distance_px(source, nearest) <= reach_fwhm * reduction.seeing_px(source.field) else None
