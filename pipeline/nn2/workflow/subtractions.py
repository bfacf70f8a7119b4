"""From epochs on patches to the kernels of all their pairs."""

import logging
import re
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import astuple, replace

import numpy as np

from nn2.errors import FitError
from nn2.measure.calibration import calibrate
from nn2.measure.photometer import Calibration
from nn2.psf.fit import fit_psf
from nn2.psf.model import Psf
from nn2.psf.scene import describe_scene, typical_variance
from nn2.reduction import SeriesHandle
from nn2.schedule.runner import Failure
from nn2.store.keys import make_key
from nn2.store.products import Store
from nn2.subtraction.basis import choose_basis
from nn2.subtraction.fit import fit_kernels
from nn2.subtraction.kernel import Kernel
from nn2.subtraction.pairs import choose_pairs, constant_stamps
from nn2.subtraction.series import by_convolved
from nn2.subtraction.stamps import choose_stamps
from nn2.survey import EpochInfo, Survey
from nn2.workflow import series_products as products
from nn2.workflow.cached import Job, Maker
from nn2.workflow.series_products import Foundation, KernelTable, Layout

log = logging.getLogger(__name__)

_NO_PAIRS = np.zeros((0, 2), np.int32)
_TARGETS_AT_ONCE = 48
"""Bounds the memory for stamps in a long series."""


class Subtractions:
    """Takes all series through each step together, so that one stage's tasks fill the workers."""

    def __init__(self, surveys: Sequence[Survey], maker: Maker) -> None:
        self._maker, self._store, self._config = maker, maker.store, maker.context.config
        self._causes: dict[str, str] = {}
        self._failed: set[str] = set()
        self._epochs = [epoch for survey in surveys for epoch in survey.epochs]
        self.series = [handle for field, survey in enumerate(surveys) for handle in _plan_series(field, survey)]
        self._planned = self.series

    def fit_psfs(self) -> None:
        """Make the scenes and the PSFs. An epoch without a PSF leaves its series."""
        founders = {handle.folder: self._founders(handle) for handle in self.series}
        self._per_series("Averaging epochs", "scene", _found, lambda handle: (founders[handle.folder],))
        jobs = [
            Job(products.psf_product(handle, epoch), _psf_key(handle, epoch), (handle, epoch))
            for handle in self.series
            for epoch in handle.epochs
        ]
        failures = self._make("Fitting PSFs", _fit_psf, jobs)
        for job in jobs:
            if job.name in failures:
                self._blame(job.arguments[0], [job.arguments[1]], failures[job.name])
        self._keep(
            replace(handle, epochs=tuple(e for e in handle.epochs if products.psf_product(handle, e) not in failures))
            for handle in self.series
        )

    def fit_kernels(self) -> None:
        """Choose the stamps, fit every pair that the store lacks, and calibrate each series."""
        self._per_series("Choosing stamps", "layout", _lay_out, self._layout_arguments)
        self.series = [replace(handle, pairs=self._choose_pairs(handle)) for handle in self.series]
        jobs = [job for handle in self.series for job in self._kernel_jobs(handle)]
        failures = self._make("Fitting kernels", _fit_kernels, jobs)
        for job in jobs:
            if job.name in failures:
                self._blame(job.arguments[0], job.arguments[0].epochs, failures[job.name])
        lost = {job.arguments[0].folder for job in jobs if job.name in failures}
        keys = {handle.folder: [job.key for job in jobs if job.arguments[0] is handle] for handle in self.series}
        self._keep(
            self._linked(replace(handle, key=make_key(keys[handle.folder], [e.id for e in handle.epochs])))
            for handle in self.series
            if handle.folder not in lost
        )
        self._per_series("Calibrating errors", "calibration", _calibrate, lambda handle: ())

    def dropped(self) -> dict[str, str]:
        """The epochs that are in no series, with the cause."""
        used = {epoch.id for handle in self.series for epoch in handle.epochs}
        alone = "no other epoch of its band is left to subtract it from"
        return {epoch.id: self._causes.get(epoch.id, alone) for epoch in self._epochs if epoch.id not in used}

    def unsearched(self) -> list[str]:
        """The series that had too few stars, though their epochs were subtracted on other patches."""
        kept, dropped = {handle.folder for handle in self.series} | self._failed, self.dropped()
        return [
            handle.label
            for handle in self._planned
            if handle.folder not in kept and sum(epoch.id not in dropped for epoch in handle.epochs) > 1
        ]

    def _per_series(
        self, label: str, name: str, function: Callable[..., object], arguments: Callable[[SeriesHandle], tuple]
    ) -> None:
        """Make one product of each series, whose key then stands for it. A series where that fails ends here."""
        jobs = [
            Job(handle.product(name), make_key(name, handle.key, given := arguments(handle)), (handle, *given))
            for handle in self.series
        ]
        failures = self._make(label, function, jobs)
        for handle, job in zip(self.series, jobs, strict=True):
            if job.name in failures:
                self._blame(handle, handle.epochs, failures[job.name])
        self._keep(replace(job.arguments[0], key=job.key) for job in jobs if job.name not in failures)

    def _make(self, label: str, function: Callable[..., object], jobs: Sequence[Job]) -> dict[str, Failure]:
        """The calibration vouches for a series, so it goes before any product that it was made from is replaced."""
        replaced = [job for job in jobs if self._store.key_of(job.name) not in (None, job.key)]
        for name in {job.arguments[0].product("calibration") for job in replaced}:
            if self._store.key_of(name) is not None:
                self._store.discard(name)
        return self._maker.make(label, function, jobs)

    def _keep(self, series: Iterable[SeriesHandle]) -> None:
        self.series = [handle for handle in series if len(handle.epochs) > 1]

    def _blame(self, handle: SeriesHandle, epochs: Sequence[EpochInfo], failure: Failure) -> None:
        what = f"{epochs[0].name}, {handle.label}" if len(epochs) == 1 else handle.label
        if failure.kind == "crash" or len(epochs) > 1:
            self._maker.fail(what, failure)
            self._failed.add(handle.folder)
        else:
            log.info("%s: %s", what, failure.message)
        self._causes.update({epoch.id: failure.message for epoch in epochs})

    def _founders(self, handle: SeriesHandle) -> dict[str, str]:
        now = {epoch.id: epoch.keys[handle.patch.name] for epoch in handle.epochs}
        if self._store.key_of(handle.product("scene")) is not None:
            before = self._store.load(handle.product("scene"), Foundation).founders
            if before.items() <= now.items():
                return before
        return dict(sorted(now.items()))

    def _layout_arguments(self, handle: SeriesHandle) -> tuple[tuple[str, ...], int | None]:
        founders, present = self._founders(handle), sorted(epoch.id for epoch in handle.epochs)
        chosen = [epoch for epoch in present if epoch in founders]
        return tuple(chosen if len(chosen) > 1 else present), self._config.kernel_radius_px

    def _choose_pairs(self, handle: SeriesHandle) -> np.ndarray:
        index = {epoch.id: n for n, epoch in enumerate(handle.epochs)}
        preference = [index[epoch] for epoch in self._store.load(handle.product("layout"), Layout).preference]
        psfs = products.load_psfs(self._store, handle, handle.epochs)
        return np.array(choose_pairs(psfs, preference, self._config.partners), np.int32)

    def _kernel_jobs(self, handle: SeriesHandle) -> list[Job]:
        jobs, order, patch = [], self._config.spatial_order, handle.patch.name
        groups = sorted(by_convolved(products.pair_list(handle.pairs)), key=lambda group: -len(group[1]))
        for convolved, targets in groups:
            own = handle.epochs[convolved]
            keys = {
                target.id: make_key(handle.key, order, own.keys[patch], target.keys[patch])
                for target in sorted((handle.epochs[n] for n in targets), key=lambda epoch: epoch.id)
            }
            jobs.append(Job(products.kernel_product(handle, own), make_key(keys), (handle, own, keys, order)))
        return jobs

    def _linked(self, handle: SeriesHandle) -> SeriesHandle:
        """The series without the epochs that have no kernel with any other."""
        kernels = products.load_kernels(self._store, handle)
        keep = sorted({n for pair, kernel in kernels.items() if isinstance(kernel, Kernel) for n in pair})
        for n in set(range(len(handle.epochs))) - set(keep):
            cause = Counter(str(cause) for pair, cause in kernels.items() if n in pair).most_common(1)[0][0]
            self._blame(handle, [handle.epochs[n]], Failure(cause, "fit"))
        pairs = np.searchsorted(keep, handle.pairs[np.isin(handle.pairs, keep).all(1)]).astype(np.int32)
        return replace(handle, epochs=tuple(handle.epochs[n] for n in keep), pairs=pairs)


def _plan_series(field: int, survey: Survey) -> list[SeriesHandle]:
    handles = []
    for patch in survey.grid.patches:
        for band in sorted({epoch.band for epoch in survey.epochs}):
            epochs = tuple(epoch for epoch in survey.epochs if epoch.band == band and patch.name in epoch.keys)
            # The digits keep bands r and R apart where file names have no case.
            slug = f"{re.sub(r'[^A-Za-z0-9]+', '-', band)[:24]}-{make_key(band)[:4]}"
            if len(epochs) > 1:
                folder = f"{products.SERIES_FOLDER}/{patch.name}/{slug}"
                handles.append(SeriesHandle(field, patch, band, folder, epochs, _NO_PAIRS, ""))
    return handles


def _psf_key(handle: SeriesHandle, epoch: EpochInfo) -> str:
    return make_key(handle.key, epoch.keys[handle.patch.name])


def _by_id(handle: SeriesHandle, ids: Iterable[str]) -> list[EpochInfo]:
    known = {epoch.id: epoch for epoch in handle.epochs}
    return [known[epoch] for epoch in ids]


def _found(store: Store, handle: SeriesHandle, founders: dict[str, str]) -> Foundation:
    scene = describe_scene([products.load_epoch(store, handle, epoch) for epoch in _by_id(handle, founders)])
    log.info("%s: %d sources, %d PSF stars", handle.label, len(scene.sources), len(scene.stars))
    return Foundation(scene, founders)


def _fit_psf(store: Store, handle: SeriesHandle, epoch: EpochInfo) -> Psf:
    stars = store.load(handle.product("scene"), Foundation).scene.stars
    psf = fit_psf(products.load_epoch(store, handle, epoch), stars)
    log.info("%s, %s: FWHM %.2f px from %d stars", epoch.name, handle.label, psf.fwhm_px, psf.stars)
    return psf


def _lay_out(store: Store, handle: SeriesHandle, ids: tuple[str, ...], radius: int | None) -> Layout:
    scene = store.load(handle.product("scene"), Foundation).scene
    epochs = [products.load_epoch(store, handle, epoch) for epoch in _by_id(handle, ids)]
    psfs = products.load_psfs(store, handle, _by_id(handle, ids))
    basis = choose_basis([psf.longest_fwhm_px for psf in psfs], scene.image.shape, radius)
    positions = choose_stamps(scene, epochs, basis)
    stamps = constant_stamps(epochs, psfs, positions, basis)
    log.info("%s: kernel radius %d px; %d of %d stamps are constant", handle.label, basis.radius, len(stamps),
             len(positions))  # fmt: skip
    noise = [typical_variance(epoch) * psf.noise_area_px for epoch, psf in zip(epochs, psfs, strict=True)]
    return Layout(basis, stamps, tuple(ids[n] for n in np.argsort(noise, kind="stable")))


def _fit_kernels(
    store: Store, handle: SeriesHandle, convolved: EpochInfo, keys: dict[str, str], order: int | None
) -> KernelTable:
    name, layout = products.kernel_product(handle, convolved), store.load(handle.product("layout"), Layout)
    results: dict[str, Kernel | str] = {}
    if store.key_of(name) is not None:
        before = store.load(name, KernelTable)
        results = {t: kernel for t, kernel in before.unpack().items() if before.keys[t] == keys.get(t)}
    new, own = [target for target in keys if target not in results], products.load_side(store, handle, convolved.id)
    for first in range(0, len(new), _TARGETS_AT_ONCE):
        targets = new[first : first + _TARGETS_AT_ONCE]
        sides = [products.load_side(store, handle, target) for target in targets]
        for target, fit in zip(targets, fit_kernels(own, sides, layout.stamps, layout.basis, order), strict=True):
            results[target] = str(fit) if isinstance(fit, FitError) else fit.kernel
    log.info("%s, %s: fitted %d kernels, kept %d", convolved.name, handle.label, len(new), len(keys) - len(new))
    return KernelTable.pack(keys, results)


def _calibrate(store: Store, handle: SeriesHandle) -> Calibration:
    calibration = calibrate(products.load_series(store, handle))
    for epoch, *figures in zip(handle.epochs, *astuple(calibration), strict=True):
        what = f"{epoch.name}, {handle.label}"
        log.info("%s: scale %.4f ± %.4f, residuals %.4f, variance × %.2f, gain %.3g", what, *figures)
    return calibration
