"""The kernels of all pairs of each series, and how well they subtract."""

import logging
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from nn2.engine.context import Context
from nn2.engine.schedule.runner import Failure
from nn2.engine.step import Job
from nn2.engine.store.keys import make_key
from nn2.engine.store.products import Store
from nn2.errors import FitError
from nn2.model.cover import has_data, sampled_cover
from nn2.model.field import EpochInfo
from nn2.model.reduction import SeriesHandle
from nn2.photometry.blank_noise import BlankNoise
from nn2.photometry.epoch_errors import calibrate
from nn2.photometry.error_model import Calibration
from nn2.steps import series_products as products
from nn2.steps.series import drop_epochs, make_for_series, make_one_each, pairs_key, with_pairs_left
from nn2.steps.series_products import CALIBRATION, KernelTable
from nn2.steps.tiles import Tile
from nn2.steps.versions import ERRORS, KERNELS
from nn2.subtraction.fit import fit_kernels
from nn2.subtraction.kernel import Kernel
from nn2.subtraction.pairs import choose_pairs
from nn2.subtraction.series import by_convolved

log = logging.getLogger(__name__)

_TARGETS_AT_ONCE = 48
"""Bounds the memory for stamps in a long series."""
_BLANK_NOISE = "blank-noise"


def subtract_all_pairs(tile: Tile, context: Context) -> Tile:
    """Fit every pair that the store lacks, and calibrate the errors of each band."""
    bands = tuple(replace(handle, pairs=_pairs(handle, context)) for handle in tile.bands)
    calibrated = make_one_each(ERRORS, _make_kernels(bands, context), partial(_errors_job, context), context)
    return replace(tile, bands=tuple(replace(handle, errors_key=job.key) for handle, job in calibrated))


def _pairs(handle: SeriesHandle, context: Context) -> np.ndarray:
    index = {epoch.id: n for n, epoch in enumerate(handle.epochs)}
    preference = [index[epoch] for epoch in products.load_setup(context.store, handle).preference if epoch in index]
    psfs = products.load_psfs(context.store, handle, handle.epochs)
    cover = sampled_cover(products.load_epochs(context.store, handle), handle.patch.own_core)
    return np.array(choose_pairs(psfs, cover, preference, context.config.partners), np.int32).reshape(-1, 2)


def _make_kernels(series: Sequence[SeriesHandle], context: Context) -> tuple[SeriesHandle, ...]:
    jobs = {handle.folder: _kernel_jobs(handle, context.config.spatial_order, context.store) for handle in series}
    failures = make_for_series(KERNELS, [(handle, job) for handle in series for job in jobs[handle.folder]], context)
    remaining = []
    for handle in series:
        own = jobs[handle.folder]
        if failure := next((failures[job.product] for job in own if job.product in failures), None):
            drop_epochs(handle, handle.epochs, failure, context)
        else:
            key = make_key([job.key for job in own], [epoch.id for epoch in handle.epochs])
            remaining.append(_without_unlinked(replace(handle, kernels_key=key), context))
    return with_pairs_left(remaining)


def _kernel_jobs(handle: SeriesHandle, order: int | None, store: Store) -> list[Job]:
    """One job for each convolved epoch, the longest first."""
    jobs, patch = [], handle.patch.name
    variables = products.load_setup(store, handle).variables
    shows = has_data(products.load_epochs(store, handle), variables)  # (epoch, variable)

    def pair_key(convolved: int, target: int) -> str:
        epoch_keys = handle.epochs[convolved].keys[patch], handle.epochs[target].keys[patch]
        return KERNELS.key(handle.screening_key, order, *epoch_keys, variables[shows[convolved] & shows[target]])

    groups = sorted(by_convolved(products.pair_list(handle.pairs)), key=lambda group: -len(group[1]))
    for index, targets in groups:
        convolved = handle.epochs[index]
        pair_keys = dict(sorted((handle.epochs[target].id, pair_key(index, target)) for target in targets))
        job = Job(
            product=products.kernel_product(handle, convolved),
            key=KERNELS.key(pair_keys),
            subject=f"{convolved.name}, {handle.label}",
            make=partial(_fit_kernels, handle=handle, convolved=convolved, pair_keys=pair_keys, order=order),
        )
        jobs.append(job)
    return jobs


def _fit_kernels(
    store: Store, handle: SeriesHandle, convolved: EpochInfo, pair_keys: dict[str, str], order: int | None
) -> KernelTable:
    """A kernel depends only on its pair's key, to the last bit. So those that the slot holds already are taken over."""
    product, setup = products.kernel_product(handle, convolved), products.kept_setup(store, handle)
    results: dict[str, Kernel | str] = {}
    if store.key_of(product) is not None:
        before = store.load(product, KernelTable)
        results = {t: kernel for t, kernel in before.unpack().items() if before.keys[t] == pair_keys.get(t)}
    new = [target for target in pair_keys if target not in results]
    for first in range(0, len(new), _TARGETS_AT_ONCE):
        own = products.load_side(store, handle, convolved.id)
        targets = new[first : first + _TARGETS_AT_ONCE]
        sides = [products.load_side(store, handle, target) for target in targets]
        for target, fit in zip(targets, fit_kernels(own, sides, setup.stamps, setup.basis, order), strict=True):
            results[target] = str(fit) if isinstance(fit, FitError) else fit.kernel
    log.info("%s, %s: fitted %d kernels, kept %d", convolved.name, handle.label, len(new), len(pair_keys) - len(new))
    return KernelTable.pack(pair_keys, results)


def _without_unlinked(handle: SeriesHandle, context: Context) -> SeriesHandle:
    """The series without the epochs that have no kernel with any other."""
    kernels = products.load_kernels(context.store, handle)
    linked = sorted({n for pair, kernel in kernels.items() if isinstance(kernel, Kernel) for n in pair})
    for n in set(range(len(handle.epochs))) - set(linked):
        causes = Counter(str(cause) for pair, cause in kernels.items() if n in pair)
        cause = causes.most_common(1)[0][0] if causes else "no other epoch of its band covers its part of the sky"
        drop_epochs(handle, [handle.epochs[n]], Failure(cause, "fit"), context)
    pairs = handle.pairs[np.isin(handle.pairs, linked).all(1)]
    renumbered = np.searchsorted(linked, pairs).astype(np.int32)
    return replace(handle, epochs=tuple(handle.epochs[n] for n in linked), pairs=renumbered)


def _errors_job(context: Context, handle: SeriesHandle) -> Job:
    context.cache.needed.add(handle.product(_BLANK_NOISE))
    noise_key = ERRORS.key(pairs_key(handle), context.config.spatial_order)
    return Job(
        product=handle.product(CALIBRATION),
        key=ERRORS.key(handle.kernels_key, handle.setup_key, noise_key),
        subject=handle.label,
        make=partial(_calibrate_errors, handle=handle, noise_key=noise_key),
    )


def _calibrate_errors(store: Store, handle: SeriesHandle, noise_key: str) -> Calibration:
    product = handle.product(_BLANK_NOISE)
    known = store.load(product, BlankNoise) if store.has(product, noise_key) else None
    calibration = calibrate(products.load_series(store, handle), [epoch.camera for epoch in handle.epochs], known)
    if known is None:
        store.save(product, noise_key, BlankNoise(calibration.sky_filter, calibration.noise_factors))
    for n, epoch in enumerate(handle.epochs):
        log.info("%s, %s: %s", epoch.name, handle.label, calibration.describe(n))
    return calibration
