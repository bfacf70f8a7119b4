import numpy as np
import pytest
from numpy.testing import assert_array_equal

from nn2.errors import UsageError
from nn2.solver.baseline import Baseline, parse_baseline, zero_level

DAYS = np.linspace(0, 120, 24)


def supernova(days):
    """Unit peak 18 days after the explosion, and a slow tail."""
    x = np.maximum(days, 0) / 18
    return np.where(x < 1, x**2 * np.exp(2 - 2 * x), 0.85 * np.exp(-((x - 1) ** 2) / 1.5) + 0.15 * np.exp((1 - x) / 4))


def level_of(flux, baseline="auto", mjd=None, sigma=1.0):
    size = len(flux)
    centring = np.eye(size) - 1 / size
    covariance = centring @ np.diag(np.broadcast_to(sigma, size) ** 2) @ centring
    rule = parse_baseline(baseline) if isinstance(baseline, str) else baseline
    return zero_level(np.arange(size) if mjd is None else mjd, np.array(flux), covariance, rule)


@pytest.mark.parametrize("text", ["", "first", "57000", ":", "5:x", "nan:5", "1:2:3", "9:3", "1:2,", "inf:"])
def test_wrong_baselines(text):
    with pytest.raises(UsageError, match="baseline"):
        parse_baseline(text)


@pytest.mark.parametrize(
    ("text", "level", "error"),
    [(" Last", 8, 1), ("mean", 4, 0.5), ("none", 0, 0), ("1:2", 3.5, 0.5**0.5), (":0, 4:", 4.5, 0.5**0.5)],
)
def test_fixed_rules(text, level, error):
    zero = level_of([1, 2, 5, np.nan, 8], text)
    assert (zero.level, zero.error) == pytest.approx((level, error))
    assert not zero.used[3]


def test_statistics():
    flux, sigma = [0, 1, 2, 97], np.array([1, 1, 1, 2])
    levels = {name: level_of(flux, Baseline("mean", (), name), sigma=sigma).level for name in ("mean", "median")}
    assert levels == {"mean": 25, "median": 1.5}
    assert level_of(flux, "mean", sigma=sigma).level == pytest.approx((3 + 97 / 4) / 3.25)
    assert level_of(flux, Baseline("mean", (), "clipmean"), sigma=sigma).level == pytest.approx(1)


def test_empty_ranges_fall_back_and_say_so():
    zero = level_of([0, 0, 0, 50, 90], "100:200")
    assert zero.rule == "no epoch in MJD 100:200, so auto: before the rise"
    assert zero.level == 0


@pytest.mark.parametrize(
    ("flux", "used"),
    [
        ([5], [0]),
        ([50, 0], [1]),
        ([0, 100, 20], [0]),
        ([90, 60, 30, 10], [3]),
        ([0, 0, 0, 50, 50, 50], [0, 1, 2]),
        ([50, 50, 50, 50, 50, 0, 0], [5, 6]),
        ([0, 100, 90, 80, 70, 60, 50, 40, 30], [0]),
        ([0, 0, 70, 0, 0, 40, 100, 80, 60, 40, 30], [0, 1, 3, 4]),
        ([0, 0, 0, -40, -40, 0, 0, 0, 0], [0, 1, 2, 5, 6, 7, 8]),
        ([0, 0, 0, 0, 0, 0, 0, 0, -40], list(range(8))),
        ([-40, -40, 0, 0, 0, -40, 0, 0, 0, -40, 0, 0], [2, 3, 4, 6, 7, 8, 10, 11]),
    ],
)
def test_automatic_choice(flux, used):
    assert_array_equal(np.flatnonzero(level_of(flux).used), used)
    assert_array_equal(np.flatnonzero(level_of(flux, mjd=np.full(len(flux), np.nan)).used), used)


def test_a_bright_last_epoch_is_never_part_of_the_level():
    assert not level_of([3] * 8 + [2, 0, -3, 70]).used[-1]


def test_a_template_a_year_later_is_the_zero():
    assert level_of([50] * 9 + [0], mjd=np.array([*range(9), 365])).level == 0


@pytest.mark.parametrize(
    ("curve", "expected"),
    [
        (0 * DAYS, 0),
        (5 * supernova(DAYS - 40), 0),
        (100 * supernova(DAYS - 40), 0),
        (100 * supernova(DAYS - 100), 0),
        (100 * supernova(DAYS + 15), 100 * supernova(135)),
        (20 * np.sin(DAYS / 4), np.mean(20 * np.sin(DAYS / 4))),
    ],
    ids=["constant", "faint", "bright", "rising at the end", "fading from the start", "periodic"],
)
def test_automatic_level_is_unbiased(curve, expected):
    rng = np.random.default_rng(4)
    levels = [level_of(curve + rng.normal(size=len(DAYS)), mjd=DAYS).level for _ in range(150)]
    # The mean of the lower half of pure noise would be at -0.8. A tail's last epochs lie a little above its end.
    assert -0.15 < np.mean(levels) - expected < (0.6 if expected > 2 else 0.15)


def test_no_dependence_on_unit_offset_order_or_pinning():
    rng = np.random.default_rng(5)
    sigma, order = rng.uniform(0.5, 2, len(DAYS)), rng.permutation(len(DAYS))
    flux = 30 * supernova(DAYS - 40) + sigma * rng.normal(size=len(DAYS))
    first = level_of(flux, mjd=DAYS, sigma=sigma)
    second = zero_level(DAYS[order], 1e-20 * (flux[order] + 500), np.diag(1e-20 * sigma[order]) ** 2, Baseline())
    assert (second.level * 1e20 - 500, second.error * 1e20) == pytest.approx((first.level, first.error))
    assert_array_equal(second.used, first.used[order])


def test_degenerate_curves():
    assert not level_of([np.nan, np.nan]).used.any()
    assert level_of([0, 0, 9, 5], sigma=0.0).level == 0
    assert level_of([0, 0, 90, 50], mjd=np.zeros(4)).level == 0
