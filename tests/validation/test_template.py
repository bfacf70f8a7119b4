"""The light curve of fakes that have a real time scale: its table, its bands and its dates."""

import numpy as np
import pytest

from nn2.errors import InputError, UsageError
from nn2.read.tables.template import read_template
from nn2.validation.rates.transient import choose_template, transient_in

BY_ROWS = "phase,band,mag\n10,g,-17\n30,g,-19\n50,g,-14\n10,r,-17\n35,r,-19.5\n60,r,-17\n"


def template(tmp_path, text):
    (tmp_path / "sn.csv").write_text(text)
    return read_template(tmp_path / "sn.csv")


def magnitudes(transient, band, days):
    return -2.5 * np.log10(transient.curves[band].flux_at(np.array(days)))


@pytest.mark.parametrize(
    "text",
    [
        BY_ROWS,
        "Filter;Magnitude (AB);Time (h)\nr;-17;1440\nr;-19,5;840\nr;-17;240\ng;-14;1200\ng;-19;720\ng;-17;240\n",
        "days,r_mag,mag_g\n10,-17,-17\n30,,-19\n35,-19.5,\n50,,-14\n60,-17,\n",
        BY_ROWS.replace(",r,", ",SDSS-r,") + "10,g,-17\n",
    ],
    ids=["by rows", "in hours, backwards", "by columns", "another spelling, and a row twice"],
)
def test_a_table_gives_each_band_its_curve_and_colour(tmp_path, text):
    transient = transient_in(["g", "r"], template(tmp_path, text), None)
    assert transient.band == "r"
    assert transient.colour("g") == pytest.approx(0.5)
    assert magnitudes(transient, "r", [-24, 0, 10]) == pytest.approx([2.4, 0, 1])
    assert magnitudes(transient, "g", [-5, 5]) == pytest.approx([0.5, 3])
    assert transient.curves["g"].flux_at(np.array([-25.1, 15.1])).tolist() == [0, 0]


def test_the_peak_may_be_that_of_a_band_that_the_survey_lacks(tmp_path):
    transient = transient_in(["r"], template(tmp_path, BY_ROWS), "g")
    assert magnitudes(transient, "r", [5]) == pytest.approx([-0.5])
    assert "Its peak is that in g; r − g = -0.50." in transient.describe()


def test_one_curve_of_fluxes_serves_all_bands(tmp_path, caplog):
    text = "phase,flux (mJy),error\n-9,0,1\n-4,-0.01,1\n0,8,1\n10,0,1\n90,0,1\n"
    transient = transient_in(["g", "r"], template(tmp_path, text), None)
    assert [transient.curves[band].flux_at(np.array([-2, 7.5])).tolist() for band in "gr"] == [[0.5, 0.25]] * 2
    assert transient.curves["g"].lit_days == (-4, 10)
    assert "these columns are ignored: error" in caplog.text


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("phase,g,r\n0,1,1\n5,2,2\n", "has no column mag or flux"),
        ("band,mag\ng,1\ng,2\n", "has no column phase"),
        ("phase,mag,flux\n0,1,1\n5,2,2\n", "has both mag and flux"),
        ("phase (rest frame),mag\n0,1\n5,2\n", "observer's frame"),
        ("phase,flux (erg/s/cm2/A)\n0,1\n5,2\n", "cannot convert"),
        ("phase,mag (mmag)\n0,1\n5,2\n", "cannot convert"),
        ("phase,flux_g (Jy),flux_r (mJy)\n0,1,1\n5,2,2\n", "different scales"),
        ("phase,flux_g,mag_r\n0,1,1\n5,2,2\n", "different scales"),
        ("phase,mag_g,g_mag\n0,1,1\n5,2,2\n", "give a band twice"),
        ("phase,mag\n0,20\n5,-99\n9,21\n", "line 3: mag -99 is no magnitude"),
        ("phase,flux\n0,-18\n5,-19\n", "line 2: flux -18 is negative"),
        ("phase,flux\n0,0\n5,0\n", "has no light"),
        ("phase,mag\n0,20\n5,\n9,21\n", "line 3: mag has no value"),
        ("phase,mag\n0,20\n5,19\n0,21\n", "line 4: its phase has another value"),
        ("phase,band,mag\n0,g,20\n5,,19\n", "line 3: band '' is no band"),
        ("phase,band,mag\n0,g,20\n5,g,19\n0,r,21\n", "fewer than two phases in band r"),
        (BY_ROWS.replace(",r,", ",R,"), "needs one curve for band r, and has g, R"),
    ],
)
def test_a_table_that_could_be_misread_is_refused(tmp_path, text, cause):
    with pytest.raises(InputError, match=f"sn.csv: .*{cause}"):
        transient_in(["g", "r"], template(tmp_path, text), None)


def test_a_rise_and_a_decline_are_linear_in_flux():
    curve = transient_in(["i"], choose_template(10, 40, None, None), None).curves["i"]
    assert curve.flux_at(np.array([-11, -5, 0, 30, 41])).tolist() == [0, 0.5, 1, 0.25, 0]
    assert choose_template(None, None, None, None) is None


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ((10, None, None, None), "go together"),
        ((10, 40, "sn.csv", None), "Leave out --rise"),
        ((None, None, None, "r"), "--band: names a band of a --template"),
        ((0, 40, None, None), "--rise 0"),
        ((10, np.nan, None, None), "--decline nan"),
    ],
)
def test_options_that_give_no_light_curve_are_refused(options, cause):
    with pytest.raises(UsageError, match=cause):
        choose_template(*options)


def test_the_windows_hold_every_peak_that_leaves_light_and_no_other(tmp_path):
    transient = transient_in(["g", "r"], template(tmp_path, BY_ROWS), None)
    times = {"g": np.array([100.0, 400]), "r": np.array([102.0, 130, 600])}
    assert transient.windows(times).tolist() == [[77, 155], [385, 425], [575, 625]]
