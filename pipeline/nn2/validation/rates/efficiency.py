"""From the fakes that were found to the efficiency and the control time."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from astropy.stats import binom_conf_interval

from nn2.validation.rates.search import Outcome
from nn2.validation.rates.transient import Transient
from nn2.validation.sample import BINS

DAYS_PER_YEAR = 365.25
FAKES_PER_CELL = 10
"""Of magnitude and date. Their efficiency is then known to 0.15 at worst."""
DATE_BINS = 4, 40
"""The least and the most into which the windows together are cut."""


@dataclass(frozen=True)
class Share:
    """How many of some fakes were found."""

    fakes: int
    found: int

    @property
    def value(self) -> float:
        return self.found / self.fakes if self.fakes else np.nan

    @property
    def error(self) -> float:
        """Half of Wilson's 68% interval: the binomial error, but not zero where none or all were found."""
        if not self.fakes:
            return np.nan
        low, high = binom_conf_interval(self.found, self.fakes, interval="wilson")
        return float(high - low) / 2


@dataclass(frozen=True)
class Bin:
    """A range of magnitudes or dates, and the fakes in it."""

    low: float
    high: float
    members: np.ndarray
    """(fake,) of bool"""


@dataclass(frozen=True)
class Efficiency:
    """What a survey could have seen of one kind of transient."""

    transient: Transient
    outcomes: tuple[Outcome, ...]
    magnitudes: tuple[float, float]
    is_calibrated: bool
    windows: np.ndarray
    """(window, 2): the spans of MJD in which the fakes peak. A peak outside them leaves no light in any frame."""
    frame_mjd: np.ndarray
    field_areas: dict[int, float]
    """By the index of the field."""
    area_unit: str

    @property
    def area(self) -> float:
        return sum(self.field_areas.values())

    @property
    def window_days(self) -> float:
        return float(np.ptp(self.windows, axis=1).sum())

    @property
    def magnitude_name(self) -> str:
        return self.transient.magnitude_name if self.is_calibrated else "instrumental magnitude"

    @cached_property
    def found(self) -> np.ndarray:
        return np.array([each.found for each in self.outcomes])

    @cached_property
    def hosted(self) -> np.ndarray:
        return np.array([each.fake.hosted for each in self.outcomes])

    @cached_property
    def peak_mjd(self) -> np.ndarray:
        return np.array([each.fake.peak_mjd for each in self.outcomes])

    @cached_property
    def peak_magnitudes(self) -> np.ndarray:
        return np.array([each.fake.magnitude for each in self.outcomes])

    def share(self, chosen: np.ndarray) -> Share:
        """Of the fakes that a mask picks."""
        return Share(int(chosen.sum()), int(self.found[chosen].sum()))

    def control_time(self, chosen: np.ndarray) -> tuple[float, float]:
        """The efficiency of these fakes, integrated over the date of the peak; and its error. Both in days."""
        share = self.share(chosen)
        return self.window_days * share.value, self.window_days * share.error

    def area_time(self, chosen: np.ndarray) -> tuple[float, float]:
        """The area times the control time in years, and its error. A number found over this is a rate."""
        days, error_days = self.control_time(chosen)
        return self.area * days / DAYS_PER_YEAR, self.area * error_days / DAYS_PER_YEAR

    def magnitude_bins(self) -> list[Bin]:
        """Equal ones, from bright to faint."""
        return _bins(self.peak_magnitudes, *self.magnitudes, BINS)

    def date_bins(self) -> list[Bin]:
        """They fill the windows, and are as narrow as the number of fakes allows."""
        wanted = np.clip(len(self.outcomes) // (BINS * FAKES_PER_CELL), *DATE_BINS)
        bins = []
        for start, end in self.windows.tolist():
            count = max(round(wanted * (end - start) / self.window_days), 1)
            bins += _bins(self.peak_mjd, start, end, count)
        return bins


def _bins(values: np.ndarray, low: float, high: float, count: int) -> list[Bin]:
    edges = np.linspace(low, high, count + 1).tolist()
    index = np.digitize(values, edges) - 1
    return [Bin(edges[n], edges[n + 1], index == n) for n in range(count)]
