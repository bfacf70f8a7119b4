"""The deep stacks and the constant sources of each patch, and from them what each candidate is."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from nn2.classify.classes import Description, describe
from nn2.classify.hosts import HostFinder
from nn2.engine.context import Context
from nn2.engine.step import Job
from nn2.engine.store.products import Store
from nn2.model.reduction import SeriesHandle
from nn2.sky.sources import SkySources, catalogue, join_patches
from nn2.sky.stack import Blot, Stack, Stacker, Variables
from nn2.steps import series_products as products
from nn2.steps.photometry import Measurements
from nn2.steps.versions import STACKS
from nn2.vet.detection import Reason

_PASSING = Reason.MOVER, Reason.COSMIC_RAY, Reason.LIKE_A_HIT, Reason.TRAIL, Reason.EXTENDED, Reason.GHOST
"""The reasons of light that is in one epoch and is no part of a star."""


@dataclass(frozen=True)
class PatchSky:
    """The product of one patch."""

    stacks: dict[str, Stack]
    """By band."""
    sources: SkySources


@dataclass(frozen=True)
class ConstantSky:
    """Of a whole run."""

    bands: tuple[str, ...]
    sources: list[SkySources]
    """For each field."""
    keys: dict[str, str]
    """For each patch that has its `PatchSky`, the key of that."""


@dataclass(frozen=True)
class _Band:
    """All that a stack is made of."""

    handle: SeriesHandle
    factor: float
    variables: Variables
    blots: tuple[Blot, ...]


def sky_product(patch: str) -> str:
    return f"{products.SERIES_FOLDER}/{patch}/sky"


def load_stack(store: Store, handle: SeriesHandle) -> Stack:
    """The deep image of one series."""
    return store.load(sky_product(handle.patch.name), PatchSky).stacks[handle.band]


def stack_and_catalogue(measured: Measurements, context: Context) -> ConstantSky:
    """Stack each series without its variables and movers, and list the stars and galaxies of each field."""
    reduction = measured.reduction
    bands, jobs = reduction.bands, {}
    for name, handles in reduction.series_by_patch().items():
        inputs = [_band(handle, measured) for handle in handles]
        key = STACKS.key([(each.handle.errors_key, each.factor, each.variables, each.blots) for each in inputs], bands)
        make = partial(_make_sky, inputs=inputs, bands=bands)
        jobs[name] = [Job(product=sky_product(name), key=key, subject=f"patch {name}", make=make)]
    made = {name: own[0].sources for name, own in context.cache.gather(STACKS, jobs, PatchSky).items() if own}
    sources = [
        join_patches([made[patch.name] for patch in field.grid.patches if patch.name in made], len(bands))
        for field in reduction.fields
    ]
    return ConstantSky(bands, sources, {name: jobs[name][0].key for name in made})


def classify_sources(measured: Measurements, sky: ConstantSky, context: Context) -> list[Description]:
    """For each source: its host, its class, and what its curve says."""
    reduction, descriptions = measured.reduction, []
    finders = [HostFinder(own, field.grid.area_px) for own, field in zip(sky.sources, reduction.fields, strict=True)]
    seeing_px = {field: reduction.seeing_px(field) for field in {handle.field for handle in reduction.series}}
    for source, curves in zip(measured.sources, measured.curves, strict=True):
        around = finders[source.field].at(source.x, source.y)
        descriptions.append(describe(source, curves, around, seeing_px.get(source.field, 0), context.config.threshold))
    return descriptions


def _band(handle: SeriesHandle, measured: Measurements) -> _Band:
    reduction, box = measured.reduction, handle.patch.box
    varying = [
        (source, curve)
        for source, curves in zip(measured.sources, measured.curves, strict=True)
        if source.field == handle.field and (source.target or not source.forced) and box.contains(source.x, source.y)
        for curve in curves
        if curve.scale.band == handle.band
    ]
    flux = [np.append(curve.curve.flux, np.nan)[curve.rows_of(handle.epochs)] for _, curve in varying]
    variables = Variables(
        handle.positions_of(source for source, _ in varying), np.reshape(flux, (-1, len(handle.epochs)))
    )
    numbers = {epoch.id: n for n, epoch in enumerate(handle.epochs)}
    blots = tuple(
        Blot(numbers[each.epoch], each.x - box.x0, each.y - box.y0, each.significance)
        for each in reduction.rejected
        if each.epoch in numbers and each.reason in _PASSING and box.contains(each.x, each.y)
    )
    return _Band(handle, reduction.scale_of(handle).factor, variables, blots)


def _make_sky(store: Store, inputs: Sequence[_Band], bands: Sequence[str]) -> PatchSky:
    stackers, stacks, patch = {}, {}, inputs[0].handle.patch
    for each in inputs:
        series, calibration = products.load_series(store, each.handle), products.load_calibration(store, each.handle)
        stackers[each.handle.band] = stacker = Stacker(series, calibration, each.factor)
        stacks[each.handle.band] = stacker.stack(each.variables, each.blots, patch.own_core)
    return PatchSky(stacks, catalogue(stackers, stacks, bands, patch))
