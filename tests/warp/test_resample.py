from dataclasses import replace

import numpy as np
import pytest
from astropy.wcs import WCS
from reproject import reproject_interp

from nn2.model.flags import PixelFlag
from nn2.model.grid import Box
from nn2.register.mapping import Mapping
from nn2.register.placement import Placement
from nn2.warp.resample import warp
from nn2.warp.weights import weight_table
from nn2_kernels.warping import BEFORE, FLAGGED_SHARE, PHASES, TAPS
from star_fields import clean_frame_of, draw, spaced

SHAPE = (150, 210)
WHOLE = Box(0, 0, 210, 150)


def placed(shift=(0, 0), degrees=0, zoom=1.0, mirror=1, bend=0.0, scale=1.0):
    c, s = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    matrix, distortion = zoom * np.array([[mirror * c, -s], [mirror * s, c]]), bend * np.eye(3 if bend else 0, 2)
    return Placement(Mapping(SHAPE, matrix, np.array(shift, float), distortion), scale)


def test_an_integer_shift_is_an_exact_copy():
    rng = np.random.default_rng(1)
    mask = (rng.choice([1, 2, 4, 8], SHAPE) * (rng.random(SHAPE) < 0.02)).astype(np.uint8)
    frame = clean_frame_of(rng.normal(0, 1000, SHAPE) * (mask != 1), mask)
    epoch = warp(frame, placed((7, -12)), Box(-20, -5, 190, 170))
    source = Box(-27, 7, 183, 182)
    assert np.array_equal(epoch.pixels, source.cut(frame.pixels))
    assert np.array_equal(epoch.mask, source.cut(mask, PixelFlag.NO_DATA))
    assert np.all(np.asarray(epoch.variance) == 4)


def test_a_star_does_not_depend_on_the_phase():
    frame = clean_frame_of(draw(SHAPE, 100.2, 70.4, 1e4, 2.5))
    y, x = np.indices(SHAPE)
    for shift in np.random.default_rng(2).uniform(0, 1, (12, 2)):
        pixels, model = (
            warp(frame, placed(shift), WHOLE).pixels,
            draw(SHAPE, *(shift + np.array([100.2, 70.4])), 1e4, 2.5),
        )
        assert pixels.sum() == pytest.approx(frame.pixels.sum(), rel=1e-5)
        assert np.sum(pixels * model) / np.sum(model**2) == pytest.approx(1, abs=0.002)
        assert np.average(x, weights=pixels) - shift[0] == pytest.approx(100.2, abs=0.002)
        assert np.average(y, weights=pixels) - shift[1] == pytest.approx(70.4, abs=0.002)


@pytest.mark.parametrize("surface_brightness", [False, True])
@pytest.mark.parametrize(
    "geometry",
    [
        {"degrees": 33},
        {"degrees": 200, "mirror": -1, "zoom": 1.6},
        {"zoom": 0.85, "bend": 1},
        {"zoom": 0.4, "degrees": 70, "bend": 1},
    ],
)
def test_stars_keep_their_flux_and_place(geometry, surface_brightness):
    x, y = spaced(np.random.default_rng(3), 70, SHAPE)
    placement = placed((40.3, -9.6), scale=1.5, **geometry)
    area = placement.relative_area(x, y) if surface_brightness else 1
    frame = clean_frame_of(draw(SHAPE, x, y, 1e4 / area, 4.0, beta=8), surface_brightness=surface_brightness)
    box = placement.bounds.grown(3)
    epoch = warp(frame, placement, box)
    rows, columns = np.mgrid[box.y0 : box.y1, box.x0 : box.x1]
    for cx, cy in zip(*placement.to_grid(x, y), strict=True):
        star = epoch.pixels * (np.hypot(columns - cx, rows - cy) < 22 * placement.mapping.magnification)
        assert star.sum() == pytest.approx(1.5e4, rel=0.003)
        assert np.hypot(np.average(columns, weights=star) - cx, np.average(rows, weights=star) - cy) < 0.02
    assert epoch.gain == pytest.approx(2 / 1.5)
    assert np.min(epoch.variance) > 0


def test_agrees_with_reproject():
    x, y = spaced(np.random.default_rng(4), 30, SHAPE)
    frame, placement = clean_frame_of(draw(SHAPE, x, y, 1e4, 5.0)), placed((30.3, -20.8), 17, 1.1)
    grid, own = WCS(naxis=2), WCS(naxis=2)
    grid.wcs.crpix = own.wcs.crpix = [1, 1]
    own.wcs.pc, own.wcs.crval = placement.mapping.matrix, placement.mapping.offset
    expected = reproject_interp((frame.pixels, own), grid, SHAPE, order="bicubic", return_footprint=False) / 1.1**2
    epoch = warp(frame, placement, WHOLE)
    covered = epoch.mask == 0
    assert np.abs(epoch.pixels - expected)[covered].max() < 0.003 * epoch.pixels.max()
    assert 0.93 < covered.sum() / np.isfinite(expected).sum() < 1
    assert not epoch.pixels[~covered].any()
    assert epoch.fwhm_px == pytest.approx(3.3)


@pytest.mark.parametrize("zoom", [0.45, 0.8, 1.0, 2.0])
def test_variance_is_that_on_the_scale_of_a_star(zoom):
    shape, side = (640, 700), round(16 * zoom) + 4
    frame = clean_frame_of(np.random.default_rng(5).normal(0, 2, shape))
    placement = Placement(Mapping(shape, zoom * np.eye(2), np.array([-5.5, -5.3])), scale=3.0)
    count = int(600 * zoom) // side
    epoch = warp(frame, placement, Box(0, 0, count * side, count * side))
    sums = epoch.pixels.reshape(count, side, count, side).sum(axis=(1, 3))
    assert np.std(sums) / side == pytest.approx(np.sqrt(np.median(epoch.variance)), rel=0.1)


@pytest.mark.parametrize("shift", [(0.5, 0.5), (0.1, 0.8)])
def test_flags_survive_and_grow_only_where_values_are_spoilt(shift):
    pixels, mask = np.zeros(SHAPE), np.zeros(SHAPE, np.uint8)
    mask[30, 30], mask[:, 60], mask[60:80, 100:120] = PixelFlag.COSMIC_RAY, PixelFlag.BAD, PixelFlag.NO_DATA
    mask[20:120, 160], pixels[20:120, 160] = PixelFlag.SATURATED, 60_000
    epoch = warp(clean_frame_of(pixels, mask), placed(shift), WHOLE)
    assert 1 <= np.sum(epoch.mask == PixelFlag.COSMIC_RAY) <= 4
    assert 1 <= np.sum(epoch.mask[70] == PixelFlag.BAD) <= 2
    assert 20 <= np.sum(epoch.mask[70, 80:140] == PixelFlag.NO_DATA) <= 25
    assert np.abs(epoch.pixels[epoch.mask != PixelFlag.SATURATED]).max() <= 2


def test_flags_survive_shrinking():
    mask = np.zeros(SHAPE, np.uint8)
    mask[40:44, 40:44], mask[80:120, 100:140] = PixelFlag.SATURATED, PixelFlag.NO_DATA
    epoch = warp(clean_frame_of(np.zeros(SHAPE), mask), placed(zoom=0.5), WHOLE)
    assert [epoch.mask[at] for at in ((21, 21), (50, 60), (30, 30), (100, 30))] == [2, 1, 0, 1]


def test_a_box_beside_the_frame_has_no_data():
    epoch = warp(clean_frame_of(np.ones(SHAPE)), placed(), Box(300, 0, 340, 30))
    assert np.all(epoch.mask == PixelFlag.NO_DATA)
    assert not epoch.pixels.any()
    assert np.min(epoch.variance) > 0


@pytest.mark.parametrize(("degrees", "zoom"), [(0, 1), (0.3, 1), (-4, 1.03), (2, 0.93), (30, 1)])
def test_rows_that_are_summed_at_once_get_the_weights_of_the_table(degrees, zoom):
    rng = np.random.default_rng(2)
    mask = np.uint8(PixelFlag.COSMIC_RAY) * (rng.random(SHAPE) < 0.002)
    frame, placement = clean_frame_of(rng.normal(size=SHAPE), mask), placed((3.4, -2.7), degrees, zoom)
    epoch = warp(frame, placement, WHOLE)
    x, y = placement.to_frame(*np.indices(SHAPE)[::-1])
    inside = (x > TAPS) & (y > TAPS) & (x < SHAPE[1] - TAPS) & (y < SHAPE[0] - TAPS)
    (columns, phase_x), (rows, phase_y) = (np.divmod(np.rint(v[inside] * PHASES).astype(int), PHASES) for v in (x, y))
    taps = np.arange(TAPS) - BEFORE
    at = rows[:, None, None] + taps[:, None], columns[:, None, None] + taps
    weights = weight_table()[phase_y, :, None] * weight_table()[phase_x, None]
    np.testing.assert_allclose(epoch.pixels[inside] * zoom**2, np.sum(weights * frame.pixels[at], (1, 2)), atol=5e-3)
    flagged_share = np.sum(weights * (mask[at] > 0), (1, 2))
    np.testing.assert_array_equal(epoch.mask[inside] > 0, flagged_share >= FLAGGED_SHARE)


@pytest.mark.parametrize(("degrees", "zoom"), [(0, 1), (90, 1.2)])
def test_variance_follows_its_frame(degrees, zoom):
    y, x = np.indices(SHAPE)
    frame = replace(clean_frame_of(np.zeros(SHAPE)), variance=np.float32(100 + 0.2 * x + 0.1 * y))
    placement = placed((21.5 + degrees, -13), degrees, zoom, scale=3)
    epoch = warp(frame, placement, Box(-9, -6, 201, 144))
    x, y = placement.to_frame(x - 9, y - 6)
    covered, expected = epoch.mask == 0, (100 + 0.2 * x + 0.1 * y) * (3 / zoom) ** 2
    assert covered.mean() > 0.2
    np.testing.assert_allclose(np.asarray(epoch.variance)[covered], expected[covered], rtol=0.012)


def test_a_step_in_the_variance_stays_where_it_is():
    variance = np.full(SHAPE, 4, np.float32)
    variance[:, 101:] = 16
    epoch = warp(replace(clean_frame_of(np.zeros(SHAPE)), variance=variance), placed((6, 0)), WHOLE)
    np.testing.assert_allclose(np.asarray(epoch.variance)[:, 6:], variance[:, :-6], rtol=1e-6)
