"""Build a master frame from its recipe."""

import logging
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace

from nn2.detrend.apply import detrend
from nn2.detrend.cameras import Camera, camera_named
from nn2.detrend.darks import combine_darks
from nn2.detrend.flats import combine_flats, share_scale
from nn2.detrend.fringes import combine_fringes, ready_fringes
from nn2.detrend.recipes import Master, Recipe, select
from nn2.detrend.setup import Setup, read_setup
from nn2.detrend.sky_flat import combine_sky_flat
from nn2.errors import InputError
from nn2.model.frame import Frame

log = logging.getLogger(__name__)


def build_master(
    recipe: Recipe, frames: Iterable[Frame], masters: Mapping[str, Master], cameras: Sequence[Camera]
) -> Master:
    """Combine the recipe's inputs, which `frames` yields as read, one at a time and once.

    Frames that could not be read may be missing from `frames`, and masters that could not be built from
    `masters`. If too little is left, the result has no pixels, and its notes say why.
    """
    notes: list[str] = []
    prepared = _prepare(recipe, frames, select(masters, recipe.needs), cameras, notes)
    middle = recipe.inputs[len(recipe.inputs) // 2]
    setup = read_setup(middle, camera_named(middle.meta.camera, cameras))
    master = _combine(recipe, prepared, setup, notes)
    if recipe.reference:
        master = share_scale(master, masters.get(recipe.reference), notes)
    if master.pixels is None and (recipe.kind != "fringe" or setup.is_master):
        notes.append(f"too few usable frames, so its science frames go without a {recipe.kind.replace('_', ' ')}")
    log.info("%s: %s", recipe.name, "nothing to apply" if master.pixels is None else "built")
    return replace(master, notes=tuple(notes), facts=_facts(setup))


def _combine(recipe: Recipe, frames: Iterable[Frame], setup: Setup, notes: list[str]) -> Master:
    name, kind, is_described = recipe.name, recipe.kind, setup.camera is not None
    if kind in ("bias", "dark"):
        return combine_darks(name, kind, frames, notes, setup.is_master, at_zero=kind == "bias" and setup.is_surely_raw)
    if kind == "flat":
        return combine_flats(name, frames, notes, setup.is_master, in_electrons=is_described)
    if kind == "sky_flat":
        return combine_sky_flat(name, frames, setup.may_have_fringes, notes)
    if setup.is_master:
        return ready_fringes(name, frames)
    return combine_fringes(name, frames, notes, expected=is_described)


def _facts(setup: Setup) -> dict[str, float]:
    """What a frame needs to know of how a master's inputs were taken."""
    facts = {
        "exptime_s": setup.file.meta.exptime_s,
        "temperature_c": setup.temperature_c,
        "overscan": setup.layout.has_overscan,
        "without_bias": "bias" in setup.done,
        "ready": setup.is_master,
        "x0": setup.layout.origin[0],
        "y0": setup.layout.origin[1],
    }
    return {name: float(value) for name, value in facts.items() if value is not None}


def _prepare(
    recipe: Recipe, frames: Iterable[Frame], masters: Mapping[str, Master], cameras: Sequence[Camera], notes: list[str]
) -> Iterator[Frame]:
    files = {file.name: file for file in recipe.inputs}
    for frame in frames:
        try:
            yield detrend(frame, files[frame.name], select(masters, recipe.uses[frame.name]), cameras)
        except InputError as error:
            notes.append(f"{error.name} is left out: {error.cause.rstrip('.')}")
