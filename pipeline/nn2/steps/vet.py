"""Stages 6 and 7: from peaks to the accepted and rejected sources of each field."""

import math
from collections import defaultdict
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from nn2.engine.context import Context
from nn2.engine.step import Job
from nn2.engine.store.products import Store
from nn2.model.field import EpochInfo, Field
from nn2.model.reduction import Reduction, SeriesHandle, Source
from nn2.steps import series_products as products
from nn2.steps.detect import Peaks
from nn2.steps.repair import load_placement, load_warped_frame
from nn2.steps.versions import HITS, VETTING
from nn2.vet.hits import OwnFrame, flare_evidence, judge_hits
from nn2.vet.judge import Detection, Reason
from nn2.vet.long_series import vet_in_series
from nn2.vet.merge import merge_bands
from nn2.vet.movers import Sightings, link_movers
from nn2.vet.tracks import review, without_noisy_pixels

MANY_PEAKS, MOST_EARLY_SHARE = 100, 0.25
"""With fewer peaks, or more of them on the stamps, an early look at those would save little."""

_PEAKS_PER_TASK = 24
_MAY_MOVE = "", Reason.FAINT, Reason.LIKE_A_HIT, Reason.LIKE_NOISE, Reason.TRAIL, Reason.EXTENDED
"""A mover may be drawn out during its exposure."""


@dataclass(frozen=True)
class _Detections:
    detections: tuple[Detection, ...]


@dataclass(frozen=True)
class _Evidence:
    """From `flare_evidence`, for some of a series' detections."""

    indices: np.ndarray
    values: np.ndarray


@dataclass(frozen=True)
class _Sighting:
    """What a source needs to be a point of a mover's track."""

    epoch: EpochInfo
    flux: float


def vet_peaks(peaks: Peaks, context: Context) -> Reduction:
    """Locate and judge each peak, merge the bands and patches into one list, and link the movers."""
    return _vet_chosen(peaks, {folder: np.arange(len(rows)) for folder, rows in peaks.rows.items()}, "", context)


def vet_peaks_on_stamps(peaks: Peaks, context: Context) -> Reduction:
    """The same for the few peaks that may have helped to fix their own kernels.

    If one of those is a variable, the kernels are fitted again, and the vetting of all others would have been wasted.
    """
    chosen = {}
    for handle in peaks.reduction.series:
        rows = peaks.rows[handle.folder]
        setup, most_sigmas = products.load_setup(context.store, handle), np.sqrt(rows[:, 2])
        early = np.flatnonzero(setup.is_steered_by(rows[:, :2], most_sigmas, handle.seeing_px))
        is_worth_it = len(rows) >= MANY_PEAKS and len(early) <= MOST_EARLY_SHARE * len(rows)
        chosen[handle.folder] = early if is_worth_it else early[:0]
    return _vet_chosen(peaks, chosen, "on-stamps-", context)


def _vet_chosen(peaks: Peaks, chosen: dict[str, np.ndarray], name: str, context: Context) -> Reduction:
    """``chosen`` indexes the peaks of each series, and ``name`` starts the names of their products."""
    reduction, threshold = peaks.reduction, context.config.threshold
    jobs = {h.folder: _vetting_jobs(h, name, peaks.rows[h.folder], chosen[h.folder], context) for h in reduction.series}
    vetted = context.cache.gather(VETTING, jobs, _Detections)
    detections = {
        handle.folder: review([each for part in vetted[handle.folder] for each in part.detections], handle.seeing_px)
        for handle in reduction.series
    }
    jobs = {h.folder: _hit_jobs(h, name, detections[h.folder], threshold) for h in reduction.series}
    weighed = context.cache.gather(HITS, jobs, _Evidence)

    sources: dict[Source, _Sighting | None] = {}
    for handle in reduction.series:
        evidence = np.full(len(detections[handle.folder]), np.nan)
        for part in weighed[handle.folder]:
            evidence[part.indices] = part.values
        judged = without_noisy_pixels(judge_hits(detections[handle.folder], evidence), threshold)
        sources |= _on_grid(handle, judged, threshold)
    seeing_px = {handle.field: reduction.seeing_px(handle.field) for handle in reduction.series}
    merged = merge_bands(list(sources), seeing_px, threshold)
    for field, fwhm_px in seeing_px.items():
        own = {each: sighting for each in merged if each.field == field and (sighting := sources[each])}
        first_track = max((each.track for each in merged), default=0) + 1
        movers = _movers(own, reduction.fields[field], fwhm_px, first_track)
        merged = [movers.get(each, each) for each in merged]
    found = tuple(source for source in merged if not source.reason)
    return replace(reduction, found=found, rejected=tuple(source for source in merged if source.reason))


def _vetting_jobs(
    handle: SeriesHandle, name: str, peaks: np.ndarray, chosen: np.ndarray, context: Context
) -> list[Job]:
    threshold, optimal = context.config.threshold, context.config.method == "optimal"
    vet = partial(_vet, handle=handle, peaks=peaks, threshold=threshold, optimal=optimal)
    jobs = []
    for first in range(0, len(chosen), _PEAKS_PER_TASK):
        indices, product = chosen[first : first + _PEAKS_PER_TASK].tolist(), handle.product(f"detections/{name}{first}")
        key = VETTING.key(handle.key, peaks, indices, threshold, optimal)
        jobs.append(Job(product=product, key=key, subject=handle.label, make=partial(vet, indices=indices)))
    return jobs


def _vet(
    store: Store, handle: SeriesHandle, peaks: np.ndarray, indices: list[int], threshold: float, optimal: bool
) -> _Detections:
    photometer = products.load_photometer(store, handle)
    return _Detections(tuple(filter(None, (vet_in_series(photometer, peaks, n, threshold, optimal) for n in indices))))


def _rests_on_one_epoch(found: Detection, threshold: float) -> bool:
    """Whether it is light that one epoch has more than the others, without which it would not have been found."""
    return found.peak_epoch >= 0 and found.flux > 0 and found.rest_sigmas < threshold


def _hit_jobs(handle: SeriesHandle, name: str, detections: list[Detection], threshold: float) -> list[Job]:
    """One for each frame that has doubtful detections. A stack has outvoted its hits already."""
    doubtful = defaultdict(list)
    for n, found in enumerate(detections):
        if found.reason in ("", Reason.FAINT) and _rests_on_one_epoch(found, threshold):
            doubtful[found.peak_epoch].append(n)
    jobs = []
    for number, indices in doubtful.items():
        epoch, xy = handle.epochs[number], np.array([(detections[n].x, detections[n].y) for n in indices])
        make = partial(_weigh, handle=handle, number=number, indices=np.array(indices), xy=xy)
        key = HITS.key(handle.key, indices, xy)
        jobs.append(Job(product=handle.product(f"hits/{name}{epoch.id}"), key=key, subject=handle.label, make=make))
    return jobs


def _weigh(store: Store, handle: SeriesHandle, number: int, indices: np.ndarray, xy: np.ndarray) -> _Evidence:
    series, box = products.load_series(store, handle), handle.patch.box
    psf = series.psfs[number]
    by_seeing = np.argsort([abs(other.fwhm_px - psf.fwhm_px) for other in series.psfs], kind="stable")
    others = [series.epochs[n] for n in by_seeing if n != number]
    frames = handle.epochs[number].frames
    on_grid = xy + np.array([box.x0, box.y0])
    covers = np.array([load_placement(store, frame).mapping.covers(on_grid) for frame in frames]).reshape(-1, len(xy))
    values = np.full(len(xy), np.nan)
    for frame, alone in zip(frames, covers & (covers.sum(axis=0) == 1), strict=True):
        if alone.any():
            own = OwnFrame(load_warped_frame(store, frame), load_placement(store, frame), box, psf, others)
            values[alone] = [flare_evidence(own, x, y) for x, y in xy[alone]]
    return _Evidence(indices, values)


def _on_grid(handle: SeriesHandle, detections: list[Detection], threshold: float) -> dict[Source, _Sighting | None]:
    box, sources = handle.patch.box, {}
    for found in detections:
        x, y = found.x + box.x0, found.y + box.y0
        # The margin keeps a source on the border of two cores, whichever side each patch finds it on.
        if handle.patch.core.grown(1).contains(x, y):
            epoch = handle.epochs[found.epoch].id if found.epoch >= 0 else ""
            source = Source(handle.field, x, y, found.significance, handle.band, epoch, str(found.reason))
            is_sighting = _rests_on_one_epoch(found, threshold)
            sources[source] = _Sighting(handle.epochs[found.peak_epoch], found.flux) if is_sighting else None
    return sources


def _movers(own: dict[Source, _Sighting], field: Field, fwhm_px: float, first_track: int) -> dict[Source, Source]:
    """Those of a field's sources that lie on tracks, and what they become."""
    seen = Sightings(
        xy=np.array([(source.x, source.y) for source in own]).reshape(-1, 2) / fwhm_px,
        mjd=np.array([each.epoch.mjd for each in own.values()], float),
        band=np.array([each.epoch.band for each in own.values()]),
        flux=np.array([each.flux for each in own.values()]),
        starlike=np.array([source.reason in _MAY_MOVE for source in own], bool),
    )
    area_px = sum(math.prod(patch.core.shape) for patch in field.grid.patches)
    return {
        source: replace(source, reason=str(Reason.MOVER), epoch=sighting.epoch.id, track=first_track + int(track) - 1)
        for (source, sighting), track in zip(own.items(), link_movers(seen, area_px / fwhm_px**2), strict=True)
        if track
    }
