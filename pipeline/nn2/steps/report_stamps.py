"""The report's file of each source: its stamps in every epoch, with its curves and matrices."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from nn2.engine.folder_update import FolderUpdate
from nn2.engine.store.files import OutputFiles
from nn2.engine.store.keys import make_key
from nn2.engine.store.products import Store
from nn2.model.reduction import Reduction, SeriesHandle
from nn2.output.report.encoding import png_address, source_script, to_json
from nn2.output.report.pictures import stamp_sheet, strongest_difference
from nn2.steps.cutouts import cut_stamps

SOURCES_FOLDER = "report/sources"
CUTTING = "Cutting stamps"
_FILES_PER_TASK = 64
_EDGE_PX = 2
"""A rejected detection may lie this far outside every core."""


@dataclass(frozen=True)
class _Band:
    folder: str
    """Of its series."""
    errors_key: str
    curve: str
    """JSON: what the page shows beside the stamps."""


@dataclass(frozen=True)
class _Source:
    """All that a file is made of. Nothing in it changes with a mark, or with a night on another patch."""

    key: str
    x: float
    y: float
    bands: tuple[_Band, ...]
    is_rejected: bool

    @property
    def version(self) -> str:
        """The page and the file both hold this, so a page that is left open cannot show a later run's file."""
        return make_key(self)[:12]


def write_source_files(
    reduction: Reduction,
    rows: Sequence[dict[str, Any]],
    curves: Mapping[int, Mapping[str, dict[str, Any]]],
    update: FolderUpdate,
) -> dict[str, str]:
    """Returns the version of each source that has a file, by its key. ``curves`` go by candidate and band."""
    sources = [
        _source(row, handles, curves.get(row.get("id", 0), {}), reduction)
        for row, handles in zip(rows, series_of_rows(rows, reduction), strict=True)
    ]
    by_series = sorted((each for each in sources if each.bands), key=lambda each: (each.bands[0].folder, each.y))
    files = {f"{SOURCES_FOLDER}/{source.key}.js": source for source in by_series}
    draw = partial(_draw_sources, replace(reduction, found=(), rejected=(), calibration_stars=()))
    update.write(CUTTING, draw, files, _FILES_PER_TASK)
    return {source.key: source.version for name, source in files.items() if update.has(name)}


def series_of_rows(rows: Sequence[dict[str, Any]], reduction: Reduction) -> list[list[SeriesHandle]]:
    """For each source of the page, the series to which it belongs."""
    fields = np.array([row["field"] - 1 for row in rows], int)
    x, y = np.reshape([(row["x"], row["y"]) for row in rows], (-1, 2)).T
    return reduction.series_at_each(fields, x, y)


def _source(
    row: dict[str, Any], handles: list[SeriesHandle], curves: Mapping[str, dict[str, Any]], reduction: Reduction
) -> _Source:
    is_rejected = "reason" in row
    if is_rejected:
        handles = [each for each in handles if each.band == row["band"]] or _beside(reduction, row)
    bands = []
    for handle in handles:
        curve = curves.get(handle.band.strip(), {"band": handle.band})  # a table's cells have no padding
        bands.append(_Band(handle.folder, handle.errors_key, to_json(curve)))
    return _Source(row["key"], row["x"], row["y"], tuple(bands), is_rejected)


def _beside(reduction: Reduction, row: dict[str, Any]) -> list[SeriesHandle]:
    """The series of a detection that lies just outside every core."""
    own = (each for each in reduction.series if (each.field + 1, each.band) == (row["field"], row["band"]))
    return [each for each in own if each.patch.core.grown(_EDGE_PX).contains(row["x"], row["y"])][:1]


def _draw_sources(reduction: Reduction, files: OutputFiles, wanted: dict[str, _Source]) -> None:
    store, drawn = Store(files.root), {}
    # Series by series, because a process keeps only one of them open.
    for handle in reduction.series:
        own = [(source, band) for source in wanted.values() for band in source.bands if band.folder == handle.folder]
        for source, band in own:
            curve = json.loads(band.curve)
            drawn[source.key, band.folder] = curve | {"stamps": _sheet(store, reduction, handle, source, curve)}
    for name, source in wanted.items():
        bands = [drawn[source.key, band.folder] for band in source.bands]
        files.write(name, partial(Path.write_bytes, data=source_script(source.key, source.version, bands)))


def _sheet(
    store: Store, reduction: Reduction, handle: SeriesHandle, source: _Source, curve: dict[str, Any]
) -> dict[str, Any]:
    numbers = reduction.epoch_numbers()
    ids = {numbers[epoch.id]: epoch.id for epoch in handle.epochs}
    points = zip(curve.get("epochs", ()), curve.get("baseline", ()), strict=True)
    quiet = [numbers[epoch] for epoch, is_baseline in points if is_baseline]
    stamps = cut_stamps(store, reduction, handle, source.x, source.y, quiet, abridged=source.is_rejected)
    epochs = [ids[number] for number in stamps.epochs.tolist()]
    return {
        "epochs": epochs,
        "templates": [ids.get(number) for number in stamps.templates.tolist()],
        "strongest": epochs[strongest_difference(stamps.differences)],
        "size": stamps.images.shape[1],
        "sheet": png_address(stamp_sheet(stamps.images, stamps.differences)),
    }
