"""The housekeeping around the pipeline, for `nn2 run`, `nn2 add`, `nn2 measure` and `nn2 mark`."""

import logging
import os
from collections.abc import Sequence
from dataclasses import asdict, replace
from pathlib import Path

import numpy as np

from nn2.config import Config
from nn2.engine.context import Context
from nn2.engine.store.products import UnreadableProduct
from nn2.errors import StoreError, UsageError
from nn2.identify.marks import with_marks
from nn2.identify.registry import Registry
from nn2.identify.requests import locate
from nn2.model.marks import Marking
from nn2.model.reduction import REDUCTION, Reduction
from nn2.output.ecsv import read_table
from nn2.pipeline import measure_and_write, run_pipeline
from nn2.read.paths import find_files
from nn2.steps import versions
from nn2.steps.catalog import CATALOG_PRODUCT
from nn2.steps.changes import keep_former_tables
from nn2.steps.forced import requests_of
from nn2.steps.given import earlier_config, earlier_files
from nn2.steps.mark import changes_the_candidates, has_tables_to_mark, write_marks
from nn2.steps.registry import open_registry, save_registry
from nn2.steps.series_products import SERIES_FOLDER, forget_series, verify_series
from nn2.steps.targets import release_targets, warn_of_steering
from nn2.wording import list_names

log = logging.getLogger(__name__)


def drive_run(paths: Sequence[Path], context: Context) -> None:
    """Run the pipeline, and again whenever a stored product turns out to be unreadable."""
    context.folder.update_record(begun=True)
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


def drive_add(paths: Sequence[Path], context: Context) -> None:
    """Run on the files of the last run and on these, with the settings that it had."""
    require_a_run(context)
    folder = context.folder
    listing = find_files(paths, folder.root)
    if listing.errors and not listing.files:
        raise listing.errors[0]
    earlier = earlier_files(folder)
    given = set(map(os.path.realpath, listing.files))
    _warn_of_unfinished_add([*map(str, earlier), *map(str, listing.files)], context)
    folder.update_record(adding=listing.files)
    machine = {"jobs": context.config.jobs, "scheduler": context.config.scheduler}
    config = earlier_config(folder).model_copy(update=machine)
    others = [path for path in earlier if os.path.isfile(path) and os.path.realpath(path) not in given]  # noqa: PTH113
    drive_run([*others, *paths], replace(context, config=config, earlier_files=tuple(earlier)))


def drive_measure(wanted: Config, context: Context) -> None:
    """Add the positions in ``wanted`` to a finished run, with the settings that it had."""
    context = _with_own_settings(context)
    reduction = _verified_reduction(context)
    requests = requests_of(wanted)
    placed = locate(requests, reduction.fields)
    if not placed:
        raise UsageError("No position lies on the frames. Give some with --target, --at, --at-pixel or --positions.")
    registry = open_registry(context).with_added(requests)
    save_registry(registry, context.folder)
    warn_of_steering([source for source in placed if source.target], reduction, context.store)
    _measure_again(reduction, registry, context)


def drive_mark(markings: Sequence[Marking], context: Context) -> None:
    """Set marks. Only where one calls for a light curve is anything measured."""
    context = _with_own_settings(context)
    folder, registry = context.folder, open_registry(context)
    if not has_tables_to_mark(folder):
        _measure_again(_verified_reduction(context), registry, context.afresh())
        registry = open_registry(context)
    seeing_px = float(np.ma.median(read_table(folder.root, "epochs")["seeing_px"].data))
    marked = with_marks(registry, markings, seeing_px)
    if changes_the_candidates(registry, marked, read_table(folder.root, "candidates")):
        _measure_again(_verified_reduction(context), marked, context)
    else:
        write_marks(marked, context)


def require_a_run(context: Context) -> None:
    if "settings" not in context.folder.record:
        raise _no_finished_run(context)


def _no_finished_run(context: Context) -> StoreError:
    return StoreError(f"{context.folder.root}: holds no finished run. Repeat the `nn2 run` command to finish it.")


def _with_own_settings(context: Context) -> Context:
    require_a_run(context)
    return replace(context, config=Config(**context.folder.record["settings"]))


def _verified_reduction(context: Context) -> Reduction:
    """That of the present tables. A later run that did not finish may have replaced what it rests on."""
    store = context.store
    if store.key_of(REDUCTION) is None:
        raise _no_finished_run(context)
    reduction = store.load(REDUCTION, Reduction)
    for handle in reduction.series:
        verify_series(store, handle)
    if (key := context.folder.record.get("catalog_key")) and not store.has(CATALOG_PRODUCT, key):
        raise StoreError(f"{store.path(CATALOG_PRODUCT)}: is missing or out of date. Repeat the `nn2 run` command.")
    return reduction


def _measure_again(reduction: Reduction, registry: Registry, context: Context) -> None:
    _warn_of_old_products(context)
    if "revision" not in context.folder.record:
        former = keep_former_tables(context.folder)
        log.warning("An earlier release measured these curves, and all are measured again. Its tables are kept in %s.",
                    former)  # fmt: skip
    context.problems.failures.extend(reduction.failures)
    try:
        measure_and_write(release_targets(reduction, context), registry, {}, context)
    finally:
        forget_series()


def _warn_of_unfinished_add(files: Sequence[str], context: Context) -> None:
    """Its files are not taken unasked, since it may have been stopped for being given the wrong ones."""
    present = set(map(os.path.realpath, files))
    if left_out := [path for path in context.folder.record.get("adding", ()) if os.path.realpath(path) not in present]:
        log.warning("The last `nn2 add` did not finish, so these are not in the run. Add them again if they belong "
                    "there: %s.", list_names(left_out))  # fmt: skip


def _warn_of_old_products(context: Context) -> None:
    recorded = context.folder.record.get("steps", {})
    for step in versions.ALL:
        is_redone = step in (versions.CURVES, versions.CHECKS, versions.STACKS)
        if not is_redone and step.name in recorded and recorded[step.name]["version"] != step.version:
            release = recorded[step.name]["release"]
            log.warning("This measures on the subtractions of nn2 %s. Repeat `nn2 run` to renew them.", release)
            return
