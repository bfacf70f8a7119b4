"""From peaks to the accepted and rejected sources of each field."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from nn2.detect.peaks import Peaks
from nn2.engine.context import Context
from nn2.engine.step import Job
from nn2.engine.store.products import Store
from nn2.model.field import Field
from nn2.model.reduction import Reduction, SeriesHandle
from nn2.steps import series_products as products
from nn2.steps.repair import load_placement, load_warped_frame
from nn2.steps.settled import known_peaks
from nn2.steps.tiles import Tile
from nn2.steps.versions import EARLY_HITS, EARLY_VETTING, HITS, VETTING
from nn2.vet.blends import vet_with_companions
from nn2.vet.detection import Detection
from nn2.vet.field import list_sources, possible_hits, steering_peaks, with_evidence
from nn2.vet.hits import weigh_in_epoch
from nn2.vet.long_series import vet_in_series
from nn2.vet.merge import with_all_bands
from nn2.vet.settled import with_settled
from nn2.vet.tracks import without_copies
from nn2.warp.chip_defects import Exposure

log = logging.getLogger(__name__)

_PEAKS_PER_TASK = 24
_ON_STAMPS = "on-stamps-"
"""Starts the names of the products that both looks share."""


@dataclass(frozen=True)
class _Detections:
    detections: tuple[Detection, ...]


@dataclass(frozen=True)
class _Evidence:
    """From `weigh_in_epoch`, for some of a series' detections."""

    indices: np.ndarray
    values: np.ndarray


def vet_peaks(tile: Tile, context: Context) -> Tile:
    """Locate and judge each peak, and weigh those that may be hits."""
    return _vet_chosen(tile, context, only_on_stamps=False)


def vet_peaks_on_stamps(tile: Tile, context: Context) -> Tile:
    """The same for the few peaks that may have helped to fix their own kernels.

    If one of those is a variable, the kernels are fitted again, and the vetting of all others would have been wasted.
    """
    return _vet_chosen(tile, context, only_on_stamps=True)


def list_detections(fields: Sequence[Field], tiles: Sequence[Tile], context: Context) -> Reduction:
    """Merge the bands and the tiles into one list of sources, and link the movers."""
    reduction = Reduction(tuple(fields), tuple(handle for tile in tiles for handle in tile.bands))
    detections = {folder: own for tile in tiles for folder, own in tile.detections.items()}
    return list_sources(reduction, detections, context.config.threshold)


def _vet_chosen(tile: Tile, context: Context, *, only_on_stamps: bool) -> Tile:
    bands, store = tile.bands, context.store
    if not bands:
        return tile
    setups = [products.load_setup(store, handle) for handle in bands]
    coadds = [products.load_coadd(store, handle) for handle in bands]
    steering = steering_peaks([tile.peaks[handle.folder] for handle in bands], setups, coadds)
    known, jobs = known_peaks(tile, context), {}
    for handle, is_steering in zip(bands, steering, strict=True):
        is_wanted = ~np.isin(np.arange(len(is_steering)), list(known[handle.folder]))
        jobs[handle.folder] = _vetting_jobs(handle, _ON_STAMPS, tile, is_wanted & is_steering, context)
        if not only_on_stamps:
            jobs[handle.folder] += _vetting_jobs(handle, "", tile, is_wanted & ~is_steering, context)
            log.info("%s: vetting %d peaks, kept %d", handle.label, is_wanted.sum(), np.sum(~is_wanted))
    vetted = context.cache.gather(EARLY_VETTING if only_on_stamps else VETTING, jobs, _Detections)
    by_band = [without_copies(_in_common_unit(vetted[h.folder], h, store), h.seeing_px) for h in bands]
    detections = {}
    for handle, new in zip(bands, with_all_bands(by_band, tile.seeing_px), strict=True):
        settled = [] if only_on_stamps else list(known[handle.folder].values())
        detections[handle.folder] = with_settled(new, settled, handle.seeing_px)
    return _with_hits_weighed(replace(tile, detections=detections), context, only_on_stamps=only_on_stamps)


def _with_hits_weighed(tile: Tile, context: Context, *, only_on_stamps: bool) -> Tile:
    step, name = (EARLY_HITS, _ON_STAMPS) if only_on_stamps else (HITS, "")
    jobs = {h.folder: _hit_jobs(h, name, tile.detections[h.folder], context.config.threshold) for h in tile.bands}
    detections = {folder: list(own) for folder, own in tile.detections.items()}
    for folder, parts in context.cache.gather(step, jobs, _Evidence).items():
        for part in parts:
            for n, evidence in zip(part.indices.tolist(), part.values.tolist(), strict=True):
                detections[folder][n] = with_evidence(detections[folder][n], evidence)
    return replace(tile, detections=detections)


def _in_common_unit(parts: list[_Detections], handle: SeriesHandle, store: Store) -> list[Detection]:
    """Vetting measures fluxes in units of the coadd's noise, which differs from tile to tile."""
    unit = float(products.load_coadd(store, handle).noise) if parts else 1.0
    return [replace(each, flux=unit * each.flux) for part in parts for each in part.detections]


def _vetting_jobs(handle: SeriesHandle, name: str, tile: Tile, is_chosen: np.ndarray, context: Context) -> list[Job]:
    threshold, optimal = context.config.threshold, context.config.method == "optimal"
    peaks, bumps = tile.peaks[handle.folder], tile.bumps[handle.folder]
    vet = partial(_vet, handle=handle, peaks=peaks, bumps=bumps, threshold=threshold, optimal=optimal)
    common = VETTING.key(handle.errors_key, peaks, bumps, threshold, optimal)
    chosen, jobs = np.flatnonzero(is_chosen), []
    for first in range(0, len(chosen), _PEAKS_PER_TASK):
        indices, product = chosen[first : first + _PEAKS_PER_TASK].tolist(), handle.product(f"detections/{name}{first}")
        key = VETTING.key(common, indices)
        jobs.append(Job(product=product, key=key, subject=handle.label, make=partial(vet, indices=indices)))
    return jobs


def _vet(
    store: Store,
    handle: SeriesHandle,
    peaks: Peaks,
    bumps: np.ndarray,
    indices: list[int],
    threshold: float,
    optimal: bool,
) -> _Detections:
    photometer = products.load_photometer(store, handle)
    vet = partial(vet_in_series, photometer, bumps=bumps, threshold=threshold, optimal=optimal)
    return _Detections(tuple(found for n in indices for found in vet_with_companions(vet, peaks, n)))


def _hit_jobs(handle: SeriesHandle, name: str, detections: list[Detection], threshold: float) -> list[Job]:
    """One for each epoch that has doubtful detections."""
    jobs = []
    for number, indices in possible_hits(detections, threshold).items():
        epoch, xy = handle.epochs[number], np.array([(detections[n].x, detections[n].y) for n in indices])
        make = partial(_weigh, handle=handle, number=number, indices=np.array(indices), xy=xy)
        key = HITS.key(handle.errors_key, indices, xy)
        jobs.append(Job(product=handle.product(f"hits/{name}{epoch.id}"), key=key, subject=handle.label, make=make))
    return jobs


def _weigh(store: Store, handle: SeriesHandle, number: int, indices: np.ndarray, xy: np.ndarray) -> _Evidence:
    names = handle.epochs[number].frames
    frames = [Exposure(partial(load_warped_frame, store, name), load_placement(store, name)) for name in names]
    return _Evidence(indices, weigh_in_epoch(products.load_series(store, handle), number, frames, handle.patch.box, xy))
