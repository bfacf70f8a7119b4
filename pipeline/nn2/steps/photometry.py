"""The light curves of the found and the forced sources, in every band."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nn2.calibrate.light_curves import LightCurve, finish_curve, with_true_zeros
from nn2.engine.context import Context
from nn2.engine.step import Job
from nn2.engine.store.products import Store
from nn2.identify.targets import warn_of_positions, warn_of_zero_levels
from nn2.model.cover import has_data
from nn2.model.frame import Epoch
from nn2.model.grid import Box
from nn2.model.reduction import Reduction, SeriesHandle, Source
from nn2.photometry.batches import Surroundings, batches
from nn2.steps import series_products as products
from nn2.steps.curve_batches import BatchCurves, Zeroing, batch_job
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
        rows = np.flatnonzero((fields == field) & box.contains(x, y))
        return [(self.sources[n], self.curves[n]) for n in rows]

    @cached_property
    def _places(self) -> np.ndarray:
        return np.reshape([(source.field, source.x, source.y) for source in self.sources], (-1, 3)).T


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
    jobs: list[Job] = []
    members: dict[str, dict[str, np.ndarray]] = {handle.folder: {} for handle in reduction.series}
    for handle in reduction.series:
        positions = xy - handle.patch.corner
        movers = [each for each in reduction.rejected if each.track and each.band == handle.band]
        passing = handle.positions_of(each for each in movers if _is_on(handle, each))
        for kind, forced in (("found", False), ("forced", True)):
            is_on_patch = (fields == handle.field) & handle.patch.box.contains(*xy.T) & (forced | ~is_forced)
            wanted = np.flatnonzero(is_on_patch & handle.patch.core.contains(*xy.T) & (is_forced == forced))
            variables = np.vstack([positions[is_on_patch & is_variable], passing])
            others = Surroundings(variables, positions[is_on_patch & ~is_variable], handle.seeing_px)
            for label, rows in batches(positions[wanted], handle.patch.box.shape).items():
                name = handle.product(f"curves/{kind}-{label}")
                members[handle.folder][name] = wanted[rows]
                jobs.append(batch_job(name, handle, others.batch_of(positions[wanted[rows]]), totals, context.config))
    made = context.cache.make_or_report(CURVES, jobs)
    results: list[list[LightCurve]] = [[] for _ in sources]
    for handle in reduction.series:
        own = {name: rows for name, rows in members[handle.folder].items() if name in made}
        for row, curve in _finished_curves(handle, own, xy - handle.patch.corner, reduction, context):
            results[row].append(curve)
    return [with_true_zeros(bands) for bands in results]


def _finished_curves(
    handle: SeriesHandle, members: dict[str, np.ndarray], positions: np.ndarray, reduction: Reduction, context: Context
) -> Iterator[tuple[int, LightCurve]]:
    """``members`` has, for the product of each batch, its rows in ``positions``. The batches are loaded one by one."""
    zeroing, left_out = Zeroing(handle, context.config.baseline), _left_out_epochs(handle, reduction, context.store)
    for product, rows in members.items():
        batch = context.store.load(product, BatchCurves)
        for row, measured, zero in zip(rows.tolist(), batch.measurements, zeroing.of_batch(batch), strict=True):
            covering = [name for name, epoch in left_out.items() if has_data([epoch], positions[[row]]).item()]
            if curve := finish_curve(measured, zero, handle, reduction, covering):
                yield row, curve


def _left_out_epochs(handle: SeriesHandle, reduction: Reduction, store: Store) -> dict[str, Epoch]:
    """Those of the band that were warped onto a series' patch, and have no kernel there."""
    used = {epoch.id for epoch in handle.epochs}
    warped = (epoch for epoch in reduction.epochs(handle.field, handle.band) if handle.patch.name in epoch.keys)
    return {epoch.id: products.load_epoch(store, handle, epoch) for epoch in warped if epoch.id not in used}


def _is_on(handle: SeriesHandle, source: Source) -> bool:
    return source.field == handle.field and bool(handle.patch.box.contains(source.x, source.y))
