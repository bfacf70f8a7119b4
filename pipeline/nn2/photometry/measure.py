"""Measure some of a patch's sources, each in just the epochs that cover it."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from nn2.photometry.batches import Batch
from nn2.photometry.blank_sky import BlankSky
from nn2.photometry.curve import Curve, measure_curve
from nn2.photometry.neighbours import companions
from nn2.photometry.photometer import Photometer
from nn2.photometry.total import MeanFlux, measure_mean_flux


@dataclass(frozen=True)
class Measurement:
    """One source in one series."""

    epochs: np.ndarray
    """Indices in the series of the epochs that the rest is about."""
    curve: Curve
    mean: MeanFlux | None
    """The point source in the mean of the epochs, if it was asked for."""
    apart: tuple[int, ...] = ()
    """Other epochs that cover it, and that no kernel joins to these."""


def measure_positions(
    photometer: Photometer,
    batch: Batch,
    method: Literal["optimal", "paper"],
    external_fit: Literal["weighted", "literal"],
    totals: bool,
) -> list[Measurement]:
    """The light curve at each position of a batch."""
    members: dict[tuple[int, ...], list[int]] = {}
    for index, position in enumerate(batch.positions):
        for group in photometer.series.groups_at(*position):
            members.setdefault(tuple(group.tolist()), []).append(index)
    results: dict[int, list[Measurement]] = {index: [] for index in range(len(batch.positions))}
    for shared, indices in members.items():  # sources under the same epochs share their blank sky
        epochs, here = photometer.of(np.array(shared, int))
        blank_sky = BlankSky(here, batch.variables)
        for index in indices:
            site = here.look(*batch.positions[index])
            neighbours = companions(batch.with_others(index), 0, here.fwhm_px)
            curve = measure_curve(here, blank_sky, site, neighbours, method, external_fit)
            mean = measure_mean_flux(here, site, curve) if totals else None
            results[index].append(Measurement(epochs, curve, mean))
    return [_most_telling(own) for own in results.values()]


def _most_telling(groups: list[Measurement]) -> Measurement:
    """Of groups of epochs that no kernel joins, the one in which the source varies most."""
    best = max(groups, key=lambda each: (each.curve.significance, len(each.epochs)))
    return replace(best, apart=tuple(n for each in groups if each is not best for n in each.epochs.tolist()))
