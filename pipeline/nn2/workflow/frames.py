"""Read, detrend and characterise each science frame, once."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from nn2.characterise.frames import characterise
from nn2.detrend.apply import detrend
from nn2.detrend.cameras import Camera
from nn2.errors import InputError
from nn2.frame import CleanFrame, FrameSummary
from nn2.read.inputs import FrameFile
from nn2.read.pixels import read_frame
from nn2.schedule.runner import Failure
from nn2.store.keys import make_key
from nn2.store.products import Store
from nn2.store.smooth import SmoothImage
from nn2.workflow.context import Context
from nn2.workflow.fates import Fates
from nn2.workflow.inputs import Inputs, relabelled
from nn2.workflow.masters import load_masters

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class StoredFrame:
    """A `CleanFrame` in the store. Its notes are only those that came from its pixels."""

    pixels: np.ndarray
    variance: SmoothImage
    mask: np.ndarray
    summary: FrameSummary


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
        frame = self._load(store)
        return CleanFrame(frame.pixels, frame.variance.unpack(), frame.mask, frame.summary)

    def _load(self, store: Store) -> StoredFrame:
        stored = store.load(self.product, _Stored)
        if stored.frame is None:
            raise InputError(self.file.name, stored.refusal)
        summary, labels = stored.frame.summary, self.file.meta
        meta = relabelled(summary.meta, replace(labels, notes=labels.notes + summary.meta.notes))
        return replace(stored.frame, summary=replace(summary, name=self.file.name, meta=meta))


def prepare_frames(
    inputs: Inputs, masters: dict[str, dict[str, str]], context: Context, fates: Fates
) -> list[tuple[FrameHandle, FrameSummary]]:
    """Return the usable science frames. ``masters`` has the names and keys of each one's masters."""
    store, sky_box_px = context.store, context.config.sky_box_px
    handles = [
        FrameHandle(
            file, inputs.ids[file.name], make_key("frame", inputs.pixel_key(file), masters[file.name], sky_box_px)
        )
        for file in inputs.files
        if file.meta.kind == "science"
    ]
    missing = [handle for handle in handles if not store.has(handle.product, handle.key)]
    log.info("%d of %d frames are in the store", len(handles) - len(missing), len(handles))
    tasks = [(store, handle, tuple(masters[handle.file.name]), inputs.cameras, sky_box_px) for handle in missing]
    results = context.runner.map("Measuring frames", _make_frame, tasks)
    failures = {handle.id: each for handle, each in zip(missing, results, strict=True) if isinstance(each, Failure)}
    usable = []
    for handle in handles:
        if handle.id in failures:
            fates.refuse_file(handle.file, failures[handle.id])
            continue
        try:
            usable.append((handle, handle.summary(store)))
        except InputError as error:
            fates.refuse_file(handle.file, error.cause)
    fates.show_notes((summary.name, summary.meta.notes) for _, summary in usable)
    return usable


def _make_frame(
    store: Store, handle: FrameHandle, masters: Sequence[str], cameras: Sequence[Camera], sky_box_px: int | None
) -> None:
    # A refusal to read is not stored: it is quick to repeat, and its cause may pass.
    frame = detrend(read_frame(handle.file), handle.file, load_masters(store, masters), cameras)
    try:
        clean = characterise(frame, sky_box_px)
    except InputError as error:
        store.save(handle.product, handle.key, _Stored(None, error.cause))
        return
    notes = tuple(note for note in clean.summary.meta.notes if note not in handle.file.meta.notes)
    summary = replace(clean.summary, meta=replace(clean.summary.meta, notes=notes))
    stored = StoredFrame(clean.pixels, SmoothImage.of(clean.variance), clean.mask, summary)
    store.save(handle.product, handle.key, _Stored(stored))
