"""The run checks itself, and flags the curves that it cannot vouch for."""

import logging
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from nn2.calibrate.light_curves import LightCurve
from nn2.checks.doubt import Doubt, MeasuredSource
from nn2.checks.field import check_empty_list, check_single_epochs, hiding_places
from nn2.checks.series import MOST_CHECKED, Verdict, check_series
from nn2.engine.context import Context
from nn2.engine.step import Job
from nn2.engine.store.products import Store
from nn2.model.flags import SourceFlag
from nn2.model.reduction import Reduction, SeriesHandle
from nn2.output.report.checks import HeldOutStars
from nn2.steps import series_products as products
from nn2.steps.calibrate import passband_doubts
from nn2.steps.photometry import Measurements
from nn2.steps.versions import CHECKS
from nn2.vet.detection import Reason

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Checked:
    """The light curves with their flags, and what the checks have to say."""

    measured: Measurements
    doubts: list[str]
    stars: list[HeldOutStars]


def check_results(measured: Measurements, context: Context) -> Checked:
    """Run the checks of every series, and set `SourceFlag.UNRELIABLE` where one fails."""
    reduction = measured.reduction
    sources = {handle.folder: _sources_of(handle, measured) for handle in reduction.series}
    jobs = {handle.folder: [_job(handle, sources[handle.folder])] for handle in reduction.series}
    verdicts = context.cache.gather(CHECKS, jobs, Verdict)
    sentences, stars = list(reduction.unsearched), []
    unreliable: set[tuple[int, str]] = set()
    for handle in reduction.series:
        scale = reduction.scale(handle.field, handle.band)
        for verdict in verdicts[handle.folder]:
            stars.append(HeldOutStars(scale, *verdict.stars.T))
            for doubt in (*verdict.doubts, *_of_empty_list(handle, measured, context)):
                sentences.append(f"{_place(handle, reduction)}: {doubt.sentence}.")
                ids = [source.id for source in sources[handle.folder]] if doubt.ids is None else doubt.ids
                unreliable.update((number, handle.band) for number in ids)
    of_passbands = passband_doubts(reduction, context)
    for scale in reduction.scales:
        place = f"Band {scale.band}" + f" of field {scale.field + 1}" * (len(reduction.fields) > 1)
        own = [handle for handle in reduction.series if (handle.field, handle.band) == (scale.field, scale.band)]
        found = [source for handle in own for source in sources[handle.folder] if source.was_found]
        for doubt in check_single_epochs(found, max(len(handle.epochs) for handle in own)):
            sentences.append(f"{place}: {doubt.sentence}.")
            unreliable.update((number, scale.band) for number in doubt.ids or ())
        if cause := of_passbands.get((scale.field, scale.band)):
            sentences.append(f"{place}: {cause}.")
            unreliable.update((source.id, scale.band) for handle in own for source in sources[handle.folder])
    for sentence in sentences:
        log.warning("Not to be trusted. %s", sentence)
    curves = [
        [_flagged(each) if (source.id, each.scale.band) in unreliable else each for each in bands]
        for source, bands in zip(measured.sources, measured.curves, strict=True)
    ]
    return Checked(replace(measured, curves=curves), sentences, stars)


def _of_empty_list(handle: SeriesHandle, measured: Measurements, context: Context) -> list[Doubt]:
    """For a run that has no source at all. Elsewhere, a patch without a variable is no news."""
    if measured.sources:
        return []
    corner = handle.patch.corner
    residuals = [
        (each.x, each.y)
        for each in measured.reduction.rejected
        if each.field == handle.field and each.reason in (Reason.RESIDUAL, Reason.DIPOLE)
    ]
    series = products.load_series(context.store, handle)
    if len(series.leverage) != len(series.stamps):  # an early release did not record it
        return []
    return check_empty_list(hiding_places(series, series.leverage, np.reshape(residuals, (-1, 2)) - corner) + corner)


def _place(handle: SeriesHandle, reduction: Reduction) -> str:
    has_patches = sum(each.band == handle.band for each in reduction.series) > 1
    return f"Band {handle.band}" + f" on patch {handle.patch.name}" * has_patches


def _flagged(each: LightCurve) -> LightCurve:
    return replace(each, curve=replace(each.curve, flags=int(each.curve.flags | SourceFlag.UNRELIABLE)))


def _sources_of(handle: SeriesHandle, measured: Measurements) -> list[MeasuredSource]:
    """The curves of one series: those of targets first, and then by significance."""
    own = [
        (source, each)
        for source, bands in measured.within(handle.field, handle.patch.core)
        for each in bands
        if each.scale.band == handle.band
    ]
    own.sort(key=lambda item: (not item[0].target, -item[1].curve.significance))
    return [MeasuredSource.of(source, each, handle) for source, each in own]


def _job(handle: SeriesHandle, sources: list[MeasuredSource]) -> Job:
    names = [epoch.name for epoch in handle.epochs]
    sources = [each for n, each in enumerate(sources) if each.was_found or n < MOST_CHECKED]  # no other is looked at
    return Job(
        product=handle.product("checks"),
        key=CHECKS.key(handle.errors_key, sources, names),
        subject=handle.label,
        make=partial(_check, handle=handle, sources=sources, names=names),
    )


def _check(store: Store, handle: SeriesHandle, sources: list[MeasuredSource], names: list[str]) -> Verdict:
    return check_series(products.load_photometer(store, handle), sources, names)
