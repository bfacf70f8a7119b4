"""Small pictures of one position: every epoch, and every epoch less a template."""

from collections.abc import Sequence

import numpy as np

from nn2.model.grid import Box
from nn2.subtraction.difference import subtract_box, whole_strips
from nn2.subtraction.pairs import FEW_EPOCHS, deep_and_spread
from nn2.subtraction.series import Series, by_convolved

STANDOUT_EPOCHS = 8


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
