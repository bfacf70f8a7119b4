"""Kernel fits and difference images, on fields with a known answer."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import signal

from nn2.errors import FitError
from nn2.model.flags import PixelFlag
from nn2.solver.graph import components
from nn2.subtraction.pairs import choose_pairs
from nn2.subtraction.single import subtract_pair
from synthetic_series import SHAPE, Night, draw_all, star_field, subtract_all

STARS = star_field()


def pulls(pair):
    return pair.difference.pixels / np.sqrt(pair.difference.variance)


def star_residuals(pair, stars):
    """The share of each star that is left in a small box."""
    boxes = [pair.difference.pixels[round(y) - 4 : round(y) + 5, round(x) - 4 : round(x) + 5] for x, y, _ in stars]
    return np.array([box.sum() / flux for box, (_, _, flux) in zip(boxes, stars, strict=True)])


@pytest.mark.parametrize(
    "nights",
    [
        (Night(3), Night(5, scale=0.6)),
        (Night(5), Night(3, scale=2.5)),
        (Night(3.5), Night(3.52)),
        (Night(3.5, stretch=1.2), Night(3.5, stretch=1 / 1.2)),
        (Night(3, growth=0.06), Night(4, growth=-0.06)),
        (Night(1.8), Night(2.4)),
    ],
    ids=["first sharper", "second sharper", "equal seeing", "crossed", "varying", "undersampled"],
)
def test_constant_field_leaves_noise(nights):
    pair = subtract_pair(tuple(draw_all(STARS, nights)))
    assert nights[pair.target].fwhm > nights[1 - pair.target].fwhm - 0.05
    assert pulls(pair).std() == pytest.approx(1, abs=0.05)
    assert abs(pulls(pair).mean()) < 0.04
    assert pair.kernel.total(pair.basis) == pytest.approx(
        nights[pair.target].scale / nights[1 - pair.target].scale, rel=0.02
    )
    bright = [star for star in STARS if star[2] > 3e4]
    assert np.abs(star_residuals(pair, bright)).max() < 0.02 * nights[pair.target].scale


def test_crossed_psfs_are_smoothed_and_not_deconvolved():
    pair = subtract_pair(tuple(draw_all(STARS, (Night(3.5, stretch=1.6), Night(3.5, stretch=1 / 1.6)))))
    assert pair.kernel.smoothing > 1
    assert np.sum(pair.kernel.image(pair.basis, 190, 150, SHAPE) ** 2) < 0.5
    assert np.abs(star_residuals(pair, [star for star in STARS if star[2] > 3e4])).max() < 0.02


def test_equal_images_cancel():
    (epoch,) = draw_all(STARS, [Night()])
    assert np.abs(pulls(subtract_pair((epoch, epoch)))).std() < 0.3


def test_difference_is_the_convolution_that_the_kernel_describes():
    epochs = draw_all(STARS, (Night(3), Night(4.5)))
    pair = subtract_pair(tuple(epochs), order=0)
    kernel = pair.kernel.image(pair.basis, 0, 0, SHAPE)
    expected = epochs[1].pixels - signal.fftconvolve(epochs[0].pixels, kernel, "same") - pair.kernel.sky[0]
    np.testing.assert_allclose(pair.difference.pixels, expected, atol=0.05)


def test_variable_stars_do_not_steer_the_fit():
    brightest = sorted(STARS, key=lambda star: -star[2])[:10]
    nights = Night(3), Night(4, extra=[(x, y, 0.15 * flux) for x, y, flux in brightest])
    pair = subtract_pair(tuple(draw_all(STARS, nights)))
    assert pair.kernel.total(pair.basis) == pytest.approx(1, abs=0.015)
    assert star_residuals(pair, brightest).min() > 0.09


def test_noise_in_the_convolved_image_does_not_shrink_the_kernel():
    stars = [(x, y, 2e4) for x, y, _ in star_field(50)]
    pair = subtract_pair(tuple(draw_all(stars, (Night(3, noise=70), Night(4)))))
    assert abs(np.mean(star_residuals(pair, stars))) < 0.01


def test_five_stars_do():
    stars = [(x, y, 5e4) for x, y, _ in star_field(5)]
    pair = subtract_pair(tuple(draw_all(stars, (Night(3), Night(4.2)))))
    assert pair.kernel.order <= 1
    assert np.abs(star_residuals(pair, stars)).max() < 0.01


def test_two_stars_are_refused_with_the_count():
    with pytest.raises(FitError, match="2 usable stars"):
        subtract_pair(tuple(draw_all(star_field(2), (Night(3), Night(4)))))


def test_masks_grow_with_the_kernel_and_missing_pixels_are_zero():
    sharp, broad = draw_all(STARS, (Night(3), Night(4.5)))
    sharp.mask[100, 200] = PixelFlag.SATURATED
    broad.mask[:, :60] = PixelFlag.NO_DATA
    pair = subtract_pair((sharp, replace(broad, pixels=broad.pixels * (broad.mask == 0))))
    assert np.all(pair.difference.mask[96:105, 196:205] & PixelFlag.SATURATED)
    assert not pair.difference.pixels[:, :60].any()
    assert pulls(pair)[:, 70:].std() == pytest.approx(1, abs=0.05)


def test_slow_variable_is_set_free():
    x, y, flux = max(STARS, key=lambda star: star[2])
    series = subtract_all(draw_all(STARS, [Night(3 + 0.2 * n, extra=[(x, y, 0.01 * n * flux)]) for n in range(6)]))
    np.testing.assert_allclose(series.variables, [(x, y)], atol=0.5)
    assert series.kernels[0, 5].total(series.basis) == pytest.approx(1, abs=0.01)


def test_partners_limit_the_pairs_and_keep_the_graph_whole():
    psfs = subtract_all(draw_all(STARS, [Night(3), Night(4)])).psfs * 15
    assert len(choose_pairs(psfs, np.ones((30, 100), bool), list(range(30)), None)) == 30 * 29 // 2
    pairs = choose_pairs(psfs, np.ones((30, 100), bool), list(range(29, -1, -1)), 4)
    linked = np.zeros((30, 30), bool)
    linked[tuple(np.transpose(pairs))] = True
    assert len(pairs) <= 4 * 30
    assert (linked | linked.T).sum(0).min() >= 4
    assert not components(linked).any()
