"""The light curves of the found and the forced sources, in every band."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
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
from nn2.model.reduction import Reduction, SeriesHandle, Source
from nn2.photometry.measure import Measurement, measure_positions
from nn2.solver.baseline import parse_baseline
from nn2.steps import series_products as products
from nn2.steps.versions import CURVES

_SOURCES_PER_TASK = 12
_CELL_PX = 256


@dataclass(frozen=True)
class Measurements:
    """The numbered sources of a reduction, and for each one curve for each band that covers it."""

    reduction: Reduction
    sources: list[Source]
    curves: list[list[LightCurve]]


@dataclass(frozen=True)
class _Curves:
    indices: np.ndarray
    measurements: tuple[Measurement, ...]


def measure_light_curves(reduction: Reduction, sources: list[Source], context: Context) -> Measurements:
    """Measure the targets, the found sources, and the other positions that the user has asked for."""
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
    jobs, members = {}, {}
    for handle, forced in product(reduction.series, (False, True)):
        near = [n for n, source in enumerate(sources) if _is_on(handle, source) and (forced or not source.forced)]
        near.sort(key=lambda n: (sources[n].y // _CELL_PX, sources[n].x))  # neighbours share blank sky
        name = handle.product("curves/forced" if forced else "curves/found")
        members[name] = handle, near
        passing = [
            each for each in reduction.rejected if each.track and _is_on(handle, each) and each.band == handle.band
        ]
        jobs[name] = _jobs(name, handle, [sources[n] for n in near], passing, forced, totals, context.config)
    baseline = parse_baseline(context.config.baseline)
    results: list[list[LightCurve]] = [[] for _ in sources]
    for name, parts in context.cache.gather(CURVES, jobs, _Curves).items():
        handle, near = members[name]
        left_out = _left_out_epochs(handle, reduction, context.store) if parts else {}
        for part in parts:
            for index, measured in zip(part.indices, part.measurements, strict=True):
                position = handle.positions_of([sources[near[index]]])
                covering = [name for name, epoch in left_out.items() if has_data([epoch], position).item()]
                if curve := finish_curve(measured, handle, reduction, baseline, covering):
                    results[near[index]].append(curve)
    return [with_true_zeros(bands) for bands in results]


def _left_out_epochs(handle: SeriesHandle, reduction: Reduction, store: Store) -> dict[str, Epoch]:
    """Those of the band that were warped onto a series' patch, and have no kernel there."""
    used = {epoch.id for epoch in handle.epochs}
    warped = (epoch for epoch in reduction.epochs(handle.field, handle.band) if handle.patch.name in epoch.keys)
    return {epoch.id: products.load_epoch(store, handle, epoch) for epoch in warped if epoch.id not in used}


def _jobs(
    name: str,
    handle: SeriesHandle,
    near: list[Source],
    movers: list[Source],
    forced: bool,
    totals: bool,
    config: Config,
) -> list[Job]:
    patch, jobs = handle.patch, []
    wanted = np.flatnonzero([each.forced == forced and bool(patch.core.contains(each.x, each.y)) for each in near])
    positions = handle.positions_of([*near, *movers])
    measure = partial(
        _measure,
        handle=handle,
        positions=positions,
        method=config.method,
        external_fit=config.external_fit,
        totals=totals,
    )
    for first in range(0, len(wanted), _SOURCES_PER_TASK):
        indices = wanted[first : first + _SOURCES_PER_TASK]
        key = CURVES.key(handle.errors_key, positions, indices, config.method, config.external_fit, totals)
        jobs.append(
            Job(product=f"{name}-{first}", key=key, subject=handle.label, make=partial(measure, indices=indices))
        )
    return jobs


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
    return _Curves(indices, tuple(measure_positions(photometer, positions, indices, method, external_fit, totals)))
