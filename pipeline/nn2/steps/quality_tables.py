"""``epochs.ecsv`` and ``pairs.ecsv``: what was measured of every input and every subtraction."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import astuple
from functools import partial

import numpy as np
from astropy.table import Table

from nn2.calibrate.depths import OnPatch, epoch_qualities
from nn2.engine.remembered import Remembered
from nn2.engine.store.products import Store
from nn2.model.reduction import Reduction, SeriesHandle
from nn2.output.tables import Spec, build_table
from nn2.steps import series_products as products

EPOCHS: Spec = {
    "epoch": (int, None, "From 1, in order of time; masked for an input that is not used"),
    "file": (str, None, "The input"),
    "mjd": (float, None, "Of the input: UTC, mid-exposure"),
    "band": (str, None, "Filter"),
    "seeing": (float, "arcsec", "FWHM of the epoch; masked with no WCS"),
    "seeing_px": (float, "pix", "FWHM of the epoch, in pixels of the grid"),
    "zp": (float, "mag", "Magnitude of one count of the epoch's frames"),
    "depth": (float, "mag", "Of a point source at 5 sigma, against the sky noise of this epoch alone"),
    "depth_flux": (float, None, "The same, in the flux unit of the light curves"),
    "transparency": (float, None, "Counts of a star, over the most that any epoch of the band has"),
    "used": (bool, None, "It went into an epoch that was subtracted"),
    "reason": (str, None, "Why it did not"),
    "field": (int, None, "From 1; each field has its own grid"),
    "camera": (str, None, "From the header, the manifest or the camera's description"),
    "taken_out": (str, None, "Trails, stray light, echoes, afterimages, steps of the sky and jumps of the PSF"),
}
PAIRS: Spec = {
    "patch": (str, None, "The part of the grid"),
    "band": (str, None, "Filter"),
    "convolved": (int, None, "The sharper epoch"),
    "target": (int, None, "The difference is this epoch less the convolved one"),
    "kernel_sum": (float, None, "At the centre of the patch, from counts of the convolved frames to the target's"),
    "preconvolution_px": (float, "pix", "Sigma of the Gaussian that smooths the target"),
    "order": (int, None, "Of the kernel's variation over the patch"),
    "stamps": (int, None, "Used in the fit"),
    "chi2": (float, None, "Median over the stamps of the residual variance over the noise"),
    "residual": (float, None, "RMS of the residuals beyond noise over that of the stars, on the brightest stamps"),
    "flux_error": (float, None, "Fractional error with which a constant star is taken out"),
    "used": (bool, None, "A kernel was found"),
    "reason": (str, None, "Why none was"),
}


def epoch_table(reduction: Reduction, store: Store) -> Table:
    numbers, measured, rows = reduction.epoch_numbers(), _measure_epochs(reduction, store), []
    for number, field in enumerate(reduction.fields):
        for record in field.inputs:
            epoch = record.epoch or ""
            figures = measured.get(epoch, (None,) * 6)
            reason = record.reason or reduction.dropped.get(epoch)
            rows.append((numbers.get(epoch), record.name, record.mjd, record.band, *figures, epoch in numbers, reason,
                         number + 1 if epoch else None, record.camera, record.taken_out))  # fmt: skip
    rows.sort(key=lambda row: (row[0] is None, row[0] or 0, row[1]))
    return build_table(EPOCHS, rows)


def _measure_epochs(reduction: Reduction, store: Store) -> dict[str, tuple[float, ...]]:
    remembered = Remembered(store, "depths")
    on_patches: dict[str, list[OnPatch]] = defaultdict(list)
    for handle in reduction.series:
        factor = reduction.scale_of(handle).factor
        epochs = [(epoch.keys[handle.patch.name], epoch.scale) for epoch in handle.epochs]
        measure = partial(_on_patch, handle, factor, store)
        numbers = remembered.numbers((handle.errors_key, epochs, factor), measure)
        for epoch, figures in zip(handle.epochs, np.reshape(numbers, (len(epochs), -1)), strict=True):
            on_patches[epoch.id].append(OnPatch(*figures))
    remembered.save()
    return {epoch: astuple(quality) for epoch, quality in epoch_qualities(on_patches, reduction).items()}


def _on_patch(handle: SeriesHandle, factor: float, store: Store) -> Iterator[float]:
    """The fields of `OnPatch`, epoch after epoch."""
    calibration, psfs = products.load_calibration(store, handle), products.load_psfs(store, handle, handle.epochs)
    units = calibration.scales / factor
    for n, (info, epoch) in enumerate(zip(handle.epochs, products.load_epochs(store, handle), strict=True)):
        yield from OnPatch.of(info, epoch, psfs[n], units[n], calibration.noise_factors[n])


def pair_table(reduction: Reduction, store: Store) -> Table:
    numbers = reduction.epoch_numbers()
    rows: list[tuple[object, ...]] = []
    for handle in reduction.series:
        basis = products.load_setup(store, handle).basis
        for pair, kernel in products.load_kernels(store, handle).items():
            convolved, target = (handle.epochs[n] for n in pair)
            names = handle.patch.name, handle.band, numbers[convolved.id], numbers[target.id]
            if isinstance(kernel, str):
                rows.append((*names, *(None,) * 7, False, kernel))
            else:
                total = kernel.total(basis) * convolved.scale / target.scale
                rows.append((*names, total, np.sqrt(kernel.smoothing), kernel.order, kernel.stamps, kernel.chi2,
                             kernel.residual, kernel.flux_error, True, None))  # fmt: skip
    return build_table(PAIRS, rows)
