"""The light curves of the found and the forced sources, in every band."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby

import numpy as np

from nn2.calibrate.light_curves import LightCurve, finish_curve, with_true_zeros
from nn2.engine.context import Context
from nn2.engine.step import Job
from nn2.engine.store.products import Store
from nn2.identify.targets import warn_of_curves
from nn2.model.cover import has_data
from nn2.model.frame import Epoch
from nn2.model.grid import Box, xy_of
from nn2.model.reduction import Reduction, SeriesHandle, Source
from nn2.photometry.batches import Surroundings, batches
from nn2.steps import series_products as products
from nn2.steps.curve_batches import BatchCurves, Zeroing, batch_job
from nn2.steps.curve_file import open_curve_file
from nn2.steps.forecast import announce_positions, with_progress
from nn2.steps.versions import CURVES


@dataclass(frozen=True)
class Measurements:
    """The numbered sources of a reduction, and for each one curve for each band that covers it."""

    reduction: Reduction
    sources: list[Source]
    curves: Sequence[list[LightCurve]]
    """Most of a long list are read from the disk each time. Whoever goes through them should keep little of each."""

    def rows_within(self, field: int, box: Box) -> list[int]:
        """Those of the sources on a part of a field's grid."""
        fields, x, y = self._places
        return np.flatnonzero((fields == field) & box.contains(x, y)).tolist()

    def curve_in(self, row: int, band: str) -> LightCurve | None:
        return next((each for each in self.curves[row] if each.scale.band == band), None)

    @cached_property
    def _places(self) -> np.ndarray:
        return np.reshape([(source.field, source.x, source.y) for source in self.sources], (-1, 3)).T


@dataclass(frozen=True)
class _Neighbours:
    """Sources of one patch that are measured as one batch in each of its bands."""

    patch: str
    product: str
    """Its name within each series."""
    rows: np.ndarray


@contextmanager
def measure_light_curves(reduction: Reduction, sources: list[Source], context: Context) -> Iterator[Measurements]:
    """Measure the targets, the found sources, and the other positions that the user has asked for."""
    announce_positions(sum(source.forced for source in sources), reduction, context)
    with open_curve_file(context.folder.root, reduction, len(sources)) as curves:
        for row, bands in _each_source(reduction, sources, context, totals=True):
            curves.put(row, bands)
        warn_of_curves(sources, curves, reduction)
        yield Measurements(reduction, sources, curves)


def measure_sources(reduction: Reduction, sources: Sequence[Source], context: Context) -> list[list[LightCurve]]:
    """For each of a few sources, one curve for each band that covers it, without its constant light."""
    curves = dict(_each_source(reduction, sources, context, totals=False))
    return [curves.get(row, []) for row in range(len(sources))]


def _each_source(
    reduction: Reduction, sources: Sequence[Source], context: Context, *, totals: bool
) -> Iterator[tuple[int, list[LightCurve]]]:
    """The row and the curves of each source that lies on a patch, batch by batch."""
    xy = xy_of(sources)
    groups, made = _make_batches(reduction, sources, xy, totals, context)
    series = reduction.series_by_patch()
    shown = with_progress("Collecting the curves", groups, len(sources), context)
    for patch, on_patch in groupby(shown, lambda group: group.patch):
        finishers = [_Finisher(handle, reduction, context) for handle in series[patch]]
        for group in on_patch:
            bands = [
                each.curves_of(group.product, xy[group.rows])
                for each in finishers
                if each.handle.product(group.product) in made
            ]
            for row, *curves in zip(group.rows.tolist(), *bands, strict=True):
                yield row, with_true_zeros([curve for curve in curves if curve])


def _make_batches(
    reduction: Reduction, sources: Sequence[Source], xy: np.ndarray, totals: bool, context: Context
) -> tuple[list[_Neighbours], set[str]]:
    """Measure what the store lacks. Returns the groups, patch by patch, and the products that did not fail.

    Forced positions are fitted together with the found sources, but not the reverse: asking for a position changes
    no found source's curve. A mover that passes is fitted with both.
    """
    is_forced = np.array([source.forced for source in sources], bool)
    is_variable = ~is_forced | np.array([source.target for source in sources], bool)
    fields = np.array([source.field for source in sources], int)
    movers = [each for each in reduction.rejected if each.track]
    groups: list[_Neighbours] = []
    jobs: list[Job] = []
    for name, handles in reduction.series_by_patch().items():
        patch = handles[0].patch
        positions = xy - patch.corner
        is_in_box = (fields == handles[0].field) & patch.box.contains(*xy.T)
        is_in_core = is_in_box & patch.core.contains(*xy.T)
        cells = {}
        for kind, is_of_kind in (("found", ~is_forced), ("forced", is_forced)):
            wanted = np.flatnonzero(is_in_core & is_of_kind)
            members = batches(positions[wanted], patch.box.shape)
            cells[kind] = [_Neighbours(name, f"curves/{kind}-{cell}", wanted[rows]) for cell, rows in members.items()]
            groups += cells[kind]
        for handle in handles:
            passing = handle.positions_of(each for each in movers if _is_on(handle, each))
            for kind, is_fitted in (("found", is_in_box & ~is_forced), ("forced", is_in_box)):
                variables = np.vstack([positions[is_fitted & is_variable], passing])
                others = Surroundings(variables, positions[is_fitted & ~is_variable], handle.seeing_px)
                for group in cells[kind]:
                    batch = others.batch_of(positions[group.rows])
                    jobs.append(batch_job(handle.product(group.product), handle, batch, totals, context.config))
    return groups, context.cache.make_or_report(CURVES, jobs)


class _Finisher:
    """Turns the stored batches of one series into curves of the outputs."""

    def __init__(self, handle: SeriesHandle, reduction: Reduction, context: Context) -> None:
        self.handle, self._reduction, self._store = handle, reduction, context.store
        self._zeroing = Zeroing(handle, context.config.baseline)
        self._left_out = _left_out_epochs(handle, reduction, context.store)

    def curves_of(self, product: str, xy: np.ndarray) -> list[LightCurve | None]:
        """``xy``, (source, 2), are the places of the batch on the grid."""
        batch = self._store.load(self.handle.product(product), BatchCurves, keep=False)
        positions, zeros = xy - self.handle.patch.corner, self._zeroing.of_batch(batch)
        curves = []
        for position, measured, zero in zip(positions, batch.measurements, zeros, strict=True):
            covering = [name for name, epoch in self._left_out.items() if has_data([epoch], position[None]).item()]
            curves.append(finish_curve(measured, zero, self.handle, self._reduction, covering))
        return curves


def _left_out_epochs(handle: SeriesHandle, reduction: Reduction, store: Store) -> dict[str, Epoch]:
    """Those of the band that were warped onto a series' patch, and have no kernel there."""
    used = {epoch.id for epoch in handle.epochs}
    warped = (epoch for epoch in reduction.epochs(handle.field, handle.band) if handle.patch.name in epoch.keys)
    return {epoch.id: products.load_epoch(store, handle, epoch) for epoch in warped if epoch.id not in used}


def _is_on(handle: SeriesHandle, source: Source) -> bool:
    is_of_series = (source.field, source.band) == (handle.field, handle.band)
    return is_of_series and bool(handle.patch.box.contains(source.x, source.y))
