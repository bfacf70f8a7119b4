"""Measure the sources of a reduction, and write the run folder's tables, plots and report."""

from collections.abc import Sequence
from functools import partial

from nn2.output import tables
from nn2.output.curves import LightCurve
from nn2.output.ecsv import write_table
from nn2.output.matrices import write_matrices
from nn2.output.plots import BandPlot, CurvePlot, draw_curves
from nn2.reduction import Reduction, Source
from nn2.workflow.cached import Maker
from nn2.workflow.curves import measure_sources
from nn2.workflow.identities import identify
from nn2.workflow.quality import epoch_table, pair_table
from nn2.workflow.report import write_report

PLOTS = "plots"
_PLOTS_PER_TASK = 16


def write_results(reduction: Reduction, forced: Sequence[Source], maker: Maker) -> None:
    context = maker.context
    sources = identify([*reduction.found, *forced], reduction, context.store)
    curves = measure_sources(reduction, sources, maker)
    config = context.config
    outputs = {
        "candidates": tables.candidate_table(reduction, sources, curves),
        "rejected": tables.rejected_table(reduction),
        "lightcurves": tables.lightcurve_table(reduction, sources, curves, config.zpsys, config.baseline),
        "zero_levels": tables.zero_level_table(sources, curves),
        "epochs": epoch_table(reduction, context.store),
        "pairs": pair_table(reduction, context.store),
    }
    for name, table in outputs.items():
        context.folder.write(f"{name}.ecsv", partial(write_table, table))
    context.folder.write("matrices.fits", lambda path: write_matrices(path, reduction, sources, curves))
    _write_plots(sources, curves, maker)
    write_report(reduction, maker)
    context.folder.update_record(failures=list(dict.fromkeys([*reduction.failures, *maker.failures])))


def _write_plots(sources: Sequence[Source], curves: Sequence[list[LightCurve]], maker: Maker) -> None:
    plots = {}
    for source, bands in zip(sources, curves, strict=True):
        title = f"{source.id} {source.name}".strip() + f"   x {source.x:.1f}, y {source.y:.1f}"
        plots[f"{PLOTS}/{source.id}.png"] = CurvePlot(
            title,
            all(each.scale.calibrated for each in bands),
            tuple(BandPlot(each.scale.band, each.mjd, each.curve.flux, each.error) for each in bands),
        )
    maker.write_files("Plotting light curves", PLOTS, draw_curves, plots, _PLOTS_PER_TASK)
