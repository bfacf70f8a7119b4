"""The report's pictures of each field and band, one for each patch."""

import math
from dataclasses import astuple, dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from nn2.engine.context import Context
from nn2.engine.store.files import OutputFiles
from nn2.engine.store.keys import make_key
from nn2.engine.store.products import Store
from nn2.model.grid import Box
from nn2.model.reduction import Reduction, SeriesHandle
from nn2.output.report.compass import compasses
from nn2.output.report.pictures import field_picture
from nn2.steps.series_products import load_coadd

_FOLDER = "report/field"
_FIELD_PIXELS = 4e6
"""The deep image of a field is binned to no more than this."""
_FILES_PER_TASK = 4


@dataclass(frozen=True)
class _Tile:
    """All that a picture is made of. It is named by this, so that an old page cannot show a new picture."""

    folder: str
    coadd_key: str
    box: Box
    binning: int


def write_field_pictures(reduction: Reduction, context: Context) -> list[dict[str, Any]]:
    """Returns, for each field and band, the pictures and the boxes of the grid that they fill."""
    contents: dict[str, _Tile] = {}
    views = []
    for scale in reduction.scales:
        handles = [each for each in reduction.series if (each.field, each.band) == (scale.field, scale.band)]
        boxes = [_shown(each) for each in handles]
        binning = math.ceil(math.sqrt(sum(math.prod(box.shape) for box in boxes) / _FIELD_PIXELS))
        tiles = [_Tile(each.folder, each.coadd_key, _shown(each), binning) for each in handles]
        files = {f"{_FOLDER}/{make_key(tile)[:12]}.jpg": tile for tile in tiles}
        contents |= files
        placed = [{"path": name, "box": astuple(tile.box)} for name, tile in files.items()]
        x, y = Box.holding(boxes).centre
        (compass,) = compasses(reduction.fields[scale.field].grid, np.array([x]), np.array([y]))
        views.append({"field": scale.field + 1, "band": scale.band, "tiles": placed, "compass": compass})
    draw = partial(_draw_tiles, {each.folder: each for each in reduction.series})
    context.cache.write_files("Drawing the field", _FOLDER, draw, contents, _FILES_PER_TASK)
    return views


def _shown(handle: SeriesHandle) -> Box:
    """The part of a patch's pixels that no other patch shows."""
    return handle.patch.box.overlap(handle.patch.core)


def _draw_tiles(handles: dict[str, SeriesHandle], files: OutputFiles, tiles: dict[str, _Tile]) -> None:
    for name, tile in tiles.items():
        handle = handles[tile.folder]
        image = load_coadd(Store(files.root), handle).image
        part = image[handle.patch.own_core.slices]
        files.write(name, partial(Path.write_bytes, data=field_picture(part, tile.binning)))
