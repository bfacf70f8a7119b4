import numpy as np
import pytest
from astropy.io import fits

from fits_samples import SHAPE, find, header, raw_file, read_one, sky, write
from nn2.errors import InputError


def manifest(folder, text, encoding="utf-8"):
    path = folder / "manifest.csv"
    path.write_text(text, encoding=encoding)
    return path


def test_columns_override_headers_and_empty_cells_do_not(tmp_path, caplog):
    for seed, name in enumerate(["é 1.fits", "b.fits.gz", "c.fits"]):
        write(tmp_path / "images" / name, sky(seed), GAIN=2, MAGZERO=28)
    text = "Log\n\nFile;MJD;Filter;Gain;ZP;seeing\né 1.fits;58000,25;V;1,5;30;1\nB;58001,5;;;;1\ngone.fits;58002;;;;1"
    (b, c, a), errors = find(tmp_path, manifest=manifest(tmp_path, text, "utf-16"))
    assert not errors and (a.meta.mjd, a.meta.band, a.meta.gain, a.meta.zero_point) == (58000.25, "V", 1.5, 30)
    assert a.meta.notes == () and a.meta.origins["gain"] == "manifest"
    assert (b.meta.mjd, b.meta.band, b.meta.gain, c.meta.origins["gain"]) == (58001.5, "r", 2, "GAIN")
    assert all(word in caplog.text for word in ("seeing", "gone.fits", "headers alone: c.fits"))
    assert not any("same time" in note for note in b.meta.notes + c.meta.notes)


@pytest.mark.parametrize(
    "text",
    [
        "file,utc\na.fits,2017-09-04T06:00:00",
        "file,jd\n./a.fits,2458000.75",
        "file,date,ut\nD:\\data\\a.fits,2017-09-04,06:00:00",
        "file,date,time\na.fits,2017-09-04,06:00:00",
        "file,mjd_start,exptime\na.fits,58000.24,1728",
    ],
)
def test_forms_of_time(tmp_path, text):
    raw_file(tmp_path / "a.fits", ["FILTER  = 'V'"])
    meta = read_one(tmp_path, manifest=manifest(tmp_path, text)).meta
    assert meta.mjd == pytest.approx(58000.25, abs=1e-8, rel=0) and meta.notes == ()


def test_exptime_reaches_what_follows_from_it(tmp_path):
    write(tmp_path / "a.fits", MAGZPT=25)
    meta = read_one(tmp_path, manifest=manifest(tmp_path, "file exptime\na.fits 100")).meta
    assert meta.zero_point == 30 and meta.mjd == pytest.approx(57000.123456 + 50 / 86400, abs=1e-8, rel=0)


def test_chips_and_planes(tmp_path):
    fits.HDUList([fits.PrimaryHDU(header=header()), *(fits.ImageHDU(sky(n)) for n in (1, 2))]).writeto(
        tmp_path / "m.fits"
    )
    write(tmp_path / "a.fits")
    write(tmp_path / "v.fits", np.full(SHAPE, 7.0))
    path = manifest(tmp_path, "file,gain,band,variance\nm.fits[2],3,,\nm.fits,2,z,\na.fits,,,v.fits")
    files, errors = find(tmp_path, manifest=path)
    assert not errors and [(f.meta.gain, f.meta.band) for f in files] == [(None, "r"), (2, "z"), (3, "z")]
    assert (read_one(tmp_path / "a.fits", manifest=path).variance == 7).all()


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("mjd,band\n58000,V", "has no column file"),
        ("file,seeing\nn1/a.fits,1", "no column that nn2 uses"),
        ("file,mjd\nz.fits,58000", "names none of the input files"),
        ("file,mjd\na.fits,58000", "line 2: a.fits names files in several folders"),
        ("file,mjd\nn1/a.fits,58000\nn1/a.fits,58001", "line 3: n1/a.fits is listed again"),
        ("file,date\nn1/a.fits,03/04/2018", "line 2: date '03/04/2018' is not a time"),
        ("file,gain\nn1/a.fits,-1", "line 2: gain '-1' is not between"),
        ("file,kind\nn1/a.fits,arc", "is not a kind of frame"),
    ],
)
def test_faults_name_the_line_and_the_cause(tmp_path, text, cause):
    for folder in ("n1", "n2"):
        write(tmp_path / folder / "a.fits")
    with pytest.raises(InputError, match=rf"manifest\.csv: .*{cause}"):
        find(tmp_path, manifest=manifest(tmp_path, text))


def timed_by(folder, text, **cards):
    """The metadata of a frame that was begun on 2015-10-04 at 22:54 and lasted 60 s, under a manifest."""
    path = write(folder / "a.fits", **{"MJD-OBS": 57299 + 22.9 / 24} | cards)
    return read_one(path, manifest=manifest(folder, text)).meta


@pytest.mark.parametrize("date", ["2015-10-04", "04.10.2015", "2015-10-05", "42281"])
def test_a_date_with_no_time_keeps_the_headers_time(tmp_path, date):
    meta = timed_by(tmp_path, f"file,date\na.fits,{date}")
    assert meta.mjd == pytest.approx(57299 + 22.9 / 24 + 30 / 86400, abs=1e-7)
    assert "header's time is kept" in meta.notes[-1]


def test_another_date_with_no_time_replaces_it_with_a_note(tmp_path):
    meta = timed_by(tmp_path, "file,date\na.fits,2016-10-04")
    assert meta.mjd == 57665 and "0 h UTC replaces the header's time" in meta.notes[-1]


@pytest.mark.parametrize(
    "cells",
    ["42281.75,", "42281,18:00", "20151004,18:00", "04.10.2015 18:00,", "04.10.2015,18:00", "2015-10-04,6:00 PM"],
)
def test_times_as_spreadsheets_write_them(tmp_path, cells):
    assert timed_by(tmp_path, f"file,date,time\na.fits,{cells}").mjd == pytest.approx(57299.75, abs=1e-7)


def test_a_number_that_may_be_a_serial_day_is_refused_if_no_header_tells(tmp_path):
    path = write(tmp_path / "a.fits")
    files, (error,) = find(path, manifest=manifest(tmp_path, "file,date\na.fits,42281.75"))
    assert not files and "serial day" in str(error)


def test_a_date_that_can_be_read_in_two_ways_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"line 2.*04/10/2015"):
        timed_by(tmp_path, "file,date\na.fits,04/10/2015 18:00")


@pytest.mark.parametrize("clock", ["time", "UT", "TIME-OBS"])
def test_a_time_of_day_goes_with_the_date_of_the_start(tmp_path, clock, caplog):
    meta = timed_by(tmp_path, f"file,DATE-OBS,{clock}\na.fits,2015-10-04,18:00:00")
    assert meta.mjd == pytest.approx(57299.75 + 30 / 86400, abs=1e-7) and not caplog.text


@pytest.mark.parametrize("text", ["file,time\na.fits,18:00", "file,date,time\na.fits,,18:00"])
def test_a_time_of_day_with_no_date_is_refused(tmp_path, text):
    with pytest.raises(InputError, match=r"line 2.*18:00"):
        timed_by(tmp_path, text)


@pytest.mark.parametrize(
    ("heading", "cell", "name", "value"),
    [
        ("exptime (min)", 2, "exptime_s", 120),
        ("exposure [ms]", 500, "exptime_s", 0.5),
        ("Exposure time (sec)", 30, "exptime_s", 30),
        ("gain (ADU/e)", 4, "gain", 0.25),
        ("gain [e-/ADU]", 4, "gain", 4),
        ("zp (AB mag)", 28, "zero_point", 28),
        ("filt", "V", "band", "V"),
        ("mjd (start)", 58000.25, "mjd", 58000.25 + 30 / 86400),
        ("time (UTC; end)", "2017-09-04T06:00:00", "mjd", 58000.25 - 30 / 86400),
        ("mjd (start),mjd (mid)", "58000.25,58000.26", "mjd", 58000.26),
        ("date (dd/mm/yyyy),time (start hh:mm:ss)", "04/09/2017,06:00:00", "mjd", 58000.25 + 30 / 86400),
        ("date (mm/dd/yyyy)", "09/04/2017 06:00", "mjd", 58000.25),
        ("time (MJD)", 50000.25, "mjd", 50000.25),
        ("mjd [d],time (local start)", "58000.25,23:00", "mjd", 58000.25),
    ],
)
def test_what_a_heading_has_in_brackets_is_applied(tmp_path, heading, cell, name, value):
    assert getattr(timed_by(tmp_path, f"file,{heading}\na.fits,{cell}"), name) == pytest.approx(value, abs=1e-8)


@pytest.mark.parametrize(
    ("heading", "cell", "cause"),
    [
        ("time (local)", "2017-09-04T06:00:00", "'local': times must be UTC"),
        ("date,time (local)", "2017-09-04,06:00", "'local': times must be UTC"),
        ("date,time (MST)", "2017-09-04,06:00", "'MST': times must be UTC"),
        ("time (UTC+2)", "2017-09-04T06:00:00", "times must be UTC"),
        ("time (BJD_TDB)", 2458000.75, "no correction for light travel"),
        ("mjd (TT)", 58000.25, "times must be UTC"),
        ("exptime (frames)", 3, "s, ms, min, h or d"),
        ("gain (dB)", 10, "e/ADU or ADU/e"),
        ("saturation (e-)", 90000, "the unit of the pixels"),
        ("zp (per second)", 22, "in mag"),
    ],
)
def test_what_cannot_be_applied_is_refused(tmp_path, heading, cell, cause):
    with pytest.raises(InputError, match=rf"manifest\.csv: column .*{cause}"):
        timed_by(tmp_path, f"file,{heading}\na.fits,{cell}")
