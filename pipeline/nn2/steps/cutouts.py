"""Cut-outs of a position, made again from the stored epochs and kernels."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from nn2.engine.store.products import Store
from nn2.model.reduction import Reduction, SeriesHandle
from nn2.steps import series_products as products
from nn2.subtraction.cutouts import Stamps, epochs_to_show, stamps_at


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

    ``abridged`` keeps only the telling epochs of a long series.
    """
    series = products.load_series(store, handle)
    scales = products.load_calibration(store, handle).scales / reduction.scale_of(handle).factor
    numbering = reduction.epoch_numbers()
    numbers = np.array([numbering[epoch.id] for epoch in handle.epochs])
    position = x - handle.patch.box.x0, y - handle.patch.box.y0
    shown = epochs_to_show(series, *position, with_empty=reduction.is_one_pointing, abridged=abridged)
    part = series.part(shown, series.linked[np.ix_(shown, shown)]) if len(shown) < len(numbers) else series
    stamps = stamps_at(part, position, scales[shown], numbers[shown], quiet, size_px)
    return replace(stamps, origin=(stamps.origin[0] + handle.patch.box.x0, stamps.origin[1] + handle.patch.box.y0))
