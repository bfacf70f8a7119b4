"""The sources that the user came for, and what there is to say about any position that was asked for."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from nn2.calibrate.light_curves import LightCurve
from nn2.calibrate.scales import sets_a_zero_point
from nn2.engine.context import Context
from nn2.engine.step import Job
from nn2.engine.store.products import Store
from nn2.model.flags import PointFlag
from nn2.model.reduction import Reduction, SeriesHandle, Source
from nn2.photometry.neighbours import SAME_SOURCE_FWHM
from nn2.photometry.target import REACH_FWHM, Refit, refit_target
from nn2.steps import series_products as products
from nn2.steps.calibrate import set_flux_scales
from nn2.steps.versions import CURVES
from nn2.subtraction.setup import HARMLESS_LEVERAGE
from nn2.wording import list_names

log = logging.getLogger(__name__)

BESIDE_FWHM = 0.2, 1.5
"""Between these distances from a variable, a fixed position gets a part of its flux: 95% of it at the first."""


def place_targets(targets: Sequence[Source], reduction: Reduction, context: Context) -> list[Source]:
    """The targets, and then the other found sources.

    A target takes the place of the detection within reach. Without one, it is refitted if it varies.
    """
    detections = [_nearest(target, reduction.found, REACH_FWHM, reduction) for target in targets]
    lone = [target for target, detection in zip(targets, detections, strict=True) if detection is None]
    refitted = dict(zip(lone, _refit(lone, reduction, context), strict=True))
    placed: list[Source] = []
    for target, detection in zip(targets, detections, strict=True):
        source = refitted[target] if detection is None else replace(detection, name=target.name, target=True)
        if same := _nearest(source, placed, SAME_SOURCE_FWHM, reduction):
            if same.name and source.name and same.name != source.name:
                log.warning("The targets %s and %s are one source, which takes the second name.", same.name,
                            source.name)  # fmt: skip
            placed[placed.index(same)] = replace(same, name=source.name or same.name)
        else:
            log.info("Target %s is moved by %.2f px.", _label(target), _distance_px(source, target))
            placed.append(source)
    return [*placed, *(source for source in reduction.found if source not in detections)]


def release_targets(targets: Sequence[Source], reduction: Reduction, context: Context) -> Reduction:
    """Take targets that are given after a run out of its zero points, and say if they helped to fix its kernels."""
    steering = [_label(target) for target in targets if _fixed_a_kernel(target, reduction, context.store)]
    if steering:
        log.warning("The kernels were fitted with %s as a constant source, and may hide a part of its variation. "
                    "Repeat the `nn2 run` command: it keeps the target, and sets it free.",
                    list_names(steering))  # fmt: skip
    if not sets_a_zero_point(targets, reduction):
        return reduction
    log.warning("A target was one of the calibration stars, so the zero point is fitted again without it.")
    return set_flux_scales(reduction, context)


def _fixed_a_kernel(target: Source, reduction: Reduction, store: Store) -> bool:
    for handle in reduction.series_at(target.field, target.x, target.y):
        position = np.array([[target.x - handle.patch.box.x0, target.y - handle.patch.box.y0]])
        setup = products.load_setup(store, handle)
        if not len(setup.leverage):  # an early release did not record it
            setup = replace(setup, leverage=np.ones(len(setup.stamps)))
        if setup.absorbed_share(position, handle.seeing_px)[0] > HARMLESS_LEVERAGE:
            return True
    return False


def warn_of_positions(sources: Sequence[Source], curves: Sequence[list[LightCurve]], reduction: Reduction) -> None:
    """Say which given positions have no light curve, and which lie just beside a variable."""
    found = [source for source in sources if not source.forced]
    lost: dict[str, list[str]] = {}
    beside = []
    for source, bands in zip(sources, curves, strict=True):
        if not source.forced:
            continue
        if not any(np.isfinite(each.curve.flux).any() for each in bands):
            lost.setdefault(_why_no_curve(bands), []).append(_label(source))
        elif variable := _nearest(source, found, BESIDE_FWHM[1], reduction):
            distance_px = _distance_px(source, variable)
            if distance_px > BESIDE_FWHM[0] * reduction.seeing_px(source.field):
                beside.append(f"{_label(source)} is {distance_px:.1f} px from candidate {variable.id}")
        elif source.target and (rejected := _nearest(source, reduction.rejected, REACH_FWHM, reduction)):
            log.warning("At the target %s the search rejected a detection: %s.", _label(source), rejected.reason)
    for cause, labels in lost.items():
        log.warning("No light curve, since %s: %s.", cause, list_names(labels))
    if beside:
        log.warning("Measured just beside a variable, whose flux it gets in part: %s. --target refits a position that "
                    "is within a FWHM.", list_names(beside))  # fmt: skip


def _why_no_curve(bands: list[LightCurve]) -> str:
    if any(np.any(each.curve.point_flags & PointFlag.SATURATED) for each in bands):
        return "the position is saturated"
    return "fewer than two frames have good pixels there"


def _label(source: Source) -> str:
    return f"{source.name} (x {source.x:.1f}, y {source.y:.1f})".strip()


def _distance_px(first: Source, second: Source) -> float:
    return float(np.hypot(first.x - second.x, first.y - second.y)) if first.field == second.field else np.inf


def _nearest(source: Source, others: Sequence[Source], reach_fwhm: float, reduction: Reduction) -> Source | None:
    nearest = min(others, key=partial(_distance_px, source), default=None)
    if nearest is None or nearest.field != source.field:
        return None
    return nearest if _distance_px(source, nearest) <= reach_fwhm * reduction.seeing_px(source.field) else None


def _refit(targets: list[Source], reduction: Reduction, context: Context) -> list[Source]:
    """Each at the position that its most significant band gives."""
    if not targets:
        return []
    jobs = {
        str(n): [_job(n, target, handle, reduction) for handle in reduction.series_at(target.field, target.x, target.y)]
        for n, target in enumerate(targets)
    }
    moved = []
    for target, refits in zip(targets, context.cache.gather(CURVES, jobs, Refit).values(), strict=True):
        dx, dy = max(refits, key=lambda refit: refit.significance).shift if refits else (0.0, 0.0)
        stays_on_grid = reduction.series_at(target.field, target.x + dx, target.y + dy)
        moved.append(replace(target, x=target.x + dx, y=target.y + dy) if stays_on_grid else target)
    return moved


def _job(number: int, target: Source, handle: SeriesHandle, reduction: Reduction) -> Job:
    origin = handle.patch.box.x0, handle.patch.box.y0
    position = np.array([target.x, target.y]) - origin
    variables = np.reshape([(s.x, s.y) for s in reduction.found if s.field == target.field], (-1, 2)) - origin
    return Job(
        product=handle.product(f"curves/target-{number}"),
        key=CURVES.key(handle.errors_key, position, variables),
        subject=handle.label,
        make=partial(_refit_on, handle=handle, position=position, variables=variables),
    )


def _refit_on(store: Store, handle: SeriesHandle, position: np.ndarray, variables: np.ndarray) -> Refit:
    return refit_target(products.load_photometer(store, handle), position, variables)
