import json

import numpy as np
import pytest
from astropy.table import Table
from astropy.time import Time

from changed_runs import with_columns
from nn2.errors import NN2Error, UsageError
from nn2.model.flags import SourceFlag
from nn2.output.export.discovery import discovery_of
from nn2.output.export.tns import standard_filter
from plain_series import command

PEOPLE = {"reporter": "The reporter", "group": 12, "data_source": 34}
DETAILS = {"tns": PEOPLE | {"instrument": 56}}


@pytest.fixture(scope="module")
def sure(run):
    return with_columns(run, "candidates", flags=0, **{"class": ["transient"] * 3 + ["unclear"]})


def entries(run, folder, details=DETAILS, **options):
    (path,) = run.export("tns", folder, details=details, **options)
    return list(json.loads(path.read_text())["at_report"].values())


def ids_of(report):
    return [int(entry["remarks"].split()[1]) for entry in report]


def test_a_report_agrees_with_the_drawn_supernova(small, run, tmp_path):
    details, truth, id = tmp_path / "mine.toml", small.truth, small.id_of(0)
    details.write_text('[tns]\nreporter = "Me"\ngroup = 12\ndata_source = 34\ninstrument = 56\nprefix = "MY"\n')
    options = "--id", id, "--details", details, "--band-map", "r=22,i=23"
    assert command("export", small.folder, "--format", "tns", "-o", tmp_path, *options).returncode == 0
    entry = json.loads((tmp_path / "tns.json").read_text())["at_report"]["0"]

    def true_flux(point):
        is_then = np.abs(truth.mjd - Time(point["obsdate"]).mjd) < 1e-5
        in_band = np.array(truth.band) == {"22": "r", "23": "i"}[point["filterid"]]
        (flux,) = truth.flux[0, is_then & in_band]
        return flux

    keys = "reporter", "reporting_groupid", "data_source_groupid", "at_type", "internal_name"
    assert [entry[key] for key in keys] == ["Me", "12", "34", "1", f"MY{id}"]
    place = [float(entry[axis]["value"]) for axis in ("ra", "dec")]
    assert place == pytest.approx([truth.ra[0], truth.dec[0]], abs=3e-5)
    points, limit = list(entry["photometry"].values()), entry["non_detection"]
    assert limit["obsdate"] < entry["discovery_datetime"] == points[0]["obsdate"] < points[-1]["obsdate"]
    assert true_flux(limit) < 10 ** (0.4 * (25 - float(limit["limiting_flux"])))
    for point in points:
        assert (point["flux_unitid"], point["instrumentid"]) == ("1", "56")
        assert abs(float(point["flux"]) - 25 + 2.5 * np.log10(true_flux(point))) < 3 * float(point["flux_error"])


@pytest.mark.parametrize(
    ("columns", "choice", "ids", "warning"),
    [
        ({}, {}, [1, 2, 3], ""),
        ({"class": ["variable star", "transient", "nuclear", "one night"]}, {}, [2], ""),
        ({"mark": ["bogus", None, "real", "real"]}, {}, [2, 3], "marked bogus: 1."),
        ({"mark": ["bogus", None, None, None]}, {"ids": [1, 2]}, [2], "marked bogus: 1."),
        ({"mark": [None, None, "real", None]}, {"marks": "real"}, [3], ""),
        ({"flags": [256, 1024, 1, 0]}, {}, [3], "UNCERTAIN_ZERO, and --id does not name them: 2."),
        ({"flags": [256, 1024, 1, 0]}, {"ids": [1, 2]}, [1, 2], "no earlier non-detection"),
        ({"first_mjd": [None, 0.0, 0.0, None]}, {}, [2, 3], "no first detection with a time and a magnitude: 1."),
    ],
)
def test_which_candidates_are_reported(sure, tmp_path, caplog, columns, choice, ids, warning):
    assert ids_of(entries(with_columns(sure, "candidates", **columns), tmp_path, **choice)) == ids
    assert warning in caplog.text


def test_the_type_follows_the_class_and_the_unit_the_system(sure, tmp_path):
    changed = with_columns(sure, "candidates", mark="real", **{"class": ["transient", "nuclear", "one night", None]})
    report = entries(with_columns(changed, "lightcurves", zpsys="vega"), tmp_path, ids=[1, 2, 3])
    assert [entry["at_type"] for entry in report] == ["1", "4", "0"]
    assert "; class nuclear; mark real" in report[1]["remarks"]
    assert report[0]["photometry"]["0"]["flux_unitid"] == "3"


def test_an_uncertain_zero_level_gives_no_limit(sure, tmp_path):
    (entry,) = entries(with_columns(sure, "candidates", flags=int(SourceFlag.UNCERTAIN_ZERO)), tmp_path, ids=1)
    assert set(entry["non_detection"]) == {"archiveid", "archival_remarks"}
    assert "may shine in every epoch" in entry["remarks"]


def test_a_filter_is_not_guessed(sure, tmp_path, caplog):
    points = [point for entry in entries(sure, tmp_path) for point in entry["photometry"].values()]
    assert {(point["filterid"], point["comments"]) for point in points} == {("0", "Filter r"), ("0", "Filter i")}
    assert "band i, r does not tell" in caplog.text
    with pytest.raises(UsageError, match="by its number"):
        entries(sure, tmp_path, band_map={"r": "sdssr"})
    numbers = {"V": "12", "Rc": "13", "W-J-B": "11", "rp": "22", "sdssz": "24"}
    numbers |= dict.fromkeys(["r", "v", "TG", "CV", "Ha", "ZTF_g", "g.00000", "zs", "R narrow", "unknown"])
    assert {band: standard_filter(band) for band in numbers} == numbers


def discovery(mjd, flux, error, first_mjd):
    flux, error = np.broadcast_arrays(np.array(flux, float), error)
    mag = 25 - 2.5 * np.log10(np.where(flux >= 3 * error, flux, np.nan))
    curve = Table({"mjd": mjd, "flux": flux, "mag": mag, "limit": 25 - 2.5 * np.log10(3 * error)})
    return discovery_of({"first_mjd": first_mjd, "flags": 0}, curve)


@pytest.mark.parametrize(
    ("flux", "error", "limit"),
    [
        ([0, -1, 0, 20], 1, (9.0, 3)),  # not that of the same night
        ([0, 2.5, 0, 20], 1, (9.0, 5.5)),  # it may already have been rising
        ([0, 0, 0, 20], [1, 10, 1, 1], (1.0, 3)),  # not the cloudy night
        ([0, 0, 0, 20], [10, 20, 1, 1], (1.0, 30)),  # none is deep enough
        ([0, 4, 0, 20], 1, (1.0, 3)),  # 4σ is no non-detection
        ([4, 4, 0, 20], 1, None),
        ([0, -8, 0, 20], 1, None),  # it has light at its zero level
    ],
)
def test_the_limit_is_one_that_the_data_support(flux, error, limit):
    found = discovery([1, 9, 19.9, 20], flux, error, first_mjd=20).limit
    assert (found and (found.point["mjd"], round(10 ** (0.4 * (25 - found.mag)), 6))) == limit


def test_the_first_the_brightest_and_the_last_sure_detection_are_reported():
    found = discovery([1, 2, 3, 4, 5, 6, 7], [4, 20, 50, 30, 9, 0, 3.5], 1, first_mjd=1)
    assert [point["mjd"] for point in found.detections] == [1, 3, 5] and found.limit is None


def test_what_only_the_user_knows_is_asked_for_all_at_once(small, tmp_path):
    done = command("export", small.folder, "--format", "tns", "--id", 1, "-o", tmp_path / "out")
    asked = [line.split()[0] for line in done.stderr.splitlines()[1:]]
    assert done.returncode == 2 and asked == ["[tns]", "reporter", "group", "data_source", "instrument"]
    assert not (tmp_path / "out").exists()


def test_each_camera_needs_its_own_instrument(sure, tmp_path):
    for table in ("epochs", "lightcurves"):
        sure = with_columns(sure, table, camera=np.where(getattr(sure, table)["band"] == "r", "Red", "Far red"))
    with pytest.raises(UsageError, match=r'\[tns.cameras."Far red"\]\ninstrument ='):
        entries(sure, tmp_path)
    details = {"tns": PEOPLE | {"cameras": {"Red": {"instrument": 1}, "Far red": {"instrument": 2}}}}
    points = [point for entry in entries(sure, tmp_path, details) for point in entry["photometry"].values()]
    assert {(point["comments"], point["instrumentid"]) for point in points} == {("Filter r", "1"), ("Filter i", "2")}


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"group": "ZTF"}, "group is 'ZTF'. Give the TNS's number"),
        ({"reporter": " "}, "reporter is ' '"),
        ({"reporter": ["a", "b"]}, "one line of text"),
        ({"instrument": True}, "instrument is True"),
        ({"prefx": "A"}, "cannot have 'prefx'"),
        ({"cameras": 3}, "cameras must be a table"),
    ],
)
def test_wrong_details_are_explained(sure, tmp_path, change, words):
    with pytest.raises(UsageError, match=words):
        entries(sure, tmp_path, {"tns": DETAILS["tns"] | change})


def test_details_that_cannot_be_read_are_named(sure, tmp_path):
    with pytest.raises(NN2Error, match=r"mine\.toml"):
        entries(sure, tmp_path, tmp_path / "mine.toml")
    (tmp_path / "mine.toml").write_text("[tns]\nreporter = Me")
    with pytest.raises(UsageError, match=r"mine\.toml: is not TOML"):
        entries(sure, tmp_path, str(tmp_path / "mine.toml"))


@pytest.mark.parametrize(
    ("table", "column", "words"),
    [("candidates", "ra", "no WCS"), ("lightcurves", "zp", "zero point"), ("lightcurves", "mjd", "can be reported")],
)
def test_a_run_that_lacks_the_essentials_is_refused(sure, tmp_path, table, column, words):
    with pytest.raises(NN2Error, match=words):
        entries(with_columns(sure, table, **{column: None}), tmp_path)
