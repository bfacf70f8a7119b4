"""An asteroid that crosses RA 0, from its frames to the report."""

from dataclasses import replace

import numpy as np
import pytest
from astropy.table import Table, vstack
from astropy.time import Time
from astropy.wcs import WCS

import nn2
import plain_series
from changed_runs import with_columns
from nn2.errors import NN2Error, UsageError
from nn2.output.export.ades import standard_band
from nn2.validation.rendering import Moffat, add_stars

MJD = 58000.2 + 0.02 * np.arange(4)
RA = np.array([359.9955, 359.9985, 0.0015, 0.0045])
DEC = -40.003 + 0.0008 * np.arange(4)
MAG = 19.5
PEOPLE = {"submitter": "The submitter", "measurers": ["One", "Two"], "star_catalog": "Gaia3"}
CAMERA = {"observatory": "X99", "design": "reflector", "aperture": 0.5, "detector": "CMOS"}


@pytest.fixture(scope="module")
def night(tmp_path_factory):
    folder, frames = tmp_path_factory.mktemp("asteroid"), plain_series.draw(centre=(0.0, -40.0), flux=np.zeros(4))
    for n, (pixels, header) in enumerate(frames):
        light, counts = np.zeros(pixels.shape), 10 ** (0.4 * (header["PHOTZP"] - MAG))
        xy = WCS(header, fix=False).wcs_world2pix([[RA[n], DEC[n]]], 0)
        add_stars(light, Moffat(3 * plain_series.SEEING[n], 0.93, n), xy, np.array([counts]))
        pixels += light
        header["MJD-AVG"] = MJD[n]
    return nn2.run(plain_series.write(folder / "images", frames), folder / "run", jobs=1)


def report(run, folder, details=PEOPLE | CAMERA, **options):
    """The lines of its headers, and its observations."""
    (path,) = run.export("ades", folder, details={"ades": details}, **options)
    lines = path.read_text().splitlines()
    names, *records = ([cell.strip() for cell in line.split("|")] for line in lines if line[0] not in "#!")
    rows = Table(rows=[record for record in records if record != names], names=names)
    return [line for line in lines if line[0] in "#!"], rows


def marked(run, marks):
    """``marks`` has one for each point of the track."""
    by_x = dict(zip(run.movers["x"], marks, strict=True))
    return with_columns(run, "rejected", mark=[by_x.get(x) for x in run.rejected["x"]])


def test_the_report_gives_the_drawn_places_times_and_magnitudes(night, tmp_path, caplog):
    header, rows = report(night, tmp_path)
    assert header[:13] == [
        "# version=2022", "# observatory", "! mpcCode X99", "# submitter", "! name The submitter",
        "# measurers", "! name One", "! name Two", "# telescope", "! design reflector", "! aperture 0.5",
        "! detector CMOS", "# software",
    ]  # fmt: skip
    assert rows.colnames == ["trkSub", "mode", "stn", "obsTime", "ra", "dec", "astCat", "mag", "band", "remarks"]
    assert set(rows.iterrows("trkSub", "mode", "stn", "astCat", "band")) == {("nn00001", "CMO", "X99", "Gaia3", "r")}
    assert rows["obsTime"].tolist() == [f"{time}Z" for time in Time(MJD, format="mjd").isot]
    assert np.array(rows["ra"], float) == pytest.approx(RA, abs=0.05 / 3600)
    assert np.array(rows["dec"], float) == pytest.approx(DEC, abs=0.05 / 3600)
    assert rows["mag"].tolist() == [str(MAG)] * 4
    assert "no --catalog" in caplog.text and "straight path" not in caplog.text


def test_a_right_ascension_is_never_rounded_to_360(night, tmp_path):
    assert set(report(with_columns(night, "movers", ra=359.9999999), tmp_path)[1]["ra"]) == {"0.000000"}


def test_a_bent_track_is_pointed_out(night, tmp_path, caplog):
    report(with_columns(night, "movers", dec=DEC + np.array([0, 2, 0, 0]) / 3600), tmp_path)
    assert "Track 1 has a point over 1″ from a straight path" in caplog.text


def test_marks_choose_tracks_and_bogus_points_are_left_out(night, tmp_path):
    rows = report(marked(night, ["real", "bogus", None, None]), tmp_path, marks="real", tracks=1)[1]
    assert np.array(rows["dec"], float) == pytest.approx(DEC[[0, 2, 3]], abs=0.05 / 3600)
    assert set(rows["remarks"]) == {"mark real"}
    for marks, choice in (([None] * 4, {"marks": "real"}), (["bogus", "bogus", "bogus", None], {})):
        with pytest.raises(NN2Error, match="no track is left"):
            report(marked(night, marks), tmp_path, **choice)


def test_a_stack_of_exposures_gives_no_position(night, tmp_path, caplog):
    later = night.epochs[:1].copy()
    later["mjd"] += 0.003
    rows = report(replace(night, epochs=vstack([night.epochs, later])), tmp_path)[1]
    assert len(rows) == 3 and "--stack none" in caplog.text


def test_each_camera_has_its_own_block(night, tmp_path):
    run = with_columns(night, "epochs", camera=["A", "B", "A", "B"])
    with pytest.raises(UsageError, match=r'\[ades.cameras."B"\]\nobservatory ='):
        report(run, tmp_path)
    cameras = {"A": CAMERA, "B": CAMERA | {"observatory": "099", "detector": "CCD"}}
    header, rows = report(run, tmp_path, PEOPLE | {"cameras": cameras})
    assert [line for line in header if "mpcCode" in line] == ["! mpcCode X99", "! mpcCode 099"]
    assert list(rows.iterrows("stn", "mode")) == [("X99", "CMO")] * 2 + [("099", "CCD")] * 2
    assert np.array(rows["ra"], float) == pytest.approx(RA[[0, 2, 1, 3]], abs=0.05 / 3600)


def test_a_magnitude_needs_a_band_that_the_mpc_knows(night, tmp_path, caplog):
    run = with_columns(night, "movers", band=["r", "r", "Ha", "Ha"], mag=[19.5, None, 19.5, 19.5])
    assert list(report(run, tmp_path)[1].iterrows("mag", "band")) == [("19.5", "r")] + [("", "")] * 3
    assert "no band of the MPC's for Ha" in caplog.text
    assert set(report(night, tmp_path, band_map={"r": "Sr"})[1]["band"]) == {"Sr"}
    bands = {"V": "V", "Rc": "R", "rp": "r", "ZTF_g": "g", "TG": None, "v": None, "J": None, "unknown": None}
    assert {band: standard_band(band, None) for band in bands} == bands
    assert (standard_band("V", "ab"), standard_band("V", "vega")) == (None, "V")


def test_the_star_catalogue_is_asked_for_unless_the_run_knows_it(night, tmp_path):
    details = {name: value for name, value in (PEOPLE | CAMERA).items() if name != "star_catalog"}
    fetched = replace(night, record={"settings": {"catalog": "refcat2"}})
    with pytest.raises(UsageError, match="star_catalog ="):
        report(fetched, tmp_path, details)
    matched = replace(fetched, calibration=Table({"field": [1], "used": [True]}))
    assert set(report(matched, tmp_path, details)[1]["astCat"]) == {"ATLAS2"}


@pytest.mark.parametrize(
    "change",
    [
        {"observatory": 99},
        {"aperture": 0},
        {"aperture": "50 cm"},
        {"design": "x" * 26},
        {"detector": "film"},
        {"submitter": "a|b"},
        {"submitter": "a\nb"},
        {"measurers": []},
        {"star_catalog": "Gaia DR3"},
    ],
)
def test_details_that_the_schema_would_refuse_are_refused(night, tmp_path, change):
    with pytest.raises(UsageError, match=rf"\[ades\]: {next(iter(change))} is"):
        report(night, tmp_path, PEOPLE | CAMERA | change)


def test_what_cannot_be_reported_is_explained(night, tmp_path):
    for run, options, words in (
        (night, {"tracks": 9}, "has no track 9"),
        (night, {"classes": "transient"}, "Movers have no id, class or score"),
        (night, {"band_map": {"r": "sdssr"}}, "up to 3 letters"),
        (with_columns(night, "movers", ra=None), {}, "no WCS"),
        (replace(night, movers=night.movers[:0]), {}, "has no movers"),
    ):
        with pytest.raises(NN2Error, match=words):
            report(run, tmp_path / "out", **options)
    assert not (tmp_path / "out").exists()
