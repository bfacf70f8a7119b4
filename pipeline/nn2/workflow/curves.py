"""The light curves of a list of sources, in every band."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from typing import Literal

import numpy as np

from nn2.config import Config
from nn2.measure.copies import EmptyPlaces
from nn2.measure.curve import Curve, measure_curve
from nn2.measure.tracks import distinct
from nn2.measure.vetting import SAME_SOURCE_FWHM, neighbours_of
from nn2.output.curves import LightCurve, finish_curve
from nn2.reduction import Reduction, SeriesHandle, Source
from nn2.solver.baseline import parse_baseline
from nn2.store.keys import make_key
from nn2.store.products import Store
from nn2.workflow import series_products as products
from nn2.workflow.cached import Job, Maker

_SOURCES_PER_TASK = 12
_CELL_PX = 256


@dataclass(frozen=True)
class _Curves:
    indices: np.ndarray
    curves: tuple[Curve, ...]


def measure_sources(reduction: Reduction, sources: Sequence[Source], maker: Maker) -> list[list[LightCurve]]:
    """For each source, one curve for each band that covers it.

    Forced positions are fitted together with the found sources, but not the reverse: asking for a position changes
    no found source's curve.
    """
    config, jobs, members = maker.context.config, {}, {}
    for handle, forced in product(reduction.series, (False, True)):
        near = [n for n, source in enumerate(sources) if _is_on(handle, source) and (forced or not source.forced)]
        near.sort(key=lambda n: (sources[n].y // _CELL_PX, sources[n].x))  # neighbours share empty places
        name = handle.product("curves/forced" if forced else "curves/found")
        members[name], jobs[name] = (handle, near), _jobs(name, handle, [sources[n] for n in near], forced, config)
    baseline = parse_baseline(config.baseline)
    results: list[list[LightCurve]] = [[] for _ in sources]
    for name, parts in maker.gather("Measuring light curves", _measure, jobs, _Curves).items():
        handle, near = members[name]
        for part in parts:
            for index, curve in zip(part.indices, part.curves, strict=True):
                results[near[index]].append(finish_curve(curve, handle, reduction, baseline))
    return results


def _jobs(name: str, handle: SeriesHandle, near: list[Source], forced: bool, config: Config) -> list[Job]:
    patch, jobs = handle.patch, []
    wanted = np.flatnonzero([each.forced == forced and bool(patch.core.contains(each.x, each.y)) for each in near])
    positions = np.array([(source.x - patch.box.x0, source.y - patch.box.y0) for source in near])
    for first in range(0, len(wanted), _SOURCES_PER_TASK):
        arguments = positions, wanted[first : first + _SOURCES_PER_TASK], config.method, config.external_fit
        jobs.append(Job(f"{name}-{first}", make_key(handle.key, arguments), (handle, *arguments)))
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
) -> _Curves:
    photometer = products.load_photometer(store, handle)
    empty, curves = EmptyPlaces(photometer, positions), []
    for index in indices:
        group = positions[[index, *neighbours_of(positions, index, photometer.fwhm_px)]]
        # A forced position on a found source is that source, not its neighbour.
        group = group[distinct(group, -np.arange(len(group)), SAME_SOURCE_FWHM * photometer.fwhm_px)]
        curves.append(measure_curve(photometer, empty, group[0], group[1:], method, external_fit))
    return _Curves(indices, tuple(curves))
