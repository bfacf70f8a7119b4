"""Cut-outs of a position, made again from the stored epochs and kernels."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from nn2.engine.store.products import Store
from nn2.model.flags import UNUSABLE, PixelFlag
from nn2.model.grid import Box
from nn2.model.reduction import Reduction, SeriesHandle
from nn2.steps import series_products as products
from nn2.subtraction.cutouts import choose_templates, difference_cutouts, telling_epochs
from nn2.subtraction.pairs import FEW_EPOCHS

STAMP_FWHM = 9


@dataclass(frozen=True)
class Stamps:
    """Cut-outs of one position, (epoch, y, x), in the flux unit of the light curves. No data is NaN."""

    epochs: np.ndarray
    """Their numbers, as in the tables."""
    images: np.ndarray
    differences: np.ndarray
    """Each epoch minus its template."""
    templates: np.ndarray
    """The number of that epoch: the deepest other one, of those that set the zero level if possible; 0 if none."""
    mask: np.ndarray
    origin: tuple[int, int]
    """(x, y) on the reference grid of the first pixel."""


def cut_stamps(
    store: Store,
    reduction: Reduction,
    handle: SeriesHandle,
    x: float,
    y: float,
    quiet: Collection[int] = (),
    size_px: int | None = None,
    *,
    abridged: bool = False,
) -> Stamps:
    """``quiet`` holds the numbers of the epochs that make the best templates, being without the source.

    ``abridged`` keeps only the `telling_epochs` of a long series.
    """
    series, patch = products.load_series(store, handle), handle.patch.box
    box = Box.around(x - patch.x0, y - patch.y0, size_px or 2 * round(STAMP_FWHM * series.coadd.fwhm_px / 2) + 1)
    scales = products.load_calibration(store, handle).scales / reduction.scale_of(handle).factor
    numbering = reduction.epoch_numbers()
    numbers = np.array([numbering[epoch.id] for epoch in handle.epochs])
    shown = np.arange(len(numbers)) if reduction.is_one_pointing else series.covering(x - patch.x0, y - patch.y0)
    if abridged and len(shown) > FEW_EPOCHS:
        shown = telling_epochs(series, x - patch.x0, y - patch.y0)
    if 0 < len(shown) < len(numbers):
        series, scales, numbers = series.part(shown, series.linked[np.ix_(shown, shown)]), scales[shown], numbers[shown]
    mask = box.cut_all([epoch.mask for epoch in series.epochs], PixelFlag.NO_DATA)
    centre = box.shape[0] // 2
    row, column = np.clip([box.y0 + centre, box.x0 + centre], 0, np.array(series.shape) - 1)
    noise = [e.variance[row, column] * psf.noise_area_px for e, psf in zip(series.epochs, series.psfs, strict=True)]
    spoilt = mask[:, centre, centre] & UNUSABLE > 0
    templates = choose_templates(series, np.lexsort((noise, ~np.isin(numbers, list(quiet)), spoilt)).tolist())
    blank = np.where(mask & int(PixelFlag.NO_DATA), np.float32(np.nan), np.float32(0))
    images = box.cut_all([epoch.pixels for epoch in series.epochs]) / scales.astype(np.float32)[:, None, None]
    return Stamps(
        epochs=numbers,
        images=images + blank,
        differences=difference_cutouts(series, box, templates, scales) + blank + blank[templates],
        templates=np.where(templates >= 0, numbers[templates], 0),
        mask=mask,
        origin=(box.x0 + patch.x0, box.y0 + patch.y0),
    )
