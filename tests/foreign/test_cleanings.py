"""Foreign light is taken out of its own frame, and the light of the sky is not."""

from functools import partial

import numpy as np
import pytest

from nn2.characterise.frames import characterise
from nn2.foreign.frames import learn_cleanings
from nn2.model.flags import PixelFlag
from nn2.register.mapping import Mapping
from nn2.register.placement import Placement
from nn2.warp.batches import DefectBatch
from nn2.warp.chip_defects import Exposure
from star_fields import NOISE, draw, flux_of, frame_of, observe, spaced

SHAPE = 220, 270
Y, X = np.indices(SHAPE)
SHIFTS = np.array([(0, 0), (9, -7), (-8, 10), (6, 13)])
SEEINGS = 3.0, 3.5, 2.8, 3.9
HERE = np.array([132.3, 108.6])
_sky = np.random.default_rng(0)
STARS = np.column_stack(spaced(_sky, 30, SHAPE)) + _sky.uniform(-5, 5, (63, 2))
STARS = STARS[np.hypot(*(STARS - HERE).T) > 20]
FLUX = _sky.permutation(np.geomspace(3e3, 2e5, len(STARS)))
BRIGHT_FLUX = np.where(FLUX > 1e5, 15 * FLUX, FLUX)


def stars(n, flux=FLUX, broader=1.0):
    return draw(SHAPE, *(STARS + SHIFTS[n]).T, flux, SEEINGS[n] * broader)


def point(peak, n=0, at=HERE):
    return draw(SHAPE, *(at + SHIFTS[n]), flux_of(peak, SEEINGS[n]), SEEINGS[n])


def trail(height, turn=0.6, n=0):
    x, y = HERE + SHIFTS[n]
    across_px = (X - x - 1) * np.sin(turn) - (Y - y) * np.cos(turn)
    return height * np.exp(-((across_px / 1.6) ** 2) / 2)


def glow(height):
    return height * np.exp(-((X - HERE[0] - 8) ** 2 + (Y - HERE[1]) ** 2) / 2 / 14**2)


def cleaned(images, has_memory=False):
    """For each noiseless image: its frame before and after the cleaning, and what that says it took out."""
    frames = [characterise(frame_of(observe(np.random.default_rng(n), each), gain=1)) for n, each in enumerate(images)]
    names = tuple(map(str, range(len(frames))))
    loaders = [partial(frames.__getitem__, n) for n in range(len(frames))]
    exposures = {
        name: Exposure(loaders[n], Placement(Mapping(SHAPE, offset=-SHIFTS[n]))) for n, name in enumerate(names)
    }
    batch = DefectBatch(names, 1, tuple(tuple(other for other in names if other != own) for own in names))
    forerunners = [loaders[n - 1 : n] if has_memory and n else [] for n in range(len(frames))]
    cleanings = learn_cleanings(batch, exposures, forerunners)
    after = [cleaning.apply(frame) for cleaning, frame in zip(cleanings, frames, strict=True)]
    return frames, after, [cleaning.describe(frame.summary) for cleaning, frame in zip(cleanings, frames, strict=True)]


def with_light(light, count=4):
    """In the first frame only."""
    return cleaned([stars(n) + light * (n == 0) for n in range(count)])


def flux_at(image, at=HERE, n=0):
    """By the PSF, and the error that the sky gives it."""
    psf = point(1, n, at) / flux_of(1, SEEINGS[n])
    return np.sum(psf * image) / np.sum(psf**2), NOISE / np.sqrt(np.sum(psf**2))


@pytest.mark.parametrize("count", [2, 4])
@pytest.mark.parametrize("sigmas", [0, 10, 300])
def test_clean_frames_and_a_transient_are_left_as_they_are(sigmas, count):
    before, after, said = with_light(point(sigmas * NOISE), count)
    assert said == [""] * count
    assert all(one is other for one, other in zip(before, after, strict=True))


def test_a_very_bright_transient_loses_no_flux_with_its_wings():
    light = draw(SHAPE, *HERE, 5e6, SEEINGS[0], beta=2.2)
    before, after, _ = with_light(light)
    assert abs(flux_at(before[0].pixels - after[0].pixels)[0]) < 2e-4 * flux_at(light)[0]


def test_a_thin_galaxy_that_every_frame_has_is_no_trail():
    assert cleaned([stars(n) + trail(5 * NOISE, n=n) for n in range(4)])[2] == [""] * 4


@pytest.mark.parametrize(("sigmas", "turn", "count"), [(2, 0.6, 4), (50, 1.9, 4), (5, 2.9, 2)])
def test_a_trail_goes_and_the_transient_under_it_stays(sigmas, turn, count):
    source, light = point(20 * NOISE), trail(sigmas * NOISE, turn)
    _, after, said = with_light(light + source, count)
    assert said == ["1 trail"] + [""] * (count - 1)
    left = after[0].pixels - stars(0) - source
    assert abs(np.sum(left * light) / np.sum(light**2)) < 0.1 / sigmas + 0.01
    miss, error = flux_at(left)
    assert abs(miss) < 3 * error * np.sqrt(1 + (sigmas + 20) * NOISE / NOISE**2)
    assert np.asarray(after[0].variance)[light > light.max() / 2].mean() > NOISE**2 + (sigmas > 10) * sigmas * NOISE / 2


@pytest.mark.parametrize("sigmas", [3, 100])
def test_a_glow_goes_and_the_transient_on_it_stays(sigmas):
    source, light = point(sigmas * NOISE), glow(3 * NOISE)
    before, after, said = with_light(light + source)
    assert said == ["stray light", "", "", ""]
    taken_out = before[0].pixels - after[0].pixels
    assert np.sum(taken_out * light) / np.sum(light**2) == pytest.approx(1, abs=0.25)
    around = np.mean([flux_at(taken_out - light, HERE + step)[0] for step in [(5, 0), (-5, 0), (0, 5), (0, -5)]])
    of_source, error = flux_at(taken_out - light)
    assert abs(of_source - around) < error


@pytest.mark.parametrize("strength", [0.002, -0.001])
def test_crosstalk_is_taken_out_at_its_strength(strength):
    images = [stars(n, BRIGHT_FLUX) + point(20 * NOISE * n, n) for n in range(4)]
    echoes = [strength * each[:, ::-1] for each in images]
    before, after, said = cleaned([image + echo + 200 for image, echo in zip(images, echoes, strict=True)])
    assert said == ["echoes of bright stars"] * 4
    for one, other, echo in zip(before, after, echoes, strict=True):
        assert np.sum((one.pixels - other.pixels) * echo) / np.sum(echo**2) == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("strength", [0.003, 0])
def test_afterimages_are_taken_out_only_if_the_chip_has_them(strength):
    images = [stars(n, BRIGHT_FLUX) for n in range(4)]
    kept = [0 * images[0], *(strength * each for each in images[:-1])]
    before, after, said = cleaned([image + echo for image, echo in zip(images, kept, strict=True)], has_memory=True)
    assert said == [""] + ["afterimages" * bool(strength)] * 3
    taken_out = np.sum((before[2].pixels - after[2].pixels) * images[1]) / np.sum(images[1] ** 2)
    assert taken_out == pytest.approx(strength, rel=0.1)


def test_a_variable_where_one_echo_would_fall_is_no_echo():
    brightest = STARS[BRIGHT_FLUX.argmax()]
    mirrored = np.array([SHAPE[1] - 1 - brightest[0], brightest[1]])
    images = [stars(n, BRIGHT_FLUX) + point(50 * NOISE * (n == 0), n, mirrored) for n in range(4)]
    assert cleaned(images)[2] == [""] * 4


def test_the_sharper_side_of_a_seam_is_blurred_and_keeps_its_flux():
    pieced = stars(0, broader=np.where(STARS[:, 0] > 150, 1.3, 1))
    before, after, said = cleaned([pieced, *map(stars, (1, 2, 3))])
    assert said == ["a jump of the PSF", "", "", ""]
    wanted, is_sharp_side = stars(0, broader=1.3), X < 130
    assert np.abs(after[0].pixels - wanted)[is_sharp_side].max() < 0.04 * wanted[is_sharp_side].max()
    assert after[0].pixels[is_sharp_side].sum() == pytest.approx(before[0].pixels[is_sharp_side].sum(), rel=0.01)
    assert after[0].mask[110, 150] == PixelFlag.SEAM and not after[0].mask[:, :120].any()


def test_a_psf_that_changes_smoothly_has_no_seam():
    tilted = stars(0, broader=1 + 0.4 * STARS[:, 0] / SHAPE[1])
    assert cleaned([tilted, *map(stars, (1, 2, 3))])[2] == [""] * 4
