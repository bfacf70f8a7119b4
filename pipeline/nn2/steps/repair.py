"""Stage 3: correct each frame for what only the series shows: the chip's defects, and stars taken for cosmic rays."""

import logging
import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from nn2.characterise.repairs import Repairs, repaired
from nn2.engine.context import Context
from nn2.engine.step import Job
from nn2.engine.store.keys import make_key
from nn2.engine.store.products import Store
from nn2.model.frame import CleanFrame, FrameSummary
from nn2.register.placement import Placement
from nn2.steps.characterise import load_frame
from nn2.steps.register import PlacedFrame, Registered
from nn2.steps.versions import REPAIRS
from nn2.warp.chip_defects import Exposure, learn_defects
from nn2.warp.returning import flux_with_hits, starlight_among_hits

log = logging.getLogger(__name__)

MOST_FRAMES = 24
"""Defects are learned from runs of at most so many frames in time, since hot pixels come and go."""

_BATCHES = "defects"


@dataclass(frozen=True)
class _Batch:
    repairs: dict[str, Repairs]
    """By the frames' identifiers."""


@dataclass(frozen=True)
class _FrameRepairs:
    """All that leads from a place on the grid to the pixels of one frame as they were warped."""

    frame: str
    """Its product."""
    placement: Placement
    repairs: Repairs


def repair_frames(registered: Registered, context: Context) -> Registered:
    """Learn the repairs that the store lacks.

    A frame keeps its repairs until its series has doubled, so that one new frame does not change all the epochs.
    """
    series = [each for field in registered.fields for each in _by_detector(field.frames, registered.frames.summaries)]
    batch_jobs, frame_jobs = [], []
    for frames in series:
        for batch in _batches(frames):
            product = f"{_BATCHES}/{batch[0].handle.id}"
            jobs = [_frame_job(frame, product, len(frames).bit_length()) for frame in batch]
            frame_jobs += jobs
            if not all(context.store.has(job.product, job.key) for job in jobs):
                key = REPAIRS.key([(frame.handle.key, frame.placement) for frame in batch])
                batch_jobs.append(
                    Job(product=product, key=key, subject=jobs[0].subject, make=partial(_learn, batch=batch))
                )
    failures = context.cache.make(REPAIRS, batch_jobs)
    for job in batch_jobs:
        if job.product in failures:
            context.problems.fail(f"Learning defects from {job.subject} and later frames", failures[job.product])
    failed = context.cache.make(REPAIRS, frame_jobs)
    context.cache.discard_unneeded(_BATCHES)

    def with_repairs(frame: PlacedFrame) -> PlacedFrame:
        if _product(frame) in failed:
            return frame
        repairs = context.store.load(_product(frame), _FrameRepairs).repairs
        return replace(frame, repairs=_product(frame), repairs_key=make_key(repairs))

    fields = [
        replace(field, frames={name: with_repairs(frame) for name, frame in field.frames.items()})
        for field in registered.fields
    ]
    return replace(registered, fields=fields)


def repaired_frame(store: Store, frame: PlacedFrame) -> CleanFrame:
    """A frame as it is to be warped."""
    clean = frame.handle.clean_frame(store)
    return repaired(clean, store.load(frame.repairs, _FrameRepairs).repairs) if frame.repairs else clean


def load_warped_frame(store: Store, product: str) -> CleanFrame:
    """One of `EpochInfo.frames` in its own pixels, as it was warped."""
    stored = store.load(product, _FrameRepairs)
    return repaired(load_frame(store, stored.frame), stored.repairs)


def load_placement(store: Store, product: str) -> Placement:
    """The place on the grid of one of `EpochInfo.frames`."""
    return store.load(product, _FrameRepairs).placement


def _product(frame: PlacedFrame) -> str:
    return f"repairs/{frame.handle.id}"


def _by_detector(frames: dict[str, PlacedFrame], summaries: dict[str, FrameSummary]) -> list[list[PlacedFrame]]:
    """The frames that may be of one chip, in order of time."""
    groups = defaultdict(list)
    for name, frame in frames.items():
        summary = summaries[name]
        groups[tuple(summary.shape), summary.meta.camera, summary.meta.chip].append(frame)
    return [sorted(each, key=lambda f: (f.handle.file.meta.mjd or 0, f.handle.id)) for each in groups.values()]


def _batches(frames: list[PlacedFrame]) -> list[list[PlacedFrame]]:
    parts = np.array_split(np.arange(len(frames)), math.ceil(len(frames) / MOST_FRAMES))
    return [[frames[n] for n in part] for part in parts]


def _frame_job(frame: PlacedFrame, batch: str, doublings: int) -> Job:
    key = REPAIRS.key(frame.handle.key, frame.placement.mapping, frame.placement.scale, doublings)
    make = partial(_take, frame=frame, batch=batch)
    return Job(product=_product(frame), key=key, subject=frame.handle.file.name, make=make)


def _take(store: Store, frame: PlacedFrame, batch: str) -> _FrameRepairs:
    return _FrameRepairs(frame.handle.product, frame.placement, store.load(batch, _Batch).repairs[frame.handle.id])


def _learn(store: Store, batch: Sequence[PlacedFrame]) -> _Batch:
    batch = sorted(batch, key=lambda frame: frame.handle.id)  # so that no time changes the order of a sum
    defects = learn_defects([Exposure(partial(each.handle.clean_frame, store), each.placement) for each in batch])
    cleaned = [each.handle.clean_frame(store) for each in batch]
    catalogues = [_with_hits(clean) for clean in cleaned]
    repairs = {}
    for frame, clean, own, found in zip(batch, cleaned, catalogues, defects, strict=True):
        others = [
            (summary, other.placement)
            for summary, other in zip(catalogues, batch, strict=True)
            if other is not frame and summary.meta.band == own.meta.band
        ]
        restored = starlight_among_hits(clean, frame.placement, others)
        repairs[frame.handle.id] = replace(found, restored=restored)
        log.info(
            "%s: %d warm or cool pixels corrected, %d more flagged, %d given back to stars",
            own.name, found.shifted.size, found.bad.size, restored.size,
        )  # fmt: skip
    return _Batch(repairs)


def _with_hits(frame: CleanFrame) -> FrameSummary:
    return replace(frame.summary, sources=replace(frame.summary.sources, flux=flux_with_hits(frame)))
