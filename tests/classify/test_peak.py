"""The peak of a curve of any smooth shape, and none where the points do not show it."""

import numpy as np
import pytest

from nn2.classify.peak import fit_peak
from nn2.classify.points import Points

SHAPES = {
    "bell": lambda days: np.exp(-(days**2) / (2 * np.where(days < 0, 8, 14) ** 2)),
    "flat top": lambda days: 1 / (1 + (days / 15) ** 2) ** 2,
    "long tail": lambda days: np.where(days > -18, ((days + 18) / 18) ** 2 * np.exp(-days / 9), 0),
}


def observed(shape, first, last, seed=0):
    days = np.repeat(np.arange(first, last + 1, 4.0), 2)
    band, error = np.arange(len(days)) % 2, np.full(len(days), 2.0)
    flux = SHAPES[shape](days) * np.array([100, 60])[band] + np.random.default_rng(seed).normal(0, error)
    return Points(60000 + days, band, flux, error, np.zeros(len(days)))


@pytest.mark.parametrize("shape", SHAPES)
def test_the_errors_of_a_peak_cover_the_truth(shape):
    peaks = [fit_peak(observed(shape, -30 + seed / 2, 50, seed)) for seed in range(8)]
    assert {peak.band for peak in peaks} == {0}
    assert np.sqrt(np.mean([((peak.mjd - 60000) / peak.mjd_error) ** 2 for peak in peaks])) < 1.5
    assert np.sqrt(np.mean([((peak.flux - 100) / peak.flux_error) ** 2 for peak in peaks])) < 1.5
    assert max(peak.mjd_error for peak in peaks) < 2.5


def test_a_curve_that_is_level_when_the_season_ends_has_its_peak_there():
    assert fit_peak(observed("bell", -40, 0)).mjd == pytest.approx(60000, abs=2)


@pytest.mark.parametrize(("first", "last"), [(-42, -6), (14, 60)])
def test_a_curve_that_only_rises_or_only_fades_has_no_peak(first, last):
    assert fit_peak(observed("bell", first, last)) is None
