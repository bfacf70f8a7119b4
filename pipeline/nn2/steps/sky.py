"""The deep stacks and the constant sources of each patch."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from nn2.engine.context import Context
from nn2.engine.step import Job
from nn2.engine.store.atomic import scratch_folder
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
    """The product of one patch. Its stacks are large, so only ``stacks/`` holds them."""

    sources: SkySources


@dataclass(frozen=True)
class StackRecipe:
    """All that a stack is made of."""

    handle: SeriesHandle
    factor: float
    variables: Variables
    blots: tuple[Blot, ...]

    @property
    def content(self) -> tuple[object, ...]:
        """For a key."""
        return self.handle.errors_key, self.factor, self.variables, self.blots

    def make(self, store: Store) -> tuple[Stacker, Stack]:
        series, calibration = products.load_series(store, self.handle), products.load_calibration(store, self.handle)
        stacker = Stacker(series, calibration, self.factor)
        return stacker, stacker.stack(self.variables, self.blots, self.handle.patch.own_core)

    def put_by(self, stack: Stack, store: Store) -> None:
        """Its file may be written only after the tables. Until then it waits in the scratch folder."""
        _waiting(store).save(self.handle.folder, STACKS.key(self.content), stack)

    def take(self, store: Store) -> Stack:
        """The stack that this run has put by; or, if there is none, a new one."""
        waiting, name = _waiting(store), self.handle.folder
        if not waiting.has(name, STACKS.key(self.content)):
            return self.make(store)[1]
        stack = waiting.load(name, Stack, keep=False)
        waiting.discard(name)
        return stack


def _waiting(store: Store) -> Store:
    return Store(scratch_folder(store.root) / "stacks")


@dataclass(frozen=True)
class ConstantSky:
    """Of a whole run."""

    bands: tuple[str, ...]
    sources: list[SkySources]
    """For each field."""
    recipes: list[StackRecipe]
    """Of the patches that have their `PatchSky`."""


def sky_product(patch: str) -> str:
    return f"{products.SERIES_FOLDER}/{patch}/sky"


def stack_and_catalogue(measured: Measurements, context: Context) -> ConstantSky:
    """Stack each series without its variables and movers, and list the stars and galaxies of each field."""
    reduction = measured.reduction
    bands, jobs, recipes = reduction.bands, {}, {}
    for name, handles in reduction.series_by_patch().items():
        inputs = recipes[name] = [_recipe(handle, measured) for handle in handles]
        key = STACKS.key([each.content for each in inputs], bands)
        make = partial(_make_sky, inputs=inputs, bands=bands)
        jobs[name] = [Job(product=sky_product(name), key=key, subject=f"patch {name}", make=make)]
    made = {name: own[0].sources for name, own in context.cache.gather(STACKS, jobs, PatchSky).items() if own}
    sources = [
        join_patches([made[patch.name] for patch in field.grid.patches if patch.name in made], len(bands))
        for field in reduction.fields
    ]
    return ConstantSky(bands, sources, [recipe for name in made for recipe in recipes[name]])


def _recipe(handle: SeriesHandle, measured: Measurements) -> StackRecipe:
    reduction, box = measured.reduction, handle.patch.box
    varying, flux = [], []
    for row in measured.rows_within(handle.field, box):
        source = measured.sources[row]
        if (source.target or not source.forced) and (each := measured.curve_in(row, handle.band)):
            varying.append(source)
            flux.append(np.append(each.curve.flux, np.nan)[each.rows_of(handle.epochs)])
    variables = Variables(handle.positions_of(varying), np.reshape(flux, (-1, len(handle.epochs))))
    numbers = {epoch.id: n for n, epoch in enumerate(handle.epochs)}
    blots = tuple(
        Blot(numbers[each.epoch], each.x - box.x0, each.y - box.y0, each.significance)
        for each in reduction.rejected
        if each.epoch in numbers and each.reason in _PASSING and box.contains(each.x, each.y)
    )
    return StackRecipe(handle, reduction.scale_of(handle).factor, variables, blots)


def _make_sky(store: Store, inputs: Sequence[StackRecipe], bands: Sequence[str]) -> PatchSky:
    stackers, stacks, patch = {}, {}, inputs[0].handle.patch
    for each in inputs:
        stackers[each.handle.band], stacks[each.handle.band] = each.make(store)
        each.put_by(stacks[each.handle.band], store)
    return PatchSky(catalogue(stackers, stacks, bands, patch))
