"""The light curves of the found and the forced sources, in every band."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import product
from typing import Literal

import numpy as np

from nn2.calibrate.light_curves import LightCurve, finish_curve, with_true_zeros
from nn2.config import Config
from nn2.engine.context import Context
from nn2.engine.step import Job
from nn2.engine.store.products import Store
from nn2.identify.targets import warn_of_positions, warn_of_zero_levels
from nn2.model.cover import has_data
from nn2.model.frame import Epoch
from nn2.model.grid import Box
from nn2.model.reduction import Reduction, SeriesHandle, Source
from nn2.photometry.batches import Surroundings, batches
from nn2.photometry.measure import Measurement, measure_positions
from nn2.solver.baseline import parse_baseline
from nn2.steps import series_products as products
from nn2.steps.forecast import announce_positions
from nn2.steps.versions import CURVES


@dataclass(frozen=True)
class Measurements:
    """The numbered sources of a reduction, and for each one curve for each band that covers it."""

    reduction: Reduction
    sources: list[Source]
    curves: list[list[LightCurve]]

    def within(self, field: int, box: Box) -> list[tuple[Source, list[LightCurve]]]:
        """The sources on a part of a field's grid, with their curves."""
        fields, x, y = self._places
        return [(self.sources[n], self.curves[n]) for n in np.flatnonzero((fields == field) & box.contains(x, y))]

    @cached_property
    def _places(self) -> np.ndarray:
        return np.reshape([(source.field, source.x, source.y) for source in self.sources], (-1, 3)).T


@dataclass(frozen=True)
class _Curves:
    measurements: tuple[Measurement, ...]


def measure_light_curves(reduction: Reduction, sources: list[Source], context: Context) -> Measurements:
    """Measure the targets, the found sources, and the other positions that the user has asked for."""
    announce_positions(sum(source.forced for source in sources), reduction, context)
    curves = measure_sources(reduction, sources, context, totals=True)
    warn_of_positions(sources, curves, reduction)
    warn_of_zero_levels(sources, curves)
    return Measurements(reduction, sources, curves)


def measure_sources(
    reduction: Reduction, sources: Sequence[Source], context: Context, *, totals: bool = False
) -> list[list[LightCurve]]:
    """For each source, one curve for each band that covers it; with ``totals``, its constant light too.

    Forced positions are fitted together with the found sources, but not the reverse: asking for a position changes
    no found source's curve. A mover that passes is fitted with both.
    """
    is_forced = np.array([source.forced for source in sources], bool)
    is_variable = ~is_forced | np.array([source.target for source in sources], bool)
    xy = np.reshape([(source.x, source.y) for source in sources], (-1, 2))
    fields = np.array([source.field for source in sources], int)
    jobs, members = {}, {}
    for handle, forced in product(reduction.series, (False, True)):
        is_on_patch = (fields == handle.field) & handle.patch.box.contains(*xy.T) & (forced | ~is_forced)
        wanted = np.flatnonzero(is_on_patch & handle.patch.core.contains(*xy.T) & (is_forced == forced))
        positions = xy - handle.patch.corner
        movers = [each for each in reduction.rejected if each.track and each.band == handle.band]
        passing = handle.positions_of(each for each in movers if _is_on(handle, each))
        variables = np.vstack([positions[is_on_patch & is_variable], passing])
        others = Surroundings(variables, positions[is_on_patch & ~is_variable], handle.seeing_px)
        for label, batch in batches(positions[wanted], handle.patch.box.shape).items():
            name = handle.product(f"curves/{'forced' if forced else 'found'}-{label}")
            members[name] = handle, wanted[batch]
            own = positions[wanted[batch]]
            jobs[name] = [_job(name, handle, own, others.around(own), totals, context.config)]
    baseline = parse_baseline(context.config.baseline)
    left_out = {handle.folder: _left_out_epochs(handle, reduction, context.store) for handle in reduction.series}
    results: list[list[LightCurve]] = [[] for _ in sources]
    for name, parts in context.cache.gather(CURVES, jobs, _Curves).items():
        handle, rows = members[name]
        for row, measured in zip(rows, parts[0].measurements, strict=True) if parts else ():
            position = handle.positions_of([sources[row]])
            covering = [name for name, epoch in left_out[handle.folder].items() if has_data([epoch], position).item()]
            if curve := finish_curve(measured, handle, reduction, baseline, covering):
                results[row].append(curve)
    return [with_true_zeros(bands) for bands in results]


def _left_out_epochs(handle: SeriesHandle, reduction: Reduction, store: Store) -> dict[str, Epoch]:
    """Those of the band that were warped onto a series' patch, and have no kernel there."""
    used = {epoch.id for epoch in handle.epochs}
    warped = (epoch for epoch in reduction.epochs(handle.field, handle.band) if handle.patch.name in epoch.keys)
    return {epoch.id: products.load_epoch(store, handle, epoch) for epoch in warped if epoch.id not in used}


def _job(name: str, handle: SeriesHandle, own: np.ndarray, others: np.ndarray, totals: bool, config: Config) -> Job:
    measure = partial(
        _measure,
        handle=handle,
        positions=np.vstack([own, others]),
        indices=np.arange(len(own)),
        method=config.method,
        external_fit=config.external_fit,
        totals=totals,
    )
    key = CURVES.key(handle.errors_key, own, others, config.method, config.external_fit, totals)
    return Job(product=name, key=key, subject=handle.label, make=measure)


def _is_on(handle: SeriesHandle, source: Source) -> bool:
    return source.field == handle.field and bool(handle.patch.box.contains(source.x, source.y))


def _measure(
    store: Store,
    handle: SeriesHandle,
    positions: np.ndarray,
    indices: np.ndarray,
    method: Literal["optimal", "paper"],
    external_fit: Literal["weighted", "literal"],
    totals: bool,
) -> _Curves:
    photometer = products.load_photometer(store, handle)
    return _Curves(tuple(measure_positions(photometer, positions, indices, method, external_fit, totals)))
