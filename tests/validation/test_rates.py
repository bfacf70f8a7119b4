"""`nn2 validate` with fakes of a real time scale, against supernovae that were drawn by other code."""

import contextlib
import itertools
import json
from types import SimpleNamespace

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS

from nn2.model.field import EpochInfo, Field
from nn2.model.grid import Grid
from nn2.model.reduction import FluxScale, Reduction, Source
from nn2.validation.rates import experiment, search
from nn2.validation.rates.efficiency import Efficiency, Share
from nn2.validation.rates.population import FakeTransient
from nn2.validation.rates.results import OUTPUTS
from nn2.validation.rates.search import Outcome
from nn2.validation.rates.tables import control_time_table, efficiency_table
from nn2.validation.rates.transient import choose_template, transient_in
from plain_series import command, draw, without, without_wcs, write
from simulators import make_population

FAKES = 36
"""One round holds them."""
RIM_PX = 3
"""Of a frame that is resampled: the most that the warp's kernel cannot fill."""


@pytest.fixture(scope="module")
def survey(tmp_path_factory):
    """Two bands, seasons and cameras, across RA 0."""
    folder = tmp_path_factory.mktemp("rates")
    make_population.draw(folder, seed=2, rate=2e5, peaks=(19, 21), pointings=1, nights=3, size=260)
    tables = "--catalog", folder / "catalog.csv", "--template", folder / "template.csv"
    out = folder / "out"
    words = "validate", folder / "images", *tables, "-o", out, "--fakes", FAKES, "--magnitudes", "19,21", "--jobs", 1
    done = command(*words)
    assert done.returncode == 0, done.stderr
    summary = json.loads((out / "rates/summary.json").read_text())
    headers = [fits.getheader(path) for path in (folder / "images").glob("*.fits")]
    return SimpleNamespace(folder=folder, out=out, summary=summary, headers=headers)


def covers(header, ra, dec, margin_px):
    xy = WCS(header).wcs_world2pix(np.c_[ra, dec], 0)
    return np.all((xy > margin_px - 0.5) & (xy < header["NAXIS1"] - margin_px - 0.5), axis=1)


def test_the_control_time_predicts_how_many_real_supernovae_are_found(survey):
    rates = Table.read(survey.folder / "rates.ecsv")["rate"]
    table = Table.read(survey.out / "rates/control_time.ecsv")
    predicted = np.sum(rates * table["area_time"])
    error = np.sqrt(predicted + np.sum((rates * table["area_time_error"]) ** 2))
    assert error < 0.35 * predicted
    assert survey.summary["real_candidates"] == pytest.approx(predicted, abs=2 * error)
    assert table["area_time"].unit == "deg2 yr"


def test_the_area_is_the_sky_that_two_frames_of_a_band_cover(survey):
    step = 0.0001
    east, north = np.mgrid[-0.025:0.025:step, -0.025:0.025:step].reshape(2, -1)
    ra, dec = 0.02 + east / np.cos(np.radians(19)), 19 + north

    def area(rim_px):
        visits = [sum(covers(h, ra, dec, rim_px) for h in survey.headers if h["FILTER"] == band) for band in "ri"]
        return np.count_nonzero(np.max(visits, axis=0) >= 2) * step**2

    assert area(RIM_PX) < survey.summary["area"] < area(0)


def test_fakes_are_found_when_the_template_makes_them_change_in_the_frames(survey):
    fakes = Table.read(survey.out / "rates/fakes.ecsv")
    flux, is_inside = [], []
    for header in survey.headers:
        shape = make_population.light_curve(header["MJD-OBS"] - fakes["peak_mjd"], "ri".index(header["FILTER"]))
        flux.append(shape * 10 ** (0.4 * (22.5 - fakes["magnitude"])))  # one frame shows flux 1 at about 5σ
        is_inside.append(covers(header, fakes["ra"], fakes["dec"], 8) & (header["FILTER"] == "r"))
    change = np.ma.ptp(np.ma.masked_array(flux, ~np.array(is_inside)), axis=0).filled(0)
    is_clear, is_dark = change > 3, np.max(flux, axis=0) < 0.4
    assert is_clear.any() and is_dark.any()
    assert fakes["found"][is_clear].all()
    assert not fakes["found"][is_dark].any()


def test_the_tables_hold_every_fake_once(survey):
    cells = Table.read(survey.out / "rates/efficiency.ecsv")
    assert (cells["fakes"].sum(), cells["found"].sum()) == (FAKES, survey.summary["found"])
    assert np.sum(cells["mjd_end"] - cells["mjd_start"]) == pytest.approx(8 * survey.summary["window_days"])
    assert (len(survey.summary["windows"]), survey.summary["doubts"]) == (2, [])
    assert all((survey.out / name).stat().st_size for name in OUTPUTS)


def test_one_bare_pointing_gets_pixels_and_counts_and_a_short_template_a_doubt(tmp_path):
    frames = [(pixels, without(without_wcs(header), "PHOTZP")) for pixels, header in draw()[:3]]
    (tmp_path / "sn.csv").write_text("phase,flux\n-5,0\n0,1\n10,0.8\n")
    words = "validate", write(tmp_path / "images", frames), "-o", tmp_path / "out", "--jobs", 1, "--fakes", 10
    done = command(*words, "--template", tmp_path / "sn.csv")
    summary = json.loads((tmp_path / "out/rates/summary.json").read_text())
    assert "no WCS, so the area is in pixels" in done.stderr
    assert "peak instrumental magnitude, over its area × time, is the rate per pix2 and year" in done.stdout
    assert (200 - 2 * RIM_PX) * (232 - 2 * RIM_PX) < summary["area"] < 200 * 232
    assert summary["window_days"] == pytest.approx(25)
    assert summary["found"] > 2
    (doubt,) = summary["doubts"]
    assert "sn.csv ends where the brightest fakes can be seen" in doubt

    again = command(*words, "--template", tmp_path / "sn.csv")
    assert "done before" in again.stdout + again.stderr
    assert again.stdout.endswith(done.stdout[done.stdout.index("Each fake") :])


@pytest.mark.parametrize(
    ("dates", "is_calibrated", "cause"),
    [
        ((1.0, None), True, "g1: no time"),
        ((1.0, 1.0), True, "g0, g1: no time, or all the same"),
        ((1.0, 2.0), False, "no zero point in band r of field 1"),
    ],
)
def test_a_survey_without_dates_or_one_flux_scale_is_refused(tmp_path, monkeypatch, dates, is_calibrated, cause):
    epochs = [EpochInfo(f"{b}{n}", f"{b}{n}", mjd, b, 3, 1, None, {}) for b in "gr" for n, mjd in enumerate(dates)]
    scales = FluxScale(0, "g", 1, True, None, ""), FluxScale(0, "r", 1, is_calibrated, None, "")
    plain = Reduction((Field(Grid(None, None, None, ()), (), tuple(epochs)),), (), scales)
    monkeypatch.setattr(experiment, "reduce_without_fakes", lambda *_: SimpleNamespace(reduction=plain))
    done = command("validate", tmp_path, "-o", tmp_path / "out", "--rise", 10, "--decline", 30, "--jobs", 1)
    assert done.returncode == 1
    assert cause in done.stderr


def test_errors_are_binomial_and_never_zero():
    assert Share(400, 100).error == pytest.approx(np.sqrt(0.25 * 0.75 / 400), rel=0.01)
    assert [Share(9, 0).error, Share(9, 9).error] == pytest.approx([0.05, 0.05], rel=0.01)
    assert np.isnan(Share(0, 0).value)


def test_the_control_time_is_the_span_of_the_dates_on_which_a_peak_is_found():
    """Fakes brighter than 21 are found if they peak between days 10 and 40; those on hosts are rejected."""
    outcomes = []
    for magnitude, day, hosted in itertools.product((20.2, 21.2), np.r_[0.5:50, 300.5:350], (False, True)):
        is_seen = magnitude < 21 and 10 < day < 40
        detection = Source(0, 0, 0, reason="dipole" * hosted) if is_seen else None
        outcomes.append(Outcome(len(outcomes), FakeTransient((), hosted, day, magnitude), detection, True))
    transient = transient_in(["r"], choose_template(10, 30, None, None), None)
    windows = np.array([[0.0, 50], [300, 350]])
    efficiency = Efficiency(transient, tuple(outcomes), (20, 24), True, windows, np.zeros(1), {0: 2, 1: 4}, "deg2")
    table = control_time_table(efficiency)
    assert table["control_time"].tolist() == [15, None, 0, None, None, None, None, None]
    assert table[0]["area_time"] == pytest.approx(6 * 15 / 365.25)
    assert table[0]["control_time_hosted"] == 0
    assert efficiency_table(efficiency)["efficiency"][:4].tolist() == pytest.approx([0.3, 0.3, 0, 0])


def test_a_fake_is_one_object_in_every_band_and_field_and_is_found_in_any(tmp_path, monkeypatch):
    put_in = {}

    def band(field, name, dates):
        def inject(xy, flux, _):
            put_in[field, name] = xy.tolist(), flux.round(6).tolist()
            return SimpleNamespace(complete=np.full(flux.shape, name == "r"))

        frames = [SimpleNamespace(summary=SimpleNamespace(meta=SimpleNamespace(mjd=mjd))) for mjd in dates]
        plan = SimpleNamespace(scale=FluxScale(field, name, 1, True, None, ""), flux_of=lambda m: 10 ** (10 - 0.4 * m))
        return SimpleNamespace(plan=plan, frames=frames, inject=inject)

    blind = SimpleNamespace(
        reduction=SimpleNamespace(found=[Source(1, 7, 8)], rejected=[Source(0, 1, 2, reason="edge")]),
        carried=list,
        matches=lambda places, sources: [sources[0] if each.x == sources[0].x else None for each in places],
    )
    monkeypatch.setattr(search, "search_blind", lambda *_: contextlib.nullcontext(blind))
    (tmp_path / "sn.csv").write_text("phase,flux_g,flux_r\n0,0,0\n10,1,4\n30,0,0\n")
    transient = transient_in(["g", "r"], choose_template(None, None, tmp_path / "sn.csv", None), None)
    control = SimpleNamespace(bands=[band(0, "r", [95, 110]), band(1, "g", [100]), band(1, "r", [200])])
    fakes = {
        5: FakeTransient((Source(0, 1, 2), Source(1, 7, 8)), False, 100, 20),
        6: FakeTransient((Source(1, 3, 4),), False, 200, 22.5),
    }
    outcomes = search.search_for_fakes(control, transient, fakes, SimpleNamespace(store=None)).outcomes
    assert put_in == {
        (0, "r"): ([[1, 2]], [[50, 50]]),
        (1, "g"): ([[7, 8], [3, 4]], [[25], [0]]),
        (1, "r"): ([[7, 8], [3, 4]], [[0], [10]]),
    }
    assert [(each.id, each.found, each.is_whole) for each in outcomes] == [(5, True, False), (6, False, False)]
