import numpy as np
import pytest
from scipy import ndimage

from nn2.characterise.frames import characterise
from nn2.model.flags import PixelFlag
from nn2_kernels.defects import above_neighbours
from star_fields import NOISE, SHAPE, SKY, draw, flux_of, frame_of, observe, spaced, star_field

BIG = (420, 560)


def flagged(clean, flag):
    return clean.mask & np.uint8(flag) != 0


def hits(rng, shape, count, width=1):
    image = np.zeros(shape)
    for _ in range(count):
        y, x, angle = *rng.uniform(10, np.array(shape) - 10), rng.uniform(0, np.pi)
        for step in range(rng.integers(1, 8)):
            row, column = int(y + step * np.sin(angle)), int(x + step * np.cos(angle))
            image[row : row + width, column : column + width] = rng.uniform(400, 3000)
    return image


@pytest.mark.parametrize("fwhm", [1.7, 2.2, 3.0, 6.0, 15.0])
@pytest.mark.parametrize("sky_left", [SKY, 0])
def test_stars_are_never_flagged(fwhm, sky_left):
    rng = np.random.default_rng(1)
    scene = star_field(rng, fwhm, (60, 60_000), BIG)[0] + star_field(rng, fwhm, (60, 60_000), BIG)[0]
    clean = characterise(frame_of(observe(rng, scene) - SKY + sky_left))
    assert not clean.mask.any()
    assert clean.summary.saturation is None


@pytest.mark.parametrize(("fwhm", "beta"), [(1.3, 2.5), (1.3, 50), (1.6, 50), (2.2, 50)])
def test_undersampled_stars_are_spared_and_hits_are_not(fwhm, beta):
    rng = np.random.default_rng(13)
    x, y = spaced(rng, 30)
    scene, rays = draw(SHAPE, x, y, np.geomspace(1e3, 2e5, x.size), fwhm, beta), hits(rng, SHAPE, 40)
    clean = characterise(frame_of(observe(rng, scene) + rays))
    assert not clean.mask[~ndimage.binary_dilation(rays > 0, iterations=3)].any()
    assert np.mean(clean.mask[(rays > 60 * NOISE) & (scene < NOISE)] != 0) > 0.95
    assert clean.summary.fwhm_px == pytest.approx(fwhm, rel=0.1)


def test_five_stars_among_many_galaxies_give_the_seeing():
    rng = np.random.default_rng(14)
    x, y = spaced(rng, 36)
    widths = np.where(np.arange(x.size) % 16 == 3, 3.0, rng.uniform(4.2, 8, x.size))
    clean = characterise(frame_of(observe(rng, draw(SHAPE, x, y, rng.uniform(2e4, 2e5, x.size), widths))))
    assert clean.summary.fwhm_px == pytest.approx(3.0, rel=0.04)
    assert not clean.mask.any()


@pytest.mark.parametrize(("fwhm", "width"), [(1.7, 1), (3.0, 1), (5.0, 2), (15.0, 3)])
def test_cosmic_rays_that_outnumber_the_stars_are_found_and_filled(fwhm, width):
    rng = np.random.default_rng(2)
    scene, rays = star_field(rng, fwhm, shape=BIG)[0], hits(rng, BIG, 250, width)
    clean = characterise(frame_of(observe(rng, scene) + rays))
    on_sky = (rays > 0) & (scene < 5 * NOISE)
    assert np.mean(clean.mask[on_sky] != 0) > 0.97
    assert np.abs(clean.pixels - scene)[on_sky].mean() < 0.02 * rays[on_sky].mean()
    assert not clean.mask[~ndimage.binary_dilation(rays > 0, iterations=3)].any()
    assert clean.summary.fwhm_px == pytest.approx(fwhm, rel=0.04)


def test_hot_and_dead_pixels_are_found_on_stars_too():
    rng = np.random.default_rng(3)
    scene, x, y, _ = star_field(rng, 5.0, (3000, 5000))
    pixels, x, y = observe(rng, scene), np.rint(x).astype(int) + 1, np.rint(y).astype(int)
    hot, dead = (y[::4], x[::4]), (np.append(y[1::4], 45), np.append(x[1::4], 45))
    pixels[hot] += 3000
    pixels[dead] *= 0.1
    clean = characterise(frame_of(pixels))
    assert flagged(clean, PixelFlag.COSMIC_RAY)[hot].all()
    assert flagged(clean, PixelFlag.BAD)[dead].all()
    assert clean.pixels[y, x] == pytest.approx(scene[y, x], rel=0.06)


@pytest.mark.parametrize("transposed", [False, True])
def test_bad_lines_are_found_to_their_ends(transposed):
    rng = np.random.default_rng(4)
    pixels, bad = observe(rng, star_field(rng)[0]), np.zeros(SHAPE, bool)
    for where, factor, offset in [
        (np.s_[:, 22], 0.2, 0),
        (np.s_[123:, 90], 1, rng.normal(300, 40, SHAPE[0] - 123)),
        (np.s_[60:201, 135:137], 0.5, 0),
        (np.s_[:, 180:183], 1, rng.normal(500, 40, (SHAPE[0], 3))),
        (np.s_[:, 270], 1, -NOISE),
    ]:
        pixels[where], bad[where] = pixels[where] * factor + offset, True
    clean = characterise(frame_of(pixels.T if transposed else pixels))
    found = flagged(clean, PixelFlag.BAD).T if transposed else flagged(clean, PixelFlag.BAD)
    assert np.array_equal(found, bad)


@pytest.mark.parametrize(("row", "sigmas"), [(112, 1.5), (90, 15)])
def test_a_weak_or_steady_line_is_subtracted_and_not_filled(row, sigmas):
    rng = np.random.default_rng(4)
    pixels = observe(rng, star_field(rng)[0])
    plain = characterise(frame_of(pixels)).pixels
    pixels[row] += sigmas * NOISE
    clean = characterise(frame_of(pixels))
    assert not clean.mask.any()
    assert abs(np.mean((clean.pixels - plain)[row])) < 0.2 * NOISE


def test_a_trail_along_a_column_is_no_bad_column():
    rng = np.random.default_rng(5)
    trail = draw(SHAPE, 135, np.arange(40, 260), 3000, 3.0)
    assert not characterise(frame_of(observe(rng, star_field(rng, 3.0)[0] + trail))).mask.any()


@pytest.mark.parametrize(("fwhm", "tolerance"), [(2.5, 0.04), (3.0, 0.02), (4.0, 0.01), (8.0, 0.005)])
def test_a_dead_column_through_a_star_costs_little_of_its_flux(fwhm, tolerance):
    rng = np.random.default_rng(6)
    y = np.arange(30, 400, 40)
    scene = draw(BIG, 200 + np.linspace(-1.5, 1.5, y.size), y, flux_of(20_000, fwhm), fwhm)
    others = star_field(rng, fwhm, shape=BIG)[0] * (abs(np.arange(BIG[1]) - 200) > 22)
    pixels = observe(rng, scene + others)
    whole = pixels[:, 200] - SKY
    pixels[:, 200] *= 0.2
    lost = characterise(frame_of(pixels)).pixels[:, 200] - whole
    assert max(abs(lost[row - 8 : row + 9].sum()) for row in y) < tolerance * flux_of(20_000, fwhm)


def test_a_wide_dead_area_has_no_data():
    rng = np.random.default_rng(7)
    pixels = observe(rng, star_field(rng)[0])
    pixels[:, 130:141] *= 0.1
    clean = characterise(frame_of(pixels))
    assert flagged(clean, PixelFlag.NO_DATA)[:, 130:141].all()
    assert not clean.pixels[:, 130:141].any()
    assert np.count_nonzero(clean.mask) < 12 * SHAPE[0]


def saturate(form, rng, pixels):
    """The frame, as a camera of that kind would have stored pixels above 30000."""
    if form == "declared":
        return frame_of(np.minimum(pixels, 30_000), saturation=30_000)
    if form == "undeclared":
        return frame_of(np.minimum(pixels, 30_000))
    if form == "low":
        return frame_of(np.minimum(pixels, 30_000), saturation=65_535)
    if form == "flat-fielded":
        flat = rng.normal(1, 0.01, SHAPE) * np.linspace(0.9, 1.1, SHAPE[1])
        return frame_of(np.minimum(pixels, 30_000 / flat) - SKY, saturation=65_535)
    return frame_of(np.where(pixels > 30_000, np.minimum(pixels, 60_000) - 60_001, pixels))


@pytest.mark.parametrize("form", ["declared", "undeclared", "low", "flat-fielded", "wrapped"])
@pytest.mark.parametrize("fwhm", [2.5, 7.0])
def test_saturation_is_found_and_spares_bright_stars(form, fwhm):
    rng = np.random.default_rng(8)
    stars, x, y, _ = star_field(rng, fwhm, (500, 22_000))
    between = np.array([x[0] + x[1], x[3] + x[4], x[-2] + x[-1]]) / 2, y[[0, 3, -1]] + 22 * np.array([1, 1, -1])
    bright = draw(SHAPE, *between, flux_of(np.array([6e4, 2e5, 6e5]), fwhm), fwhm)
    pixels = observe(rng, stars + bright)
    clean = characterise(saturate(form, rng, pixels))
    saturated = flagged(clean, PixelFlag.SATURATED)
    assert saturated[pixels > 34_000].all()
    assert not saturated[bright < 1000].any()
    assert clean.summary.saturation == pytest.approx(30_000, rel=0.15)
    assert clean.summary.sources.saturated.sum() == 3
    assert clean.summary.fwhm_px == pytest.approx(fwhm, rel=0.03)


def test_a_bleed_is_filled_to_its_tip_and_its_star_stays_saturated():
    rng = np.random.default_rng(9)
    scene = star_field(rng)[0] + draw(SHAPE, 135, 135, 3e7, 3.5)
    pixels = np.minimum(observe(rng, scene), 40_000)
    pixels[60:210, 135] = np.maximum(pixels[60:210, 135], 36_000)
    pixels[59, 135] = 9000
    clean = characterise(frame_of(pixels))
    assert flagged(clean, PixelFlag.SATURATED | PixelFlag.BAD)[59:210, 135].all()
    assert flagged(clean, PixelFlag.SATURATED)[scene > 41_000].all()
    assert flagged(clean, PixelFlag.BAD)[59:115, 135].all()
    assert np.abs(clean.pixels - scene)[59:115, 135].max() < 3 * NOISE


def test_flat_tops_out_of_focus_are_not_saturation():
    rng = np.random.default_rng(10)
    disc = np.hypot(*np.mgrid[-6:7, -6:7]) < 5.5
    scene = ndimage.convolve(star_field(rng, 2.0, (3000, 300_000))[0], disc / disc.sum())
    assert not characterise(frame_of(observe(rng, scene))).mask.any()


def test_a_hot_pixel_at_full_scale_is_filled():
    rng = np.random.default_rng(11)
    pixels = observe(rng, star_field(rng)[0])
    pixels[45, 45] = 65_535
    clean = characterise(frame_of(pixels, saturation=65_535))
    assert clean.mask[45, 45] == PixelFlag.COSMIC_RAY
    assert abs(clean.pixels[45, 45]) < 3 * NOISE


def test_the_selection_network_gives_the_median():
    image = np.random.default_rng(12).normal(size=(200, 90)).astype(np.float32)
    assert np.array_equal(above_neighbours(image), image - ndimage.median_filter(image, (1, 7), mode="mirror"))
