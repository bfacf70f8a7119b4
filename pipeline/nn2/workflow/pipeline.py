"""A whole run, and the part of it that `nn2 measure` repeats."""

import logging
from collections import Counter
from collections.abc import Sequence
from dataclasses import asdict, replace
from pathlib import Path

from nn2.config import Config
from nn2.errors import NN2Error, StoreError, UsageError
from nn2.reduction import REDUCTION, Reduction
from nn2.store.keys import make_key
from nn2.store.products import UnreadableProduct
from nn2.survey import Survey
from nn2.wording import list_names
from nn2.workflow import forced
from nn2.workflow.cached import Maker
from nn2.workflow.context import Context
from nn2.workflow.differences import write_differences
from nn2.workflow.epochs import prepare_surveys
from nn2.workflow.results import write_results
from nn2.workflow.search import search
from nn2.workflow.series_products import SERIES_FOLDER, forget_series, verify_series
from nn2.workflow.subtractions import Subtractions
from nn2.workflow.zero_points import flux_scales

log = logging.getLogger(__name__)


def run_pipeline(inputs: Sequence[Path], context: Context) -> None:
    """From images to the files of a run folder, doing only what its store lacks."""
    remade: set[str] = set()
    while True:
        try:
            return _run_once(inputs, context)
        except UnreadableProduct as error:
            if error.name in remade:
                raise
            names = context.store.discard_unreadable(error)
            remade.update(names)
            log.info("%s", error)
            log.warning("Stored products that cannot be read are made again: %s.", list_names(names))


def _run_once(inputs: Sequence[Path], context: Context) -> None:
    requests = forced.requests_of(context.config)
    surveys = prepare_surveys(inputs, context)
    forced.name_the_grid(requests, surveys, context.config)
    sources = forced.locate(requests + forced.added_requests(context.store, surveys), surveys)
    maker = Maker(context)
    try:
        reduction = reduce_surveys(surveys, maker)
        context.store.save(REDUCTION, make_key(reduction), reduction)
        forced.store_requests(context.store, forced.OF_RUN, requests)
        context.folder.update_record(
            settings=context.config.model_dump(mode="json"),
            inputs=[record.path for survey in surveys for record in survey.inputs],
            references=[survey.grid.reference for survey in surveys],
            calibration=[scale.describe() for scale in reduction.scales],
        )
        write_differences(reduction, maker)
        write_results(reduction, sources, maker)
    finally:
        forget_series()
    if not maker.failures:
        maker.discard_unneeded(SERIES_FOLDER)
    context.folder.update_record(timings={label: asdict(timing) for label, timing in context.runner.timings.items()})


def reduce_surveys(surveys: Sequence[Survey], maker: Maker) -> Reduction:
    """Subtract all pairs, search the differences and set the flux scale."""
    subtractions = Subtractions(surveys, maker)
    subtractions.fit_psfs()
    subtractions.fit_kernels()
    dropped, series = subtractions.dropped(), subtractions.series
    if not series:
        cause = Counter(dropped.values()).most_common(1)[0][0]
        raise NN2Error(f"No pair of frames could be subtracted. The commonest cause: {cause}.")
    for epoch in (epoch for survey in surveys for epoch in survey.epochs if epoch.id in dropped):
        log.warning("%s: %s. It is left out; see epochs.ecsv.", epoch.name, dropped[epoch.id])
    if unsearched := subtractions.unsearched():
        log.warning("Too few stars to subtract, so not searched: %s. A larger patch_px helps.", list_names(unsearched))
    found, rejected = search(series, maker)
    scales = flux_scales(surveys, series, maker)
    failures = (*surveys[0].failures, *maker.failures)
    return Reduction(tuple(surveys), tuple(series), tuple(scales), tuple(found), tuple(rejected), dropped, failures)


def measure_more(wanted: Config, context: Context) -> None:
    """Add the positions in ``wanted`` to a finished run, with the settings that it had."""
    if context.store.key_of(REDUCTION) is None or "settings" not in context.folder.record:
        raise StoreError(f"{context.folder.root}: holds no finished run. Repeat the `nn2 run` command to finish it.")
    reduction = context.store.load(REDUCTION, Reduction)
    for handle in reduction.series:
        verify_series(context.store, handle)
    requests = forced.requests_of(wanted)
    if not forced.locate(requests, reduction.surveys):
        raise UsageError("No position lies on the frames. Give some with --at, --at-pixel or --positions.")
    context = replace(context, config=Config(**context.folder.record["settings"]))
    added = forced.stored_requests(context.store, forced.ADDED) + requests
    forced.store_requests(context.store, forced.ADDED, added)
    everything = forced.stored_requests(context.store, forced.OF_RUN) + added
    try:
        write_results(reduction, forced.locate(everything, reduction.surveys, quiet=True), Maker(context))
    finally:
        forget_series()
