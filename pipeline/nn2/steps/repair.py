"""Correct each frame for what only the series shows: the chip's defects, and stars taken for cosmic rays."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

from nn2.characterise.repairs import Repairs, repaired
from nn2.engine.context import Context
from nn2.engine.step import Job
from nn2.engine.store.keys import make_key
from nn2.engine.store.products import Store
from nn2.model.frame import CleanFrame
from nn2.register.placement import Placement
from nn2.steps.characterise import load_frame
from nn2.steps.inheritance import Inheritance
from nn2.steps.register import PlacedFrame, Registered
from nn2.steps.versions import REPAIRS
from nn2.warp.batches import DefectBatch, choose_batches, learn_repairs
from nn2.warp.chip_defects import Exposure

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


def repair_frames(registered: Registered, inherited: Inheritance, context: Context) -> tuple[Registered, Inheritance]:
    """Learn the repairs that the store lacks."""
    frames = {frame.handle.id: frame for field in registered.fields for frame in field.frames.values()}
    batches: dict[str, DefectBatch] = {}
    for field in registered.fields:
        summaries = {frame.handle.id: registered.frames.summaries[name] for name, frame in field.frames.items()}
        batches |= choose_batches(summaries, inherited.defect_batches)
    learning = {
        batch: _batch_job([frames[each] for each in batch.members]) for batch in dict.fromkeys(batches.values())
    }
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
        repairs = context.store.load(_product(frame), _FrameRepairs).repairs
        return replace(frame, repairs=_product(frame), repairs_key=make_key(repairs))

    fields = [
        replace(field, frames={name: with_repairs(frame) for name, frame in field.frames.items()})
        for field in registered.fields
    ]
    return replace(registered, fields=fields), replace(inherited, defect_batches=batches)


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


def _batch_job(batch: Sequence[PlacedFrame]) -> Job:
    key = REPAIRS.key([(frame.handle.key, frame.placement) for frame in batch])
    subject = batch[0].handle.file.name
    return Job(product=f"{_BATCHES}/{key}", key=key, subject=subject, make=partial(_learn, batch=batch))


def _frame_job(frame: PlacedFrame, batch: Job) -> Job:
    make = partial(_take, frame=frame, batch=batch.product)
    key = REPAIRS.key(batch.key, frame.handle.key)
    return Job(product=_product(frame), key=key, subject=frame.handle.file.name, make=make)


def _take(store: Store, frame: PlacedFrame, batch: str) -> _FrameRepairs:
    return _FrameRepairs(frame.handle.product, frame.placement, store.load(batch, _Batch).repairs[frame.handle.id])


def _learn(store: Store, batch: Sequence[PlacedFrame]) -> _Batch:
    repairs = learn_repairs([Exposure(partial(each.handle.clean_frame, store), each.placement) for each in batch])
    return _Batch({frame.handle.id: own for frame, own in zip(batch, repairs, strict=True)})
