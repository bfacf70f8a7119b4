"""The fake-supernova experiment of Barris et al. (2005), on any field."""

import itertools
import logging
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from nn2.config import Config
from nn2.engine.context import Context, open_context
from nn2.engine.schedule.progress import Progress
from nn2.engine.store.products import Store
from nn2.errors import NN2Error, StoreError, UsageError
from nn2.model.reduction import REDUCTION, Reduction
from nn2.pipeline import gather_inputs, place_frames, reduce_fields
from nn2.steps import series_products as products
from nn2.steps.epochs import warp_into_epochs
from nn2.steps.inheritance import load_inheritance, store_inheritance
from nn2.validation.fakes import Fake
from nn2.validation.injection import DONORS, BandDonors, find_donors
from nn2.validation.page import write_page
from nn2.validation.plan import BandPlan, plan_bands
from nn2.validation.recovery import Recovery
from nn2.validation.results import OUTPUTS, Results, write_results
from nn2.validation.rounds import Control, Round, place_fakes, play_round
from nn2.validation.sample import Sample
from nn2.wording import list_names

log = logging.getLogger(__name__)

MAGNITUDE_LIMIT = 40.0
"""Of either sign: nothing observable lies beyond, on an instrumental scale or a calibrated one."""
BRIGHTEST_ABOVE_DEPTH_MAG = 12.0
"""No detector spans more, so such a range was meant for another zero point."""
_EMPTY_DRAWS = 50
"""A tiny field may have no room for a fake at one offset of the grid, and have some at another."""


def validate(
    inputs: Sequence[Path],
    output: Path,
    config: Config,
    *,
    fakes: int,
    seed: int,
    magnitudes: tuple[float, float] | None = None,
    progress: Progress | None = None,
) -> Results:
    """Put ``fakes`` supernovae into the inputs, in as many rounds as it takes, and write how they came back."""
    if Store(output).path(REDUCTION).exists():
        raise StoreError(f"{output}: holds the results of nn2 run, whose report would be lost. Choose another folder.")
    with open_context(output, config, progress) as context:
        context.folder.files.check(OUTPUTS)
        try:
            control = _reduce_without_fakes(inputs, magnitudes, context)
            plain = control.reduction
            draws = _draw_rounds(plain, context, fakes, seed)
            rounds = [_recall_or_play(control, draws, number, context) for number in range(len(draws))]
        finally:
            products.forget_series()
        recoveries = sorted((recovery for each in rounds for recovery in each.recoveries), key=lambda each: each.id)
        samples = [_sample(band, recoveries, plain) for band in control.bands]
        results = Results(
            samples=tuple(sample for sample in samples if sample.recoveries),
            method=config.method,
            fakes=fakes,
            seed=seed,
            rounds=len(rounds),
            real_candidates=len(plain.found),
            strays=sum(each.strays for each in rounds),
            failures=tuple(context.problems.failures),
        )
        write_results(results, context.folder)
        write_page(results, context.folder)
        context.folder.update_record(validation_settings=config.model_dump(mode="json"))
    return results


def parse_magnitudes(text: str) -> tuple[float, float]:
    try:
        bright, faint = map(float, text.split(","))
    except ValueError:
        raise UsageError(f"--magnitudes {text!r}: give two numbers with a comma between, such as 21,25.") from None
    if not -MAGNITUDE_LIMIT < bright < faint < MAGNITUDE_LIMIT:
        raise UsageError(f"--magnitudes {text!r}: give a bright magnitude and then a fainter one, such as 21,25.")
    return bright, faint


def _reduce_without_fakes(paths: Sequence[Path], magnitudes: tuple[float, float] | None, context: Context) -> Control:
    inputs = gather_inputs(paths, context)
    registered, inherited = place_frames(inputs, load_inheritance(context.store), context)
    plain, inherited = reduce_fields(warp_into_epochs(registered, context), inherited, context)
    store_inheritance(inherited, context)
    plans = plan_bands(plain, context.store, magnitudes)
    _announce(plans, context)
    bands = tuple(find_donors(plan, plain, registered, context) for plan in plans)
    for band in bands:
        _warn_of_donors(band)
    return Control(inputs, registered, plain, bands)


def _sample(band: BandDonors, recoveries: Sequence[Recovery], plain: Reduction) -> Sample:
    sample = Sample.of(band.plan, recoveries, plain.fields[band.plan.scale.field].grid)
    return replace(sample, donors=len(band.donors.flux), unit_error=band.unit_error)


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


def _draw_rounds(plain: Reduction, context: Context, count: int, seed: int) -> list[dict[int, Fake]]:
    """For each round, its fakes by number. Asking for more leaves the full rounds as they were."""
    rounds: list[dict[int, Fake]] = []
    placed = 0
    for draw in itertools.count():
        if placed == count:
            break
        if draw == _EMPTY_DRAWS and not rounds:
            raise NN2Error("There is no room for a fake: the frames overlap too little, or too much in them varies.")
        if fakes := place_fakes(plain, context.store, np.random.default_rng([seed, draw]))[: count - placed]:
            rounds.append(dict(enumerate(fakes, placed + 1)))
            placed += len(fakes)
    return rounds


def _recall_or_play(control: Control, draws: list[dict[int, Fake]], number: int, context: Context) -> Round:
    config, fakes = context.config, draws[number]
    settings = config.model_dump(mode="json", exclude={"jobs", "scheduler"})
    bands = [(band.plan, band.donors) for band in control.bands]
    name, key = f"rounds/{number + 1}", DONORS.key(control.reduction, bands, fakes, settings)
    done = context.store.has(name, key)
    context.announce(f"Round {number + 1} of {len(draws)}: {len(fakes)} fakes" + ", done before" * done)
    if done:
        return context.store.load(name, Round)
    result = play_round(control, fakes, context)
    if not context.problems.failures:
        context.store.save(name, key, result)
    return result
