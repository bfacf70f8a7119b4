"""Refit the targets, and keep those that come late out of the zero points."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from nn2.calibrate.scales import sets_a_zero_point
from nn2.engine.context import Context
from nn2.engine.step import Job
from nn2.engine.store.products import Store
from nn2.identify.targets import at_best_refit, join_targets, label, undetected
from nn2.model.reduction import Reduction, SeriesHandle, Source
from nn2.photometry.target import Refit, refit_target
from nn2.psf.model import MODEL_ERROR
from nn2.steps import series_products as products
from nn2.steps.calibrate import set_flux_scales
from nn2.steps.forced import all_targets
from nn2.steps.versions import CURVES
from nn2.wording import list_names

log = logging.getLogger(__name__)


def place_targets(targets: Sequence[Source], reduction: Reduction, context: Context) -> list[Source]:
    """The targets, and then the other found sources. A target that the search missed is refitted."""
    lone = undetected(targets, reduction)
    jobs = {
        str(n): [_job(n, target, handle, reduction) for handle in reduction.series_at(target.field, target.x, target.y)]
        for n, target in enumerate(lone)
    }
    refits = context.cache.gather(CURVES, jobs, Refit) if lone else {}
    refitted = {target: at_best_refit(target, refits[str(n)], reduction) for n, target in enumerate(lone)}
    return join_targets(targets, refitted, reduction)


def warn_of_steering(targets: Sequence[Source], reduction: Reduction, store: Store) -> None:
    """Say which of the targets that are given after a run helped to fix its kernels."""
    steering = [label(target) for target in targets if _fixed_a_kernel(target, reduction, store)]
    if steering:
        log.warning("The kernels were fitted with %s as a constant source, and may hide a part of its variation. "
                    "Repeat the `nn2 run` command: it keeps the target, and sets it free.",
                    list_names(steering))  # fmt: skip


def release_targets(reduction: Reduction, context: Context) -> Reduction:
    """Take the targets that were given after a run out of its zero points."""
    if not sets_a_zero_point(all_targets(context.config, context.store, reduction.fields), reduction):
        return reduction
    log.warning("A target was one of the calibration stars, so the zero point is fitted again without it.")
    return set_flux_scales(reduction, context)


def _fixed_a_kernel(target: Source, reduction: Reduction, store: Store) -> bool:
    for handle in reduction.series_at(target.field, target.x, target.y):
        position = np.array([[target.x - handle.patch.box.x0, target.y - handle.patch.box.y0]])
        setup = products.load_setup(store, handle)
        if not len(setup.leverage):  # an early release did not record it
            setup = replace(setup, leverage=np.ones(len(setup.stamps)))
        if setup.absorbed_share(position, products.load_coadd(store, handle), handle.seeing_px)[0] > MODEL_ERROR:
            return True
    return False


def _job(number: int, target: Source, handle: SeriesHandle, reduction: Reduction) -> Job:
    origin = handle.patch.box.x0, handle.patch.box.y0
    position = np.array([target.x, target.y]) - origin
    variables = np.reshape([(s.x, s.y) for s in reduction.found if s.field == target.field], (-1, 2)) - origin
    return Job(
        product=handle.product(f"curves/target-{number}"),
        key=CURVES.key(handle.errors_key, position, variables),
        subject=handle.label,
        make=partial(_refit_on, handle=handle, position=position, variables=variables),
    )


def _refit_on(store: Store, handle: SeriesHandle, position: np.ndarray, variables: np.ndarray) -> Refit:
    return refit_target(products.load_photometer(store, handle), position, variables)
