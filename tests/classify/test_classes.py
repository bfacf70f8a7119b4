"""Each rule of the classes, on curves with a known answer."""

from types import SimpleNamespace

import numpy as np
import pytest

from nn2.classify.classes import SourceClass, describe
from nn2.classify.hosts import Surroundings
from nn2.classify.points import Points, first_detection
from nn2.model.flags import SourceFlag
from nn2.model.reduction import Source
from nn2.solver.baseline import ZeroLevel

EVENT = [0, 0, 0, 20, 60, 50, 30, 10]
WAVE = [20, -20, 15, -25, 22, -12, 18, -18]
BLANK, ON_STAR = Surroundings(), Surroundings(point=3)
IN_HOST, AT_CENTRE = Surroundings(host=2, offset_px=8.0), Surroundings(host=2, offset_px=0.2)
STAR_IN_HOST = Surroundings(host=2, offset_px=8.0, point=3)


def curve(flux, constant=0.0, step_days=3.0, may_hold_light=False):
    """With errors of 1."""
    flux = np.array(flux, float)
    zero = ZeroLevel(0.0, 0.5, flux == 0, "", may_hold_light, is_beside_event=bool(flux.min() >= 0))
    return SimpleNamespace(
        mjd=60000 + step_days * np.arange(len(flux)),
        curve=SimpleNamespace(flux=flux, significance=np.linalg.norm(flux - flux.mean()), flags=0),
        error=np.ones(len(flux)),
        zero=zero,
        constant=constant,
        constant_error=1.0,
    )


def described(own, around, **source):
    return describe(Source(0, 0, 0, own.curve.significance, **source), [own], around, 3.0, 5.5)


CASES = {
    "hostless supernova": (curve(EVENT), BLANK, SourceClass.TRANSIENT),
    "supernova in a host": (curve(EVENT), IN_HOST, SourceClass.TRANSIENT),
    "supernova on a knot": (curve(EVENT, 100), STAR_IN_HOST, SourceClass.TRANSIENT),
    "supernova that has not yet faded": (
        curve([60, 40, 20, 5, 0], 7, may_hold_light=True),
        BLANK,
        SourceClass.TRANSIENT,
    ),
    "supernova watched without a pause": (curve(EVENT, step_days=0.35), BLANK, SourceClass.TRANSIENT),
    "nucleus": (curve(WAVE, 500), AT_CENTRE, SourceClass.NUCLEAR),
    "star": (curve(WAVE, 500), ON_STAR, SourceClass.VARIABLE_STAR),
    "star in outburst": (curve(EVENT, 10), ON_STAR, SourceClass.VARIABLE_STAR),
    "star before a galaxy": (curve(WAVE, 500), STAR_IN_HOST, SourceClass.VARIABLE_STAR),
    "flare": (curve([0, 0, 40, 0, 0]), BLANK, SourceClass.ONE_NIGHT),
    "a series of one night": (curve(WAVE, step_days=0.01), BLANK, SourceClass.ONE_NIGHT),
    "dips of nothing": (curve(WAVE), BLANK, SourceClass.UNCLEAR),
}


@pytest.mark.parametrize("name", CASES)
def test_the_class(name):
    own, around, kind = CASES[name]
    assert described(own, around).kind == kind


@pytest.mark.parametrize(("flux", "kind"), [([0, 60], SourceClass.ONE_NIGHT), ([25, 60], SourceClass.TRANSIENT)])
def test_a_source_that_shines_in_both_of_two_epochs_is_not_of_one_night(flux, kind):
    assert described(curve(flux), BLANK, epoch="second").kind == kind


def test_two_nights_with_an_uncertain_zero_cannot_tell_a_star_from_a_transient_with_no_host():
    own = curve([25, 60])
    own.curve.flags = SourceFlag.UNCERTAIN_ZERO
    assert (described(own, BLANK).kind, described(own, IN_HOST).kind) == (SourceClass.UNCLEAR, SourceClass.TRANSIENT)


def test_a_forced_position_that_does_not_vary_keeps_its_host_and_gets_no_class():
    forced = described(curve([0, 1, -1, 0], 500), AT_CENTRE, forced=True)
    assert (forced.kind, forced.host) == (SourceClass.UNCLEAR, 2)


def test_a_star_has_no_host():
    assert described(curve(WAVE, 500), STAR_IN_HOST).host == -1


@pytest.mark.parametrize(
    ("flux", "first"),
    [([0, 3.5, 0, 0, 4, 9, 20], 4), ([0, 0, 30, 0], 2), ([0, 3.5, 0, 0, 4, 0], 4), ([0, 2, 1], np.nan)],
)
def test_the_first_detection_is_no_stray_point(flux, first):
    own = curve(flux, step_days=1)
    assert first_detection(Points.of([own])) - 60000 == pytest.approx(first, nan_ok=True)
