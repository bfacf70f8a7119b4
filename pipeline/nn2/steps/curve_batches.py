"""The product that holds the curves of a few neighbouring positions in one series, and the task that makes it."""

import logging
from dataclasses import dataclass
from functools import partial

import numpy as np

from nn2 import __version__
from nn2.calibrate.light_curves import zero_level_of
from nn2.config import Config
from nn2.engine.step import Job
from nn2.engine.store.keys import make_key
from nn2.engine.store.products import Store
from nn2.model.reduction import SeriesHandle
from nn2.photometry.batches import Batch
from nn2.photometry.measure import Measurement, measure_positions
from nn2.solver.baseline import Baseline, ZeroLevel, parse_baseline
from nn2.steps import series_products as products
from nn2.steps.versions import CURVES

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class BatchCurves:
    """The tuples have an item for each position."""

    measurements: tuple[Measurement, ...]
    keys: tuple[str, ...]
    """Of all that each depends on, to the last bit. A batch that gains a position takes over the others."""
    zero_levels: tuple[ZeroLevel, ...]
    zero_levels_key: str
    """Another baseline or other times change these alone, and nothing is measured again."""


class Zeroing:
    """The rule for the zero levels of a series, with the times of its epochs."""

    def __init__(self, handle: SeriesHandle, baseline: str) -> None:
        self._mjd = np.array([epoch.mjd for epoch in handle.epochs], float)
        self._baseline: Baseline = parse_baseline(baseline)
        self.key = make_key(__version__, self._mjd, self._baseline)

    def of(self, measured: Measurement) -> ZeroLevel:
        return zero_level_of(measured, self._mjd, self._baseline)

    def of_batch(self, batch: BatchCurves) -> tuple[ZeroLevel, ...]:
        return batch.zero_levels if batch.zero_levels_key == self.key else tuple(map(self.of, batch.measurements))


def batch_job(name: str, handle: SeriesHandle, batch: Batch, totals: bool, config: Config) -> Job:
    """With ``totals``, the constant light of each source is measured too."""
    recipe = CURVES.key(handle.errors_key, batch.variables, config.method, config.external_fit, totals)
    make = partial(_measure, name=name, recipe=recipe, handle=handle, batch=batch, totals=totals, config=config)
    key = f"{recipe} {make_key(batch.positions, batch.beside)}"  # its start tells whether old curves may serve
    return Job(product=name, key=key, subject=handle.label, make=make)


def _measure(
    store: Store, name: str, recipe: str, handle: SeriesHandle, batch: Batch, totals: bool, config: Config
) -> BatchCurves:
    keys = tuple(make_key(recipe, *own) for own in zip(batch.positions, batch.beside, strict=True))
    known: dict[str, Measurement] = {}
    if (store.key_of(name) or "").startswith(recipe):
        before = store.load(name, BatchCurves, keep=False)
        known.update(zip(before.keys, before.measurements, strict=True))
    new = [n for n, key in enumerate(keys) if key not in known]
    if new:
        photometer = products.load_photometer(store, handle)
        measured = measure_positions(photometer, batch.only(new), config.method, config.external_fit, totals)
        known.update(zip((keys[n] for n in new), measured, strict=True))
    log.info("%s: measured %d positions, kept %d", handle.label, len(new), len(keys) - len(new))
    measurements, zeroing = tuple(known[key] for key in keys), Zeroing(handle, config.baseline)
    return BatchCurves(measurements, keys, tuple(map(zeroing.of, measurements)), zeroing.key)
