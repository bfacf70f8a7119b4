from dataclasses import replace

import numpy as np
import pytest

from nn2.errors import FitError
from nn2.model.flags import PixelFlag
from nn2.psf import profile
from nn2.psf.coadd import make_coadd
from nn2.psf.fit import fit_psf
from synthetic_series import SHAPE, Night, add_star, draw_all, star_field

STARS = star_field()
POSITIONS = np.array(STARS)[:, :2]


def fitted_flux(psf, night, x, y):
    """What the model makes of a true source of unit flux."""
    truth, model = np.zeros(SHAPE), psf.stamp(x, y)
    add_star(truth, x, y, 1, night)
    half = len(model) // 2
    cut = truth[round(y) - half : round(y) + half + 1, round(x) - half : round(x) + half + 1]
    return np.sum(cut * model) / np.sum(model**2)


@pytest.mark.parametrize("night", [Night(2.5), Night(4, stretch=1.4), Night(3.5, growth=0.06), Night(5.5, noise=2)])
def test_fluxes_include_the_wings_all_over_the_field(night):
    psf = fit_psf(draw_all(STARS, [night])[0], POSITIONS)
    assert psf.fwhm_px == pytest.approx(night.fwhm, rel=0.03)
    for x, y in [(45.3, 60.1), (190.5, 150.5), (330.8, 240.2)]:
        assert fitted_flux(psf, night, x, y) == pytest.approx(1, abs=0.008)


def test_neighbours_stay_out_of_the_psf():
    rng = np.random.default_rng(5)
    crowd = [(*rng.uniform(0, SHAPE[::-1]), 10 ** rng.uniform(2.5, 3.8)) for _ in range(500)]
    psf = fit_psf(draw_all(STARS + crowd, [Night()])[0], POSITIONS)
    assert fitted_flux(psf, Night(), 200.2, 150.4) == pytest.approx(1, abs=0.03)


def test_unknown_gain_is_measured_on_the_stars():
    (epoch,) = draw_all(STARS, [Night(gain=1.5)])
    assert fit_psf(replace(epoch, gain=None), POSITIONS).gain == pytest.approx(1.5, rel=0.25)


def test_galaxies_are_not_stars():
    epochs = draw_all(STARS[:12], [Night(), Night(4)])
    for epoch in epochs:
        for x, y, flux in STARS[12:]:
            add_star(epoch.pixels, x, y, flux, Night(5.5 + x % 3))
    stars = make_coadd(epochs).stars
    assert len(stars) >= 10
    assert np.linalg.norm(stars[:, None] - POSITIONS[:12], axis=2).min(1).max() < 0.2


def test_stars_that_only_a_sharp_frame_covers_do_not_make_galaxies_of_the_rest():
    epochs = draw_all(STARS, [Night(2.8), Night(4.5), Night(5), Night(4.8)])
    for epoch in epochs[1:]:
        epoch.pixels[:, 130:], epoch.mask[:, 130:] = 0, PixelFlag.NO_DATA
    x = make_coadd(epochs).stars[:, 0]
    assert np.sum(x < 120) >= 0.8 * np.sum(POSITIONS[:, 0] < 120)
    assert np.sum(x > 140) >= 0.8 * np.sum(POSITIONS[:, 0] > 140)


def test_faint_stars_on_the_dark_gaps_of_a_crowd_do_not_make_galaxies_of_the_bright_ones():
    rng = np.random.default_rng(6)
    crowd = [(*rng.uniform(0, SHAPE[::-1]), 10 ** rng.uniform(2.8, 3.8)) for _ in range(2500)]
    epochs = draw_all([(x, y, 3e5) for x, y in POSITIONS[:20]] + crowd, [Night(), Night(4)])
    for epoch in epochs:
        epoch.pixels[:] -= np.mean(np.minimum(epoch.pixels, np.percentile(epoch.pixels, 95)))  # as a sky model would
    distance = np.linalg.norm(make_coadd(epochs).stars[:, None] - POSITIONS[:20], axis=2)
    assert np.sum(distance.min(0) < 0.5) >= 18


def test_slivers_of_light_at_the_edge_do_not_make_galaxies_of_the_stars():
    epochs = draw_all(STARS[:8], [Night(), Night(4)])
    for epoch in epochs:
        for y in range(40, 280, 40):
            epoch.pixels[y : y + 3, -2:] += 2000
    distance = np.linalg.norm(make_coadd(epochs).stars[:, None] - POSITIONS[:8], axis=2)
    assert np.sum(distance.min(0) < 0.5) >= 6


def test_frame_without_its_stars_is_refused():
    with pytest.raises(FitError, match="too faint"):
        fit_psf(draw_all([], [Night()])[0], POSITIONS[:5])


def test_undersampled_stars_are_stars_wherever_they_lie_in_their_pixels():
    stars = star_field(40)
    faint = [(20.0 + 30 * n, 10.0, 500) for n in range(6)]  # centred on pixels, so the sharpest of all
    coadd = make_coadd(draw_all(stars + faint, [Night(1.25)] * 6))
    distance = np.hypot(*(np.array(stars)[:, None, :2] - coadd.stars).T).min(axis=0)
    assert np.mean(distance < 1) > 0.8


def test_slopes_of_a_profile_are_its_derivatives():
    fields = np.array([3.7, 2.6, 0.2, -0.3, 0.4, -0.1])
    for slope, nudge in zip(profile.Moffat(*fields).slopes(21), 1e-6 * np.eye(len(fields)), strict=True):
        change = np.log(profile.Moffat(*fields + nudge).image(21) / profile.Moffat(*fields - nudge).image(21)) / 2e-6
        assert np.ptp(change - slope) < 1e-6
