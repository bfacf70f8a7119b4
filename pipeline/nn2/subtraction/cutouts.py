"""Small pictures of one position: every epoch, and every epoch less a template."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np

from nn2.model.flags import UNUSABLE, PixelFlag
from nn2.model.grid import Box
from nn2.subtraction.difference import subtract_box, whole_strips
from nn2.subtraction.pairs import FEW_EPOCHS, deep_and_spread
from nn2.subtraction.series import Series, by_convolved

STANDOUT_EPOCHS = 8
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


def epochs_to_show(series: Series, x: float, y: float, *, with_empty: bool, abridged: bool) -> np.ndarray:
    """Those that cover a position, or all ``with_empty`` ones too. If ``abridged``, only the `telling_epochs`."""
    everything = np.arange(len(series.epochs))
    shown = everything if with_empty else series.covering(x, y)
    if abridged and len(shown) > FEW_EPOCHS:
        return telling_epochs(series, x, y)
    return shown if len(shown) else everything


def stamps_at(
    series: Series,
    position: tuple[float, float],
    scales: np.ndarray,
    numbers: np.ndarray,
    quiet: Collection[int],
    size_px: int | None,
) -> Stamps:
    """Cut every epoch of a series around a position, and subtract a template from each.

    Parameters
    ----------
    series, position
        The position, like the origin of the result, is in the pixels of the patch.
    scales, numbers : ndarray, shape (epoch,)
        Each epoch's pixel value for a flux of 1, and its number in the tables.
    quiet
        The numbers of the epochs that make the best templates, being without the source.
    size_px
        Default: from the seeing.
    """
    box = Box.around(*position, size_px or 2 * round(STAMP_FWHM * series.coadd.fwhm_px / 2) + 1)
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
        origin=(box.x0, box.y0),
    )


def choose_templates(series: Series, preference: Sequence[int]) -> np.ndarray:
    """For each epoch, the first in ``preference`` that it was subtracted from; -1 if there is none."""
    linked = series.linked[:, preference]
    return np.where(linked.any(1), np.array(preference)[linked.argmax(1)], -1)


def telling_epochs(series: Series, x: float, y: float) -> np.ndarray:
    """A few epochs of a long series: those whose light at a position differs most, the deepest, and some others."""
    covering = series.covering(x, y)
    if len(covering) <= FEW_EPOCHS:
        return covering if len(covering) else np.arange(FEW_EPOCHS)
    core = Box.around(x, y, 2 * round(series.coadd.fwhm_px / 2) + 1)
    light = core.cut_all([series.epochs[n].pixels for n in covering]).sum((1, 2))
    deviation = np.abs(light - np.median(light)) * np.sqrt(series.depths[covering])
    standouts = covering[np.argsort(-deviation, kind="stable")[:STANDOUT_EPOCHS]]
    return deep_and_spread(series.depths, covering, FEW_EPOCHS, standouts)


def difference_cutouts(series: Series, box: Box, templates: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """(epoch, y, x): each epoch minus its template, divided by the epochs' ``scales``; NaN without a template."""
    wanted = {(int(t), n) if (t, n) in series.kernels else (n, int(t)) for n, t in enumerate(templates) if t >= 0}
    cutouts = np.full((len(templates), *box.shape), np.nan, np.float32)
    for convolved, targets in by_convolved(list(wanted)):
        kernels = [series.kernels[convolved, target] for target in targets]
        epochs = [series.epochs[target] for target in targets]
        images = subtract_box(series.epochs[convolved], epochs, kernels, series.basis, whole_strips(box))
        for target, image in zip(targets, images[:, :, : box.shape[1]], strict=True):
            if templates[target] == convolved:
                cutouts[target] = image / scales[target]
            if templates[convolved] == target:
                cutouts[convolved] = -image / scales[target]
    return cutouts
