"""Correct each frame for what only the series shows: the chip's defects, stars taken for hits, and foreign light."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

from nn2.characterise.repairs import Repairs, repaired
from nn2.engine.context import Context
from nn2.engine.step import Job
from nn2.engine.store.keys import make_key
from nn2.engine.store.products import Store
from nn2.foreign.frames import Cleaning, learn_cleanings
from nn2.model.frame import CleanFrame
from nn2.register.placement import Placement
from nn2.steps.characterise import FrameHandle, load_frame
from nn2.steps.inheritance import Inheritance
from nn2.steps.register import PlacedFrame, Registered
from nn2.steps.versions import REPAIRS
from nn2.warp.batches import DefectBatch, choose_batches, find_forerunners, learn_repairs
from nn2.warp.chip_defects import Exposure

_BATCHES = "defects"


@dataclass(frozen=True)
class _Batch:
    repairs: dict[str, Repairs]
    """By the frames' identifiers."""
    cleanings: dict[str, Cleaning] = field(default_factory=dict)


@dataclass(frozen=True)
class _FrameRepairs:
    """All that leads from a place on the grid to the pixels of one frame as they were warped."""

    frame: str
    """Its product."""
    placement: Placement
    repairs: Repairs
    cleaning: Cleaning = field(default_factory=Cleaning)

    def apply(self, frame: CleanFrame) -> CleanFrame:
        return self.cleaning.apply(repaired(frame, self.repairs))


def repair_frames(registered: Registered, inherited: Inheritance, context: Context) -> tuple[Registered, Inheritance]:
    """Learn the repairs that the store lacks."""
    frames = {frame.handle.id: frame for field in registered.fields for frame in field.frames.values()}
    handles = {handle.id: handle for handle in registered.frames.handles.values()}
    summaries = {identifier: registered.frames.summaries[handle.file.name] for identifier, handle in handles.items()}
    forerunners = {each: [handles[other] for other in own] for each, own in find_forerunners(summaries).items()}
    batches: dict[str, DefectBatch] = {}
    for registered_field in registered.fields:
        placements = {frame.handle.id: frame.placement for frame in registered_field.frames.values()}
        batches |= choose_batches({each: summaries[each] for each in placements}, placements, inherited.defect_batches)
    learning = {batch: _batch_job(batch, frames, forerunners) for batch in dict.fromkeys(batches.values())}
    frame_jobs = {each: _frame_job(frames[each], learning[batch]) for each, batch in batches.items()}
    lacking = dict.fromkeys(
        batches[each] for each, job in frame_jobs.items() if not context.store.has(job.product, job.key)
    )
    batch_jobs = [learning[batch] for batch in lacking]
    failures = context.cache.make(REPAIRS, batch_jobs)
    for job in batch_jobs:
        if job.product in failures:
            context.problems.fail(f"Learning defects from {job.subject} and other frames", failures[job.product])
    failed = context.cache.make(REPAIRS, list(frame_jobs.values()))
    context.cache.discard_unneeded(_BATCHES)

    def with_repairs(frame: PlacedFrame) -> PlacedFrame:
        if _product(frame) in failed:
            return frame
        stored = context.store.load(_product(frame), _FrameRepairs)
        key = make_key(stored.repairs, stored.cleaning)
        taken_out = stored.cleaning.describe(summaries[frame.handle.id])
        return replace(frame, repairs=_product(frame), repairs_key=key, taken_out=taken_out)

    fields = [
        replace(field, frames={name: with_repairs(frame) for name, frame in field.frames.items()})
        for field in registered.fields
    ]
    return replace(registered, fields=fields), replace(inherited, defect_batches=batches)


def repaired_frame(store: Store, frame: PlacedFrame) -> CleanFrame:
    """A frame as it is to be warped."""
    clean = frame.handle.clean_frame(store)
    return store.load(frame.repairs, _FrameRepairs).apply(clean) if frame.repairs else clean


def load_warped_frame(store: Store, product: str) -> CleanFrame:
    """One of `EpochInfo.frames` in its own pixels, as it was warped."""
    stored = store.load(product, _FrameRepairs)
    return stored.apply(load_frame(store, stored.frame))


def load_placement(store: Store, product: str) -> Placement:
    """The place on the grid of one of `EpochInfo.frames`."""
    return store.load(product, _FrameRepairs).placement


def _product(frame: PlacedFrame) -> str:
    return f"repairs/{frame.handle.id}"


def _batch_job(
    batch: DefectBatch, frames: Mapping[str, PlacedFrame], forerunners: Mapping[str, list[FrameHandle]]
) -> Job:
    used = {each: frames[each] for group in (batch.members, *batch.partners) for each in group}
    earlier = [forerunners[each] for each in batch.members]
    placed = {each: (frame.handle.key, frame.placement) for each, frame in used.items()}
    key = REPAIRS.key(batch.members, batch.partners, placed, [[handle.key for handle in own] for own in earlier])
    make = partial(_learn, batch=batch, frames=used, forerunners=earlier)
    return Job(product=f"{_BATCHES}/{key}", key=key, subject=used[batch.members[0]].handle.file.name, make=make)


def _frame_job(frame: PlacedFrame, batch: Job) -> Job:
    make = partial(_take, frame=frame, batch=batch.product)
    key = REPAIRS.key(batch.key, frame.handle.key)
    return Job(product=_product(frame), key=key, subject=frame.handle.file.name, make=make)


def _take(store: Store, frame: PlacedFrame, batch: str) -> _FrameRepairs:
    learned, identifier = store.load(batch, _Batch), frame.handle.id
    return _FrameRepairs(
        frame.handle.product, frame.placement, learned.repairs[identifier], learned.cleanings[identifier]
    )


def _learn(
    store: Store, batch: DefectBatch, frames: Mapping[str, PlacedFrame], forerunners: Sequence[Sequence[FrameHandle]]
) -> _Batch:
    exposures = {each: Exposure(partial(own.handle.clean_frame, store), own.placement) for each, own in frames.items()}
    repairs = learn_repairs([exposures[each] for each in batch.members])
    earlier = [[partial(handle.clean_frame, store) for handle in own] for own in forerunners]
    cleanings = learn_cleanings(batch, exposures, earlier)
    return _Batch(dict(zip(batch.members, repairs, strict=True)), dict(zip(batch.members, cleanings, strict=True)))
