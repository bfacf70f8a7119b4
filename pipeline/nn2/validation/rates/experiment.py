"""Fakes of a real time scale, from the frames to the control time."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from nn2.config import Config
from nn2.engine.schedule.progress import Progress
from nn2.engine.store.keys import make_key
from nn2.errors import NN2Error
from nn2.model.reduction import Reduction
from nn2.read.tables.template import Template
from nn2.validation.blind import draw_rounds, play_rounds
from nn2.validation.control import Control, open_experiment, reduce_without_fakes, with_donors
from nn2.validation.plan import BandPlan, plan_bands
from nn2.validation.rates.efficiency import Efficiency
from nn2.validation.rates.population import Population
from nn2.validation.rates.results import FOLDER, OUTPUTS, RateResults, write_rate_results
from nn2.validation.rates.search import Outcome, Outcomes, frame_times, search_for_fakes
from nn2.validation.rates.sky import SearchedSky
from nn2.validation.rates.transient import Transient, transient_in
from nn2.wording import counted, list_names

log = logging.getLogger(__name__)

BEYOND_DEPTH_MAG = 1.0
"""The search adds up epochs and bands, so it finds what is fainter than one epoch's depth."""
RANGE_MAG = 4.0
ROUND_MAG = 0.5
"""The default range ends at a multiple of this, as then all its bins do."""


def measure_efficiency(
    inputs: Sequence[Path],
    output: Path,
    config: Config,
    template: Template,
    *,
    fakes: int,
    seed: int,
    magnitudes: tuple[float, float] | None = None,
    band: str | None = None,
    progress: Progress | None = None,
) -> RateResults:
    """Put copies of a transient into a survey, and write how many of them the search finds.

    Parameters
    ----------
    inputs, output, config, progress
        As for a run.
    template
        The light curve of every fake.
    fakes, seed
        How many; and which.
    magnitudes
        The bright and the faint end of their peaks. Default: set by the depth.
    band
        Of the template, in which they have those magnitudes. Default: that of the survey's where they are brightest.

    Returns
    -------
    RateResults
        As the files in the output's `FOLDER` hold them.
    """
    with open_experiment(output, OUTPUTS, config, progress) as context:
        control = reduce_without_fakes(inputs, context)
        plain = control.reduction
        _require_dates(plain)
        _require_one_flux_scale(plain)
        sky = SearchedSky(plain, context.store)
        if not sky.has_wcs:
            log.warning("The frames have no WCS, so the area is in pixels. A rate on the sky needs their size.")

        transient = transient_in({scale.band for scale in plain.scales}, template, band)
        plans = plan_bands(plain, context.store, None)
        magnitudes = magnitudes or _magnitudes_for(plans, transient)
        plans = [_with_peaks(plan, transient, magnitudes) for plan in plans]
        control = with_donors(control, plans, context)
        doubts = _warned(_doubts_of_template(transient, plans))

        times = _times_by_band(control)
        windows = transient.windows(times)
        draws = draw_rounds(Population(sky, windows, magnitudes).draw, fakes, seed)
        play = partial(search_for_fakes, control, transient, context=context)
        rounds = play_rounds(control, draws, play, Outcomes, f"{FOLDER}/{make_key(transient.curves)}", context)
        outcomes = tuple(outcome for each in rounds for outcome in each.outcomes)
        doubts += _warned(_doubts_of_fakes(outcomes))

        efficiency = Efficiency(
            transient=transient,
            outcomes=outcomes,
            magnitudes=magnitudes,
            is_calibrated=plain.scales[0].calibrated,
            windows=windows,
            frame_mjd=np.concatenate(list(times.values())),
            field_areas={field: area.size for field, area in sky.areas.items()},
            area_unit="deg2" if sky.has_wcs else "pix2",
        )
        results = RateResults(
            efficiency=efficiency,
            method=config.method,
            seed=seed,
            rounds=len(rounds),
            real_candidates=len(plain.found),
            doubts=tuple(doubts),
            failures=tuple(context.problems.failures),
        )
        write_rate_results(results, plain, context.folder)
    return results


def _require_dates(plain: Reduction) -> None:
    for scale in plain.scales:
        epochs = plain.epochs(scale.field, scale.band)
        dates = {epoch.mjd for epoch in epochs}
        if None in dates or len(dates) < 2:
            undated = [epoch for epoch in epochs if epoch.mjd is None] or epochs
            raise NN2Error(
                f"{list_names([epoch.name for epoch in undated])}: no time, or all the same, and fakes that last so "
                "many days need the date of each frame. Give the times in a --manifest."
            )


def _require_one_flux_scale(plain: Reduction) -> None:
    """An instrumental magnitude means something only in one band of one field."""
    lacking = [f"band {scale.band} of field {scale.field + 1}" for scale in plain.scales if not scale.calibrated]
    if lacking and len(plain.scales) > 1:
        raise NN2Error(
            f"There is no zero point in {list_names(lacking)}, so a fake cannot be the same object in all bands and "
            "fields. Give a --catalog, or validate one band of one field."
        )


def _magnitudes_for(plans: Sequence[BandPlan], transient: Transient) -> tuple[float, float]:
    """A range that ends beyond the depth of the band and field that show the transient best."""
    depth = max(float(np.median(plan.depth)) - transient.colour(plan.scale.band) for plan in plans)
    faint = ROUND_MAG * round((depth + BEYOND_DEPTH_MAG) / ROUND_MAG)
    return faint - RANGE_MAG, faint


def _with_peaks(plan: BandPlan, transient: Transient, magnitudes: tuple[float, float]) -> BandPlan:
    colour = transient.colour(plan.scale.band)
    return replace(plan, bright=magnitudes[0] + colour, faint=magnitudes[1] + colour)


def _times_by_band(control: Control) -> dict[str, np.ndarray]:
    times: dict[str, list[float]] = {}
    for band in control.bands:
        times.setdefault(band.plan.scale.band, []).extend(frame_times(band))
    return {band: np.unique(mjd) for band, mjd in times.items()}


def _warned(doubts: list[str]) -> list[str]:
    for doubt in doubts:
        log.warning("%s", doubt)
    return doubts


def _doubts_of_template(transient: Transient, plans: Sequence[BandPlan]) -> list[str]:
    """A real transient would be seen beyond an end of the table at which the brightest fakes still are."""
    doubts = []
    for row, verb in ((0, "starts"), (-1, "ends")):
        bands = set()
        for plan in plans:
            flux = transient.curves[plan.scale.band].flux
            flux_at_end = plan.flux_of(plan.bright) * flux[row] / flux.max()
            if flux_at_end > plan.flux_of(float(np.median(plan.depth))):
                bands.add(plan.scale.band)
        if bands:
            doubts.append(
                f"{transient.name} {verb} where the brightest fakes can be seen, in band {list_names(sorted(bands))}. "
                "Beyond it they have no light, so their control time may be too short. Extend the table."
            )
    return doubts


def _doubts_of_fakes(outcomes: Sequence[Outcome]) -> list[str]:
    lost = sum(not (each.is_whole or each.found) for each in outcomes)
    doubt = f"{counted(lost, 'fake')} went unfound while missing from a frame that has no star to copy"
    return [f"{doubt}, so the efficiency may be too low."] if lost else []
