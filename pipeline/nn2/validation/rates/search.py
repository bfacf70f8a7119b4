"""One round: which fakes the blind search finds."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from nn2.engine.context import Context
from nn2.engine.store.products import Store
from nn2.model.reduction import Source
from nn2.validation.blind import search_blind
from nn2.validation.control import Control
from nn2.validation.fakes import positions_in
from nn2.validation.injection import BandDonors, Injection
from nn2.validation.rates.population import FakeTransient
from nn2.validation.rates.transient import Transient


@dataclass(frozen=True)
class Outcome:
    """What became of one fake."""

    id: int
    fake: FakeTransient
    detection: Source | None
    """The accepted one at its place, or else a rejected one."""
    is_whole: bool
    """False if a frame that it shines in had no star to make it of."""

    @property
    def found(self) -> bool:
        return self.detection is not None and not self.detection.reason


@dataclass(frozen=True)
class Outcomes:
    """Those of one round, as the store keeps them."""

    outcomes: tuple[Outcome, ...]


def search_for_fakes(
    control: Control, transient: Transient, fakes: dict[int, FakeTransient], context: Context
) -> Outcomes:
    """Put fakes, which are given by their numbers, into every frame under them, and search those blind."""
    numbers = np.array([number for number, fake in fakes.items() for _ in fake.places])
    places = [place for fake in fakes.values() for place in fake.places]
    fields = np.array([place.field for place in places])
    injections, broken = [], set()
    for band in control.bands:
        field = band.plan.scale.field
        own = numbers[fields == field]
        xy = positions_in(places, field)
        injections.append(_inject(band, transient, [fakes[number] for number in own], xy, context.store))
        broken.update(own[~injections[-1].complete.all(axis=1)].tolist())

    with search_blind(control, injections, context) as search:
        carried = search.carried(places)
        detections: dict[int, Source] = {}
        for sources in (search.reduction.found, search.reduction.rejected):
            for number, match in zip(numbers.tolist(), search.matches(carried, sources), strict=True):
                if match is not None:
                    detections.setdefault(number, match)
    return Outcomes(tuple(Outcome(n, fake, detections.get(n), n not in broken) for n, fake in fakes.items()))


def frame_times(band: BandDonors) -> np.ndarray:
    """(frame,): MJD; NaN where it is not known."""
    return np.array([frame.summary.meta.mjd for frame in band.frames], float)


def _inject(
    band: BandDonors, transient: Transient, fakes: Sequence[FakeTransient], xy: np.ndarray, store: Store
) -> Injection:
    peak_mjd = np.array([fake.peak_mjd for fake in fakes])
    peak_flux = np.array([band.plan.flux_of(fake.magnitude) for fake in fakes])
    days = frame_times(band) - peak_mjd[:, None]  # (fake, frame)
    shape = transient.curves[band.plan.scale.band].flux_at(days)
    return band.inject(xy, peak_flux[:, None] * shape, store)
