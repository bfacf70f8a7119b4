"""From kernels to the peaks of variation in each series."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from nn2.detect.bumps import shared_bumps
from nn2.detect.maps import Maps, variation_maps
from nn2.detect.peaks import BumpSearch, Peaks, find_peaks, with_lasting
from nn2.detect.sums import add_pairs, search_blocks, valid_boxes, valid_pixels
from nn2.engine.context import Context
from nn2.engine.step import Job
from nn2.engine.store.keys import make_key
from nn2.engine.store.products import Store
from nn2.model.grid import Box
from nn2.model.reduction import SeriesHandle
from nn2.steps import series_products as products
from nn2.steps.kept_sums import KeptSums
from nn2.steps.series import pairs_key
from nn2.steps.tiles import Tile
from nn2.steps.versions import PEAKS

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class _SumsPlan:
    product: str
    key: str
    extended: str
    """The key of the stored sums that they start from; empty if there are none."""


@dataclass(frozen=True)
class _Band:
    """One series in the search of a block."""

    handle: SeriesHandle
    sums: _SumsPlan
    bumps: np.ndarray


@dataclass(frozen=True)
class _BlockPeaks:
    bands: tuple[Peaks, ...]


def find_peaks_in_differences(tile: Tile, context: Context) -> Tile:
    """Subtract all pairs, block by block, and list the places that may vary in one band or in all together."""
    if not tile.bands:
        return tile
    bumps, patch = shared_bumps(tile.bands), tile.bands[0].patch.name
    if context.config.method == "paper":  # it knows no filter in time
        bumps = {folder: shapes[:0] for folder, shapes in bumps.items()}
    jobs = _block_jobs(tile.bands, bumps, context)
    blocks = context.cache.gather(PEAKS, {patch: jobs}, _BlockPeaks)[patch]
    peaks = {}
    for n, handle in enumerate(tile.bands):
        peaks[handle.folder] = Peaks.joined([block.bands[n] for block in blocks])
    return replace(tile, peaks=peaks, bumps=bumps)


def _block_jobs(handles: Sequence[SeriesHandle], bumps: dict[str, np.ndarray], context: Context) -> list[Job]:
    config, patch, jobs = context.config, handles[0].patch, []
    blocks = search_blocks(patch.own_core, patch.box.shape, max(len(handle.epochs) for handle in handles))
    recipes = [PEAKS.key(handle.screening_key, config.spatial_order, config.method, blocks) for handle in handles]
    search = partial(_search_block, threshold=config.threshold, optimal=config.method == "optimal")
    for block in blocks:
        bands = []
        for handle, recipe in zip(handles, recipes, strict=True):
            sums = _plan_sums(handle.product(f"kept-sums/{block.x0}-{block.y0}"), recipe, handle, context.store)
            context.cache.needed.add(sums.product)
            bands.append(_Band(handle, sums, bumps[handle.folder]))
        job = Job(
            product=f"{products.SERIES_FOLDER}/{patch.name}/peaks/{block.x0}-{block.y0}",
            key=PEAKS.key([(band.sums.key, band.bumps) for band in bands], config.threshold),
            subject=f"patch {patch.name}",
            make=partial(search, bands=bands, block=block),
        )
        jobs.append(job)
    return jobs


def _plan_sums(product: str, recipe: str, handle: SeriesHandle, store: Store) -> _SumsPlan:
    """Sums of other pairs can be extended if they were made with the same stamps, kernels and filters.

    Stored sums are rounded, so the result depends in its fourth digit on what it extends. Its key says what that was.
    """
    stored, wanted = store.key_of(product) or "", f"{recipe} {pairs_key(handle)}"
    if stored.startswith(wanted):
        return _SumsPlan(product, stored, stored)
    extended = stored if stored.startswith(recipe) else ""
    return _SumsPlan(product, f"{wanted} {make_key(extended)}", extended)


def _search_block(store: Store, bands: Sequence[_Band], block: Box, threshold: float, optimal: bool) -> _BlockPeaks:
    fwhm_px = min(band.handle.seeing_px for band in bands)
    in_time, own_peaks = BumpSearch(len(bands[0].bumps), block, fwhm_px), []
    for band in bands:
        maps = _maps(store, band.handle, band.sums, block, optimal)
        own_peaks.append(find_peaks(maps, block, threshold))
        in_time.add_band(maps, band.bumps)
    lasting = in_time.peaks(threshold)
    return _BlockPeaks(tuple(with_lasting(own, lasting, fwhm_px) for own in own_peaks))


def _maps(store: Store, handle: SeriesHandle, plan: _SumsPlan, block: Box, optimal: bool) -> Maps:
    series = products.load_series(store, handle)
    epochs = handle.epoch_keys
    sums, done = np.zeros((len(epochs), *block.shape), np.float32), set()
    valid = valid_pixels(series, block)
    if plan.extended and store.key_of(plan.product) in (plan.extended, plan.key):
        done = store.load(plan.product, KeptSums).restore(sums, epochs, series.kernels)
    new = sorted(series.kernels.keys() - done)
    if not store.has(plan.product, plan.key):
        add_pairs(sums, valid, series, new, block, optimal)
        kept = KeptSums.round_and_keep(sums, valid_boxes(valid), epochs, series.kernels)
        store.save(plan.product, plan.key, kept)
    log.info(
        "%s, block at (%d, %d): subtracted %d pairs, kept %d", handle.label, block.x0, block.y0, len(new), len(done)
    )
    return variation_maps(sums, valid, series, block, products.load_calibration(store, handle).floors)
