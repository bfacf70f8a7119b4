"""The whole pipeline on frames with fakes in them, of which it knows nothing but their light."""

import contextlib
import itertools
import logging
import shutil
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np
from scipy.spatial import KDTree

from nn2.engine.context import Context
from nn2.engine.store.atomic import PRIVATE
from nn2.engine.store.folder import RunFolder
from nn2.errors import NN2Error
from nn2.model.reduction import Reduction, Source
from nn2.pipeline import place_frames, reduce_fields
from nn2.steps import series_products as products
from nn2.steps.catalog import CATALOG_PRODUCT
from nn2.steps.detrend import master_product
from nn2.steps.epochs import warp_into_epochs
from nn2.steps.inheritance import Inheritance
from nn2.steps.read import Inputs
from nn2.steps.register import Registered
from nn2.validation.control import Control
from nn2.validation.fakes import Fake, positions_in
from nn2.validation.injection import DONORS, Injection
from nn2.wording import list_names

log = logging.getLogger(__name__)

F = TypeVar("F")
R = TypeVar("R")

MATCH_FWHM = 1.0
"""A detection this close to a fake is that fake."""
_EMPTY_DRAWS = 50
"""A tiny field may have no room for a fake at one offset of the grid, and have some at another."""


@dataclass(frozen=True)
class BlindSearch:
    """One round's reduction. Its products last as long as `search_blind` is open."""

    control: Control
    registered: Registered
    reduction: Reduction
    context: Context

    def carried(self, sources: Sequence[Source | Fake]) -> list[Source]:
        """Places on the grids without fakes, on those of this round."""
        return _carried(sources, self.control, self.registered, self.reduction)

    def matches(self, places: Sequence[Source], sources: Sequence[Source]) -> list[Source | None]:
        """For each place, the nearest of the sources if it is within `MATCH_FWHM`."""
        fields = {handle.field for handle in self.reduction.series}
        radii = {field: MATCH_FWHM * self.reduction.seeing_px(field) for field in fields}
        return _nearest(places, sources, radii)


@contextlib.contextmanager
def search_blind(control: Control, injections: Sequence[Injection], context: Context) -> Iterator[BlindSearch]:
    """Put the fakes into the frames, and reduce those afresh in a folder of their own."""
    inputs = _inputs_with_fakes(control, injections)
    with _own_folder(inputs, context) as blind_context:
        try:
            registered, inherited = place_frames(inputs, Inheritance(), blind_context)
            blind, _ = reduce_fields(warp_into_epochs(registered, blind_context), inherited, blind_context)
        except NN2Error as error:
            raise NN2Error(f"The frames can be reduced as they are, but not with the fakes in them. {error}") from error
        _warn_of_lost_epochs(control.reduction, blind)
        yield BlindSearch(control, registered, blind, blind_context)


def draw_rounds(draw: Callable[[np.random.Generator], list[F]], count: int, seed: int) -> list[dict[int, F]]:
    """For each round, its fakes by number. Asking for more leaves the full rounds as they were.

    Parameters
    ----------
    draw
        Gives as many fakes as one round holds, in random order.
    count
        Of all rounds together.
    seed
        The user's.
    """
    rounds: list[dict[int, F]] = []
    placed = 0
    for attempt in itertools.count():
        if placed == count:
            break
        if attempt == _EMPTY_DRAWS and not rounds:
            raise NN2Error("There is no room for a fake: the frames overlap too little, or too much in them varies.")
        if fakes := draw(np.random.default_rng([seed, attempt]))[: count - placed]:
            rounds.append(dict(enumerate(fakes, placed + 1)))
            placed += len(fakes)
    return rounds


def play_rounds(
    control: Control,
    draws: Sequence[dict[int, F]],
    play: Callable[[dict[int, F]], R],
    kind: type[R],
    folder: str,
    context: Context,
) -> list[R]:
    """Play each round whose result the store lacks.

    Parameters
    ----------
    control
        With its donors.
    draws
        From `draw_rounds`. With the control and the settings, a round's fakes must fix its result.
    play, kind
        Plays one round; and the dataclass that it returns.
    folder
        Of the results, in the store.
    context
        Of the experiment.
    """
    settings = context.config.model_dump(mode="json", exclude={"jobs", "scheduler"})
    bands = [(band.plan, band.donors) for band in control.bands]
    results = []
    for number, fakes in enumerate(draws, 1):
        name = f"{folder}/{number}"
        key = DONORS.key(control.reduction, bands, fakes, settings)
        is_done = context.store.has(name, key)
        context.announce(f"Round {number} of {len(draws)}: {len(fakes)} fakes" + ", done before" * is_done)
        results.append(context.store.load(name, kind) if is_done else play(fakes))
        if not is_done and not context.problems.failures:
            context.store.save(name, key, results[-1])
    return results


def _nearest(wanted: Sequence[Source], sources: Sequence[Source], radii: dict[int, float]) -> list[Source | None]:
    own = {field: [source for source in sources if source.field == field] for field in radii}
    trees = {field: KDTree(positions_in(sources, field)) for field in radii}
    nearest = [(each.field, *trees[each.field].query((each.x, each.y))) for each in wanted]
    return [own[field][n] if distance < radii[field] else None for field, distance, n in nearest]


def _inputs_with_fakes(control: Control, injections: Sequence[Injection]) -> Inputs:
    """The frames that were used without fakes, and the same reference."""
    references = (field.grid.reference for field in control.reduction.fields)
    reference = control.inputs.reference or next(filter(None, references), None)
    used = {frame.summary.name for band in control.bands for frame in band.frames} | {reference}
    return replace(
        control.inputs,
        files=tuple(file for file in control.inputs.files if file.name in used),
        reference=reference,
        edits={name: edit for injection in injections for name, edit in injection.edits.items()},
    )


@contextlib.contextmanager
def _own_folder(inputs: Inputs, context: Context) -> Iterator[Context]:
    """A run folder for one round, which knows nothing of the others but the master frames and the catalogue."""
    root = context.folder.root / PRIVATE / "round"
    shutil.rmtree(root, ignore_errors=True)
    shared = {master_product(name) for masters in inputs.masters.values() for name in masters} | {CATALOG_PRODUCT}
    try:
        with RunFolder(root) as folder:
            for name in (name for name in shared if context.store.path(name).exists()):
                folder.store.path(name).parent.mkdir(parents=True, exist_ok=True)
                shutil.copyfile(context.store.path(name), folder.store.path(name))
            own = replace(context, folder=folder, store=folder.store).afresh()
            yield own
        context.problems.failures.extend(own.problems.failures)
    finally:
        products.forget_series()
        shutil.rmtree(root, ignore_errors=True)


def _warn_of_lost_epochs(plain: Reduction, blind: Reduction) -> None:
    before, after = plain.epoch_numbers(), blind.epoch_numbers()
    if lost := [e.name for field in plain.fields for e in field.epochs if e.id in before and e.id not in after]:
        log.warning("With the fakes in them, these could not be used and give no points: %s.", list_names(lost))


def _carried(
    sources: Sequence[Source | Fake], control: Control, registered: Registered, blind: Reduction
) -> list[Source]:
    """The same places on the grid of a round, by way of the frames' pixels. A mosaic's grid is its own each time."""
    placements = {name: frame.placement for field in registered.fields for name, frame in field.frames.items()}
    searched = {handle.field for handle in blind.series}
    field_of = {record.name: n for n in searched for record in blind.fields[n].inputs if record.epoch}
    carried = {}
    for field in {source.field for source in sources}:
        bands = (band for band in control.bands if band.plan.scale.field == field)
        frames = [frame for band in bands for frame in band.frames if frame.summary.name in field_of]
        if not frames:
            raise NN2Error(f"Field {field + 1} can be reduced as it is, but not with the fakes in it; see nn2.log.")
        xy = positions_in(sources, field)
        claims = [placements[frame.summary.name].mapping.forward(frame.to_frame(xy)) for frame in frames]
        covers = np.array([frame.placed.placement.mapping.covers(xy) for frame in frames], float)
        covers[:, ~covers.any(0)] = 1
        mean = np.einsum("fs,fsa->sa", covers / covers.sum(0), claims)
        carried[field] = iter([Source(field_of[frames[0].summary.name], x, y, forced=True) for x, y in mean.tolist()])
    return [next(carried[source.field]) for source in sources]
