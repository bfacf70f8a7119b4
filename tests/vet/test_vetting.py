"""One field with real variables and every kind of artefact, none of which a mask tells of."""

import numpy as np
import pytest

from nn2.model.flags import PixelFlag
from nn2.vet.detection import Reason
from synthetic_series import Night, add_star, detect, draw_all, photometer_of, star_field, subtract_all

SHAPE = 420, 520
RISE = np.array([0, 0, 300, 900, 1500, 1200, 700.0])
REAL = {
    "supernova": (60.3, 60.6, RISE),
    "fading star": (140.2, 60.4, 9000 - 2 * RISE),
    "flare": (220.7, 60.1, 1500 * np.eye(7)[2]),
    "left of pair": (300.0, 60.5, 3 * RISE),
    "right of pair": (307.0, 61.5, 3 * RISE[::-1]),
}
RAY, DEAD, MOVED, SATURATED, GHOST = (60, 150), (140, 150), (220, 150), (300, 150), (380, 150)


@pytest.fixture(scope="module")
def detections():
    places = [row[:2] for row in REAL.values()] + [RAY, DEAD, MOVED, SATURATED, GHOST]
    nights = [Night(fwhm) for fwhm in (3, 3.6, 3.2, 4.4, 3.4, 3.9, 2.8)]
    for n, night in enumerate(nights):
        night.extra = [(x, y, flux[n]) for x, y, flux in REAL.values()]
        night.extra += [(MOVED[0] + 0.15 * n, MOVED[1], 3e4), (*SATURATED, 1e6)]
    epochs = draw_all(star_field(50, SHAPE, avoid=places), nights, shape=SHAPE)
    epochs[1].pixels[RAY[1], RAY[0] : RAY[0] + 2] += 400
    epochs[4].pixels[DEAD[1] - 1 : DEAD[1] + 2, DEAD[0] - 1 : DEAD[0] + 2] -= 60
    add_star(epochs[2].pixels, *GHOST, 12000, Night(11))
    for x in np.arange(0, 520, 1.0):
        add_star(epochs[6].pixels, x, 330 + 0.1 * x, 90, nights[6])
    for epoch in epochs:
        epoch.mask[epoch.pixels > 12000] = PixelFlag.SATURATED
        np.minimum(epoch.pixels, 12000, out=epoch.pixels)
    return detect(photometer_of(subtract_all(epochs)))


def near(detections, x, y, radius):
    return [found for found in detections if np.hypot(found.x - x, found.y - y) < radius]


@pytest.mark.parametrize("name", REAL)
def test_real_variables_are_accepted_where_they_are(detections, name):
    (found,) = near(detections, *REAL[name][:2], 0.3)
    assert found.reason == ""
    assert found.epoch == (2 if name == "flare" else -1)


def test_nothing_else_is_accepted(detections):
    assert sum(not found.reason for found in detections) == len(REAL)


@pytest.mark.parametrize(
    ("place", "reasons", "epoch"),
    [
        (RAY, {Reason.COSMIC_RAY}, 1),
        (DEAD, {Reason.DARK, Reason.BAD_PIXELS}, 4),
        (GHOST, {Reason.EXTENDED}, 2),
        (MOVED, {Reason.DIPOLE}, None),
    ],
)
def test_artefacts_get_their_reason_and_epoch(detections, place, reasons, epoch):
    found = near(detections, *place, 5)[0]
    assert found.reason in reasons
    assert epoch in (None, found.epoch)


def test_trail_is_named(detections):
    on_trail = [found.reason for found in detections if abs(found.y - 330 - 0.1 * found.x) < 3]
    assert on_trail.count(Reason.TRAIL) >= 0.7 * len(on_trail) > 0


def test_a_source_in_a_gap_of_a_crowded_field_is_no_dark_defect():
    rng, here = np.random.default_rng(4), (190.2, 150.4)
    crowd = [(x, y, 10 ** rng.uniform(3.3, 4.2)) for x, y in rng.uniform(0, (380, 300), (1200, 2))]
    stars = star_field(avoid=[here]) + [star for star in crowd if np.hypot(star[0] - here[0], star[1] - here[1]) > 9]
    nights = [Night(3 + 0.2 * n, extra=[(*here, flux)]) for n, flux in enumerate([0, 0, 900, 1200])]
    (found,) = near(detect(photometer_of(subtract_all(draw_all(stars, nights)))), *here, 0.5)
    assert found.reason == ""
