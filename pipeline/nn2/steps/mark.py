"""New marks in the tables and on the page, where nothing has to be measured for them."""

import logging

from astropy.table import Table

from nn2.checks.series import Verdict
from nn2.engine.context import Context
from nn2.engine.store.folder import RunFolder
from nn2.engine.store.products import Store
from nn2.errors import StoreError
from nn2.identify.registry import Registry
from nn2.model.marks import NO_MARK, REAL, label_text
from nn2.model.reduction import REDUCTION, Reduction
from nn2.output.ecsv import OF_CURVES, read_table, read_tables
from nn2.output.report.checks import HeldOutStars
from nn2.output.tables import set_marks
from nn2.output.written_curves import WrittenCurves
from nn2.steps.registry import registry_writers
from nn2.steps.report import write_report
from nn2.steps.series_products import verify_series
from nn2.steps.write import table_writers
from nn2.wording import list_names

log = logging.getLogger(__name__)

_WITH_MARKS = "candidates", "new", "rejected"


def has_tables_to_mark(folder: RunFolder) -> bool:
    """Whether the results are finished and of this format, and the tables with marks are as nn2 wrote them."""
    is_finished = "revision" in folder.record and folder.record["finished"]
    return is_finished and all(folder.files.is_as_written(f"{name}.ecsv") for name in _WITH_MARKS)


def changes_the_candidates(before: Registry, after: Registry, candidates: Table) -> bool:
    """Whether the mark real is given to a source that has no curve, or taken from one that has a curve only for it."""
    listed = set(candidates["id"].tolist())
    forced = set(candidates["id"][candidates["forced"] & ~candidates["target"]].tolist())
    for old, new in zip(before.identities, after.identities, strict=True):
        has_changed = (old.mark == REAL) != (new.mark == REAL)
        if has_changed and not new.is_fixed and (new.id in forced or new.id not in listed):
            return True
    return False


def warn_of_unlisted(before: Registry, after: Registry, candidates: Table, rejected: Table) -> None:
    """A mark on a source that an earlier night listed and this one does not is kept, but no table shows it."""
    ids, labels = set(candidates["id"].tolist()), set(rejected["label"].tolist())
    marked = [
        new for old, new in zip(before.identities, after.identities, strict=True) if new.mark not in (old.mark, NO_MARK)
    ]
    unlisted = [each for each in marked if each.id not in ids and label_text(each.label) not in labels]
    if names := [str(each.id or label_text(each.label)) for each in unlisted if each.mark != REAL or each.is_fixed]:
        log.warning("No longer listed, so their marks show only if they come back: %s.", list_names(names))


def write_marks(registry: Registry, context: Context) -> None:
    """The registry and the tables change as one. The page follows, and is whole before and after."""
    tables = {name: read_table(context.folder.root, name) for name in _WITH_MARKS}
    by_id = {identity.id: identity.mark for identity in registry.identities}
    by_label = {label_text(identity.label): identity.mark for identity in registry.identities}
    for name in ("candidates", "new"):
        set_marks(tables[name], [by_id[id] for id in tables[name]["id"].tolist()])
    set_marks(tables["rejected"], [by_label[label] for label in tables["rejected"]["label"].tolist()])
    context.folder.revise(table_writers(tables), registry_writers(registry))
    _refresh_page(context)


def _refresh_page(context: Context) -> None:
    record, store = context.folder.record, context.store
    try:
        reduction = store.load(REDUCTION, Reduction)
        # Reading every product takes long, and only a run that did not finish can have replaced any.
        for handle in reduction.series if record.get("begun") else ():
            verify_series(store, handle)
        curves = WrittenCurves(context.folder.root)
    except StoreError as error:
        log.warning("The tables have the marks, but the report does not yet. %s", error)
        return
    context.problems.failures.extend(record["failures"])
    tables = read_tables(context.folder.root, but=OF_CURVES)
    write_report(reduction, tables, curves, context, record["doubts"], _held_out_stars(reduction, store))


def _held_out_stars(reduction: Reduction, store: Store) -> list[HeldOutStars]:
    checked = [handle for handle in reduction.series if store.key_of(handle.product("checks")) is not None]
    return [
        HeldOutStars(reduction.scale(handle.field, handle.band), *store.load(handle.product("checks"), Verdict).stars.T)
        for handle in checked
    ]
