"""Only the spoiled pixels are lost: the other epochs say what was in them."""

from dataclasses import replace

import numpy as np
import pytest

from nn2.model.flags import PixelFlag, PointFlag
from nn2.photometry.photometer import Photometer
from synthetic_series import Night, add_star, curve_at, draw_all, photometer_of, star_field, subtract_all

HERE, SHAPE = (110.3, 90.8), (190, 220)
NIGHTS = [Night(fwhm) for fwhm in (3.0, 3.6, 3.3, 4.0, 3.4)]
FLUX = 4000 * np.array([0, 0.4, 0.8, 1, 0.7])
SPOILT = 2


@pytest.fixture(scope="module")
def blank():
    return photometer_of(subtract_all(draw_all(star_field(14, SHAPE, avoid=[HERE]), NIGHTS, shape=SHAPE)))


def measured(blank, spoil, neighbour=(-6, 1, 2e4), offset_px=0.0):
    """``spoil(n, pixels, mask)`` changes each epoch. The source lies beside a constant star."""
    epochs = []
    for n, (epoch, night) in enumerate(zip(blank.series.epochs, NIGHTS, strict=True)):
        pixels, mask = epoch.pixels.copy(), epoch.mask.copy()
        add_star(pixels, *HERE, FLUX[n], night)
        add_star(pixels, HERE[0] + neighbour[0], HERE[1] + neighbour[1], neighbour[2], night)
        spoil(n, pixels, mask)
        epochs.append(replace(epoch, pixels=pixels, mask=mask))
    coadd = replace(blank.series.coadd, image=np.mean([epoch.pixels for epoch in epochs], axis=0))
    photometer = Photometer(replace(blank.series, epochs=tuple(epochs), coadd=coadd), blank.calibration)
    return curve_at(photometer, HERE[0] + offset_px, HERE[1])


def sound(n, pixels, mask):
    pass


def assert_holds(curve, clean, most_error):
    miss = curve.flux - clean.flux
    assert np.all(np.abs(miss - np.median(miss)) < 2 * curve.external)
    assert np.all(curve.external < most_error * clean.external)


@pytest.mark.parametrize(("columns", "spoilt"), [(np.s_[112:116], 2), (np.s_[103:107], 2), (np.s_[103:107], 0)])
def test_a_bleed_over_the_source_or_its_neighbour(blank, columns, spoilt):
    def bleed(n, pixels, mask):
        if n == spoilt:
            pixels[:, columns], mask[:, columns] = 0, PixelFlag.NO_DATA

    assert_holds(measured(blank, bleed), measured(blank, sound), most_error=2.5)


def test_beside_a_core_that_saturates_in_every_epoch(blank):
    def saturate(n, pixels, mask):
        mask[pixels > 4000] = PixelFlag.SATURATED
        np.minimum(pixels, 4000, out=pixels)

    assert_holds(measured(blank, saturate, (-13, 2, 3e5)), measured(blank, sound, (-13, 2, 3e5)), most_error=2.5)


def test_nothing_is_extrapolated_across_an_edge(blank):
    def edge(n, pixels, mask):
        if n == SPOILT:
            pixels[:, 113:], mask[:, 113:] = 0, PixelFlag.NO_DATA

    curve = measured(blank, edge)
    assert np.isnan(curve.flux).tolist() == [n == SPOILT for n in range(5)]
    assert curve.point_flags[SPOILT] == PointFlag.NO_DATA


@pytest.mark.parametrize("height", [600, -200])
def test_a_hit_or_a_dead_pixel_that_no_mask_shows(blank, height):
    def hit(n, pixels, mask):
        pixels[91, 111:113] += height * (n == SPOILT)

    curve = measured(blank, hit)
    assert_holds(curve, measured(blank, sound), most_error=2.5)
    assert np.flatnonzero(curve.point_flags & PointFlag.COSMIC_RAY).tolist() == [SPOILT]


def test_a_source_beside_its_forced_position_is_no_hit(blank):
    assert not np.any(measured(blank, sound, offset_px=1.2).point_flags & PointFlag.COSMIC_RAY)


@pytest.mark.parametrize("place", [(17, 0), (0, -28), (29, 3)])
def test_a_very_bright_star_on_the_stamp_makes_no_hit(blank, place):
    """What it has beyond the band of the stamps' transform must not ring at the source."""
    curve = measured(blank, sound, (*place, 3e7))
    assert not np.any(curve.point_flags & PointFlag.COSMIC_RAY)
