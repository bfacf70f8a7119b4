"""The run folder's tables, plots and report."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

from astropy.table import Table

from nn2 import __version__
from nn2.classify.classes import Description
from nn2.engine.context import Context
from nn2.engine.store.commit import Writers
from nn2.engine.store.keys import make_key
from nn2.engine.store.products import PRODUCTS, write_product
from nn2.engine.store.record import Record
from nn2.model.marks import label_text
from nn2.model.reduction import REDUCTION, Reduction
from nn2.output import tables
from nn2.output.candidates import candidate_table
from nn2.output.ecsv import write_parts, write_table
from nn2.output.matrices import write_matrices
from nn2.output.movers import mover_table
from nn2.output.news import new_table
from nn2.output.sources import source_table
from nn2.output.written_curves import WrittenCurves
from nn2.steps.checks import Checked
from nn2.steps.forecast import with_progress
from nn2.steps.identities import Listing
from nn2.steps.inheritance import Inheritance, store_inheritance
from nn2.steps.photometry import Measurements
from nn2.steps.quality_tables import epoch_table, pair_table
from nn2.steps.registry import registry_writers
from nn2.steps.report import REPORT, write_report
from nn2.steps.sky import ConstantSky
from nn2.steps.stack_files import write_stacks

_WHILE_WRITING = """<!doctype html>
<meta charset="utf-8">
<title>nn2</title>
<p>The report is being written. If no nn2 command is at work in this folder, give the last one again.</p>
"""
"""The old page must not load the new curves."""


def keep_inheritance(reduction: Reduction, inherited: Inheritance, context: Context) -> Reduction:
    """Store what the next run starts from. Returns the reduction with the failures so far, for `nn2 measure`."""
    store_inheritance(inherited, context)
    return replace(reduction, failures=tuple(context.problems.failures))


def write_results(
    measured: Measurements,
    checked: Checked,
    sky: ConstantSky,
    descriptions: Sequence[Description],
    listing: Listing,
    given: Record,
    context: Context,
) -> dict[str, Table]:
    """Change the tables, the matrices, the reduction, the registry and ``run.json`` as one.

    Until `draw_results` has followed, the record says that the results are not finished. Returns the tables that are
    small enough to hold.
    """
    reduction = measured.reduction
    by_name = _tables(measured, checked, sky, descriptions, listing, context)
    outputs: Writers = {
        **table_writers(by_name),
        **_curve_writers(measured, context),
        REPORT: partial(Path.write_text, data=_WHILE_WRITING),
    }
    private: Writers = {
        **registry_writers(listing.registry),
        f"{PRODUCTS}/{REDUCTION}.npz": partial(write_product, key=make_key(reduction), value=reduction),
    }
    verdict = {
        "calibration": reduction.describe_scales(),
        "doubts": checked.doubts,
        "failures": context.problems.failures,
    }
    context.folder.revise(outputs, private, **given, **verdict, results_release=__version__, finished=False)
    return by_name


def draw_results(
    reduction: Reduction, by_name: dict[str, Table], checked: Checked, sky: ConstantSky, context: Context
) -> None:
    """Write the stacks, the plots and the report, which finishes the results."""
    write_stacks(reduction, sky, context)
    write_report(reduction, by_name, WrittenCurves(context.folder.root), context, checked.doubts, checked.stars)
    context.folder.update_record(failures=context.problems.failures, finished=True)


def table_writers(by_name: Mapping[str, Table]) -> Writers:
    return {f"{name}.ecsv": partial(write_table, table) for name, table in by_name.items()}


def _curve_writers(measured: Measurements, context: Context) -> Writers:
    """Each goes through the curves while it writes."""
    reduction, sources, curves, config = measured.reduction, measured.sources, measured.curves, context.config
    shown = with_progress("Writing the light curves", curves, len(sources), context)
    points = tables.lightcurve_parts(reduction, sources, shown, config.zpsys, config.baseline)
    return {
        "lightcurves.ecsv": partial(write_parts, points),
        "zero_levels.ecsv": partial(write_parts, tables.zero_level_parts(sources, curves)),
        "matrices.fits": partial(write_matrices, reduction=reduction, sources=sources, curves=curves),
    }


def _tables(
    measured: Measurements,
    checked: Checked,
    sky: ConstantSky,
    descriptions: Sequence[Description],
    listing: Listing,
    context: Context,
) -> dict[str, Table]:
    reduction, sources, curves, numbered = measured.reduction, measured.sources, measured.curves, listing.numbered
    constant_sky = source_table(reduction, sky.bands, sky.sources)
    candidates = candidate_table(reduction, sources, curves, descriptions, constant_sky, checked.unreliable)
    tables.set_marks(candidates, [identity.mark for identity in numbered.of_sources])
    rejected = tables.rejected_table(reduction, [label_text(identity.label) for identity in numbered.of_rejected])
    tables.set_marks(rejected, [identity.mark for identity in numbered.of_rejected])
    return {
        "candidates": candidates,
        "new": new_table(candidates, curves, listing.are_new, listing.latest_mjd(reduction)),
        "sources": constant_sky,
        "rejected": rejected,
        "movers": mover_table(reduction),
        "calibration": tables.calibration_table(reduction),
        "epochs": epoch_table(reduction, context.store),
        "pairs": pair_table(reduction, context.store),
    }
