from dataclasses import replace

import numpy as np
import pytest

from nn2.model.flags import PixelFlag
from nn2.psf.uniform import stack_with_one_psf as stack
from star_fields import NOISE, SHAPE, SKY, draw, epoch_of, flux_of, spaced

X, Y = spaced(np.random.default_rng(0), 45)
FLUX = flux_of(np.geomspace(30, 100_000, X.size), 3)


def night(seeings, seed=1):
    rng = np.random.default_rng(seed)
    return [epoch_of(rng, draw(SHAPE, X, Y, FLUX, fwhm), fwhm) for fwhm in seeings]


def plain_mean(epochs):
    return np.average([each.pixels for each in epochs], axis=0, weights=[each.fwhm_px**-2 for each in epochs])


def part(epoch, columns):
    mask = np.full(SHAPE, PixelFlag.NO_DATA, np.uint8)
    mask[:, columns] = 0
    return replace(epoch, pixels=epoch.pixels * (mask == 0), mask=mask)


@pytest.mark.parametrize("seeings", [(3,), (3, 3), (2.5, 5), (3, 3.3, 4.5), (2, 3, 3, 4, 6)])
def test_stars_are_spared_whatever_the_seeing(seeings):
    epochs = night(seeings)
    stacked = stack([[each] for each in epochs])
    assert np.allclose(stacked.pixels, plain_mean(epochs), rtol=1e-5, atol=1e-3)
    assert not stacked.mask.any()
    assert min(seeings) - 1e-6 <= stacked.fwhm_px <= max(seeings) + 1e-6


def test_weights_variance_and_gain():
    rng = np.random.default_rng(2)
    stacked = stack([[epoch_of(rng, np.zeros(SHAPE), 3, sky)] for sky in (100, 400)])
    assert stacked.variance == pytest.approx(80, rel=1e-5)
    assert np.var(stacked.pixels) == pytest.approx(80, rel=0.02)
    assert stacked.gain == pytest.approx(1 / (0.8**2 + 0.2**2))


@pytest.mark.parametrize("seeings", [(3, 3.6), (3.6, 3), (3, 3.3, 4)])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_trail_in_one_exposure_is_left_out(seeings, sign):
    epochs = night(seeings)
    trail = draw(SHAPE, np.arange(20, 360), 45, 2500, seeings[0])
    epochs[0].pixels[...] += sign * trail
    stacked = stack([[each] for each in epochs])
    core = trail > 100
    assert abs(stacked.pixels[core].mean()) < 0.2 * NOISE
    assert np.std(stacked.pixels[core] / np.sqrt(stacked.variance[core])) == pytest.approx(1, abs=0.1)


def test_a_filled_column_takes_the_others_values_except_on_bright_stars():
    epochs = night((3, 4))
    column, row = round(X[-1]), round(Y[-1])
    epochs[0].mask[:, column] = PixelFlag.BAD
    stacked = stack([[each] for each in epochs])
    assert stacked.pixels[45, column] == pytest.approx(epochs[1].pixels[45, column])
    assert (stacked.mask[45, column], stacked.variance[45, column]) == (0, pytest.approx(SKY))
    assert stacked.pixels[row, column] == pytest.approx(plain_mean(epochs)[row, column])
    assert stacked.mask[row, column] == PixelFlag.BAD


def test_a_core_saturated_in_one_exposure_stays_flagged_but_its_bleed_goes():
    epochs = night((3, 4))
    column, row = round(X[-1]), round(Y[-1])
    epochs[0].pixels[:, column], epochs[0].mask[:, column] = 60_000, PixelFlag.SATURATED
    stacked = stack([[each] for each in epochs])
    assert stacked.mask[row, column] == PixelFlag.SATURATED
    assert stacked.mask[45, column] == 0
    assert abs(stacked.pixels[45, column]) < 4 * NOISE


def test_gaps_between_chips_are_seams_with_more_variance():
    first, second = night((3, 3))
    exposures = [
        [part(first, np.s_[:100]), part(first, np.s_[110:350])],
        [part(second, np.s_[:200]), part(second, np.s_[210:350]), part(second, np.s_[:0])],
        [part(second, np.s_[:0])],
    ]
    stacked = stack(exposures)
    assert list(np.flatnonzero(stacked.mask[45] == PixelFlag.SEAM)) == [99, 100, 109, 110, 199, 200, 209, 210]
    assert stacked.variance[45, [50, 105, 205]] == pytest.approx([SKY / 2, SKY, SKY])
    assert np.allclose(stacked.pixels[:, 100:110], second.pixels[:, 100:110])
    assert np.all(stacked.mask[:, 350:] == PixelFlag.NO_DATA)
    assert not stacked.pixels[:, 350:].any()
    assert np.all(stacked.variance > 0)


def core_shares(image):
    """For each star, the share of its flux under a Gaussian of 2 px."""
    rows, columns = np.indices(SHAPE)
    weights = [np.exp(-((columns - x) ** 2 + (rows - y) ** 2) / 8) for x, y in zip(X, Y, strict=True)]
    return np.array([np.sum(image * weight) for weight in weights]) / FLUX


@pytest.mark.parametrize("seeings", [(3, 4), (4, 3.4), (3, 3.5, 4.2)])
def test_a_stack_has_one_psf_where_an_exposure_is_missing(seeings):
    epochs = night(seeings)
    stacked = stack([[part(epochs[0], np.s_[:250])], *([each] for each in epochs[1:])])
    is_bright = flux_of(3000, 3) < FLUX
    is_odd = is_bright & (X > 250)
    assert is_odd.sum() >= 3 and not np.any(stacked.mask & PixelFlag.NO_DATA)
    wanted = core_shares(plain_mean(epochs))
    assert np.abs(core_shares(plain_mean(epochs[1:])) / wanted - 1)[is_odd].min() > 0.05
    assert np.abs(core_shares(stacked.pixels) / wanted - 1)[is_bright].max() < 0.015


def test_a_region_that_is_too_blurred_to_be_sharpened_is_left_out():
    sharp, blurred = night((3, 6))
    stacked = stack([[part(sharp, np.s_[:250])], [blurred]])
    assert np.all(stacked.mask[:, 250:] & PixelFlag.NO_DATA) and not stacked.mask[:, :248].any()
