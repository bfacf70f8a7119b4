"""Masters from frames that are in electrons already."""

import weakref

import numpy as np
import pytest
from scipy import ndimage

from nn2.detrend.darks import combine_darks
from nn2.detrend.flats import combine_flats
from nn2.detrend.fringes import combine_fringes, subtract_fringes
from nn2.detrend.sky_flat import combine_sky_flat, fine_response
from nn2.detrend.smooth import large_scale
from nn2.model.flags import PixelFlag
from nn2.model.frame import Frame, Metadata

SHAPE, SKY = (700, 501), 1200.0
Y, X = np.mgrid[: SHAPE[0], : SHAPE[1]]
FRINGES = np.sin(np.hypot(X - 150, Y - 900) / 9 + 2 * np.sin(X / 150) * np.cos(Y / 200))
STAR_SIGMA = 1.6


def as_frame(pixels, name="frame"):
    return Frame(name, pixels.astype(np.float32), np.zeros(pixels.shape, np.uint8), Metadata())


def stars(rng, fluxes):
    image = np.zeros(SHAPE)
    image[rng.integers(0, SHAPE[0], len(fluxes)), rng.integers(0, SHAPE[1], len(fluxes))] = fluxes
    return ndimage.gaussian_filter(image, STAR_SIGMA)


def star_noise(image):
    """The scatter of a star's flux."""
    return ndimage.gaussian_filter(image, STAR_SIGMA).std() * 4 * np.pi * STAR_SIGMA**2


def faint_stars(rng):
    """Of four sigma each: too faint to be masked reliably."""
    return stars(rng, np.full(150, 4 * np.sqrt(SKY * 4 * np.pi) * STAR_SIGMA))


def share_of(template, image):
    return np.sum(image * template) / np.sum(template**2)


def test_bias_keeps_structure_and_drops_noise_and_cosmic_rays():
    rng, notes = np.random.default_rng(1), []
    truth = 8 * np.exp(-X / 30) + 6.0 * (X == 300) + 200.0 * ((X == 40) & (Y == 50))
    frames = [truth + rng.normal(0, 10, SHAPE) + 900 * (rng.random(SHAPE) < 1e-4) for _ in range(3)]
    master = combine_darks(
        "bias", "bias", [*map(as_frame, frames), as_frame(frames[0] + 500, "lit")], notes, at_zero=True
    )
    assert np.std(master.pixels - truth) < 0.7
    assert master.pixels[50, 40] == pytest.approx(truth[50, 40], abs=20)
    assert notes[0].startswith("lit is left out")


def test_twilight_flat_loses_its_stars_and_finds_defects():
    rng, notes, alive = np.random.default_rng(2), [], []
    response = rng.normal(1, 0.01, SHAPE) * (1 - 0.1 * (X / 500) ** 2)
    defects = np.ones(SHAPE)
    defects[:, 100], defects[320:, 200], defects[33, 44] = 0.0, 0.85, 0.5

    def frames():
        for n in range(8):
            light = 9000 * (n + 2) * (1 + 0.03 * (-1) ** n * (Y / 700 - 0.5)) + stars(rng, np.full(30, 2e5))
            frame = as_frame(rng.poisson(light * response * defects))
            alive.append(weakref.ref(frame))
            assert sum(ref() is not None for ref in alive) <= 2
            yield frame
        yield as_frame(np.full(SHAPE, 50.0), "dusk")

    master = combine_flats("flat", frames(), notes)
    np.testing.assert_array_equal(master.mask, (defects < 1) * PixelFlag.BAD)
    ratio = (master.pixels / response)[defects == 1]
    assert ratio.std() < 0.003
    assert np.abs(ratio / ratio.mean() - 1).max() < 0.02
    assert notes == ["dusk is left out of the flat: only 50 electrons"]


@pytest.mark.parametrize(("dithered", "added_noise", "lost_flux"), [(True, 0.015, 0.02), (False, 0.08, 0.04)])
def test_fringes_go_without_adding_noise_or_taking_flux(dithered, added_noise, lost_flux):
    """Without dithers, the pattern under each star can only be guessed from its surroundings."""
    rng = np.random.default_rng(3)
    field, amplitudes = stars(rng, 10 ** rng.uniform(2.5, 5.5, 150)), rng.uniform(5, 60, 8)
    transients = [faint_stars(rng) for _ in amplitudes]
    noise = rng.normal(0, np.sqrt(SKY), (8, *SHAPE))
    clean = [SKY + np.roll(field, 37 * n * dithered, (0, 1)) + transients[n] + noise[n] for n in range(8)]
    frames = [as_frame(image + amplitude * FRINGES) for image, amplitude in zip(clean, amplitudes, strict=True)]
    master = combine_fringes("fringe", frames, [])
    for n, frame in enumerate(frames):
        assert subtract_fringes(frame, master.pixels) == pytest.approx(amplitudes[n] / np.sqrt(2), abs=1)
        error = frame.pixels - clean[n]
        assert star_noise(noise[n] + error) / star_noise(noise[n]) == pytest.approx(1, abs=added_noise)
        assert abs(share_of(transients[n], error)) < lost_flux


def test_crests_of_uneven_fringes_are_not_taken_for_sources():
    rng = np.random.default_rng(6)
    phase = ndimage.gaussian_filter(rng.normal(size=SHAPE), 45)
    uneven = np.sin(5 * phase / phase.std()) * (0.2 + 1.5 * (X / 500) ** 3)
    noise = rng.normal(0, np.sqrt(SKY), (8, *SHAPE))
    frames = [as_frame(SKY + noise[n] + (25 + 5 * n) * uneven) for n in range(8)]
    subtract_fringes(frames[-1], combine_fringes("fringe", frames, []).pixels)
    error = frames[-1].pixels - noise[-1]
    assert star_noise(noise[-1] + error - large_scale(error, X >= 0)) < 1.02 * star_noise(noise[-1])


def test_no_pattern_where_there_are_no_fringes():
    rng = np.random.default_rng(4)
    field = stars(rng, 10 ** rng.uniform(2, 5.5, 600))
    frames = [as_frame(rng.poisson(SKY * (1 + 0.02 * X / 500) + np.roll(field, 37 * n, (0, 1)))) for n in range(8)]
    assert combine_fringes("fringe", frames, []).pixels is None


def test_a_sky_flat_takes_no_flux_from_its_own_frames():
    rng = np.random.default_rng(5)
    response, transients = rng.normal(1, 0.05, SHAPE), [faint_stars(rng) for _ in range(8)]
    frames = [as_frame(rng.poisson((SKY + image) * response), str(n)) for n, image in enumerate(transients)]
    master = combine_sky_flat("flat", frames, False, [])
    flat = [frame.pixels / fine_response(master.sums, frame) / master.pixels for frame in frames]
    errors = [image - frame.pixels / response for image, frame in zip(flat, frames, strict=True)]
    lost = [share_of(image, error - error.mean()) for image, error in zip(transients, errors, strict=True)]
    assert abs(np.mean(lost)) < 0.01
    assert np.std(errors) < 1.2 * np.sqrt(SKY / 7)
