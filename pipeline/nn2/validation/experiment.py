"""The fake-supernova experiment of Barris et al. (2005), on any field."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

from nn2.config import Config
from nn2.engine.schedule.progress import Progress
from nn2.errors import UsageError
from nn2.model.reduction import Reduction
from nn2.validation.blind import draw_rounds, play_rounds
from nn2.validation.control import open_experiment, reduce_without_fakes, with_donors
from nn2.validation.injection import BandDonors
from nn2.validation.page import write_page
from nn2.validation.plan import plan_bands
from nn2.validation.recovery import Recovery
from nn2.validation.results import OUTPUTS, Results, write_results
from nn2.validation.rounds import Round, place_fakes, play_round
from nn2.validation.sample import Sample

MAGNITUDE_LIMIT = 40.0
"""Of either sign: nothing observable lies beyond, on an instrumental scale or a calibrated one."""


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
    with open_experiment(output, OUTPUTS, config, progress) as context:
        control = reduce_without_fakes(inputs, context)
        plain = control.reduction
        control = with_donors(control, plan_bands(plain, context.store, magnitudes), context)
        draws = draw_rounds(partial(place_fakes, plain, context.store), fakes, seed)
        play = partial(play_round, control, context=context)
        rounds = play_rounds(control, draws, play, Round, "rounds", context)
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
    return results


def parse_magnitudes(text: str) -> tuple[float, float]:
    try:
        bright, faint = map(float, text.split(","))
    except ValueError:
        raise UsageError(f"--magnitudes {text!r}: give two numbers with a comma between, such as 21,25.") from None
    if not -MAGNITUDE_LIMIT < bright < faint < MAGNITUDE_LIMIT:
        raise UsageError(f"--magnitudes {text!r}: give a bright magnitude and then a fainter one, such as 21,25.")
    return bright, faint


def _sample(band: BandDonors, recoveries: Sequence[Recovery], plain: Reduction) -> Sample:
    sample = Sample.of(band.plan, recoveries, plain.fields[band.plan.scale.field].grid)
    return replace(sample, donors=len(band.donors.flux), unit_error=band.unit_error)
