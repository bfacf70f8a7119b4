"""Measure some of a patch's sources, each in just the epochs that cover it."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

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


def measure_positions(
    photometer: Photometer,
    positions: np.ndarray,
    wanted: np.ndarray,
    method: Literal["optimal", "paper"],
    external_fit: Literal["weighted", "literal"],
    totals: bool,
) -> list[Measurement]:
    """The light curves of the ``wanted`` rows of ``positions``, (source, 2). The others are their neighbours."""
    covering = {index: tuple(photometer.series.covering(*positions[index]).tolist()) for index in wanted.tolist()}
    results = {}
    for shared in dict.fromkeys(covering.values()):  # sources under the same epochs share their blank sky
        members = [index for index, epochs in covering.items() if epochs == shared]
        epochs, here = photometer.at(*positions[members[0]])
        blank_sky = BlankSky(here, positions)
        for index in members:
            site, neighbours = here.look(*positions[index]), companions(positions, index, here.fwhm_px)
            curve = measure_curve(here, blank_sky, site, neighbours, method, external_fit)
            results[index] = Measurement(epochs, curve, measure_mean_flux(here, site, curve) if totals else None)
    return [results[index] for index in wanted.tolist()]
