"""Register each field, keeping the grid of an earlier run whenever frames have only been added."""

import itertools
import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace

from nn2.frame import FrameSummary
from nn2.grid import Grid
from nn2.read.catalog import Catalog
from nn2.register.field import Registration, register
from nn2.register.groups import split_fields
from nn2.register.placement import Placement
from nn2.schedule.runner import Failure
from nn2.store.keys import make_key
from nn2.store.products import Store
from nn2.workflow.context import Context
from nn2.workflow.fates import Fates
from nn2.workflow.frames import FrameHandle
from nn2.workflow.inputs import Inputs

log = logging.getLogger(__name__)

_FIELDS = "fields"


@dataclass(frozen=True)
class PlacedFrame:
    """A frame and its place on the grid."""

    handle: FrameHandle
    placement: Placement


@dataclass(frozen=True)
class Field:
    """The frames that share a grid, by name. The names of its patches are unique in the run."""

    grid: Grid
    frames: dict[str, PlacedFrame]


@dataclass(frozen=True)
class _Basis:
    """What a registration was made from."""

    settings: str
    frames: dict[str, str]
    """For each frame's name, a key of its content and band. Its masters may change: a new night changes them."""

    def holds_for(self, now: "_Basis", placed: Sequence[str]) -> bool:
        return self.settings == now.settings and all(self.frames[name] == now.frames.get(name) for name in placed)


@dataclass(frozen=True)
class _StoredField:
    basis: _Basis
    registration: Registration


@dataclass(frozen=True)
class _Job:
    number: int
    handles: tuple[FrameHandle, ...]
    reference: str | None
    basis: _Basis

    @property
    def product(self) -> str:
        return f"{_FIELDS}/{self.number}"

    @property
    def key(self) -> str:
        return make_key("field", self.basis, {handle.file.name: handle.key for handle in self.handles})


def prepare_fields(
    frames: Sequence[tuple[FrameHandle, FrameSummary]],
    inputs: Inputs,
    catalog: Catalog | None,
    context: Context,
    fates: Fates,
) -> list[Field]:
    """Sort the usable frames into fields, and register each."""
    store = context.store
    handles = {summary.name: handle for handle, summary in frames}
    groups = [[handles[each.name] for each in group] for group in split_fields([summary for _, summary in frames])]
    numbered = sorted(zip(_numbers(groups, store), groups, strict=True), key=lambda pair: pair[0])
    jobs = [_job(number, group, inputs, catalog, context) for number, group in numbered]
    missing = [job for job in jobs if not store.has(job.product, job.key)]
    tasks = [(store, job, catalog, context.config.patch_px) for job in missing]
    results = context.runner.map("Registering fields", _register_field, tasks)
    failures = {job.number: each for job, each in zip(missing, results, strict=True) if isinstance(each, Failure)}
    fields = []
    for job in jobs:
        if job.number in failures:
            for handle in job.handles:
                fates.refuse_file(handle.file, failures[job.number])
        else:
            fields.append(_field(job, store.load(job.product, _StoredField).registration, fates))
    return fields


def _numbers(groups: list[list[FrameHandle]], store: Store) -> list[int]:
    """Give each field the number that most of its frames had before, so that a new field renames no old one."""
    before = {
        int(number): set(store.load(product, _StoredField).basis.frames)
        for product in store.names(_FIELDS)
        if (number := product.rpartition("/")[2]).isdecimal() and store.key_of(product)
    }
    if len(groups) == 1 and len(before) <= 1:
        return [min(before, default=1)]
    unused = (number for number in itertools.count(1) if number not in before)
    numbers: dict[int, int] = {}
    for index in sorted(range(len(groups)), key=lambda index: -len(groups[index])):
        names = {handle.file.name for handle in groups[index]}
        shared = {number: len(names & old) for number, old in before.items() if number not in numbers.values()}
        numbers[index] = max(shared, key=shared.__getitem__) if any(shared.values()) else next(unused)
    return [numbers[index] for index in range(len(groups))]


def _job(number: int, handles: list[FrameHandle], inputs: Inputs, catalog: Catalog | None, context: Context) -> _Job:
    files = [handle.file for handle in handles]
    frames = {file.name: make_key(inputs.pixel_key(file), file.meta.band, file.meta.exposure) for file in files}
    reference = inputs.reference if inputs.reference in frames else None
    settings = make_key(reference, catalog, context.config.patch_px, context.config.sky_box_px)
    return _Job(number, tuple(handles), reference, _Basis(settings, frames))


def _register_field(store: Store, job: _Job, catalog: Catalog | None, patch_px: int | None) -> None:
    summaries = [handle.summary(store) for handle in job.handles]
    stored = store.load(job.product, _StoredField) if store.key_of(job.product) is not None else None
    previous = None if stored is None else _previous(stored, job)
    reference = job.reference if stored is None or previous else job.reference or _former_reference(stored, job)
    registration = register(summaries, reference=reference, catalog=catalog, patch_px=patch_px, previous=previous)
    store.save(job.product, job.key, _StoredField(job.basis, registration))


def _former_reference(stored: _StoredField, job: _Job) -> str | None:
    """When a few frames go or change, the grid stays on its frame, so that positions and ids keep their meaning."""
    same = [name for name in stored.registration.placements if stored.basis.holds_for(job.basis, [name])]
    reference = stored.registration.grid.reference
    return reference if reference in same and 2 * len(same) > len(job.handles) else None


def _previous(stored: _StoredField, job: _Job) -> Registration | None:
    if stored.basis.holds_for(job.basis, list(stored.registration.placements)):
        log.info("field %d: the grid and the old frames' places are kept", job.number)
        return stored.registration
    log.info("field %d: frames were removed or changed, or settings were, so it is registered afresh", job.number)
    return None


def _field(job: _Job, registration: Registration, fates: Fates) -> Field:
    frames = {}
    for handle in job.handles:
        name = handle.file.name
        if name in registration.refused:
            fates.refuse_file(handle.file, registration.refused[name])
        else:
            frames[name] = PlacedFrame(handle, registration.placements[name])
    prefix = "" if job.number == 1 else f"field{job.number}-"
    patches = tuple(replace(patch, name=prefix + patch.name) for patch in registration.grid.patches)
    return Field(replace(registration.grid, patches=patches), frames)
