"""The run checks itself, and flags the curves that it cannot vouch for."""

import logging
from dataclasses import dataclass
from functools import partial

import numpy as np

from nn2.checks.doubt import Doubt, MeasuredSource
from nn2.checks.field import check_empty_list, check_single_epochs, hiding_places
from nn2.checks.series import MOST_CHECKED, Verdict, check_series
from nn2.engine.context import Context
from nn2.engine.step import Job
from nn2.engine.store.products import Store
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
    """What the checks have to say."""

    unreliable: set[int]
    """The ids of the sources that get `SourceFlag.UNRELIABLE`."""
    doubts: list[str]
    stars: list[HeldOutStars]


@dataclass(frozen=True)
class _Members:
    """The sources that have a curve in one series."""

    ids: list[int]
    examined: list[MeasuredSource]
    """Those that the checks look at: targets first, and then by significance."""


def check_results(measured: Measurements, context: Context) -> Checked:
    """Run the checks of every series."""
    reduction = measured.reduction
    members: dict[str, _Members] = {}
    for handles in reduction.series_by_patch().values():
        members |= _members_of(handles, measured)
    jobs = {handle.folder: [_job(handle, members[handle.folder].examined)] for handle in reduction.series}
    verdicts = context.cache.gather(CHECKS, jobs, Verdict)
    sentences, stars = list(reduction.unsearched), []
    unreliable: set[int] = set()
    for handle in reduction.series:
        scale = reduction.scale(handle.field, handle.band)
        for verdict in verdicts[handle.folder]:
            stars.append(HeldOutStars(scale, *verdict.stars.T))
            for doubt in (*verdict.doubts, *_of_empty_list(handle, measured, context)):
                sentences.append(f"{_place(handle, reduction)}: {doubt.sentence}.")
                unreliable.update(members[handle.folder].ids if doubt.ids is None else doubt.ids)
    of_passbands = passband_doubts(reduction, context)
    for scale in reduction.scales:
        place = f"Band {scale.band}" + f" of field {scale.field + 1}" * (len(reduction.fields) > 1)
        own = [handle for handle in reduction.series if (handle.field, handle.band) == (scale.field, scale.band)]
        found = [source for handle in own for source in members[handle.folder].examined if source.was_found]
        for doubt in check_single_epochs(found, max(len(handle.epochs) for handle in own)):
            sentences.append(f"{place}: {doubt.sentence}.")
            unreliable.update(doubt.ids or ())
        if cause := of_passbands.get((scale.field, scale.band)):
            sentences.append(f"{place}: {cause}.")
            unreliable.update(number for handle in own for number in members[handle.folder].ids)
    for sentence in sentences:
        log.warning("Not to be trusted. %s", sentence)
    return Checked(unreliable, sentences, stars)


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


def _members_of(handles: list[SeriesHandle], measured: Measurements) -> dict[str, _Members]:
    """For the series of one patch, by their folders."""
    sources = measured.sources
    significances: dict[str, dict[int, float]] = {handle.band: {} for handle in handles}
    for row in measured.rows_within(handles[0].field, handles[0].patch.core):
        for each in measured.curves[row]:
            significances[each.scale.band][row] = each.curve.significance
    members = {}
    for handle in handles:
        by_row = significances[handle.band]
        rows = sorted(by_row, key=lambda row: (not sources[row].target, -by_row[row]))
        examined = [
            MeasuredSource.of(sources[row], curve, handle)
            for rank, row in enumerate(rows)
            if rank < MOST_CHECKED or not sources[row].forced
            if (curve := measured.curve_in(row, handle.band))
        ]
        members[handle.folder] = _Members([sources[row].id for row in rows], examined)
    return members


def _job(handle: SeriesHandle, sources: list[MeasuredSource]) -> Job:
    names = [epoch.name for epoch in handle.epochs]
    return Job(
        product=handle.product("checks"),
        key=CHECKS.key(handle.errors_key, sources, names),
        subject=handle.label,
        make=partial(_check, handle=handle, sources=sources, names=names),
    )


def _check(store: Store, handle: SeriesHandle, sources: list[MeasuredSource], names: list[str]) -> Verdict:
    return check_series(products.load_photometer(store, handle), sources, names)
