import math

import pytest

from fits_samples import metadata
from nn2.errors import UsageError

# 1998-03-04T06:00:10 UTC, and a 100 s exposure.
START = 50876.25 + 10 / 86400
MIDDLE = START + 50 / 86400


@pytest.mark.parametrize(
    "lines",
    [
        [f"MJD-OBS = {START}"],
        [f"MJD_OBS = '{START}'"],
        [f"MJD     = {MIDDLE} / at mid-exposure"],
        [f"MJD-AVG = {MIDDLE}", f"MJD-OBS = {START}"],
        [f"MJD-END = {START + 100 / 86400}"],
        [f"MJD     = {START} / at the middle, it says", f"MJD-STR = {START}"],
        [f"JD      = {START + 2400000.5}"],
        [f"JD      = {MIDDLE + 2400000.5} / centre of exposure"],
        [f"MJD-OBS = {START + 2400000.5}"],
        ["DATE-OBS= '1998-03-04T06:00:10'"],
        ["DATE-OBS= '1998-03-04 06:00:10.000Z'"],
        ["DATE-OBS= '1998-03-03T20:00:10-10:00'"],
        ["DATE-OBS= '1998-03-04T11:30:10+0530'"],
        ["DATE-OBS= '19980304T060010'"],
        ["DATE-OBS= '1998/03/04'", "TIME-OBS= '06:00:10'"],
        ["DATE-OBS= '1998-03-04'", "UT      = ' 6:00:10.0'"],
        ["DATE-OBS= '1998-03-04'", f"UT      = {6 + 10 / 3600}"],
        ["DATE-OBS= '1998-03-04'", "UT      = '06:01:00' / middle of exposure"],
        ["DATE-OBS= '04/03/98' / dd/mm/yy", "UTSTART = '06:00:10'"],
        ["DATE-OBS= 03/04/98 / mm/dd/yy", "UT      = 06:00:10"],
        ["DATE-OBS= '04-Mar-1998'", "UT      = '06 00 10'"],
        ["DATE-OBS= '1998-03-03'", f"JD      = {START + 2400000.5}"],
        ["MJD-OBS = 50876.0", "DATE-OBS= '1998-03-04T06:00:10'"],
        ["MJD-OBS = 50876.25", "DATE-OBS= '1998-03-04T06:00:10'"],
        ["MJD-OBS = -9999", "TIME-MID= '1969-12-31T23:59:52Z'", "DATE-OBS= '1998-03-04T06:00:10'"],
        ["DATE-OBS= '1998-03-04T06:00:41'", "TIMESYS = 'TAI'"],
        ["DATE-OBS= '1998-03-04T06:01:13.184'", "TIMESYS = 'TT'"],
    ],
    ids=str,
)
def test_spellings_of_time(lines):
    meta = metadata("EXPTIME = 100", "FILTER  = 'V'", *lines)
    assert meta.mjd == pytest.approx(MIDDLE, abs=0.01 / 86400, rel=0)
    assert meta.notes == () and any(line[:8].strip() in meta.origins["mjd"] for line in lines)


@pytest.mark.parametrize(
    ("lines", "mjd", "words"),
    [
        (["DATE    = '1998-03-04T06:00:10'"], None, "No time in the header"),
        (["DATE-OBS= '1998-02-30'"], None, "'1998-02-30' is not a time"),
        (["DATE-OBS= '03/25/98'"], None, "is not a time"),
        (["DATE-OBS= '1998-03-04'"], 50876, "no time of day"),
        (["DATE-OBS= '04/03/98'", "UT      = '06:00:10'"], START, "day/month/year"),
        (["DATE-OBS= '04/03/05'"], 53433, "day/month/year"),
        (["DATE-OBS= '1998-03-04T06:00:10' / local time"], START, "may be local"),
        ([f"HJD     = {START + 2400000.5}"], START, "light travel"),
        ([f"MJD-OBS = {START}"], START, "keywords.exptime"),
        ([f"MJD-OBS = {START}", "DATE-OBS= '1998-03-04T09:00:10'"], START, "DATE-OBS is 3.00 h from MJD-OBS"),
        ([f"MJD-OBS = {START}", "TIMESYS = 'HST'"], START, "TIMESYS"),
    ],
)
def test_doubtful_times_are_noted(lines, mjd, words):
    meta = metadata(*lines)
    assert meta.mjd == (None if mjd is None else pytest.approx(mjd, abs=1e-7, rel=0))
    assert words in " ".join(meta.notes)


@pytest.mark.parametrize(
    ("lines", "band"),
    [
        (["FILTER  = 'i DECam SDSS c0003 7835.0 1470.0'"], "i"),
        (["FILTERS = 58"], "58"),
        (["FILTER  = 3.0"], "3"),
        (["FILTER  = ' r.MP9601 '"], "r.MP9601"),
        (["FILTER1 = 'CLEAR1L'", "FILTER2 = 'F814W'"], "F814W"),
        (["FILTER1 = 'Open'", "FILTER2 = 'R'"], "R"),
        (["FILTER  = 'Clear'"], "Clear"),
        (["HIERARCH ESO INS FILT1 NAME = 'V_HIGH'"], "V_HIGH"),
        (["FILTER  = ' '"], "unknown"),
    ],
)
def test_bands(lines, band):
    assert metadata(*lines).band == band


@pytest.mark.parametrize(
    ("lines", "gain"),
    [
        (["CCDGAIN = '2.5'"], 2.5),
        (["GAIN    = 120", "EGAIN   = 0.25"], 0.25),
        (["GAIN    = 0.5 / ADU/e-"], 2),
        (["GAIN    = 0"], None),
        (["GAINDL  = 4"], None),
        (["GAIN    = 2.5", "BUNIT   = 'ADU/s'"], 250),
        (["GAIN    = 2.5", "BUNIT   = 'electron'"], 1),
        (["BUNIT   = 'ELECTRONS/S'"], 100),
        (["GAIN    = 700 / Maximum equivalent gain", "BUNIT   = 'ADU/s'"], 700),
    ],
)
def test_gain_is_electrons_per_unit_of_the_pixels(lines, gain):
    assert metadata("EXPTIME = 100", *lines).gain == gain


@pytest.mark.parametrize(
    "lines",
    [
        ["PHOTZP  = 30", "PHOT_C  = 26"],
        ["FLUXMAG0= 1e12", "MAGZERO = 25.1"],
        ["MAGZERO = 25", "HIERARCH MAGZERO_NOBJ = 34"],
        ["ZEROPT  = 25 / for 1 ADU/s"],
        ["MAGZERO = 30 / includes exposure time"],
        ["MAGZPT  = 25"],
        ["MAGZPT  = 30", "BUNIT   = 'count s-1'"],
        ["PHOT_C  = 25.05", "PHOT_K  = -0.1", "AIRMASS = 1.5"],
    ],
    ids=str,
)
def test_zero_points_that_the_header_settles(lines):
    meta = metadata("EXPTIME = 100", *lines)
    assert meta.zero_point == pytest.approx(30) and "zero" not in " ".join(meta.notes)


def test_an_ambiguous_zero_point_names_the_setting_that_settles_it():
    lines = ("EXPTIME = 100", "MAGZERO = 25")
    assert metadata(*lines).zero_point == 25
    assert 'keywords.zero_point_per_second = "MAGZERO"' in " ".join(metadata(*lines).notes)
    for setting, expected in (
        ("zero_point", 25),
        ("zero_point_per_second", 30),
        ("zero_point_flux", 2.5 * math.log10(25)),
    ):
        meta = metadata(*lines, **{setting: "magzero"})
        assert meta.zero_point == pytest.approx(expected) and "MAGZERO" not in " ".join(meta.notes)


@pytest.mark.parametrize("line", ["MAGZPT  = 25", "MAGZERO = -9999", "FLUXMAG0= 0", "PHOT_C  = 30 / Fake zero point"])
def test_no_zero_point_is_invented(line):
    assert metadata(line).zero_point is None


def test_keywords_can_be_mapped():
    lines = (
        "FILTER  = 'x'",
        "WHEEL   = 'B'",
        f"TMID    = {MIDDLE}",
        "MJD-OBS = 51000.5",
        "FULL    = 3e4",
        "EXPTIME = 9",
    )
    meta = metadata(*lines, Filter="wheel", time_mid="TMID", saturation="FULL", gain="ABSENT")
    assert (meta.band, meta.mjd, meta.saturation, meta.origins["band"]) == ("B", MIDDLE, 3e4, "WHEEL (settings)")
    assert meta.notes == ("The header has no ABSENT, which keywords.gain names.",)
    with pytest.raises(UsageError, match=r"Did you mean keywords\.saturation"):
        metadata(saturaton="FULL")


@pytest.mark.parametrize(
    ("word", "kind"),
    [("zero", "bias"), ("Dark Frame", "dark"), ("DOMEFLAT", "flat"), ("FOCUSING", "focus"), ("Light Frame", "science")],
)
def test_kinds(word, kind):
    assert metadata(f"IMAGETYP= '{word}'").kind == kind


@pytest.mark.parametrize(
    ("line", "degrees"),
    [("SITELONG= '-64 30 00'", -64.5), ("LONGITUD= 70.5 / degrees west", -70.5), ("LONGITUD= '339:11:22'", None)],
)
def test_longitude_is_east_positive_or_unknown(line, degrees):
    assert metadata(line).longitude_deg == degrees
