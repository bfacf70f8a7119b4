"""Write ``report.html`` from the tables of a run folder, and beside it the pictures and curves that it loads."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from astropy.table import Table

from nn2 import __version__
from nn2.classify.classes import SourceClass
from nn2.engine.context import Context
from nn2.model.flags import PointFlag, SourceFlag
from nn2.model.reduction import OUTPUT_ZERO_POINT, Reduction
from nn2.output.report import overview, sources
from nn2.output.report.checks import HeldOutStars, held_out_rows
from nn2.output.report.compass import compasses
from nn2.output.report.footprints import footprints
from nn2.output.report.page import write_page
from nn2.output.written_curves import WrittenCurves
from nn2.steps.report_fields import write_field_pictures
from nn2.steps.report_hosts import write_host_pictures
from nn2.steps.report_sources import draw_sources

REPORT = "report.html"
REJECTED_WITH_STAMPS = 300
"""Nobody scans more, and a crowded field has many thousands. Those that have a mark come on top."""


def write_report(
    reduction: Reduction,
    tables: dict[str, Table],
    curves: WrittenCurves,
    context: Context,
    doubts: Sequence[str] = (),
    stars: Sequence[HeldOutStars] = (),
) -> None:
    """Write the page, and the files of each source. ``tables`` are those of the run folder, but for its curves."""
    catalog = context.folder.record.get("settings", {}).get("catalog")
    write_page(
        context.folder.files,
        REPORT,
        "report.html",
        data=_of_sources(reduction, tables, curves, context) | _of_run(reduction, tables, stars, context),
        version=__version__,
        config=context.config,
        zero_points=overview.zero_point_origins(reduction, catalog),
        inputs=len(tables["epochs"]),
        pairs=len(tables["pairs"]),
        subtractions=int(tables["pairs"]["used"].sum()),
        master_frames=overview.master_frames(tables["epochs"]),
        warnings=overview.calibration_warnings(reduction),
        failures=context.problems.failures,
        doubts=doubts,
    )


def _of_sources(
    reduction: Reduction, tables: dict[str, Table], curves: WrittenCurves, context: Context
) -> dict[str, Any]:
    """Write the files of the sources, and return the lists that lead to them."""
    candidates = sources.candidate_rows(tables["candidates"], tables["sources"])
    rejected = sources.rejected_rows(tables["rejected"])
    stamped = candidates + [row for n, row in enumerate(rejected) if n < REJECTED_WITH_STAMPS or row["mark"]]
    _add_compasses(stamped, reduction)
    versions = draw_sources(reduction, tables["candidates"], stamped, curves, context)
    return {
        "candidates": candidates,
        "news": sources.news_rows(tables.get("new", Table())),
        "rejected": rejected,
        "tracks": sources.track_rows(tables["movers"], rejected),
        "versions": versions,
        "cutouts": write_host_pictures(reduction, candidates, context),
        "columns": curves.lightcurves.colnames,
        "classes": list(SourceClass),
        "sourceFlags": overview.flag_words(SourceFlag),
        "pointFlags": overview.flag_words(PointFlag),
        "zeroPoint": OUTPUT_ZERO_POINT,
    }


def _of_run(
    reduction: Reduction, tables: dict[str, Table], stars: Sequence[HeldOutStars], context: Context
) -> dict[str, Any]:
    return {
        "fields": footprints(reduction),
        "views": write_field_pictures(reduction, context),
        "epochs": overview.epoch_rows(reduction, tables["epochs"]),
        "pairs": overview.pair_maps(reduction, tables["pairs"]),
        "scales": [{"field": scale.field + 1, "text": scale.describe()} for scale in reduction.scales],
        "calibration": overview.calibration_stars(tables["calibration"]),
        "refusals": overview.refusals(tables["epochs"], tables["pairs"]),
        "heldOut": held_out_rows(stars),
    }


def _add_compasses(rows: Sequence[dict[str, Any]], reduction: Reduction) -> None:
    for number, field in enumerate(reduction.fields, 1):
        own = [row for row in rows if row["field"] == number]
        x, y = np.reshape([(row["x"], row["y"]) for row in own], (-1, 2)).T
        for row, compass in zip(own, compasses(field.grid, x, y), strict=True):
            row["compass"] = compass
