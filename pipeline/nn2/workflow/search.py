"""From kernels to the accepted and rejected sources of each field."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from nn2.detect.peaks import find_peaks
from nn2.detect.sums import add_pairs, detection_tiles
from nn2.grid import Box
from nn2.measure.tracks import distinct, review
from nn2.measure.vetting import SAME_SOURCE_FWHM, Detection, vet_peak
from nn2.reduction import SeriesHandle, Source
from nn2.store.keys import make_key
from nn2.store.products import Store
from nn2.subtraction.series import Series
from nn2.workflow import series_products as products
from nn2.workflow.cached import Job, Maker

log = logging.getLogger(__name__)

_PEAKS_PER_TASK = 24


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
class _Detections:
    detections: tuple[Detection, ...]


def search(series: Sequence[SeriesHandle], maker: Maker) -> tuple[list[Source], list[Source]]:
    """The accepted sources and the rejected ones, the most significant first."""
    peaks = _find_peaks(series, maker)
    config, jobs = maker.context.config, {}
    for handle in series:
        rows, settings = peaks[handle.folder], (config.threshold, config.method == "optimal")
        jobs[handle.folder] = [
            Job(handle.product(f"detections/{first}"), make_key(handle.key, rows, first, settings),
                (handle, rows, first, *settings))
            for first in range(0, len(rows), _PEAKS_PER_TASK)
        ]  # fmt: skip
    vetted = maker.gather("Vetting detections", _vet, jobs, _Detections)
    sources = [
        source
        for handle in series
        for source in _on_grid(handle, [each for part in vetted[handle.folder] for each in part.detections])
    ]
    return _merge(sources, series)


def seeing_px(series: Sequence[SeriesHandle], field: int) -> float:
    return float(np.median([epoch.fwhm_px for handle in series if handle.field == field for epoch in handle.epochs]))


def _find_peaks(series: Sequence[SeriesHandle], maker: Maker) -> dict[str, np.ndarray]:
    config, jobs = maker.context.config, {}
    for handle in series:
        # Sums of other epochs can be extended if they were made with the same stamps, kernels and filters.
        layout = maker.store.key_of(handle.product("layout"))
        recipe = make_key(layout, config.spatial_order, config.method)
        tiles = {f"{tile.x0}-{tile.y0}": tile for tile in detection_tiles(handle.patch.box.shape)}
        maker.needed.update(handle.product(f"sums/{name}") for name in tiles)
        jobs[handle.folder] = [
            Job(handle.product(f"peaks/{name}"), make_key(handle.key, recipe, config.threshold),
                (handle, handle.product(f"sums/{name}"), recipe, tile, config.threshold, config.method == "optimal"))
            for name, tile in tiles.items()
        ]  # fmt: skip
    found = maker.gather("Subtracting all pairs", _search_tile, jobs, _Peaks)
    return {folder: np.vstack([np.zeros((0, 3)), *(part.rows for part in parts)]) for folder, parts in found.items()}


def _search_tile(
    store: Store, handle: SeriesHandle, name: str, recipe: str, tile: Box, threshold: float, optimal: bool
) -> _Peaks:
    series = products.load_series(store, handle)
    epochs = tuple(epoch.keys[handle.patch.name] for epoch in handle.epochs)
    sums, done = np.zeros((len(epochs), *tile.shape), np.float32), set()
    if store.has(name, recipe):
        done = _restore(store.load(name, _Sums), epochs, series, sums)
    if new := sorted(series.kernels.keys() - done):
        add_pairs(sums, series, new, tile, optimal)
        stored = _Sums(epochs, np.array(list(series.kernels)), _shortened(sums))
        store.save(name, recipe, stored)
        # The search sees the rounded sums, so that a resumed run finds the same peaks.
        _restore(stored, epochs, series, sums)
    log.info("%s, tile at (%d, %d): subtracted %d pairs, kept %d", handle.label, tile.x0, tile.y0, len(new), len(done))
    return _Peaks(find_peaks(sums, series, tile, products.load_calibration(store, handle).floors, threshold))


def _shortened(sums: np.ndarray) -> np.ndarray:
    return np.array([((plane.view(np.uint32) + np.uint32(0x8000)) >> 16).astype(np.uint16) for plane in sums])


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


def _vet(
    store: Store, handle: SeriesHandle, peaks: np.ndarray, first: int, threshold: float, optimal: bool
) -> _Detections:
    photometer = products.load_photometer(store, handle)
    indices = range(first, min(first + _PEAKS_PER_TASK, len(peaks)))
    return _Detections(tuple(filter(None, (vet_peak(photometer, peaks, n, threshold, optimal) for n in indices))))


def _on_grid(handle: SeriesHandle, detections: list[Detection]) -> list[Source]:
    mjd = np.array([epoch.mjd for epoch in handle.epochs], float)
    box, sources = handle.patch.box, []
    for found in review(detections, mjd, seeing_px([handle], handle.field)):
        x, y = found.x + box.x0, found.y + box.y0
        # The margin keeps a source on the border of two cores, whichever side each patch finds it on.
        if handle.patch.core.grown(1).contains(x, y):
            epoch = handle.epochs[found.epoch].id if found.epoch >= 0 else ""
            sources.append(Source(handle.field, x, y, found.significance, handle.band, epoch, str(found.reason)))
    return sources


def _merge(sources: list[Source], series: Sequence[SeriesHandle]) -> tuple[list[Source], list[Source]]:
    """One entry for a source that several bands or patches found. To be accepted once is enough."""
    merged = []
    for field in sorted({source.field for source in sources}):
        own = [source for source in sources if source.field == field]
        priority = np.array([source.significance + 1e9 * (not source.reason) for source in own])
        positions = np.array([(source.x, source.y) for source in own])
        merged += [own[n] for n in distinct(positions, priority, SAME_SOURCE_FWHM * seeing_px(series, field))]
    merged.sort(key=lambda source: -source.significance)
    return [source for source in merged if not source.reason], [source for source in merged if source.reason]
