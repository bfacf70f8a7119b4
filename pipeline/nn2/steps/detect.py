"""From kernels to the peaks of variation in each series."""

import logging
from dataclasses import dataclass
from functools import partial

import numpy as np

from nn2.detect.peaks import NO_PEAKS, find_peaks
from nn2.detect.sums import add_pairs, search_blocks, valid_pixels
from nn2.engine.context import Context
from nn2.engine.step import Job
from nn2.engine.store.keys import make_key
from nn2.engine.store.products import Store
from nn2.model.grid import Box
from nn2.model.reduction import Reduction, SeriesHandle
from nn2.steps import series_products as products
from nn2.steps.versions import PEAKS
from nn2.subtraction.series import Series

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class _Sums:
    """The sums of differences on one block, kept so that a new epoch subtracts only its own pairs."""

    epochs: tuple[str, ...]
    pairs: np.ndarray
    """(pair, 2): indices in ``epochs``, which names the epochs by their keys."""
    values: np.ndarray
    """(epoch, y, x) as the upper 16 bits of each float, which keeps three digits."""


@dataclass(frozen=True)
class _SumsPlan:
    product: str
    key: str
    extended: str
    """The key of the stored sums that they start from; empty if there are none."""


@dataclass(frozen=True)
class _Peaks:
    rows: np.ndarray


@dataclass(frozen=True)
class Peaks:
    """For the folder of each series, the rows of `nn2.detect.peaks.find_peaks`."""

    reduction: Reduction
    rows: dict[str, np.ndarray]


def find_peaks_in_differences(reduction: Reduction, context: Context) -> Peaks:
    """Subtract all pairs, block by block, and list the places that may vary."""
    jobs = {handle.folder: _block_jobs(handle, context) for handle in reduction.series}
    found = context.cache.gather(PEAKS, jobs, _Peaks)
    rows = {folder: np.vstack([NO_PEAKS, *(block.rows for block in blocks)]) for folder, blocks in found.items()}
    return Peaks(reduction, rows)


def _block_jobs(handle: SeriesHandle, context: Context) -> list[Job]:
    config, jobs = context.config, []
    blocks = search_blocks(handle.patch.own_core, handle.patch.box.shape, len(handle.epochs))
    recipe = PEAKS.key(handle.setup_key, config.spatial_order, config.method, blocks)
    search = partial(_search_block, handle=handle, threshold=config.threshold, optimal=config.method == "optimal")
    for block in blocks:
        sums = _plan_sums(handle.product(f"sums/{block.x0}-{block.y0}"), recipe, handle, context.store)
        context.cache.needed.add(sums.product)
        job = Job(
            product=handle.product(f"peaks/{block.x0}-{block.y0}"),
            key=PEAKS.key(handle.errors_key, sums.key, config.threshold),
            subject=handle.label,
            make=partial(search, plan=sums, block=block),
        )
        jobs.append(job)
    return jobs


def _plan_sums(product: str, recipe: str, handle: SeriesHandle, store: Store) -> _SumsPlan:
    """Sums of other pairs can be extended if they were made with the same stamps, kernels and filters.

    Stored sums are rounded, so the result depends in its fourth digit on what it extends. Its key says what that was.
    """
    stored, wanted = store.key_of(product) or "", f"{recipe} {handle.kernels_key}"
    if stored.startswith(wanted):
        return _SumsPlan(product, stored, stored)
    extended = stored if stored.startswith(recipe) else ""
    return _SumsPlan(product, f"{wanted} {make_key(extended)}", extended)


def _search_block(
    store: Store, handle: SeriesHandle, plan: _SumsPlan, block: Box, threshold: float, optimal: bool
) -> _Peaks:
    series = products.load_series(store, handle)
    epochs = tuple(epoch.keys[handle.patch.name] for epoch in handle.epochs)
    sums, done = np.zeros((len(epochs), *block.shape), np.float32), set()
    valid = valid_pixels(series, block)
    if plan.extended and store.key_of(plan.product) in (plan.extended, plan.key):
        done = _restore(store.load(plan.product, _Sums), epochs, series, sums)
    new = sorted(series.kernels.keys() - done)
    if not store.has(plan.product, plan.key):
        add_pairs(sums, valid, series, new, block, optimal)
        stored = _Sums(epochs, np.array(list(series.kernels)), _shortened(sums))
        store.save(plan.product, plan.key, stored)
        # The search sees the rounded sums, so that a resumed run finds the same peaks.
        _restore(stored, epochs, series, sums)
    log.info(
        "%s, block at (%d, %d): subtracted %d pairs, kept %d", handle.label, block.x0, block.y0, len(new), len(done)
    )
    return _Peaks(find_peaks(sums, valid, series, block, products.load_calibration(store, handle).floors, threshold))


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
