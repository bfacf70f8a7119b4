"""Read, detrend and characterise each science frame, once."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from nn2.characterise.frames import characterise
from nn2.detrend.apply import detrend
from nn2.detrend.cameras import Camera
from nn2.engine.context import Context
from nn2.engine.step import Job
from nn2.engine.store.products import Store
from nn2.engine.store.sparse import SparseMask
from nn2.errors import InputError
from nn2.model.frame import CleanFrame, FrameSummary, Hits
from nn2.model.smooth import SmoothImage
from nn2.read.images.demosaic import colour_plane
from nn2.read.images.pixels import read_frame
from nn2.read.inputs import FrameFile
from nn2.register.observations import merit_of, without_sources
from nn2.steps.detrend import load_masters
from nn2.steps.read import FrameEdit, Inputs, relabelled, require_reference
from nn2.steps.versions import FRAMES


@dataclass(frozen=True)
class StoredFrame:
    """A `CleanFrame` in the store. Its notes are only those that came from its pixels."""

    pixels: np.ndarray
    variance: SmoothImage
    mask: np.ndarray | SparseMask
    summary: FrameSummary
    hits: Hits | None = None

    def clean_frame(self) -> CleanFrame:
        return CleanFrame(self.pixels, self.variance, np.asarray(self.mask), self.summary, self.hits)


@dataclass(frozen=True)
class _Stored:
    """A frame, or the reason why there is none: finding that out is work too."""

    frame: StoredFrame | None
    refusal: str = ""


@dataclass(frozen=True)
class FrameHandle:
    """A characterised frame in the store. Its name, time and band are today's, whatever they were when it was made."""

    file: FrameFile
    id: str
    """A hash of its content."""
    key: str

    @property
    def product(self) -> str:
        return f"frames/{self.id}"

    def summary(self, store: Store) -> FrameSummary:
        """All but its pixels."""
        return self._load(store).summary

    def clean_frame(self, store: Store) -> CleanFrame:
        return self._load(store).clean_frame()

    def _load(self, store: Store) -> StoredFrame:
        stored = store.load(self.product, _Stored)
        if stored.frame is None:
            raise InputError(self.file.name, stored.refusal)
        summary, labels = stored.frame.summary, self.file.meta
        meta = relabelled(summary.meta, replace(labels, notes=labels.notes + summary.meta.notes))
        return replace(stored.frame, summary=replace(summary, name=self.file.name, meta=meta))


@dataclass(frozen=True)
class Frames:
    """The usable science frames, by name."""

    inputs: Inputs
    handles: dict[str, FrameHandle]
    summaries: dict[str, FrameSummary]
    """Without their sources, of which a survey has millions. `FrameHandle.summary` has those."""
    source_counts: dict[str, int]
    merits: dict[str, float]
    """For registration, which starts with the best."""


def characterise_frames(inputs: Inputs, context: Context) -> Frames:
    """Measure each science frame that the store lacks, and refuse those that cannot be used."""
    problems, sky_box_px = context.problems, context.config.sky_box_px
    handles = [_handle(file, inputs, sky_box_px) for file in inputs.files if file.meta.kind == "science"]
    absent = [handle for handle in handles if handle.file.path in inputs.absent]
    inputs.require_files(
        [each.file for each in absent if not context.store.has(each.product, each.key)], "reduce them again"
    )
    failures = context.cache.make(FRAMES, [_job(handle, inputs, sky_box_px) for handle in handles])
    summaries, source_counts, merits = {}, {}, {}
    for handle in handles:
        if handle.product in failures:
            problems.refuse_file(handle.file, failures[handle.product])
            continue
        try:
            summary = handle.summary(context.store)
        except InputError as error:
            problems.refuse_file(handle.file, error.cause)
            continue
        summaries[summary.name] = without_sources(summary)
        source_counts[summary.name] = summary.sources.x.size
        merits[summary.name] = merit_of(summary)
    problems.show_notes((name, summary.meta.notes) for name, summary in summaries.items())
    require_reference(inputs.reference, context)
    usable = {handle.file.name: handle for handle in handles if handle.file.name in summaries}
    return Frames(inputs, usable, summaries, source_counts, merits)


def load_frame(store: Store, product: str) -> CleanFrame:
    """A usable frame by the name of its product. Its name, time and band are those of the run that made it."""
    frame = store.load(product, _Stored).frame
    assert frame is not None
    return frame.clean_frame()


def _handle(file: FrameFile, inputs: Inputs, sky_box_px: int | None) -> FrameHandle:
    key = FRAMES.key(inputs.pixel_key(file), inputs.masters[file.name], sky_box_px)
    if edit := inputs.edits.get(file.name):
        key = FRAMES.key(key, edit.key)
    return FrameHandle(file, inputs.ids[file.name], key)


def _job(handle: FrameHandle, inputs: Inputs, sky_box_px: int | None) -> Job:
    masters = tuple(inputs.masters[handle.file.name])
    make = partial(_make_frame, file=handle.file, masters=masters, cameras=inputs.cameras, sky_box_px=sky_box_px)
    make = partial(make, edit=inputs.edits.get(handle.file.name))
    return Job(product=handle.product, key=handle.key, subject=handle.file.name, make=make)


def _make_frame(
    store: Store,
    file: FrameFile,
    masters: Sequence[str],
    cameras: Sequence[Camera],
    sky_box_px: int | None,
    edit: FrameEdit | None = None,
) -> _Stored:
    # A refusal to read is not stored: it is quick to repeat, and its cause may pass.
    frame = detrend(read_frame(file), file, load_masters(store, masters), cameras)
    frame = colour_plane(frame, file.meta.colour)
    frame = frame if edit is None else edit.apply(frame)
    try:
        clean = characterise(frame, sky_box_px)
    except InputError as error:
        return _Stored(None, error.cause)
    notes = tuple(note for note in clean.summary.meta.notes if note not in file.meta.notes)
    summary = replace(clean.summary, meta=replace(clean.summary.meta, notes=notes))
    stored = StoredFrame(clean.pixels, SmoothImage.of(clean.variance), SparseMask.of(clean.mask), summary, clean.hits)
    return _Stored(stored)
