"""Stage 6: from kernels to the peaks of variation in each series."""

import logging
from dataclasses import dataclass
from functools import partial

import numpy as np

from nn2.detect.peaks import NO_PEAKS, find_peaks
from nn2.detect.sums import add_pairs, detection_tiles, valid_pixels
from nn2.engine.context import Context
from nn2.engine.step import Job
from nn2.engine.store.products import Store
from nn2.model.grid import Box
from nn2.model.reduction import Reduction, SeriesHandle
from nn2.steps import series_products as products
from nn2.steps.versions import PEAKS
from nn2.subtraction.series import Series

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class _Sums:
    """The sums of differences on one tile, kept so that a new epoch subtracts only its own pairs."""

    epochs: tuple[str, ...]
    pairs: np.ndarray
    """(pair, 2): indices in ``epochs``, which names the epochs by their keys."""
    values: np.ndarray
    """(epoch, y, x) as the upper 16 bits of each float, which keeps three digits."""


@dataclass(frozen=True)
class _Peaks:
    rows: np.ndarray


@dataclass(frozen=True)
class Peaks:
    """For the folder of each series, the rows of `nn2.detect.peaks.find_peaks`."""

    reduction: Reduction
    rows: dict[str, np.ndarray]


def find_peaks_in_differences(reduction: Reduction, context: Context) -> Peaks:
    """Subtract all pairs, tile by tile, and list the places that may vary."""
    jobs = {handle.folder: _tile_jobs(handle, context) for handle in reduction.series}
    found = context.cache.gather(PEAKS, jobs, _Peaks)
    rows = {folder: np.vstack([NO_PEAKS, *(tile.rows for tile in tiles)]) for folder, tiles in found.items()}
    return Peaks(reduction, rows)


def _tile_jobs(handle: SeriesHandle, context: Context) -> list[Job]:
    config, jobs = context.config, []
    # Sums of other epochs can be extended if they were made with the same stamps, kernels and filters.
    setup_key = products.setup_key(context.store, handle)
    tiles = detection_tiles(handle.patch.box.shape, len(handle.epochs))
    recipe = PEAKS.key(setup_key, config.spatial_order, config.method, len(tiles))
    search = partial(
        _search_tile, handle=handle, recipe=recipe, threshold=config.threshold, optimal=config.method == "optimal"
    )
    for tile in tiles:
        sums = handle.product(f"sums/{tile.x0}-{tile.y0}")
        context.cache.needed.add(sums)
        job = Job(
            product=handle.product(f"peaks/{tile.x0}-{tile.y0}"),
            key=PEAKS.key(handle.key, recipe, config.threshold),
            subject=handle.label,
            make=partial(search, name=sums, tile=tile),
        )
        jobs.append(job)
    return jobs


def _search_tile(
    store: Store, handle: SeriesHandle, name: str, recipe: str, tile: Box, threshold: float, optimal: bool
) -> _Peaks:
    series = products.load_series(store, handle)
    epochs = tuple(epoch.keys[handle.patch.name] for epoch in handle.epochs)
    sums, done = np.zeros((len(epochs), *tile.shape), np.float32), set()
    valid = valid_pixels(series, tile)
    if store.has(name, recipe):
        done = _restore(store.load(name, _Sums), epochs, series, sums)
    if new := sorted(series.kernels.keys() - done):
        add_pairs(sums, valid, series, new, tile, optimal)
        stored = _Sums(epochs, np.array(list(series.kernels)), _shortened(sums))
        store.save(name, recipe, stored)
        # The search sees the rounded sums, so that a resumed run finds the same peaks.
        _restore(stored, epochs, series, sums)
    log.info("%s, tile at (%d, %d): subtracted %d pairs, kept %d", handle.label, tile.x0, tile.y0, len(new), len(done))
    return _Peaks(find_peaks(sums, valid, series, tile, products.load_calibration(store, handle).floors, threshold))


def _shortened(sums: np.ndarray) -> np.ndarray:
    values = np.empty(sums.shape, np.uint16)
    for plane, short in zip(sums.view(np.uint32), values, strict=True):
        np.copyto(short, (plane + np.uint32(0x8000)) >> 16, "unsafe")
    return values


def _restore(stored: _Sums, epochs: tuple[str, ...], series: Series, sums: np.ndarray) -> set[tuple[int, int]]:
    """Fill ``sums`` and return the pairs that they hold: none, if one of them is no longer wanted."""
    if not set(stored.epochs) <= set(epochs):
        return set()
    place = np.array([epochs.index(key) for key in stored.epochs])
    done = set(products.pair_list(place[stored.pairs]))
    if not done <= series.kernels.keys():
        return set()
    for n, values in zip(place, stored.values, strict=True):
        np.left_shift(values, 16, out=sums[n].view(np.uint32), dtype=np.uint32)
    return done
