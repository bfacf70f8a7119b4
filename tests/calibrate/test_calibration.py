from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from astropy import units
from astropy.coordinates import EarthLocation, SkyCoord
from astropy.stats import mad_std
from astropy.time import Time
from astropy.utils import iers

from nn2.calibrate import stars as star_module
from nn2.calibrate.magnitudes import limits, magnitudes
from nn2.calibrate.passband_check import passband_doubt
from nn2.calibrate.relations import RELATIONS
from nn2.calibrate.standards import Standards, standards_for, why_no_standards
from nn2.calibrate.stars import STARS_PER_PATCH, Unused, measure_catalogue
from nn2.calibrate.zero_points import scale_from_stars
from nn2.model.reduction import CalibrationStars
from nn2.output.barycentre import bjd_tdb
from nn2.read.catalogs.catalog import Catalog, Column
from nn2.read.passbands import GAIA, JOHNSON, PS1, SDSS, SKYMAPPER, Passband
from synthetic_series import SHAPE, Night, draw_all, photometer_of, star_field, subtract_all

# Approximate absolute magnitudes of the Sun, which any relation must carry from one system to another.
SUN = {
    JOHNSON: {"B": 5.45, "V": 4.81, "R": 4.44, "I": 4.11},
    SDSS: {"g": 5.11, "r": 4.65, "i": 4.53, "z": 4.50},
    PS1: {"g": 5.03, "r": 4.64, "i": 4.52, "z": 4.51},
    SKYMAPPER: {"g": 4.94, "r": 4.66, "i": 4.52, "z": 4.51},
    GAIA: {"G": 4.66, "BP": 4.99, "RP": 4.17},
}


def catalog_of(system, **changes):
    columns = [
        Column(name, np.array([value]), Passband(system, name)) for name, value in (SUN[system] | changes).items()
    ]
    return Catalog(np.zeros(1), np.zeros(1), tuple(columns))


@pytest.mark.parametrize("relation", RELATIONS, ids=lambda each: f"{each.wanted} from {each.system}")
def test_every_relation_holds_for_the_sun(relation, monkeypatch):
    monkeypatch.setattr("nn2.calibrate.standards.RELATIONS", [relation])
    letter = relation.wanted.letter
    band = {JOHNSON: letter, SDSS: f"sdss_{letter}", PS1: f"{letter}.00000"}[relation.wanted.system]
    standards = standards_for(catalog_of(relation.system), band)
    assert standards.magnitudes == pytest.approx([SUN[relation.wanted.system][letter]], abs=0.05)
    assert relation.source in standards.origin and standards.error_mag == relation.scatter_mag


@pytest.mark.parametrize(("system", "band"), [(JOHNSON, "g.00000"), (GAIA, "g.00000"), (SKYMAPPER, "sdss_g")])
def test_a_band_that_takes_two_steps(system, band):
    expected = SUN[SDSS if band == "sdss_g" else PS1]["g"]
    assert standards_for(catalog_of(system), band).magnitudes == pytest.approx([expected], abs=0.04)


def test_no_relation_is_used_beyond_its_colours():
    assert standards_for(catalog_of(GAIA, BP=7.0), "B") is None
    assert "G is Gaia G" in why_no_standards(catalog_of(GAIA), "U")


def seen_by(camera, zero_points, colours, patches=None):
    count = len(colours)
    places, errors = np.arange(count, dtype=float), np.full(count, 0.01)
    patches = tuple(["r00c00"] * count if patches is None else patches)
    return CalibrationStars(
        0, "r", places, places, places, colours, "g−r", zero_points, errors, ("",) * count, camera, patches
    )


def fit(*cameras):
    return scale_from_stars(cameras, Standards(cameras[0].magnitudes, cameras[0].colours, "g−r", "column r"))


def test_a_colour_term_is_fitted_and_outliers_are_left_out():
    rng = np.random.default_rng(1)
    colours = rng.uniform(0.2, 1.4, 50)
    zero_points = 30 + 0.1 * (colours - np.median(colours)) + rng.normal(0, 0.01, 50)
    zero_points[:3] += [0.5, -0.7, 2]
    scale, (stars,) = fit(seen_by("A", zero_points, colours))
    assert scale.colour_terms[0].slope == pytest.approx(0.1, abs=0.012)
    assert scale.unit_magnitude == pytest.approx(30, abs=0.006) and scale.error_mag < 0.004
    assert stars.reasons == (Unused.OUTLIER,) * 3 + ("",) * 47


def test_a_few_stars_give_no_colour_term_and_an_error_from_their_scatter():
    scale, _ = fit(seen_by("A", np.array([29.9, 30.0, 30.1]), np.array([0.3, 0.6, 0.9])))
    assert not scale.colour_terms and scale.error_mag == pytest.approx(0.1 / np.sqrt(3))


def test_each_camera_has_its_own_colour_term():
    rng = np.random.default_rng(3)
    colours = rng.uniform(0.2, 1.4, 80)
    slopes = {"A": 0.08, "B": -0.12}
    about_pivot = colours - np.median(colours)
    cameras = [seen_by(name, rng.normal(30 + slope * about_pivot, 0.01), colours) for name, slope in slopes.items()]
    scale, _ = fit(*cameras)
    assert {term.camera: term.slope for term in scale.colour_terms} == pytest.approx(slopes, abs=0.012)
    assert scale.unit_magnitude == pytest.approx(30, abs=0.004)
    assert "for A" in scale.describe() and "for B" in scale.describe()


def doubt_of(band, slope, count=30, scatter=0.01, is_ambiguous=False, **standards):
    rng = np.random.default_rng(5)
    colours = rng.uniform(0.2, 0.8, count)
    stars = replace(seen_by("A", rng.normal(30 + slope * colours, scatter), colours), band=band)
    _, marked = fit(stars)
    return passband_doubt(marked, Standards(stars.magnitudes, colours, "g−r", "column x", **standards), is_ambiguous)


@pytest.mark.parametrize(("band", "slope", "scatter"), [("V", 1.0, 0.01), ("r", -0.55, 0.01), ("H", -2.5, 0.3)])
def test_a_large_colour_term_shows_a_wrong_passband_whatever_its_name(band, slope, scatter):
    doubt = doubt_of(band, slope, scatter=scatter)
    assert "another passband" in doubt and f'bands = {{ "{band}"' in doubt


def test_an_ordinary_colour_term_or_one_that_is_expected_is_no_doubt():
    assert doubt_of("V", 0.3) is None
    assert doubt_of("V", 0.0, scatter=0.5) is None
    assert doubt_of("CV", 0.6) is None
    assert doubt_of("clear", 0.6, claims_passband=False) is None


def test_the_colours_must_confirm_an_ambiguous_name():
    assert doubt_of("H", 0.05, is_ambiguous=True) is None
    assert 'H = "Ha"' in doubt_of("H", -2.5, is_ambiguous=True)
    assert 'H = "Ha"' in doubt_of("H", 0.0, count=5, is_ambiguous=True)
    assert 'G = "TG"' in doubt_of("G", 0.55, is_ambiguous=True)


def test_h_alpha_has_no_standard():
    assert standards_for(catalog_of(GAIA), "Ha") is None
    assert "H-alpha has no standard" in why_no_standards(catalog_of(GAIA), "Ha")


@pytest.mark.parametrize("drift_mag", [0, 0.04])
def test_a_patch_has_its_own_zero_point_only_as_far_as_the_patches_differ(drift_mag):
    rng = np.random.default_rng(4)
    patch = np.repeat(np.arange(6), 30)
    zero_points = rng.normal(30 + drift_mag * patch, 0.015)
    scale, _ = fit(seen_by("A", zero_points, np.full(len(patch), np.nan), map(str, patch)))
    on_patches = np.array([scale.on_patch(str(n)).unit_magnitude for n in range(6)])
    assert on_patches == pytest.approx(30 + drift_mag * np.arange(6), abs=0.01 if drift_mag else 0.004)


def test_saturated_stars_do_not_use_up_the_count(monkeypatch):
    stars = np.c_[20.0 * np.arange(200), np.zeros(200), np.linspace(10, 20, 200)]
    series = SimpleNamespace(coadd=SimpleNamespace(sources=stars), cover=np.ones((2, 4), bool))
    photometer = SimpleNamespace(series=series, fwhm_px=3.0)
    monkeypatch.setattr(star_module, "_constant_flux", lambda _, xy, own: (100.0, 1.0, "saturated" * int(xy[0] < 2000)))
    reasons = measure_catalogue(photometer, stars, 1.0).reasons
    assert reasons == (Unused.SATURATED,) * 100 + ("",) * STARS_PER_PATCH + (Unused.NOT_NEEDED,) * 20


def test_stars_in_a_crowd_agree_on_the_zero_point():
    """Plain fits scatter by 0.009 mag here. The mean also holds the error of the PSF's wings."""
    rng, stars = np.random.default_rng(2), np.array([(x, y, 2e5) for x, y, _ in star_field()])
    crowd = [(*rng.uniform(0, SHAPE[::-1]), 10 ** rng.uniform(2.8, 4.3)) for _ in range(1500)]
    photometer = photometer_of(subtract_all(draw_all([*stars, *crowd], [Night(), Night(4)])))
    zero_points = measure_catalogue(photometer, np.c_[stars[:, :2], 25 - 2.5 * np.log10(stars[:, 2])], 1.0).values
    assert np.nanmedian(zero_points) == pytest.approx(25, abs=0.01) and mad_std(zero_points, ignore_nan=True) < 0.006


def test_magnitudes_end_where_limits_begin():
    magnitude, error = magnitudes(np.array([100, 3.0, 2.9, -50]), np.ones(4))
    assert magnitude[:2] == pytest.approx([20, limits(np.ones(1))[0]]) and np.isnan(magnitude[2:]).all()
    assert error[0] == pytest.approx(0.010857, rel=1e-4)


def test_barycentric_times_are_astropy_s():
    mjd, ra, dec = np.array([57304.2, 57480.9, np.nan]), np.array([14.26, 200.0, 1.0]), np.array([-37.04, -5.0, 1.0])
    with iers.conf.set_temp("auto_download", False):
        times = Time(mjd[:2], format="mjd", location=EarthLocation.from_geocentric(0, 0, 0, units.m))
        expected = times.tdb + times.light_travel_time(SkyCoord(ra[:2], dec[:2], unit="deg"))
    bjd = bjd_tdb(mjd, ra, dec)
    assert 86400 * (bjd[:2] - expected.jd) == pytest.approx([0, 0], abs=0.002) and np.isnan(bjd[2])
