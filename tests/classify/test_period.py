"""A period is given only where it is the right one."""

import numpy as np
import pytest

from nn2.classify.period import find_period
from nn2.classify.points import Points


def observed(shape, count=60, span_days=120, hours=6, seed=0):
    """On random nights, in two bands whose amplitudes differ."""
    rng = np.random.default_rng(seed)
    days = np.sort(rng.integers(0, span_days, count) + rng.uniform(0, hours / 24, count))
    band = np.arange(count) % 2
    flux = rng.normal(shape(days) * (20 + 10 * band) + 7 * band)
    return Points(60000 + days, band, flux, np.ones(count), np.zeros(count))


def pulsating(period):
    return lambda days: np.sin(2 * np.pi * days / period) + 0.3 * np.sin(4 * np.pi * days / period)


@pytest.mark.parametrize("period", [0.31, 3.785, 21.0])
def test_the_period_lies_within_its_error(period):
    found, error = find_period(observed(pulsating(period)))
    assert abs(found - period) < 4 * error < 0.02 * period


def test_a_binary_with_unequal_minima_gets_its_orbit_and_not_half_of_it():
    found, error = find_period(
        observed(lambda days: np.cos(4 * np.pi * days / 1.7) + 0.25 * np.cos(2 * np.pi * days / 1.7))
    )
    assert abs(found - 1.7) < 4 * error < 0.01


def test_a_short_period_over_ten_years_is_not_taken_for_its_alias():
    assert find_period(observed(pulsating(0.23), span_days=3650))[0] == pytest.approx(0.23, rel=1e-4)


@pytest.mark.parametrize(
    "points",
    [
        observed(lambda days: 0 * days),
        observed(lambda days: days / 100),
        observed(lambda days: np.exp(-(((days - 50) / 12) ** 2))),
        observed(pulsating(90.0)),
        observed(pulsating(3.785), hours=0),
        observed(pulsating(3.785), count=7),
    ],
    ids=["noise", "drift", "outburst", "one cycle", "same hour each night", "few points"],
)
def test_no_period_is_given(points):
    assert find_period(points) is None


def test_times_that_are_whole_days_give_no_period_and_no_error():
    flux = np.r_[np.zeros(7), 900.0]
    assert find_period(Points(58000.2 + np.arange(8), np.zeros(8, int), flux, np.ones(8), np.zeros(8))) is None
