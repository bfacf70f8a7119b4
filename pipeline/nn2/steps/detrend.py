"""Build the master frames that raw science frames need."""

import logging
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial

from nn2.detrend.cameras import Camera
from nn2.detrend.describe import describe_unused, describe_uses
from nn2.detrend.masters import build_master
from nn2.detrend.plan import plan_detrending
from nn2.detrend.recipes import Master, Recipe
from nn2.engine.context import Context
from nn2.engine.step import Job
from nn2.engine.store.products import Store
from nn2.errors import InputError
from nn2.model.frame import Frame
from nn2.read.images.pixels import read_frame
from nn2.steps.read import Inputs
from nn2.steps.versions import MASTERS

log = logging.getLogger(__name__)


def master_product(name: str) -> str:
    """Name in the store of a master frame."""
    return f"masters/{name}"


def load_masters(store: Store, names: Iterable[str]) -> dict[str, Master]:
    """The stored masters of these names."""
    return {name: store.load(master_product(name), Master) for name in names}


def build_masters(inputs: Inputs, context: Context) -> Inputs:
    """Return the inputs with the masters to apply to each science frame."""
    plan = plan_detrending(inputs.files, inputs.cameras)
    for note in (*plan.notes, *describe_unused(plan, inputs.files)):
        log.warning("%s", note)
    keys: dict[str, str] = {}
    for recipes in plan.rounds() or [[]]:
        keys |= _build(recipes, keys, inputs, context)
    for file, use in describe_uses(plan, inputs.files):
        context.problems.set_aside(file, use)
    masters = {frame: {name: keys[name] for name in names if name in keys} for frame, names in plan.uses.items()}
    return replace(inputs, masters=masters)


def _build(recipes: list[Recipe], built: dict[str, str], inputs: Inputs, context: Context) -> dict[str, str]:
    """Return the keys of the masters that have something to apply.

    An empty one, such as the fringes of frames that show none, is in no other key, so its changes cost nothing.
    """
    store = context.store
    needs = {recipe.name: {name: built[name] for name in recipe.needs if name in built} for recipe in recipes}
    keys = {recipe.name: _key(recipe, needs[recipe.name], inputs) for recipe in recipes}
    jobs = [
        Job(
            product=master_product(recipe.name),
            key=keys[recipe.name],
            subject=f"The master {recipe.name}",
            make=partial(_make_master, recipe=recipe, needs=tuple(needs[recipe.name]), cameras=inputs.cameras),
        )
        for recipe in recipes
    ]
    lacking = [recipe for recipe in recipes if not store.has(master_product(recipe.name), keys[recipe.name])]
    inputs.require_files([file for recipe in lacking for file in recipe.inputs], "build master frames again")
    failures = context.cache.make(MASTERS, jobs)
    for recipe, job in zip(recipes, jobs, strict=True):
        if job.product in failures:
            context.problems.fail(job.subject, failures[job.product])
            del keys[recipe.name]
    masters = load_masters(store, keys)
    context.problems.show_notes((name, master.notes) for name, master in masters.items())
    return {name: key for name, key in keys.items() if masters[name].pixels is not None}


def _key(recipe: Recipe, needs: dict[str, str], inputs: Inputs) -> str:
    frames = [(file.name, file.meta.exposure, inputs.pixel_key(file)) for file in recipe.inputs]
    uses = {frame: [name for name in names if name in needs] for frame, names in recipe.uses.items()}
    return MASTERS.key(recipe.kind, frames, uses, recipe.reference, needs)


def _make_master(store: Store, recipe: Recipe, needs: Sequence[str], cameras: Sequence[Camera]) -> Master:
    notes: list[str] = []
    master = build_master(recipe, _readable_frames(recipe, notes), load_masters(store, needs), cameras)
    return replace(master, notes=(*notes, *master.notes))


def _readable_frames(recipe: Recipe, notes: list[str]) -> Iterator[Frame]:
    for file in recipe.inputs:
        try:
            yield read_frame(file)
        except InputError as error:
            notes.append(f"{error.name} is left out: {error.cause}")
