"""Noisy pixels and changing ghosts are no candidates, and faint sources beside them still are."""

import numpy as np
import pytest
from scipy import ndimage

from nn2.photometry.source import assess
from nn2.photometry.variation import variation_of
from nn2.vet.detection import Detection, Features, Reason
from nn2.vet.features import negative_light, ring_along_curve
from nn2.vet.verdict import give_verdicts
from synthetic_series import SHAPE, Night, draw_all, photometer_of, star_field, subtract_all


def reason_of(significance, **features):
    return give_verdicts([Detection(0, 0, significance, features=Features(**features))], 5.5)[0].reason


def needs_negative_light(pulls):
    chance, sigmas = negative_light(pulls)
    return reason_of(6.5, negative_chance=chance, positive_sigmas=sigmas) == Reason.NOISY


def ring_follows_curve(photometer, source):
    sigmas = variation_of(source).sigmas
    return (
        reason_of(max(sigmas, 6.5), ring_scatter=ring_along_curve(photometer, source), noise_sigmas=sigmas)
        == Reason.GHOST
    )


def test_a_noisy_pixel_needs_negative_light_and_a_faint_transient_does_not():
    rng = np.random.default_rng(1)
    scatter = rng.normal(size=(200, 20))
    scatter *= 2.1 / scatter.std(axis=1, ddof=1, keepdims=True)  # χ² = 84, which is 6σ
    bump = 4.3 * np.exp(-(((np.arange(20) - 12) / 3) ** 2)) + rng.normal(size=(200, 20))
    assert np.mean([needs_negative_light(each) for each in scatter]) > 0.7
    assert np.mean([needs_negative_light(each) for each in bump]) < 0.02
    assert not any(needs_negative_light(each - 4) for each in bump)  # in a gap between stars


def test_each_noisy_pixel_that_is_caught_asks_a_little_more_of_the_candidates():
    real = [Detection(0, 0, sigmas) for sigmas in (6.1, 9.0)]
    swings = Features(negative_chance=1e-6, positive_sigmas=2.0)
    noisy = [Detection(0, 0, sigmas, features=swings) for sigmas in (40.0, 30.0, *np.tile([5.6, 6.3, 5.8, 5.9], 3))]
    verdicts = [give_verdicts(real + noisy[:count], 5.5) for count in range(2, len(noisy) + 1)]
    marginal, clear = np.transpose([[each.score for each in judged[:2]] for judged in verdicts])
    assert marginal[0] > 0.9 and marginal[-1] < 0.5 and np.abs(np.diff(marginal)).max() < 0.25
    assert verdicts[-1][0].reason == Reason.LIKE_NOISE and clear.min() > 0.9


def test_the_knots_of_a_growing_ghost_do_not_stand_out_but_a_supernova_on_it_does():
    centre, growth = (190, 150), np.linspace(-1, 1, 8)
    y, x = np.indices(SHAPE)
    mottle = ndimage.gaussian_filter(np.random.default_rng(2).normal(size=SHAPE), 1.5)
    ghost = 2.4 * mottle / mottle.std() * (np.hypot(x - centre[0], y - centre[1]) < 55)
    nights = [Night(3.0, extra=[(*centre, flux)]) for flux in (0, 0, 0, 500, 800, 500, 200, 0)]
    places = [(centre[0] + dx, centre[1] + dy) for dx in (-40, 0, 40) for dy in (-40, 0, 40)]
    epochs = draw_all(star_field(30, avoid=places), nights)
    for epoch, amount in zip(epochs, growth, strict=True):
        epoch.pixels[:] += amount * ghost
    photometer = photometer_of(subtract_all(epochs))
    strength = np.abs(ndimage.gaussian_filter(ghost, 1.4))
    knots = np.argwhere((strength == ndimage.maximum_filter(strength, 9)) & (strength > 0.7 * strength.max()))
    sources = [assess(photometer, photometer.look(float(x), float(y))) for y, x in [centre[::-1], *knots[:8]]]
    supernova, *of_knots = (ring_follows_curve(photometer, each) for each in sources)
    assert not supernova
    assert np.mean(of_knots) >= 0.75


@pytest.mark.parametrize(("ghosts", "ring_scatter", "reason"), [(0, 1.5, ""), (30, 1.5, Reason.GHOST), (30, 1.1, "")])
def test_a_faint_source_on_restless_sky_is_a_ghost_only_among_many(ghosts, ring_scatter, reason):
    def faint(scatter):
        return Detection(0, 0, 6.3, features=Features(ring_scatter=scatter, noise_sigmas=6.3))

    assert give_verdicts([faint(ring_scatter)] + [faint(2.2)] * ghosts, 5.5)[0].reason == reason
