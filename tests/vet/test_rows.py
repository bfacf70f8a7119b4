"""What else one epoch holds: glints in a row, and streaks all over."""

from dataclasses import replace

import numpy as np
import pytest

from nn2.vet.detection import Detection, Features, Reason
from nn2.vet.field import judge_series

FWHM_PX, AREA_PX, THRESHOLD = 3.0, 1000**2, 5.5


def flare(x, y, sigmas=9.0, epoch=2, **features):
    return Detection(x, y, sigmas, "", epoch, sigmas, epoch, features=Features(signal_chi2=sigmas**2, **features))


def streak(x, y):
    return flare(x, y, misshapen_chi2=400.0, misshapen_dof=5.0, if_misshapen=Reason.TRAIL)


def reasons(detections):
    return [each.reason for each in judge_series(detections, FWHM_PX, AREA_PX, THRESHOLD)]


def test_clean_points_in_a_row_are_one_satellite_and_a_flare_beside_it_is_not():
    glints = [flare(100 + 33 * n, 300 + 5 * n, 20 + 3 * n) for n in range(6)]
    assert reasons([flare(200, 325), *glints]) == [""] + [Reason.TRAIL] * 6


@pytest.mark.parametrize(("rest_sigmas", "reason"), [(3.0, Reason.TRAIL), (9.0, "")])
def test_a_point_of_a_row_is_a_glint_unless_the_other_epochs_plainly_show_it(rest_sigmas, reason):
    first, *others = [flare(100 + 33 * n, 300, 20) for n in range(6)]
    assert reasons([replace(first, epoch=-1, rest_sigmas=rest_sigmas), *others])[0] == reason


def test_a_row_takes_only_points_of_its_own_epoch():
    assert reasons([flare(100 + 33 * n, 300, epoch=n % 2) for n in range(6)]) == [""] * 6


@pytest.mark.parametrize(("others", "reason"), [(2, Reason.TRAIL), (50, "")])
def test_a_source_is_not_lost_to_a_row_that_chance_explains(others, reason):
    row = [flare(400.0, 500.0), *(streak(400.0 + 60 * n, 500.0) for n in (1, 2, 3))]
    faint = [flare(x, y, 4.0) for x, y in np.random.default_rng(1).uniform(0, 1000, (others, 2))]
    assert reasons(row + faint)[0] == reason


def test_a_flare_that_a_short_streak_points_at_is_not_a_glint():
    assert reasons([flare(400, 500), *(streak(500 + 6 * n, 500) for n in range(3))])[0] == ""


def test_a_bright_source_among_the_faint_knots_of_its_spike_is_not_a_glint():
    knots = [flare(400 + offset, 500, 6.0) for offset in (-60, -40, -20, 20, 40, 60)]
    assert reasons([flare(400, 500, 500.0), *knots]) == [""] + [Reason.TRAIL] * 6


@pytest.mark.parametrize(("is_satellite", "reason"), [(True, ""), (False, Reason.BAD_EPOCH)])
def test_streaks_all_over_an_epoch_condemn_its_flares_and_a_satellite_does_not(is_satellite, reason):
    knots = [(30.0 * n, 100.0) for n in range(16)]
    beside_stars = [(100.0 * row + 12 * n, 37.0 * row**2) for row in range(4) for n in range(4)]
    streaks = [streak(x, y) for x, y in (knots if is_satellite else beside_stars)]
    flares = [flare(260.0, 460.0, 30.0), flare(60.0, 400.0, 20.0, epoch=3)]
    assert reasons(flares + streaks)[:2] == [reason, ""]


@pytest.mark.parametrize(("ripple_sigmas", "reason"), [(2.5, ""), (4.0, Reason.BAD_EPOCH)])
def test_many_flares_of_one_epoch_that_are_all_slightly_misshapen_are_its_artefacts(ripple_sigmas, reason):
    places = np.random.default_rng(1).uniform(0, 900, (12, 2))
    assert set(reasons([flare(x, y, 15.0, ripple_chi2=ripple_sigmas**2) for x, y in places])) == {reason}
