"""What both experiments start from: the reduction without fakes, and the stars that fakes are made of."""

import contextlib
import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from nn2.config import Config
from nn2.engine.context import Context, open_context
from nn2.engine.schedule.progress import Progress
from nn2.engine.store.products import Store
from nn2.errors import StoreError, UsageError
from nn2.model.reduction import REDUCTION, Reduction
from nn2.pipeline import gather_inputs, place_frames, reduce_fields
from nn2.steps import series_products as products
from nn2.steps.epochs import warp_into_epochs
from nn2.steps.inheritance import load_inheritance, store_inheritance
from nn2.steps.read import Inputs
from nn2.steps.register import Registered
from nn2.validation.injection import BandDonors, find_donors
from nn2.validation.plan import BandPlan
from nn2.wording import list_names

log = logging.getLogger(__name__)

BRIGHTEST_ABOVE_DEPTH_MAG = 12.0
"""No detector spans more, so such a range was meant for another zero point."""


@dataclass(frozen=True)
class Control:
    """The reduction without fakes, and what it tells about making them."""

    inputs: Inputs
    registered: Registered
    reduction: Reduction
    bands: tuple[BandDonors, ...] = ()


@contextlib.contextmanager
def open_experiment(output: Path, names: Sequence[str], config: Config, progress: Progress | None) -> Iterator[Context]:
    """Open the folder of an experiment that will write the files ``names``."""
    if Store(output).path(REDUCTION).exists():
        raise StoreError(f"{output}: holds the results of nn2 run, whose report would be lost. Choose another folder.")
    with open_context(output, config, progress) as context:
        context.folder.files.check(names)
        try:
            yield context
        finally:
            products.forget_series()
        context.folder.update_record(validation_settings=config.model_dump(mode="json"))


def reduce_without_fakes(paths: Sequence[Path], context: Context) -> Control:
    """Reduce the frames as they are. The result has no donors yet."""
    inputs = gather_inputs(paths, context)
    registered, inherited = place_frames(inputs, load_inheritance(context.store), context)
    plain, inherited = reduce_fields(warp_into_epochs(registered, context), inherited, context)
    store_inheritance(inherited, context)
    return Control(inputs, registered, plain)


def with_donors(control: Control, plans: Sequence[BandPlan], context: Context) -> Control:
    """Check that the planned magnitudes suit the frames, and measure the stars that will be copied."""
    _announce(plans, context)
    bands = tuple(find_donors(plan, control.reduction, control.registered, context) for plan in plans)
    for band in bands:
        _warn_of_donors(band)
    return replace(control, bands=bands)


def _announce(plans: Sequence[BandPlan], context: Context) -> None:
    for plan in plans:
        depth = np.median(plan.depth)
        reach = f"a typical epoch of {plan.label} reaches {plan.magnitude_name} {depth:.1f} at 5σ"
        if plan.bright < depth - BRIGHTEST_ABOVE_DEPTH_MAG:
            raise UsageError(f"--magnitudes: {plan.bright:g} is brighter than a detector can hold, since {reach}.")
        if plan.bright > depth:
            log.warning("Few fakes will be found: the brightest are of %g, and %s.", plan.bright, reach)
        context.announce(f"Fakes peak between {plan.bright:.1f} and {plan.faint:.1f}; {reach}")


def _warn_of_donors(band: BandDonors) -> None:
    label, frames = band.plan.label, band.frames
    if unknown := [frame.summary.name for frame in frames if np.isinf(frame.gain)]:
        log.warning("The gain is unknown, so the fakes lack most of their photon noise, in %s.", list_names(unknown))
    if bare := [
        frame.summary.name for frame, counts in zip(frames, band.donors.counts, strict=True) if np.isnan(counts)
    ]:
        log.warning("No star can be copied in %s. Fakes get no points there.", list_names(bare))
    if band.plan.bright < band.plan.magnitude_of(band.donors.flux.sum()):
        log.warning(
            "In %s the brightest fakes outshine all the stars that they are made of, and have those stars' noise "
            "magnified. The pulls allow for it, the RMS does not. Fainter --magnitudes avoid this.",
            label,
        )
