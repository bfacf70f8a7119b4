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
from nn2.output.curves import source_curves
from nn2.output.ecsv import write_table
from nn2.output.matrices import matrices_of, write_matrices
from nn2.output.movers import mover_table
from nn2.output.news import new_table
from nn2.output.plots import draw_curves
from nn2.output.sources import source_table
from nn2.steps.checks import Checked
from nn2.steps.identities import Listing
from nn2.steps.inheritance import Inheritance, store_inheritance
from nn2.steps.quality_tables import epoch_table, pair_table
from nn2.steps.registry import registry_writers
from nn2.steps.report import write_report
from nn2.steps.sky import ConstantSky
from nn2.steps.stack_files import write_stacks

PLOTS = "plots"
_PLOTS_PER_TASK = 16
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
    checked: Checked,
    sky: ConstantSky,
    descriptions: Sequence[Description],
    listing: Listing,
    given: Record,
    context: Context,
) -> None:
    """Write every file that the user reads.

    The tables, the matrices, the reduction, the registry and ``run.json`` change as one. The files that are drawn from
    them follow, and until those are whole the record says that the results are not finished.
    """
    measured, folder = checked.measured, context.folder
    reduction = measured.reduction
    by_name = _tables(checked, sky, descriptions, listing, context)
    outputs: Writers = {
        **table_writers(by_name),
        "matrices.fits": partial(write_matrices, reduction=reduction, sources=measured.sources, curves=measured.curves),
        "report.html": partial(Path.write_text, data=_WHILE_WRITING),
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
    folder.revise(outputs, private, **given, **verdict, results_release=__version__, finished=False)
    _write_plots(by_name["candidates"], by_name["lightcurves"], by_name["zero_levels"], context)
    write_stacks(reduction, sky, context)
    matrices = matrices_of(reduction, measured.sources, measured.curves)
    write_report(reduction, by_name, matrices, context, checked.doubts, checked.stars)
    folder.update_record(failures=context.problems.failures, finished=True)


def table_writers(by_name: Mapping[str, Table]) -> Writers:
    return {f"{name}.ecsv": partial(write_table, table) for name, table in by_name.items()}


def _tables(
    checked: Checked, sky: ConstantSky, descriptions: Sequence[Description], listing: Listing, context: Context
) -> dict[str, Table]:
    measured, numbered, config = checked.measured, listing.numbered, context.config
    reduction, sources, curves = measured.reduction, measured.sources, measured.curves
    constant_sky = source_table(reduction, sky.bands, sky.sources)
    candidates = candidate_table(reduction, sources, curves, descriptions, constant_sky)
    tables.set_marks(candidates, [identity.mark for identity in numbered.of_sources])
    rejected = tables.rejected_table(reduction, [label_text(identity.label) for identity in numbered.of_rejected])
    tables.set_marks(rejected, [identity.mark for identity in numbered.of_rejected])
    return {
        "candidates": candidates,
        "new": new_table(candidates, curves, listing.are_new, listing.latest_mjd(reduction)),
        "sources": constant_sky,
        "rejected": rejected,
        "movers": mover_table(reduction),
        "lightcurves": tables.lightcurve_table(reduction, sources, curves, config.zpsys, config.baseline),
        "zero_levels": tables.zero_level_table(sources, curves),
        "calibration": tables.calibration_table(reduction),
        "epochs": epoch_table(reduction, context.store),
        "pairs": pair_table(reduction, context.store),
    }


def _write_plots(candidates: Table, lightcurves: Table, zero_levels: Table, context: Context) -> None:
    sources = source_curves(candidates, lightcurves, zero_levels)
    plots = {f"{PLOTS}/{source.id}.png": source.as_plotted() for source in sources}
    context.cache.write_files("Plotting light curves", PLOTS, draw_curves, plots, _PLOTS_PER_TASK)
