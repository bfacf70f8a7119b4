"""Tiles: a lattice over a field's grid that is chosen once, and never moves. New sky only brings more of them into use.

Each tile that two exposures cover is reduced as a `Patch`: the covered part of the tile, and a margin.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from math import ceil, floor

import numpy as np
from scipy import ndimage

from nn2.model.frame import FrameSummary
from nn2.model.grid import Box, Patch
from nn2.model.pointing import is_one_pointing
from nn2.register.placement import Placement, extent_of

MOSAIC_TILE_PX = 1400
"""Over this much of a chip the PSF varies gently, and there are still dozens of stars."""
TILE_FRAMES, FRAME_TILE_PX = 2.5, (400, 2400)
"""Several pointings get tiles of up to so many frames a side, within these bounds. Smaller ones would be mostly
margin, and larger ones would hold the epochs of many pointings."""
LARGEST_WHOLE_AREA_PX = 2400 * 4500
"""A 2k x 4k chip with its dithers is reduced whole."""
SPARE_PX = 256
"""The lattice reaches up to this far beyond the first frames, so that later dithers need no tiles of their own."""
LEAST_MARGIN_PX = 64
"""Room for a kernel and a stamp around any source of a tile."""
CORNER_SOURCES, CORNER_SIGNAL_TO_NOISE = 8, 10
"""A frame that just touches the corner of a tile should have so many such sources in the margin, for its kernels."""
SLIVER_PX = 24
"""A narrower strip is all edge: nothing in it can be measured."""
LEAST_GROWTH_PX = 8
"""A patch is widened, which costs all its subtractions, only for new sky that is wider than a star."""
RASTER_CELLS = 1500
"""Along the longer side of a map of coverage."""

Exposures = Sequence[Sequence[Placement]]
"""The chips of each."""


@dataclass(frozen=True)
class Tiling:
    """The lattice."""

    first: Box
    """The tile of row 0 and column 0. All others have its size, and may have negative numbers."""
    margin_px: int
    asked_px: int | None
    """The setting ``patch_px`` that it was chosen under."""

    def tiles_on(self, box: Box) -> list[tuple[int, int]]:
        """The row and column of each tile that a box touches."""
        height, width = self.first.shape
        rows = range((box.y0 - self.first.y0) // height, (box.y1 - 1 - self.first.y0) // height + 1)
        columns = range((box.x0 - self.first.x0) // width, (box.x1 - 1 - self.first.x0) // width + 1)
        return list(product(rows, columns))

    def tile(self, row: int, column: int) -> Box:
        height, width = self.first.shape
        return self.first.moved(column * width, row * height)


def choose_tiling(
    exposures: Exposures, frames: Sequence[FrameSummary], patch_px: int | None, is_mosaic: bool
) -> Tiling | None:
    """Tiles of at most ``patch_px`` a side that divide the present field evenly. None if no two exposures overlap."""
    whole = _twice_reached(exposures)
    if whole is None:
        return None
    side = patch_px or _default_side_px(exposures, whole, is_mosaic)
    (x0, x1), (y0, y1) = _first_step(whole.x0, whole.x1, side), _first_step(whole.y0, whole.y1, side)
    margin_px = LEAST_MARGIN_PX if is_mosaic else max(min(_margin_px(exposures, frames), side // 4), LEAST_MARGIN_PX)
    return Tiling(Box(x0, y0, x1, y1), margin_px, patch_px)


def cut_patches(tiling: Tiling, exposures: Exposures, before: Sequence[Patch] = ()) -> tuple[Patch, ...]:
    """A patch for each tile that two exposures cover, row by row. One of ``before`` stays unless its sky has grown."""
    touching: dict[tuple[int, int], dict[int, list[Placement]]] = {}
    for number, chips in enumerate(exposures):
        for chip in chips:
            for place in tiling.tiles_on(chip.bounds.grown(tiling.margin_px)):
                touching.setdefault(place, {}).setdefault(number, []).append(chip)
    earlier = {patch.name: patch for patch in before}
    patches = []
    for (row, column), near in sorted(touching.items()):
        name = f"r{_digits(row)}c{_digits(column)}"
        patch = _patch(name, tiling.tile(row, column), tiling.margin_px, list(near.values()))
        if patch is not None:
            patches.append(earlier[name] if name in earlier and _still_holds(earlier[name], patch) else patch)
    return tuple(patches)


def _default_side_px(exposures: Exposures, whole: Box, is_mosaic: bool) -> int:
    if is_mosaic:
        return MOSAIC_TILE_PX
    if not is_one_pointing([extent_of(chips) for chips in exposures]):
        mappings = [chip.mapping for chips in exposures for chip in chips]
        frame_px = np.median([max(mapping.shape) * mapping.magnification for mapping in mappings])
        return int(np.clip(TILE_FRAMES * frame_px, *FRAME_TILE_PX))
    if np.prod(whole.shape) > LARGEST_WHOLE_AREA_PX:
        return FRAME_TILE_PX[1]
    return max(whole.shape) + 2 * SPARE_PX


def _first_step(start: int, stop: int, side: int) -> tuple[int, int]:
    """Along one axis, the ends of the first of as few equal steps as span a range, with what room they can spare."""
    length = stop - start
    steps = ceil(length / side)
    spare = min(SPARE_PX, length // 4)
    step = min(side, ceil((length + 2 * spare) / steps))
    first = start - (steps * step - length) // 2
    return first, first + step


def _margin_px(exposures: Exposures, frames: Sequence[FrameSummary]) -> int:
    counts = [np.sum(frame.sources.flux > CORNER_SIGNAL_TO_NOISE * frame.sources.flux_error) for frame in frames]
    areas = [np.prod(chip.mapping.shape) * chip.mapping.magnification**2 for chips in exposures for chip in chips]
    area_per_source = np.median(areas) / max(np.median(counts), 1)
    return round(np.sqrt(CORNER_SOURCES * area_per_source))


def _digits(number: int) -> str:
    """For a name that is safe in a file's."""
    return f"{number:02d}" if number >= 0 else f"n{-number:02d}"


def _patch(name: str, tile: Box, margin_px: int, exposures: Exposures) -> Patch | None:
    reached = _twice_reached(exposures)
    if reached is None or min(reached.overlap(tile).shape) < LEAST_GROWTH_PX:
        return None
    extent = reached.overlap(tile.grown(margin_px))
    coverage = _Coverage(exposures, extent)
    core, whole = coverage.trimmed(tile.overlap(extent)), coverage.trimmed(extent)
    if core is None or whole is None or min(core.shape) < LEAST_GROWTH_PX:
        return None
    return Patch(name, core.grown(margin_px).overlap(whole), core)


def _still_holds(old: Patch, new: Patch) -> bool:
    return all(
        needed.overlap(kept.grown(LEAST_GROWTH_PX)) == needed
        for kept, needed in ((old.core, new.core), (old.box, new.box.overlap(new.core.grown(LEAST_MARGIN_PX))))
    )


def _twice_reached(exposures: Exposures) -> Box | None:
    """The box beyond whose sides at most one exposure reaches."""
    if len(exposures) < 2:
        return None
    x0, y0, x1, y1 = np.sort([extent_of(chips).edges for chips in exposures], axis=0).T.tolist()
    box = Box(x0[1], y0[1], x1[-2], y1[-2])
    return box if min(box.shape) > 0 else None


class _Coverage:
    """A coarse map of where two exposures overlap, slivers left out."""

    def __init__(self, exposures: Exposures, extent: Box) -> None:
        self.extent = extent
        self.cell = -(-max(extent.shape) // RASTER_CELLS)
        self.x = np.minimum(np.arange(extent.x0, extent.x1, self.cell) + (self.cell - 1) / 2, extent.x1 - 1)
        self.y = np.minimum(np.arange(extent.y0, extent.y1, self.cell) + (self.cell - 1) / 2, extent.y1 - 1)
        times_covered = np.zeros((len(self.y), len(self.x)), np.uint8)
        for chips in exposures:
            self._count(times_covered, [chip.mapping.outline() for chip in chips])
        twice = times_covered == 2
        width = SLIVER_PX // self.cell | 1
        self.useful = ndimage.maximum_filter(ndimage.minimum_filter(twice, width, mode="constant"), width)

    def trimmed(self, box: Box) -> Box | None:
        """The part of a box that holds its useful area."""
        x = self.x[(inside_x := (self.x >= box.x0 - 0.5) & (self.x < box.x1 - 0.5))]
        y = self.y[(inside_y := (self.y >= box.y0 - 0.5) & (self.y < box.y1 - 0.5))]
        useful = self.useful[np.ix_(inside_y, inside_x)]
        if useful.sum() * self.cell**2 < SLIVER_PX**2:
            return None
        x, y = x[useful.any(axis=0)], y[useful.any(axis=1)]
        centres = Box(floor(x[0]), floor(y[0]), ceil(x[-1]) + 1, ceil(y[-1]) + 1)
        return centres.grown(self.cell - 1).overlap(box)

    def _count(self, times_covered: np.ndarray, outlines: list[np.ndarray]) -> None:
        """Add one exposure, given by its chips' polygons. The count stops at two."""
        corners = np.concatenate(outlines)
        rows = slice(*np.searchsorted(self.y, [corners[:, 1].min(), corners[:, 1].max()]))
        columns = slice(*np.searchsorted(self.x, [corners[:, 0].min(), corners[:, 0].max()]))
        counts = times_covered[rows, columns]
        is_open = counts < 2
        if is_open.any():
            insides = [_inside(outline, self.x[columns], self.y[rows]) for outline in outlines]
            counts += is_open & np.any(insides, axis=0)


def _inside(outline: np.ndarray, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """(y, x): the points of each row between its first and last crossing of a polygon."""
    (x0, y0), (x1, y1) = outline.T, np.roll(outline, 1, axis=0).T
    crosses = (y0 <= y[:, None]) != (y1 <= y[:, None])  # (row, side)
    crossings = x0 + (y[:, None] - y0) * (x1 - x0) / np.where(y1 == y0, 1, y1 - y0)
    left = np.where(crosses, crossings, np.inf).min(axis=1)
    right = np.where(crosses, crossings, -np.inf).max(axis=1)
    first, beyond = np.searchsorted(x, [left, right]).astype(np.int16)  # short integers compare fastest
    columns = np.arange(len(x), dtype=np.int16)
    return (columns >= first[:, None]) & (columns < beyond[:, None])
