"""The run folder's tables, plots and report."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from astropy.table import Table

from nn2 import __version__
from nn2.classify.classes import Description
from nn2.engine.context import Context
from nn2.engine.store.keys import make_key
from nn2.engine.store.products import Store
from nn2.model.grid import Grid
from nn2.model.reduction import REDUCTION, Reduction
from nn2.output import tables
from nn2.output.candidates import candidate_table
from nn2.output.curves import source_curves
from nn2.output.ecsv import write_table
from nn2.output.matrices import write_matrices
from nn2.output.movers import mover_table
from nn2.output.plots import draw_curves
from nn2.output.sources import source_table
from nn2.register.carry import FramesOnGrid
from nn2.register.coordinates import to_pixels
from nn2.steps import forced
from nn2.steps.checks import Checked
from nn2.steps.differences import write_differences
from nn2.steps.identities import carry_identities, grid_key
from nn2.steps.inheritance import Inheritance, Places, store_inheritance
from nn2.steps.quality_tables import epoch_table, pair_table
from nn2.steps.register import unchanged_frames
from nn2.steps.report import write_report
from nn2.steps.sky import ConstantSky
from nn2.steps.stack_files import write_stacks

PLOTS = "plots"
_PLOTS_PER_TASK = 16


def keep_reduction(reduction: Reduction, of_last_run: Inheritance, inherited: Inheritance, context: Context) -> None:
    """Store what the next run, `nn2 measure` and `nn2.open_run` need, in place of what the last run left."""
    store, config = context.store, context.config
    if store.key_of(REDUCTION) is not None:
        _carry_to_new_grids(store.load(REDUCTION, Reduction), of_last_run.places, reduction, inherited.places, store)
    store_inheritance(inherited, context)
    reduction = replace(reduction, failures=tuple(context.problems.failures))
    store_reduction(reduction, context)
    forced.store_requests(store, forced.OF_RUN, forced.requests_of(config))
    context.folder.update_record(
        settings=config.model_dump(mode="json"),
        inputs=[record.path for field in reduction.fields for record in field.inputs],
        references=[field.grid.reference for field in reduction.fields],
    )
    write_differences(reduction, context)


def _carry_to_new_grids(before: Reduction, old: Places, reduction: Reduction, new: Places, store: Store) -> None:
    """Ids and added positions are pixels of a grid, and must follow if that is gone or its WCS has changed."""
    names = unchanged_frames(old, new)
    now = [_frames_on(field.grid, new, {name: name for name in new.frames}) for field in reduction.fields]
    given = [each for name in (forced.OF_RUN, forced.ADDED) for each in forced.stored_requests(store, name)]
    ra, dec = np.reshape([(each.first, each.second) for each in given if each.on_sky], (-1, 2)).T
    for number, field in enumerate(before.fields):
        earlier, on_sky = _frames_on(field.grid, old, names), np.column_stack(to_pixels(field.grid, ra, dec))
        carry_identities(store, earlier, now, on_sky[np.isfinite(on_sky).all(axis=1)])
        if number == 0 and grid_key(field.grid) != grid_key(now[0].grid):
            forced.carry_added_positions(store, earlier, now)


def _frames_on(grid: Grid, places: Places, names: dict[str, str]) -> FramesOnGrid:
    """A grid with those of its frames that ``names`` lists. Without them, if ``places`` does not know it."""
    for field in places.survey.fields:
        if grid_key(field.grid) == grid_key(grid):
            renamed = field.renamed(names)
            return FramesOnGrid(replace(grid, reference=renamed.grid.reference, key=grid_key(grid)), renamed.placements)
    return FramesOnGrid(replace(grid, key=grid_key(grid)))


def store_reduction(reduction: Reduction, context: Context) -> None:
    context.store.save(REDUCTION, make_key(reduction), reduction)
    context.folder.update_record(calibration=reduction.describe_scales())


def write_results(checked: Checked, sky: ConstantSky, descriptions: Sequence[Description], context: Context) -> None:
    """Write every file that the user reads."""
    measured = checked.measured
    reduction, sources, curves = measured.reduction, measured.sources, measured.curves
    config = context.config
    constant_sky = source_table(reduction, sky.bands, sky.sources)
    outputs = {
        "candidates": candidate_table(reduction, sources, curves, descriptions, constant_sky),
        "sources": constant_sky,
        "rejected": tables.rejected_table(reduction),
        "movers": mover_table(reduction),
        "lightcurves": tables.lightcurve_table(reduction, sources, curves, config.zpsys, config.baseline),
        "zero_levels": tables.zero_level_table(sources, curves),
        "calibration": tables.calibration_table(reduction),
        "epochs": epoch_table(reduction, context.store),
        "pairs": pair_table(reduction, context.store),
    }
    for name, table in outputs.items():
        context.folder.write(f"{name}.ecsv", partial(write_table, table))
    context.folder.write("matrices.fits", lambda path: write_matrices(path, reduction, sources, curves))
    _write_plots(outputs["candidates"], outputs["lightcurves"], outputs["zero_levels"], context)
    write_stacks(reduction, sky, context)
    write_report(reduction, context, checked.doubts, checked.stars)
    context.folder.update_record(results_release=__version__, failures=context.problems.failures, doubts=checked.doubts)


def _write_plots(candidates: Table, lightcurves: Table, zero_levels: Table, context: Context) -> None:
    plots = {f"{PLOTS}/{source.id}.png": source for source in source_curves(candidates, lightcurves, zero_levels)}
    context.cache.write_files("Plotting light curves", PLOTS, draw_curves, plots, _PLOTS_PER_TASK)
