"""Fit the kernels again without some of their stars, for a sample of epochs and one template."""

from dataclasses import dataclass, replace

import numpy as np

from nn2.photometry.epoch_errors import with_flux_scales
from nn2.photometry.photometer import Photometer
from nn2.subtraction.fit import KernelFit, Side, pair_problems, try_fit
from nn2.subtraction.normal_equations import Problem
from nn2.subtraction.series import Series
from nn2.subtraction.stamps import cut_stamps, with_variables
from nn2.subtraction.variables import best_template, sample_of_epochs
from nn2.subtraction.views import views_of

CHECKED_EPOCHS = 8
FOLDS = 5
"""The stamps are dealt, by brightness, into this many groups. So each is left out once, and the best never together."""


@dataclass(frozen=True)
class Refits:
    """Photometers for the sampled epochs."""

    epochs: np.ndarray
    """Their indices in the series."""
    template: int
    """Index in the series."""
    with_all: Photometer | None
    without: list[Photometer | None]
    """One for each group of stamps; None where the rest do not make a kernel."""
    group: np.ndarray
    """(stamp,)"""


def refit_without_stars(photometer: Photometer, position: np.ndarray | None = None) -> Refits:
    """Match a template to a sample of the epochs: with all stamps, and without each group of them.

    Parameters
    ----------
    photometer
        Of the whole series.
    position : ndarray, shape (2,)
        Where epochs cover different parts of the patch, the sample is of those that show this place.

    Returns
    -------
    Refits
    """
    series = photometer.series
    views = views_of(series.epochs, series.stamps)
    if position is not None:
        views.sort(key=lambda view: not 2 * np.isin(view.epochs, series.covering(*position)).sum() > len(view.epochs))
    sample = sample_of_epochs(views[0].epochs, CHECKED_EPOCHS)
    sides = []
    for n in sample:
        stamps = cut_stamps(series.epochs[n], series.psfs[n], series.stamps, series.basis)
        sides.append(Side(with_variables(stamps, series.psfs[n], series.stamps, series.variables), series.psfs[n]))
    template = best_template(sides)
    targets = [n for n in range(len(sample)) if n != template]
    problems = pair_problems(sides[template], [sides[n] for n in targets], series.stamps, series.basis)
    by_pair = {(template, target): problem for target, problem in zip(targets, problems, strict=True)}
    group = np.arange(len(series.stamps)) % FOLDS
    with_all = _photometer(photometer, sample, by_pair, None)
    without = [_photometer(photometer, sample, by_pair, group == n) for n in np.unique(group)]
    return Refits(sample, int(sample[template]), with_all, without, group)


def _photometer(
    whole: Photometer, sample: np.ndarray, problems: dict[tuple[int, int], Problem], held_out: np.ndarray | None
) -> Photometer | None:
    series = whole.series
    fits = {
        pair: try_fit(problem, _order_of(series, *sample[list(pair)]), held_out) for pair, problem in problems.items()
    }
    kernels = {pair: fit.kernel for pair, fit in fits.items() if isinstance(fit, KernelFit)}
    if not kernels:
        return None
    part = replace(
        series,
        epochs=tuple(series.epochs[n] for n in sample),
        psfs=tuple(series.psfs[n] for n in sample),
        kernels=kernels,
    )
    return Photometer(part, with_flux_scales(part, whole.calibration.of_epochs(sample)))


def _order_of(series: Series, first: int, second: int) -> int:
    """That of a pair's own kernel, which is low if the two share only a corner. Without one, the usual order."""
    own = series.kernels.get((first, second)) or series.kernels.get((second, first))
    return own.order if own else int(np.median([kernel.order for kernel in series.kernels.values()]))
