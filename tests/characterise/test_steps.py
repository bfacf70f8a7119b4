"""Steps of the sky are levelled, and nothing else is taken for one."""

import numpy as np
import pytest

from nn2.characterise.steps import levelled
from star_fields import NOISE, SHAPE, SKY, draw, observe, star_field

Y, X = np.indices(SHAPE)
STARS = star_field(np.random.default_rng(0))[0]
HOST = 3000 * np.exp(-np.hypot(X - 170, (Y - 150) / 0.7) / 25)
STEPS = {
    "amplifiers": 2 * NOISE * (X >= 171),
    "weak": 0.6 * NOISE * (Y >= 90),
    "quadrants": NOISE * np.array([[0, 3], [-2, 6]])[(Y >= 150) * 1, (X >= 190) * 1],
    "strips": 2 * NOISE * (X // 95 % 2),
}
LIGHTS = {
    "nothing": 0 * STARS,
    "gradient": 4.0 * X,
    "host": HOST,
    "bright star": draw(SHAPE, 190, 150, 3e7, 12, beta=2.5),
    "weak row": 1.5 * NOISE * (Y == 112),
    "hot columns": 50 * NOISE * (abs(X - 171) < 2),
    "trail": draw(SHAPE, 135, np.arange(40, 260), 3000, 3.0),
    "ridge of stars": draw(SHAPE, 200, np.arange(20, 300, 40), 2e6, 8.0),
    "dead band": -0.9 * SKY * (abs(X - 135) < 6),
}


def observed(light, seed=1):
    return observe(np.random.default_rng(seed), STARS + light).astype(np.float32)


@pytest.mark.parametrize("name", STEPS)
def test_steps_are_levelled(name):
    pixels = observed(0) + np.float32(STEPS[name])
    taken_off = pixels - levelled(pixels, np.zeros(SHAPE, np.uint8))
    assert np.ptp(taken_off - STEPS[name]) < 0.35 * NOISE  # a jump is measured to 0.1
    assert taken_off.mean() == pytest.approx(0, abs=0.01)


@pytest.mark.parametrize("beside", ["gradient", "host", "hot column"])
def test_a_step_is_not_mismeasured_by_what_lies_on_it(beside):
    light = 50 * NOISE * (X == 171) if beside == "hot column" else LIGHTS[beside]
    pixels = observed(light) + np.float32(STEPS["amplifiers"])
    error = pixels - levelled(pixels, np.zeros(SHAPE, np.uint8)) - STEPS["amplifiers"]
    assert np.ptp(error[:, abs(X[0] - 171) > 1]) < 0.25 * NOISE


@pytest.mark.parametrize("name", LIGHTS)
def test_other_light_is_no_step(name):
    for seed in range(5):
        pixels = observed(LIGHTS[name], seed)
        assert levelled(pixels, np.zeros(SHAPE, np.uint8)) is pixels


def test_a_border_without_data_makes_no_step():
    outside = X + 0.4 * Y < 250
    pixels = observed(0) * ~outside
    assert levelled(pixels, outside.astype(np.uint8)) is pixels
