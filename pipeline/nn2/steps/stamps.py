"""The basis and stamps of each series, and the second pass that frees the variables on those."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from nn2.config import Config
from nn2.engine.context import Context
from nn2.engine.step import Job
from nn2.engine.store.keys import make_key
from nn2.engine.store.products import Store
from nn2.model.reduction import SeriesHandle, Source
from nn2.steps import series_products as products
from nn2.steps.inheritance import FreedVariables, SeriesState
from nn2.steps.series import drop_epochs, withdraw_if_replaced
from nn2.steps.series_products import KERNEL_SETUP
from nn2.steps.tiles import Tile
from nn2.steps.versions import STAMPS, VETTING
from nn2.subtraction.setup import on_sources, set_up_kernels
from nn2.wording import counted

log = logging.getLogger(__name__)

_SCREENING = "screened"


def choose_all_stamps(tile: Tile, context: Context) -> Tile:
    """Screen each band's stamps, and keep its last setup if that still serves: the old kernels then stay."""
    context.cache.needed.update(handle.product(_SCREENING) for handle in tile.with_psfs)
    plans = [_plan(handle, tile, context) for handle in tile.with_psfs]
    failures = context.cache.make(STAMPS, [job for _, job in plans if job])
    bands, states = [], {}
    for handle, (screened_for, job) in zip(tile.with_psfs, plans, strict=True):
        if job and job.product in failures:
            drop_epochs(handle, handle.epochs, failures[job.product], context)
            continue
        state = tile.states[handle.folder]
        if job:
            screened = context.store.load(job.product, SeriesState)
            state = replace(state, setup=screened.setup, later_variables=screened.later_variables)
            states[handle.folder] = replace(state, screened_for=screened_for)
        bands.append(_with_setup(handle, state, context))
    return replace(tile, bands=tuple(bands)).with_states(states)


def free_new_variables(tile: Tile, found: Sequence[Source], context: Context) -> Tile:
    """Free those of the found variables that helped to fix their own kernels. Some belong to a neighbouring tile.

    Each set of epochs gets one such look, so a run that is repeated changes nothing.
    """
    states, has_freed = {}, False
    for handle in tile.bands:
        state = tile.states[handle.folder]
        freed, epochs = _freed(handle, state, context.config), make_key(_epoch_keys(handle))
        if freed.epochs == epochs:
            continue
        sources = [each for each in found if each.field == handle.field and handle.patch.box.contains(each.x, each.y)]
        positions, significance = handle.positions_of(sources), np.array([source.significance for source in sources])
        setup, coadd = products.load_setup(context.store, handle), products.load_coadd(context.store, handle)
        steering = positions[setup.is_steered_by(positions, significance, coadd, handle.seeing_px)]
        if len(steering):
            log.info("%s: refitting with %s set free", handle.label, counted(len(steering), "more variable"))
            has_freed = True
        more = FreedVariables(freed.search, np.vstack([freed.positions, steering]), epochs)
        states[handle.folder] = replace(state, freed=more)
    return replace(tile, has_freed=has_freed).with_states(states)


def _freed(handle: SeriesHandle, state: SeriesState, config: Config) -> FreedVariables:
    """What a search found holds until the coadd is renewed, or a setting changes the search."""
    settings = config.kernel_radius_px, config.spatial_order, config.partners, config.method, config.threshold
    search = VETTING.key(handle.coadd_key, settings)
    return state.freed if state.freed.search == search else FreedVariables(search)


def _with_setup(handle: SeriesHandle, state: SeriesState, context: Context) -> SeriesHandle:
    """Put the chosen setup, with the variables that a search has freed, where tasks and later readers look for it."""
    first = state.setup
    assert first is not None
    freed = np.vstack([state.later_variables, _freed(handle, state, context.config).positions])
    setup = first.with_free(freed, handle.seeing_px)
    product, key = handle.product(KERNEL_SETUP), STAMPS.key(setup)
    context.cache.needed.add(product)
    if not context.store.has(product, key):
        withdraw_if_replaced(handle, product, key, context.store)
        context.store.save(product, key, setup)
    of_screening = STAMPS.key(handle.coadd_key, setup.basis, setup.stamps, first.variables, setup.photon_factor)
    return replace(handle, setup_key=f"{of_screening} {make_key(setup.variables)}")


def _plan(handle: SeriesHandle, tile: Tile, context: Context) -> tuple[str, Job | None]:
    """A key of what the stamps must be screened for, and the job that does so. None if they have been."""
    fixed = handle.positions_of([each for each in tile.named if not each.target])
    if len(fixed):
        fixed = on_sources(fixed, products.load_coadd(context.store, handle))
    targets = handle.positions_of([each for each in tile.named if each.target])
    state, radius = tile.states[handle.folder], context.config.kernel_radius_px
    recipe = STAMPS.key(handle.coadd_key, radius, fixed, targets)
    screened_for = STAMPS.key(recipe, _epoch_keys(handle))
    if state.screened_for == screened_for:
        return screened_for, None
    before = SeriesState()
    if state.setup and state.setup.recipe == recipe:
        before = SeriesState(setup=state.setup, later_variables=state.later_variables)
    freed = _freed(handle, state, context.config).positions
    make = partial(_set_up, handle=handle, recipe=recipe, radius=radius, named=fixed, targets=targets)
    return screened_for, Job(
        product=handle.product(_SCREENING),
        key=STAMPS.key(screened_for, before, freed) if before.setup else screened_for,
        subject=handle.label,
        make=partial(make, before=before, freed=freed),
    )


def _epoch_keys(handle: SeriesHandle) -> dict[str, str]:
    """By identifier, in an order that no time decides."""
    return dict(sorted((epoch.id, epoch.keys[handle.patch.name]) for epoch in handle.epochs))


def _set_up(
    store: Store,
    handle: SeriesHandle,
    recipe: str,
    radius: int | None,
    named: np.ndarray,
    targets: np.ndarray,
    before: SeriesState,
    freed: np.ndarray,
) -> SeriesState:
    """Its setup and later variables: those from ``before`` with what added epochs show, or else a new setup."""
    ids = list(_epoch_keys(handle))
    epochs, psfs = products.load_epochs(store, handle, ids), products.load_psfs(store, handle, handle.named(ids))
    coadd = products.load_coadd(store, handle)
    if before.setup:
        last = before.setup.with_free(np.vstack([before.later_variables, freed]), handle.seeing_px)
        new = last.variables_to_free(coadd, epochs, psfs, ids, radius)
        if new is not None:
            log.info("%s: the stamps stay, with %s set free", handle.label, counted(len(new), "more variable"))
            return replace(before, later_variables=np.vstack([before.later_variables, new]))
    setup = set_up_kernels(coadd, epochs, psfs, ids, radius=radius, named=named, targets=targets)
    log.info("%s: kernel radius %d px; %d stamps, with %s set free", handle.label, setup.basis.radius,
             len(setup.stamps), counted(len(setup.variables), "variable"))  # fmt: skip
    return SeriesState(setup=replace(setup, recipe=recipe))
