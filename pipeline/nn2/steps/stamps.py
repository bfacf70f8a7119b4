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
from nn2.identify.requests import locate
from nn2.model.reduction import Reduction, SeriesHandle, Source
from nn2.steps import series_products as products
from nn2.steps.forced import all_targets, requests_of
from nn2.steps.inheritance import FreedVariables, Inheritance
from nn2.steps.series import drop_epochs, withdraw_if_replaced
from nn2.steps.series_products import KERNEL_SETUP
from nn2.steps.versions import STAMPS, VETTING
from nn2.subtraction.setup import KernelSetup, on_sources, set_up_kernels
from nn2.wording import counted

log = logging.getLogger(__name__)

_SCREENING = "screening"
"""The setup that a series would get afresh."""


def choose_all_stamps(reduction: Reduction, inherited: Inheritance, context: Context) -> tuple[Reduction, Inheritance]:
    """Screen each series' stamps, and keep its last setup if that serves as well: the old kernels then stay."""
    store, config = context.store, context.config
    named = locate([each for each in requests_of(config) if not each.target], reduction.fields, quiet=True)
    named += all_targets(config, store, reduction.fields)
    jobs = [_job(handle, named, context) for handle in reduction.series]
    failures = context.cache.make(STAMPS, jobs)
    series, states = [], {}
    for handle, job in zip(reduction.series, jobs, strict=True):
        if job.product in failures:
            drop_epochs(handle, handle.epochs, failures[job.product], context)
            continue
        setup, before = store.load(job.product, KernelSetup), inherited.of(handle).setup
        freed, fwhm_px = _freed(handle, inherited, config).positions, handle.seeing_px
        is_same_recipe = before is not None and before.recipe == setup.recipe
        if before and is_same_recipe and before.with_free(freed, fwhm_px).serves_as_well_as(setup, fwhm_px):
            setup = before
        series.append(_with_setup(handle, setup, freed, context))
        states[handle.folder] = replace(inherited.of(handle), setup=setup)
    return replace(reduction, series=tuple(series)), inherited.with_series(states)


def free_new_variables(reduction: Reduction, inherited: Inheritance, context: Context) -> tuple[Inheritance, bool]:
    """The inheritance with the found variables that helped to fix their own kernels, and whether there are any.

    Each set of epochs gets one such look, so a run that is repeated changes nothing.
    """
    states, has_freed = {}, False
    for handle in reduction.series:
        freed, epochs = _freed(handle, inherited, context.config), make_key(_epoch_keys(handle))
        if freed.epochs == epochs:
            continue
        sources = [source for source in reduction.found if source.field == handle.field]
        positions, significance = handle.positions_of(sources), np.array([source.significance for source in sources])
        setup, coadd = products.load_setup(context.store, handle), products.load_coadd(context.store, handle)
        steering = positions[setup.is_steered_by(positions, significance, coadd, handle.seeing_px)]
        if len(steering):
            log.info("%s: refitting with %s set free", handle.label, counted(len(steering), "more variable"))
            has_freed = True
        more = FreedVariables(freed.search, np.vstack([freed.positions, steering]), epochs)
        states[handle.folder] = replace(inherited.of(handle), freed=more)
    return inherited.with_series(states), has_freed


def _freed(handle: SeriesHandle, inherited: Inheritance, config: Config) -> FreedVariables:
    """What a search found holds until the coadd is renewed, or a setting changes the search."""
    settings = config.kernel_radius_px, config.spatial_order, config.partners, config.method, config.threshold
    search, before = VETTING.key(handle.coadd_key, settings), inherited.of(handle).freed
    return before if before.search == search else FreedVariables(search)


def _with_setup(handle: SeriesHandle, screened: KernelSetup, freed: np.ndarray, context: Context) -> SeriesHandle:
    """Put the chosen setup, with the variables that a search has freed, where tasks and later readers look for it."""
    setup = screened.with_free(freed, handle.seeing_px)
    product, key = handle.product(KERNEL_SETUP), STAMPS.key(setup)
    context.cache.needed.add(product)
    if not context.store.has(product, key):
        withdraw_if_replaced(handle, product, key, context.store)
        context.store.save(product, key, setup)
    of_screening = STAMPS.key(handle.coadd_key, setup.basis, setup.stamps, screened.variables, setup.photon_factor)
    return replace(handle, setup_key=f"{of_screening} {make_key(setup.variables)}")


def _job(handle: SeriesHandle, named: Sequence[Source], context: Context) -> Job:
    here = [each for each in named if each.field == handle.field and handle.patch.box.contains(each.x, each.y)]
    fixed = handle.positions_of([each for each in here if not each.target])
    if len(fixed):
        fixed = on_sources(fixed, products.load_coadd(context.store, handle))
    targets = handle.positions_of([each for each in here if each.target])
    radius = context.config.kernel_radius_px
    recipe = STAMPS.key(handle.coadd_key, radius, fixed, targets)
    return Job(
        product=handle.product(_SCREENING),
        key=STAMPS.key(recipe, _epoch_keys(handle)),
        subject=handle.label,
        make=partial(_set_up, handle=handle, recipe=recipe, radius=radius, named=fixed, targets=targets),
    )


def _epoch_keys(handle: SeriesHandle) -> dict[str, str]:
    """By identifier, in an order that no time decides."""
    return dict(sorted((epoch.id, epoch.keys[handle.patch.name]) for epoch in handle.epochs))


def _set_up(
    store: Store, handle: SeriesHandle, recipe: str, radius: int | None, named: np.ndarray, targets: np.ndarray
) -> KernelSetup:
    ids = list(_epoch_keys(handle))
    epochs, psfs = products.load_epochs(store, handle, ids), products.load_psfs(store, handle, handle.named(ids))
    coadd = products.load_coadd(store, handle)
    setup = set_up_kernels(coadd, epochs, psfs, ids, radius=radius, named=named, targets=targets)
    log.info("%s: kernel radius %d px; %d stamps, with %s set free", handle.label, setup.basis.radius,
             len(setup.stamps), counted(len(setup.variables), "variable"))  # fmt: skip
    return replace(setup, recipe=recipe)
