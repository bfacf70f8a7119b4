"""The housekeeping around the pipeline, for a whole run and for `nn2 measure`."""

import logging
from collections.abc import Sequence
from dataclasses import asdict, replace
from pathlib import Path

from nn2.config import Config
from nn2.engine.context import Context
from nn2.engine.store.products import UnreadableProduct
from nn2.errors import StoreError, UsageError
from nn2.identify.requests import locate
from nn2.model.reduction import REDUCTION, Reduction
from nn2.pipeline import measure_and_write, run_pipeline
from nn2.steps import forced, versions
from nn2.steps.series_products import SERIES_FOLDER, forget_series, verify_series
from nn2.steps.targets import release_targets
from nn2.steps.write import store_reduction
from nn2.wording import list_names

log = logging.getLogger(__name__)


def drive_run(paths: Sequence[Path], context: Context) -> None:
    """Run the pipeline, and again whenever a stored product turns out to be unreadable."""
    remade: set[str] = set()
    while True:
        try:
            run_pipeline(paths, context)
            break
        except UnreadableProduct as error:
            if error.name in remade:
                raise
            names = context.store.discard_unreadable(error)
            remade.update(names)
            log.info("%s", error)
            log.warning("Stored products that cannot be read are made again: %s.", list_names(names))
            context = context.afresh()
        finally:
            forget_series()
    if not context.problems.failures:
        context.cache.discard_unneeded(SERIES_FOLDER)
    context.folder.update_record(timings={label: asdict(timing) for label, timing in context.runner.timings.items()})


def drive_measure(wanted: Config, context: Context) -> None:
    """Add the positions in ``wanted`` to a finished run, with the settings that it had."""
    store = context.store
    if store.key_of(REDUCTION) is None or "settings" not in context.folder.record:
        raise StoreError(f"{context.folder.root}: holds no finished run. Repeat the `nn2 run` command to finish it.")
    reduction = store.load(REDUCTION, Reduction)
    for handle in reduction.series:
        verify_series(store, handle)
    requests = forced.requests_of(wanted)
    placed = locate(requests, reduction.fields)
    if not placed:
        raise UsageError("No position lies on the frames. Give some with --target, --at, --at-pixel or --positions.")
    _warn_of_old_products(context)
    forced.store_requests(store, forced.ADDED, forced.stored_requests(store, forced.ADDED) + requests)
    context.problems.failures.extend(reduction.failures)
    context = replace(context, config=Config(**context.folder.record["settings"]))
    try:
        released = release_targets([source for source in placed if source.target], reduction, context)
        if released is not reduction:
            store_reduction(released, context)
        measure_and_write(released, context)
    finally:
        forget_series()


def _warn_of_old_products(context: Context) -> None:
    recorded = context.folder.record.get("steps", {})
    for step in versions.ALL:
        is_redone = step in (versions.CURVES, versions.CHECKS, versions.STACKS)
        if not is_redone and step.name in recorded and recorded[step.name]["version"] != step.version:
            release = recorded[step.name]["release"]
            log.warning("This measures on the subtractions of nn2 %s. Repeat `nn2 run` to renew them.", release)
            return
