"""All that is drawn from the curves, a few neighbouring sources at a time: plots, the report's files and its list."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from astropy.table import Table

from nn2.engine.context import Context
from nn2.engine.folder_update import FolderUpdate
from nn2.model.reduction import Reduction
from nn2.output.curves import source_curves
from nn2.output.plots import draw_curves
from nn2.output.report.band_curves import DRAWN_COLUMNS, band_curves
from nn2.output.report.sources import curve_summaries
from nn2.output.written_curves import WrittenCurves
from nn2.steps.report_stamps import CUTTING, SOURCES_FOLDER, series_of_rows, write_source_files

PLOTS = "plots"
_PLOTTING = "Plotting light curves"
_PLOTS_PER_TASK = 16
_COSTS = {_PLOTTING: 1.0, CUTTING: 3.0}
PART_BYTES = 2_000_000
"""Of ``lightcurves.ecsv``: some 8,000 points. The main process holds a part for each worker, and one more."""


def draw_sources(
    reduction: Reduction, candidates: Table, rows: Sequence[dict[str, Any]], curves: WrittenCurves, context: Context
) -> dict[str, str]:
    """Write the plots and files that have changed, and return the version of each source's file by its key.

    ``rows`` are those of the page: first the ``candidates``, which gain their `curve_summaries`, and then the
    rejected detections that are to have stamps.
    """
    parts = _parts(reduction, rows, curves)
    with context.cache.updating(PLOTS) as plots, context.cache.updating(SOURCES_FOLDER) as files:
        drawing = _Drawing(reduction, candidates, rows, curves, plots, files)
        chains = [partial(drawing.draw, part) for part in parts]
        context.runner.flow("Drawing the sources", _COSTS, chains, [1] * len(parts))
    return drawing.versions


def _parts(reduction: Reduction, rows: Sequence[dict[str, Any]], curves: WrittenCurves) -> list[np.ndarray]:
    """Indices in ``rows``. Neighbours go together, since their stamps are cut from the same files."""
    patches = [own[0].patch.name if own else "" for own in series_of_rows(rows, reduction)]
    order = np.lexsort(([row["y"] for row in rows], patches))
    bytes_by_id = curves.lightcurves.bytes_by_id()
    sizes = np.array([bytes_by_id.get(row.get("id", 0), 0) for row in rows], int)
    numbers = np.cumsum(sizes[order]) // PART_BYTES
    return np.split(order, np.flatnonzero(np.diff(numbers)) + 1)


@dataclass(frozen=True)
class _Drawing:
    reduction: Reduction
    candidates: Table
    rows: Sequence[dict[str, Any]]
    curves: WrittenCurves
    plots: FolderUpdate
    files: FolderUpdate
    versions: dict[str, str] = field(default_factory=dict)

    def draw(self, part: np.ndarray) -> None:
        listed = part[part < len(self.candidates)]
        candidates = self.candidates[listed]
        ids = candidates["id"].tolist()
        cells = self.curves.lightcurves.cells_of(ids)
        lightcurves = self.curves.lightcurves.parse(cells, DRAWN_COLUMNS)
        zero_levels = self.curves.zero_levels.of(ids)

        sources = source_curves(candidates, lightcurves, zero_levels)
        for n, summary in zip(listed, curve_summaries(candidates, sources), strict=True):
            self.rows[n].update(summary)
        plots = {f"{PLOTS}/{source.id}.png": source.as_plotted() for source in sources}
        self.plots.write(_PLOTTING, draw_curves, plots, _PLOTS_PER_TASK)

        epoch_ids = {number: epoch for epoch, number in self.reduction.epoch_numbers().items()}
        shown = band_curves(lightcurves, cells, zero_levels, self.curves.matrices, epoch_ids)
        self.versions.update(write_source_files(self.reduction, [self.rows[n] for n in part], shown, self.files))
