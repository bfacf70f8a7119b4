"""The quick order statistics give what numpy's do."""

import numpy as np
import pytest

from nn2.numerics.statistics import median, percentiles


@pytest.mark.parametrize("axis", [None, 0, 1, -1])
@pytest.mark.parametrize("dtype", ["f4", "f8", "i2"])
def test_median(axis, dtype):
    values = np.random.default_rng(0).normal(0, 100, (6, 7, 4)).astype(dtype)
    assert np.array_equal(median(values, axis), np.median(values, axis))
    assert median(values, axis).dtype == np.median(values, axis).dtype


def test_a_nan_spoils_only_its_own_median():
    assert np.array_equal(median(np.array([[1, np.nan, 2], [3, 1, 2]]), 1), [np.nan, 2], equal_nan=True)


@pytest.mark.parametrize("count", [1, 2, 101])
def test_percentiles(count):
    values, percents = np.random.default_rng(1).normal(size=count), [0, 15.87, 50, 100]
    assert percentiles(values, percents) == pytest.approx(np.percentile(values, percents), rel=1e-12)


@pytest.mark.parametrize("count", [4000, 4001])
def test_many_values_are_selected_from(count):
    values = np.random.default_rng(2).normal(size=(count, 1)).astype("f4")
    assert median(values) == np.median(values) and median(values).dtype == values.dtype
    assert percentiles(values, [15.87, 100]) == pytest.approx(np.percentile(values, [15.87, 100]), rel=1e-6)
    values[7] = np.nan
    assert np.isnan(median(values))
