"""Light curves against known answers, and their errors against Monte Carlo."""

from dataclasses import replace

import numpy as np
import pytest

from nn2.model.flags import PixelFlag, PointFlag, SourceFlag
from nn2.model.grid import Box
from nn2.photometry.blank_noise import spread_evenly
from nn2.photometry.blank_sky import BlankSky
from nn2.photometry.curve import measure_curve
from nn2.photometry.pairs import measure_pairs
from nn2.photometry.photometer import Photometer
from nn2.subtraction.difference import subtract_box
from synthetic_series import SHAPE, Night, add_star, curve_at, draw_all, photometer_of, star_field, subtract_all

HERE = 150.3, 140.8
STARS = star_field(avoid=[HERE])
NIGHTS = [Night(2.6), Night(3.4, scale=1.03), Night(3.5, 4, stretch=1.3), Night(5.5), Night(3, 25), Night(4.2, 6, 0.96)]
FLUX = np.array([0, 0, 4000, 20000, 12000, 3000.0])


def with_sources(*sources, nights=NIGHTS):
    """Each source is (x, y, flux per night)."""
    return [replace(night, extra=[(x, y, flux[n]) for x, y, flux in sources]) for n, night in enumerate(nights)]


def chi2(curve, truth):
    used = np.isfinite(curve.flux)
    contrast = np.diff(np.eye(used.sum()), axis=0)
    miss = contrast @ (curve.flux - truth)[used]
    return miss @ np.linalg.solve(contrast @ curve.covariance[np.ix_(used, used)] @ contrast.T, miss)


@pytest.fixture(scope="module")
def photometer():
    return photometer_of(subtract_all(draw_all(STARS, with_sources((*HERE, FLUX)))))


def changed(photometer, **changes):
    return Photometer(replace(photometer.series, **changes), photometer.calibration)


@pytest.mark.parametrize("method", ["optimal", "paper"])
def test_curve_is_recovered(photometer, method):
    curve = curve_at(photometer, *HERE, method=method)
    assert chi2(curve, FLUX) < 18
    assert np.polyfit(FLUX, curve.flux, 1)[0] == pytest.approx(1, abs=0.015)
    np.testing.assert_allclose(curve.differences, -curve.differences.T)
    np.testing.assert_allclose(np.diag(curve.covariance), curve.external**2 + curve.internal**2)
    assert curve.dof == 10


def test_flux_scales_are_found(photometer):
    np.testing.assert_allclose(photometer.calibration.scales, [night.scale for night in NIGHTS], atol=0.006)


def test_pair_flux_is_a_psf_fit_in_the_difference_image(photometer):
    """The filters never form the difference, so compare with one that is formed."""
    series, (x, y) = photometer.series, HERE
    site = photometer.look(x, y)
    measured = measure_pairs(photometer, site, site.noise, optimal=False).differences[0, 3] * series.coadd.noise
    box, psf = Box.around(x, y, 64), series.psfs[3].stamp(x, y)
    image = subtract_box(series.epochs[0], [series.epochs[3]], [series.kernels[0, 3]], series.basis, box)[0]
    cut = image[32 - len(psf) // 2 :, 32 - len(psf) // 2 :][: len(psf), : len(psf)]
    fitted = np.linalg.lstsq(np.c_[psf.ravel(), np.ones(psf.size)], cut.ravel())[0][0]
    assert measured == pytest.approx(fitted / photometer.calibration.scales[3], rel=0.005)


def test_covariance_matches_monte_carlo_and_reaches_the_bound():
    """One realisation for each of many sources; the empty sky gives the noise, the sources their photons."""
    shape, rng = (620, 700), np.random.default_rng(8)
    places = np.mgrid[35:670:30, 35:590:30].reshape(2, -1).T + rng.uniform(-0.5, 0.5, (418, 2))
    stars = [(x, y, 10 ** rng.uniform(4.5, 5)) for x, y in places[::7]]
    places, flux = np.delete(places, np.s_[::7], 0), np.array([1500, 0, 300, 0, 900, 150.0])
    nights = with_sources(*((x, y, flux) for x, y in places))
    photometer = photometer_of(subtract_all(draw_all(stars, nights, shape=shape)))
    empty = BlankSky(photometer, places)
    curves = [measure_curve(photometer, empty, photometer.look(*place), places[:0]) for place in places]
    contrast = np.diff(np.eye(6), axis=0)
    misses = np.array([contrast @ (curve.flux - flux) for curve in curves])
    reported = np.mean([contrast @ curve.covariance @ contrast.T for curve in curves], 0)
    whiten = np.linalg.inv(np.linalg.cholesky(reported))
    # 358 samples fix each element to 0.05, and each diagonal one to 0.075.
    np.testing.assert_allclose(whiten @ (misses.T @ misses / len(misses)) @ whiten.T, np.eye(5), atol=0.22)
    assert np.mean((misses @ whiten.T) ** 2) == pytest.approx(1, abs=0.1)

    psfs = np.zeros((6, 128, 128))
    for image, night in zip(psfs, NIGHTS, strict=True):
        add_star(image, 64, 64, night.scale / night.noise, night)
    u = np.abs(np.fft.fft2(psfs)).reshape(6, -1) ** 2 + 1e-30
    bound = contrast @ np.linalg.pinv((np.diag(u.sum(1)) - (u / u.sum(0)) @ u.T) / 128**2, 1e-9) @ contrast.T
    # The bound knows only the sky's noise, so it is compared where the source is faint.
    assert np.sqrt(np.mean(np.mean(misses**2, 0)[1:] / np.diag(bound)[1:])) < 1.08


def test_correlated_noise_is_in_the_errors():
    epochs = draw_all(STARS, NIGHTS[:4])
    smooth = [replace(e, pixels=(e.pixels + np.roll(e.pixels, 1, 1)) / 2, variance=e.variance / 2) for e in epochs]
    factors = photometer_of(subtract_all(smooth)).calibration.noise_factors
    np.testing.assert_allclose(factors, 1.9, rtol=0.2)


def test_bad_pair_is_down_weighted(photometer):
    kernels = dict(photometer.series.kernels)
    kernels[2, 3] = replace(kernels[2, 3], coefficients=kernels[2, 3].coefficients * 1.3)
    curve, clean = curve_at(changed(photometer, kernels=kernels), *HERE), curve_at(photometer, *HERE)
    assert np.flatnonzero(curve.point_flags & PointFlag.BAD_PAIR).tolist() == [2, 3]
    assert np.ptp(curve.flux - clean.flux) < 0.5 * clean.external[3]


@pytest.mark.parametrize("bit", [0, PixelFlag.COSMIC_RAY, PixelFlag.BAD, PixelFlag.SATURATED])
def test_defect_at_the_source_costs_only_its_epoch(photometer, bit):
    epochs = list(photometer.series.epochs)
    epochs[1] = replace(epochs[1], pixels=epochs[1].pixels.copy(), mask=epochs[1].mask.copy())
    epochs[1].pixels[141, 150:152] += 3000
    epochs[1].mask[139:144, 148:154] = bit
    curve, clean = curve_at(changed(photometer, epochs=tuple(epochs)), *HERE), curve_at(photometer, *HERE)
    assert np.flatnonzero(curve.point_flags).tolist() == [1]
    assert np.isnan(curve.flux[1]) == bool(bit)
    assert chi2(curve, FLUX) < 20
    contrast = np.diff(np.delete(np.eye(6), 1, 0), axis=0)
    spoilt, whole = (np.diag(contrast @ np.nan_to_num(each.covariance) @ contrast.T) for each in (curve, clean))
    assert np.all(spoilt < 1.2**2 * whole)


@pytest.mark.parametrize("separation", [5.0, 9.0])
def test_close_pair_is_fitted_together(separation):
    other, opposite = (HERE[0] + separation, HERE[1]), FLUX[::-1]
    photometer = photometer_of(subtract_all(draw_all(STARS, with_sources((*HERE, FLUX / 5), (*other, opposite)))))
    curve = curve_at(photometer, *HERE, [other])
    assert curve.flags & SourceFlag.BLENDED
    assert chi2(curve, FLUX / 5) < 18


def test_two_epochs_share_their_error_by_their_depth():
    nights = with_sources((*HERE, [0, 3000]), nights=[Night(3.5, 4), Night(3.6, 16)])
    curve = curve_at(photometer_of(subtract_all(draw_all(STARS, nights))), *HERE)
    assert curve.dof == 0
    assert chi2(curve, np.array([0, 3000])) < 9
    assert curve.external[1] > 2.5 * curve.external[0]


def test_few_partners_keep_honest_errors():
    nights = with_sources((*HERE, np.r_[FLUX, FLUX]), nights=NIGHTS * 2)
    epochs = draw_all(STARS, nights)
    few, every = (curve_at(photometer_of(subtract_all(epochs, partners)), *HERE) for partners in (3, None))
    assert chi2(few, np.r_[FLUX, FLUX]) < 28
    assert np.median(few.external / every.external) < 1.15


def test_result_does_not_depend_on_the_flux_unit():
    epochs, unit = draw_all(STARS, with_sources((*HERE, FLUX))[:4]), 1e-9
    tiny = [replace(e, pixels=e.pixels * unit, variance=e.variance * unit**2, gain=e.gain / unit) for e in epochs]
    first, second = (curve_at(photometer_of(subtract_all(each)), *HERE) for each in (epochs, tiny))
    np.testing.assert_allclose(second.flux / unit, first.flux, atol=3)
    np.testing.assert_allclose(second.external / unit, first.external, rtol=0.02)


def test_position_off_the_data_has_no_flux(photometer):
    curve = curve_at(photometer, SHAPE[1] + 5.0, 100.0)
    assert np.isnan(curve.flux).all()
    assert np.all(curve.point_flags & PointFlag.NO_DATA)


def test_probes_of_the_noise_share_the_blank_sky_equally():
    places = 10 * np.argwhere(np.ones((40, 80)))
    probes = spread_evenly(places, 8)
    nearest = np.linalg.norm(places[:, None] - probes, axis=2).argmin(1)
    np.testing.assert_allclose(np.bincount(nearest), len(places) / 8, rtol=0.15)
