"""Stage 3: register each field, keeping the grid of an earlier run whenever frames have only been added."""

import itertools
import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

from nn2.engine.context import Context
from nn2.engine.step import Job
from nn2.engine.store.keys import make_key
from nn2.engine.store.products import Store
from nn2.model.grid import Grid
from nn2.read.catalogs.catalog import Catalog
from nn2.register.field import Registration, register
from nn2.register.groups import split_fields
from nn2.register.placement import Placement
from nn2.steps.characterise import FrameHandle, Frames
from nn2.steps.read import Inputs
from nn2.steps.versions import REGISTRATION

log = logging.getLogger(__name__)

_FIELDS = "fields"


@dataclass(frozen=True)
class PlacedFrame:
    """A frame and its place on the grid."""

    handle: FrameHandle
    placement: Placement
    repairs: str = ""
    """The product that holds its repairs, once they are known."""
    repairs_key: str = ""
    """A key of their content."""


@dataclass(frozen=True)
class RegisteredField:
    """The frames that share a grid, by name. The names of its patches are unique in the run."""

    grid: Grid
    frames: dict[str, PlacedFrame]


@dataclass(frozen=True)
class Registered:
    """The frames of a run, sorted into fields."""

    frames: Frames
    fields: list[RegisteredField]


@dataclass(frozen=True)
class _Basis:
    """What a registration was made from."""

    settings: str
    frames: dict[str, str]
    """For each frame's name, a key of its content and band. Its masters may change: a new night changes them."""
    versions: str = ""
    """A key of the versions of the steps up to this one."""

    def holds_for(self, now: "_Basis", placed: Sequence[str]) -> bool:
        same_recipe = (self.settings, self.versions) == (now.settings, now.versions)
        return same_recipe and all(self.frames[name] == now.frames.get(name) for name in placed)


@dataclass(frozen=True)
class _StoredField:
    basis: _Basis
    registration: Registration


@dataclass(frozen=True)
class _Group:
    number: int
    handles: tuple[FrameHandle, ...]
    reference: str | None
    basis: _Basis

    @property
    def product(self) -> str:
        return f"{_FIELDS}/{self.number}"

    @property
    def key(self) -> str:
        return REGISTRATION.key(self.basis, {handle.file.name: handle.key for handle in self.handles})


def register_frames(frames: Frames, context: Context) -> Registered:
    """Sort the usable frames into fields, and register each."""
    store = context.store
    members = [[frames.handles[each.name] for each in own] for own in split_fields(list(frames.summaries.values()))]
    numbered = sorted(zip(_numbers(members, store), members, strict=True), key=lambda pair: pair[0])
    groups = [_group(number, handles, frames.inputs, context) for number, handles in numbered]
    make = partial(_register_field, catalog=frames.inputs.catalog, patch_px=context.config.patch_px)
    jobs = [
        Job(product=group.product, key=group.key, subject=f"field {group.number}", make=partial(make, group=group))
        for group in groups
    ]
    failures = context.cache.make(REGISTRATION, jobs)
    fields = []
    for group in groups:
        if group.product in failures:
            for handle in group.handles:
                context.problems.refuse_file(handle.file, failures[group.product])
        else:
            fields.append(_field(group, store.load(group.product, _StoredField).registration, context))
    return Registered(frames, fields)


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


def _group(number: int, handles: list[FrameHandle], inputs: Inputs, context: Context) -> _Group:
    files = [handle.file for handle in handles]
    frames = {file.name: make_key(inputs.pixel_key(file), file.meta.band, file.meta.exposure) for file in files}
    reference = inputs.reference if inputs.reference in frames else None
    settings = make_key(reference, inputs.catalog, context.config.patch_px, context.config.sky_box_px)
    return _Group(number, tuple(handles), reference, _Basis(settings, frames, REGISTRATION.key()))


def _register_field(store: Store, group: _Group, catalog: Catalog | None, patch_px: int | None) -> _StoredField:
    summaries = [handle.summary(store) for handle in group.handles]
    stored = store.load(group.product, _StoredField) if store.key_of(group.product) is not None else None
    previous = None if stored is None else _previous(stored, group)
    reference = group.reference if stored is None or previous else group.reference or _former_reference(stored, group)
    registration = register(summaries, reference=reference, catalog=catalog, patch_px=patch_px, previous=previous)
    return _StoredField(group.basis, registration)


def _former_reference(stored: _StoredField, group: _Group) -> str | None:
    """When a few frames go or change, the grid stays on its frame, so that positions and ids keep their meaning."""
    placed = stored.registration.placements
    if stored.basis.versions == group.basis.versions:
        same = [name for name in placed if stored.basis.holds_for(group.basis, [name])]
    else:  # another release has other keys for the same frames
        same = [name for name in placed if name in group.basis.frames]
    reference = stored.registration.grid.reference
    return reference if reference in same and 2 * len(same) > len(placed) else None


def _previous(stored: _StoredField, group: _Group) -> Registration | None:
    if stored.basis.holds_for(group.basis, list(stored.registration.placements)):
        log.info("field %d: the grid and the old frames' places are kept", group.number)
        return stored.registration
    log.info(
        "field %d: frames were removed or changed, or settings or versions were, so it is registered afresh",
        group.number,
    )
    return None


def _field(group: _Group, registration: Registration, context: Context) -> RegisteredField:
    frames = {}
    for handle in group.handles:
        name = handle.file.name
        if name in registration.refused:
            context.problems.refuse_file(handle.file, registration.refused[name])
        else:
            frames[name] = PlacedFrame(handle, registration.placements[name])
    prefix = "" if group.number == 1 else f"field{group.number}-"
    patches = tuple(replace(patch, name=prefix + patch.name) for patch in registration.grid.patches)
    return RegisteredField(replace(registration.grid, patches=patches), frames)
