"""The coadd of each series, and the PSF of each of its epochs."""

import logging
from dataclasses import replace
from functools import partial

from nn2.engine.context import Context
from nn2.engine.step import Job
from nn2.engine.store.products import Store
from nn2.model.field import EpochInfo
from nn2.model.reduction import SeriesHandle
from nn2.psf.coadd import is_outgrown, make_coadd
from nn2.psf.fit import fit_psf
from nn2.psf.model import Psf
from nn2.steps import series_products as products
from nn2.steps.series import drop_epochs, make_for_series, make_one_each, with_pairs_left
from nn2.steps.series_products import COADD, StoredCoadd
from nn2.steps.tiles import Tile
from nn2.steps.versions import COADDS, PSFS

log = logging.getLogger(__name__)


def fit_psfs(tile: Tile, context: Context) -> Tile:
    """Make the coadd and the PSFs of each band. An epoch without a PSF leaves its series."""
    templates = {h.folder: _template(h, tile.states[h.folder].template, context.store) for h in tile.bands}
    coadds = make_one_each(COADDS, tile.bands, lambda handle: _coadd_job(handle, templates[handle.folder]), context)
    series = [replace(handle, coadd_key=job.key) for handle, job in coadds]
    work = [(handle, _psf_job(handle, epoch)) for handle in series for epoch in handle.epochs]
    failures = make_for_series(PSFS, work, context)
    remaining = []
    for handle in series:
        epochs = []
        for epoch in handle.epochs:
            if failure := failures.get(products.psf_product(handle, epoch)):
                drop_epochs(handle, [epoch], failure, context)
            else:
                epochs.append(epoch)
        remaining.append(replace(handle, epochs=tuple(epochs)))
    bands = with_pairs_left(remaining)
    states = {folder: replace(state, template=templates[folder]) for folder, state in tile.states.items()}
    return replace(tile, bands=bands, with_psfs=bands, states=states)


def _template(handle: SeriesHandle, before: dict[str, str], store: Store) -> dict[str, str]:
    """The last run's while its epochs are all there and the new ones add little, so that old kernels stay."""
    present = {epoch.id: epoch.keys[handle.patch.name] for epoch in handle.epochs}
    has_grown = bool(before) and before.items() < present.items()
    if has_grown and not is_outgrown(products.load_epochs(store, handle, before), products.load_epochs(store, handle)):
        return before
    return dict(sorted(present.items()))


def _coadd_job(handle: SeriesHandle, template: dict[str, str]) -> Job:
    return Job(
        product=handle.product(COADD),
        key=COADDS.key(template),
        subject=handle.label,
        make=partial(_make_coadd, handle=handle, template=template),
    )


def _psf_job(handle: SeriesHandle, epoch: EpochInfo) -> Job:
    return Job(
        product=products.psf_product(handle, epoch),
        key=PSFS.key(handle.coadd_key, epoch.keys[handle.patch.name]),
        subject=f"{epoch.name}, {handle.label}",
        make=partial(_fit_psf, handle=handle, epoch=epoch),
    )


def _make_coadd(store: Store, handle: SeriesHandle, template: dict[str, str]) -> StoredCoadd:
    coadd = make_coadd(products.load_epochs(store, handle, template))
    log.info("%s: %d sources, %d PSF stars", handle.label, len(coadd.sources), len(coadd.stars))
    return StoredCoadd(coadd)


def _fit_psf(store: Store, handle: SeriesHandle, epoch: EpochInfo) -> Psf:
    psf = fit_psf(products.load_epoch(store, handle, epoch), products.load_coadd(store, handle).stars)
    log.info("%s, %s: FWHM %.2f px from %d stars", epoch.name, handle.label, psf.fwhm_px, psf.stars)
    return psf
