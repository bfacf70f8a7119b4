"""From peaks to the accepted and rejected sources of each field."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from nn2.detect.peaks import Peaks
from nn2.engine.context import Context
from nn2.engine.step import Job
from nn2.engine.store.products import Store
from nn2.model.reduction import Reduction, SeriesHandle
from nn2.steps import series_products as products
from nn2.steps.detect import Search
from nn2.steps.repair import load_placement, load_warped_frame
from nn2.steps.versions import HITS, VETTING
from nn2.vet.blends import vet_with_companions
from nn2.vet.detection import Detection
from nn2.vet.field import list_sources, possible_hits, steering_peaks
from nn2.vet.hits import KINDS_OF_HIT, weigh_in_epoch
from nn2.vet.long_series import vet_in_series
from nn2.vet.merge import with_all_bands
from nn2.vet.tracks import without_copies
from nn2.warp.chip_defects import Exposure

_PEAKS_PER_TASK = 24
_ON_STAMPS = "on-stamps-"
"""Starts the names of the products that both looks share."""
_EARLY_VETTING = replace(VETTING, label="Vetting the stamps")
_EARLY_HITS = replace(HITS, label="Weighing their hits")
"""Under their own labels, the progress bar would take the whole steps for done."""


@dataclass(frozen=True)
class _Detections:
    detections: tuple[Detection, ...]


@dataclass(frozen=True)
class _Evidence:
    """From `weigh_in_epoch`, for some of a series' detections."""

    indices: np.ndarray
    values: np.ndarray


def vet_peaks(search: Search, context: Context) -> Reduction:
    """Locate and judge each peak, merge the bands and patches into one list, and link the movers."""
    return _vet_chosen(search, context, only_on_stamps=False)


def vet_peaks_on_stamps(search: Search, context: Context) -> Reduction:
    """The same for the few peaks that may have helped to fix their own kernels.

    If one of those is a variable, the kernels are fitted again, and the vetting of all others would have been wasted.
    """
    return _vet_chosen(search, context, only_on_stamps=True)


def _vet_chosen(search: Search, context: Context, *, only_on_stamps: bool) -> Reduction:
    reduction, threshold = search.reduction, context.config.threshold
    jobs, name = {}, _ON_STAMPS if only_on_stamps else ""
    for bands in reduction.series_by_patch().values():
        setups = [products.load_setup(context.store, handle) for handle in bands]
        coadds = [products.load_coadd(context.store, handle) for handle in bands]
        steering = steering_peaks([search.peaks[handle.folder] for handle in bands], setups, coadds)
        for handle, is_steering in zip(bands, steering, strict=True):
            jobs[handle.folder] = _vetting_jobs(handle, _ON_STAMPS, search, np.flatnonzero(is_steering), context)
            if not only_on_stamps:
                jobs[handle.folder] += _vetting_jobs(handle, "", search, np.flatnonzero(~is_steering), context)
    vetting, hits = (_EARLY_VETTING, _EARLY_HITS) if only_on_stamps else (VETTING, HITS)
    vetted = context.cache.gather(vetting, jobs, _Detections)
    detections: dict[str, list[Detection]] = {}
    for bands in reduction.series_by_patch().values():
        own = [without_copies(_in_common_unit(vetted[h.folder], h, context.store), h.seeing_px) for h in bands]
        joined = with_all_bands(own, reduction.seeing_px(bands[0].field))
        detections.update(zip((handle.folder for handle in bands), joined, strict=True))
    jobs = {h.folder: _hit_jobs(h, name, detections[h.folder], threshold) for h in reduction.series}
    evidence = {folder: np.full((len(own), KINDS_OF_HIT), np.nan) for folder, own in detections.items()}
    for folder, parts in context.cache.gather(hits, jobs, _Evidence).items():
        for part in parts:
            evidence[folder][part.indices] = part.values
    return list_sources(reduction, detections, evidence, threshold)


def _in_common_unit(parts: list[_Detections], handle: SeriesHandle, store: Store) -> list[Detection]:
    """Vetting measures fluxes in units of the coadd's noise, which differs from tile to tile."""
    unit = float(products.load_coadd(store, handle).noise) if parts else 1.0
    return [replace(each, flux=unit * each.flux) for part in parts for each in part.detections]


def _vetting_jobs(handle: SeriesHandle, name: str, search: Search, chosen: np.ndarray, context: Context) -> list[Job]:
    threshold, optimal = context.config.threshold, context.config.method == "optimal"
    peaks, bumps = search.peaks[handle.folder], search.bumps[handle.folder]
    vet = partial(_vet, handle=handle, peaks=peaks, bumps=bumps, threshold=threshold, optimal=optimal)
    common = VETTING.key(handle.errors_key, peaks, bumps, threshold, optimal)
    jobs = []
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
