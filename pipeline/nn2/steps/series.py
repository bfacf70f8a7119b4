"""What the steps on series share. A series is one band on one patch."""

import logging
import re
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from nn2.engine.context import Context
from nn2.engine.schedule.runner import Failure
from nn2.engine.step import Job, Step
from nn2.engine.store.keys import make_key
from nn2.engine.store.products import Store
from nn2.model.field import EpochInfo, Field
from nn2.model.reduction import SeriesHandle
from nn2.steps.series_products import CALIBRATION, SERIES_FOLDER

log = logging.getLogger(__name__)

_NO_PAIRS = np.zeros((0, 2), np.int32)


def plan_series(fields: Sequence[Field]) -> tuple[SeriesHandle, ...]:
    """A handle for each band and patch that has two epochs."""
    handles = []
    for number, field in enumerate(fields):
        for patch in field.grid.patches:
            for band in sorted({epoch.band for epoch in field.epochs}):
                epochs = tuple(epoch for epoch in field.epochs if epoch.band == band and patch.name in epoch.keys)
                # The digits keep bands r and R apart where file names have no case.
                slug = f"{re.sub(r'[^A-Za-z0-9]+', '-', band)[:24]}-{make_key(band)[:4]}"
                folder = f"{SERIES_FOLDER}/{patch.name}/{slug}"
                handles.append(SeriesHandle(number, patch, band, folder, epochs, _NO_PAIRS))
    return with_pairs_left(handles)


def pairs_key(handle: SeriesHandle) -> str:
    """Of the subtractions of a series, whichever variables a search has freed since. That hardly changes the rest."""
    epochs = [(epoch.id, epoch.keys[handle.patch.name], epoch.camera) for epoch in handle.epochs]
    return make_key(handle.screening_key, epochs, handle.pairs)


def with_pairs_left(series: Iterable[SeriesHandle]) -> tuple[SeriesHandle, ...]:
    return tuple(handle for handle in series if len(handle.epochs) > 1)


def make_for_series(step: Step, work: Sequence[tuple[SeriesHandle, Job]], context: Context) -> dict[str, Failure]:
    """Make products of series."""
    for handle, job in work:
        withdraw_if_replaced(handle, job.product, job.key, context.store)
    return context.cache.make(step, [job for _, job in work])


def withdraw_if_replaced(handle: SeriesHandle, product: str, key: str, store: Store) -> None:
    """The calibration vouches for a series, so it goes before any product that it rests on is replaced."""
    if store.key_of(product) not in (None, key) and store.key_of(handle.product(CALIBRATION)) is not None:
        store.discard(handle.product(CALIBRATION))


def make_one_each(
    step: Step, series: Sequence[SeriesHandle], job_of: Callable[[SeriesHandle], Job], context: Context
) -> list[tuple[SeriesHandle, Job]]:
    """Make one product of each series. Returns those where that worked: the others end here."""
    work = [(handle, job_of(handle)) for handle in series]
    failures = make_for_series(step, work, context)
    for handle, job in work:
        if job.product in failures:
            drop_epochs(handle, handle.epochs, failures[job.product], context)
    return [(handle, job) for handle, job in work if job.product not in failures]


def drop_epochs(handle: SeriesHandle, epochs: Sequence[EpochInfo], failure: Failure, context: Context) -> None:
    """Record why epochs leave a series. To lose them to their own pixels is no failure of the run, as yet."""
    subject = f"{epochs[0].name}, {handle.label}" if len(epochs) == 1 else handle.label
    if failure.kind == "crash":
        context.problems.fail(subject, failure)
        context.problems.crashed_series.add(handle.folder)
    else:
        log.info("%s: %s", subject, failure.message)
        if len(epochs) > 1:
            context.problems.refused_series[handle.folder] = failure
    causes = context.problems.epoch_causes
    for epoch in epochs:  # of several tiles' causes, the same is kept in whatever order they come
        causes[epoch.id] = min(causes.get(epoch.id, failure.message), failure.message)
