"""Write ``report.html`` from the tables of a run folder, and beside it the pictures and curves that it loads."""

import math
from collections.abc import Sequence
from dataclasses import astuple, dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from nn2 import __version__
from nn2.engine.context import Context
from nn2.engine.store.files import OutputFiles
from nn2.engine.store.keys import make_key
from nn2.engine.store.products import Store
from nn2.model.flags import PointFlag, SourceFlag
from nn2.model.grid import Box
from nn2.model.reduction import OUTPUT_ZERO_POINT, Reduction, SeriesHandle
from nn2.output.curves import source_curves
from nn2.output.ecsv import read_tables
from nn2.output.matrices import read_matrices
from nn2.output.report import overview, sources
from nn2.output.report.checks import HeldOutStars, held_out_rows
from nn2.output.report.compass import compasses
from nn2.output.report.encoding import png_address, source_script
from nn2.output.report.page import render, write_text
from nn2.output.report.pictures import field_picture, stamp_sheet, strongest_difference
from nn2.steps.cutouts import cut_stamps
from nn2.steps.series_products import load_coadd

REPORT = "report.html"
REJECTED_WITH_STAMPS = 300
"""Nobody scans more, and a crowded field has many thousands."""

_FIELD_FOLDER, _SOURCE_FOLDER = "report/field", "report/sources"
_FIELD_PIXELS = 4e6
"""The deep image of a field is binned to no more than this."""
_FILES_PER_TASK = 64


@dataclass(frozen=True)
class _Series:
    """Stands for a series in the key of a file: the file is made again when any of this changes."""

    folder: str
    key: str
    epochs: tuple[int, ...]


@dataclass(frozen=True)
class _Tile:
    series: _Series
    binning: int


@dataclass(frozen=True)
class _Source:
    key: str
    x: float
    y: float
    series: tuple[_Series, ...]
    curves: tuple[dict[str, Any], ...]
    """For each series, what the page shows beside the stamps."""
    is_rejected: bool


def write_report(
    reduction: Reduction, context: Context, doubts: Sequence[str] = (), stars: Sequence[HeldOutStars] = ()
) -> None:
    """The tables and ``matrices.fits`` must be on disk."""
    folder = context.folder
    tables = read_tables(folder.root)
    curves = sources.band_curves(tables["lightcurves"], read_matrices(folder.root / "matrices.fits"))
    sources.add_zero_levels(curves, tables["zero_levels"])
    whole_curves = source_curves(tables["candidates"], tables["lightcurves"], tables["zero_levels"])
    candidates = sources.candidate_rows(tables["candidates"], curves, whole_curves)
    rejected = sources.rejected_rows(tables["rejected"])
    _add_compasses(candidates + rejected[:REJECTED_WITH_STAMPS], reduction)
    numbers = reduction.epoch_numbers()
    series = {
        h.folder: _Series(h.folder, h.errors_key, tuple(numbers[e.id] for e in h.epochs)) for h in reduction.series
    }
    slim = replace(reduction, found=(), rejected=())
    data = {
        "candidates": candidates,
        "rejected": rejected,
        "tracks": sources.track_rows(tables["movers"]),
        "fields": _write_fields(slim, series, context),
        "stamped": _write_sources(slim, series, candidates + rejected[:REJECTED_WITH_STAMPS], curves, context),
        "epochs": overview.epoch_rows(reduction, tables["epochs"]),
        "pairs": overview.pair_maps(reduction, tables["pairs"]),
        "calibration": overview.calibration_stars(tables["calibration"]),
        "columns": tables["lightcurves"].colnames,
        "refusals": overview.refusals(tables["epochs"], tables["pairs"]),
        "heldOut": held_out_rows(stars),
        "sourceFlags": overview.flag_words(SourceFlag),
        "pointFlags": overview.flag_words(PointFlag),
        "zeroPoint": OUTPUT_ZERO_POINT,
    }
    page = render(
        "report.html",
        data=data,
        version=__version__,
        config=context.config,
        inputs=len(tables["epochs"]),
        subtractions=int(tables["pairs"]["used"].sum()),
        calibration=reduction.describe_scales(),
        failures=context.problems.failures,
        doubts=doubts,
    )
    write_text(folder.files, REPORT, page)


def _add_compasses(rows: Sequence[dict[str, Any]], reduction: Reduction) -> None:
    for number, field in enumerate(reduction.fields, 1):
        own = [row for row in rows if row["field"] == number]
        x, y = np.reshape([(row["x"], row["y"]) for row in own], (-1, 2)).T
        for row, compass in zip(own, compasses(field.grid, x, y), strict=True):
            row["compass"] = compass


def _write_fields(reduction: Reduction, series: dict[str, _Series], context: Context) -> list[dict[str, Any]]:
    """Returns, for each field and band, the pictures and the boxes of the grid that they fill."""
    contents: dict[str, _Tile] = {}
    views = []
    for scale in reduction.scales:
        handles = [each for each in reduction.series if (each.field, each.band) == (scale.field, scale.band)]
        binning = math.ceil(math.sqrt(sum(math.prod(_shown(each).shape) for each in handles) / _FIELD_PIXELS))
        tiles = {f"{_FIELD_FOLDER}/{make_key(each.folder)[:12]}.jpg": each for each in handles}
        contents |= {name: _Tile(series[each.folder], binning) for name, each in tiles.items()}
        placed = [{"path": name, "box": astuple(_shown(each))} for name, each in tiles.items()]
        middle = np.reshape([astuple(_shown(each)) for each in handles], (-1, 2)).mean(0)
        (compass,) = compasses(reduction.fields[scale.field].grid, *middle[:, None])
        views.append({"field": scale.field + 1, "band": scale.band, "tiles": placed, "compass": compass})
    context.cache.write_files("Drawing the field", _FIELD_FOLDER, partial(_draw_tiles, reduction), contents, 4)
    return views


def _write_sources(
    reduction: Reduction,
    series: dict[str, _Series],
    rows: Sequence[dict[str, Any]],
    curves: dict[int, list[dict[str, Any]]],
    context: Context,
) -> list[str]:
    """Returns the keys of the sources that have a file."""
    contents = []
    for row in rows:
        handles = reduction.series_at(row["field"] - 1, row["x"], row["y"])
        if "reason" in row:
            handles = [each for each in handles if each.band == row["band"]] or _beside(reduction, row)
        measured = {curve["band"]: curve for curve in curves.get(row.get("id", 0), [])}
        own = tuple(measured.get(each.band, {"band": each.band}) for each in handles)
        if handles:
            shown = tuple(series[handle.folder] for handle in handles)
            contents.append(_Source(row["key"], row["x"], row["y"], shown, own, is_rejected="reason" in row))
    contents.sort(key=lambda source: (source.series[0].folder, source.y))
    files = {f"{_SOURCE_FOLDER}/{source.key}.js": source for source in contents}
    context.cache.write_files(
        "Cutting stamps", _SOURCE_FOLDER, partial(_draw_sources, reduction), files, _FILES_PER_TASK
    )
    return [source.key for name, source in files.items() if (context.folder.root / name).exists()]


def _beside(reduction: Reduction, row: dict[str, Any]) -> list[SeriesHandle]:
    """The series of a detection that lies just outside every core."""
    own = (each for each in reduction.series if (each.field + 1, each.band) == (row["field"], row["band"]))
    return [each for each in own if each.patch.core.grown(2).contains(row["x"], row["y"])][:1]


def _shown(handle: SeriesHandle) -> Box:
    """The part of a patch's pixels that no other patch shows."""
    return handle.patch.box.overlap(handle.patch.core)


def _draw_tiles(reduction: Reduction, files: OutputFiles, tiles: dict[str, _Tile]) -> None:
    handles = {each.folder: each for each in reduction.series}
    for name, tile in tiles.items():
        handle = handles[tile.series.folder]
        image = load_coadd(Store(files.root), handle).image
        shown, box = _shown(handle), handle.patch.box
        part = image[shown.moved(-box.x0, -box.y0).slices]
        files.write(name, partial(Path.write_bytes, data=field_picture(part, tile.binning)))


def _draw_sources(reduction: Reduction, files: OutputFiles, wanted: dict[str, _Source]) -> None:
    sheets = {}
    # Series by series, because a process keeps only one of them open.
    for handle in reduction.series:
        for source in wanted.values():
            for series, curve in zip(source.series, source.curves, strict=True):
                if series.folder == handle.folder:
                    sheets[source.key, handle.band] = _sheet(Store(files.root), reduction, handle, source, curve)
    for name, source in wanted.items():
        bands = [curve | {"stamps": sheets[source.key, curve["band"]]} for curve in source.curves]
        files.write(name, partial(Path.write_bytes, data=source_script(source.key, bands)))


def _sheet(
    store: Store, reduction: Reduction, handle: SeriesHandle, source: _Source, curve: dict[str, Any]
) -> dict[str, Any]:
    quiet = [epoch for epoch, used in zip(curve.get("epochs", ()), curve.get("baseline", ()), strict=True) if used]
    stamps = cut_stamps(store, reduction, handle, source.x, source.y, quiet, abridged=source.is_rejected)
    return {
        "epochs": stamps.epochs.tolist(),
        "templates": stamps.templates.tolist(),
        "strongest": int(stamps.epochs[strongest_difference(stamps.differences)]),
        "size": stamps.images.shape[1],
        "sheet": png_address(stamp_sheet(stamps.images, stamps.differences)),
    }
