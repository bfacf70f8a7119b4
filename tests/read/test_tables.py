import contextlib
import random

import numpy as np
import pytest
from astropy import units as u
from astropy.table import Table
from numpy.testing import assert_allclose

from nn2.api.solve import solve
from nn2.errors import InputError, NN2Error, UsageError
from nn2.read import text
from nn2.read.catalogs.catalog import read_catalog
from nn2.read.settings import load_config
from nn2.read.tables.pairs import read_pairs
from nn2.read.tables.positions import parse_pixel, parse_sky, read_positions

PLAIN = "name,ra,dec\nSN é,14.125,-37.5\nb,200.25,0.5\n"


@pytest.fixture
def save(tmp_path):
    def write(content):
        path = tmp_path / "table.txt"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write


@pytest.mark.parametrize(
    "content",
    [
        *(PLAIN.encode(code) for code in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")),
        *(PLAIN.replace(",", delimiter) for delimiter in ("\t", ";", " | ", ", ")),
        *(PLAIN.replace("\n", ending) for ending in ("\r", "\r\n", "\n\n", ",,\n,,\n")),
        *(title + PLAIN for title in ("Targets\n\n", "name ra dec of my targets\n", "sep=,\n", "# ra dec\n", "# ")),
        PLAIN.replace(",", ";").replace(".", ","),
        PLAIN.replace("name,ra,dec", "NAME,R.A. (deg),Dec [deg]").replace("-", "−"),
        PLAIN.replace("SN é", '"SN\né"'),
        'name   ra (deg)  dec\n----- ---- ----\n"SN é" 14.125 -37.5\n# c 1 2\n  b  2.0025D2  .5\n',
        "name,ra,dec\nSN é,00:56:30,-37 30 00\nb,13h21m00s,+00°30′00″\n",
    ],
)
def test_tables_as_people_save_them(save, content):
    positions = read_positions(save(content))
    assert positions.names == ("SN é", "b")
    assert_allclose(positions.sky, [[14.125, -37.5], [200.25, 0.5]])


def test_ecsv_units_are_honoured(tmp_path):
    Table({"ra": [1.0] * u.hourangle, "dec": [0.5] * u.rad, "name": ["a b"]}).write(tmp_path / "t.ecsv")
    assert_allclose(read_positions(tmp_path / "t.ecsv").sky, [[15, np.degrees(0.5)]])


def test_pixel_positions(save):
    positions = read_positions(save("Y X\n2 1.5\n"))
    assert (positions.names, positions.sky, positions.pixel.tolist()) == (("",), None, [[1.5, 2]])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("1,2\n", "no line of column names"),
        ("x,y\n", "no rows"),
        ("x,X,y\n1,2,3\n", "2 columns named x"),
        ("ra,mag\n1,2\n", "no column dec"),
        ("x,y\n1,2\n\n3,abc\n", "line 4: y 'abc' is not a number"),
        ("x,y\n1,2\n#DIV/0!,2\n", "line 3: x '#DIV/0!'"),
        ("x,y\n1,\n", "line 2: y has no value"),
        ("x,y\n1,5,2,5\n", "4 values for 2 columns"),
        ("x y name\n1 2\n", "2 values for 3 columns"),
        ('x,y\n"1,234",2.5\n', "thousands"),
        ("x;y\n1.234;2,5\n", "thousands"),
        ('name,x,y\n"a,1,2\nb,3,4\n', "never ends"),
        ("ra,dec\n10,95\n", "order of RA and Dec"),
        ("RA (B1950),Dec (B1950)\n10,20\n", "'B1950'.*J2000"),
        ("ra,dec,equinox\n10,20,2000\n10,20,1950\n", "line 3: the equinox is '1950'"),
        ("ra (deg),dec\n10:30:00,20\n", "hours or degrees"),
        ("ra (h:m:s),dec\n10.5,20\n", "plain number"),
        ("x (1-based),y\n1,2\n", "0-based pixels"),
        ("x (arcsec),y\n1,2\n", "0-based pixels"),
        (b"PK\x03\x04", "spreadsheet"),
        (b"\x00\x00\x00\x00\x01", "not a text file"),
    ],
)
def test_errors_name_the_file_and_the_cause(save, content, message):
    with pytest.raises(InputError, match=rf"table\.txt: .*{message}"):
        read_positions(save(content))


def test_size_limit(save, monkeypatch):
    monkeypatch.setattr(text, "MAX_TEXT_BYTES", 10)
    with pytest.raises(InputError, match="larger than"):
        read_positions(save(PLAIN))


@pytest.mark.parametrize(
    "written",
    [
        "15.5,-0.5",
        "(15.5 -0.5)",
        "15,5;-0,5",
        "01:02:00,-00:30:00",
        "1 2 0 -0 30 0",
        "1h2m0s -0d30m",
        "15d30m, −0°30'",
    ],
)
def test_sky_positions(written):
    assert parse_sky(written) == pytest.approx((15.5, -0.5))


@pytest.mark.parametrize("written", ["15", "1,2,3", "25:00:00,0", "1:61:00,0", "10,-91", "nan,0", "a,b", ","])
def test_wrong_sky_positions(written):
    with pytest.raises(UsageError, match="position"):
        parse_sky(written)


def test_pixel_position():
    assert parse_pixel(" 253.5, -2") == (253.5, -2)


def test_catalogue_bands(save):
    catalog = read_catalog(save("id,RAJ2000,DEJ2000,r,R,Bmag,e_Bmag,mag_i,x,y\na,1,2,11,12,13,0.1,99,5,6\n"))
    found = {band: catalog.magnitudes(band) for band in ("r", "R", "b", "r.MP9601", "HSC-I", "y", "V", None)}
    assert_allclose([found[band][0] for band in list(found)[:5]], [11, 12, 13, 11, np.nan])
    assert found["y"] is found["V"] is found[None] is None
    assert_allclose(read_catalog(save("ra dec Mag\n1 2 15\n3 4 --\n")).magnitudes("V"), [15, np.nan])


@pytest.mark.parametrize(
    ("content", "message"), [("ra,dec,B\n1,2,x\n", "B 'x'"), ("ra,dec,band,mag\n1,2,B,9\n1,2,V,8\n", "mixes bands")]
)
def test_wrong_catalogues(save, content, message):
    with pytest.raises(InputError, match=message):
        read_catalog(save(content))


PIECES = [*',;\t \n"#-.:=[]{}\\\0é²', "nan", "1e999", "1e-320", "1e49", "99", "ra", "mag", "\r", "\ufeff", "true", ""]


@pytest.mark.parametrize(
    ("reader", "clean"),
    [
        (read_positions, "name,ra,dec\na,00:57:03.19,-37:02:23.6\nb,14.2,3\n"),
        (lambda path: read_catalog(path).magnitudes("B"), "ra;dec;B;mag\n1,5;2,5;16,1;3\n4;5;6;7\n"),
        (lambda path: solve(path, baseline="auto"), "2 r 10 1 25 1\n3 r 4 1 25 1\n3 r -6 2 25 2\n4 r 1 1 25 3\n"),
        (lambda path: solve(path, prune=True), "mjd,flux,error,template_mjd\n2,10,1,1\n3,4,1,1\n3,-6,2,2\n"),
        (load_config, 'jobs = 2\nat = [[1.5, 2]]\nbaseline = "1:2"\ncameras = ["a"]\n[keywords]\nband = "F"\n'),
    ],
    ids=["positions", "catalog", "six columns", "pairs", "settings"],
)
def test_mangled_files_give_a_result_or_a_clear_error(save, reader, clean):
    rng = random.Random(5)
    attempts, results = 300, 0
    for _ in range(attempts):
        mangled = clean
        for _ in range(rng.randint(1, 3)):
            place = rng.randrange(len(mangled))
            mangled = mangled[:place] + rng.choice(PIECES) + mangled[place + rng.choice([0, 1, 1, 5]) :]
        data = mangled.encode(rng.choice(["utf-8", "utf-16"]))
        with contextlib.suppress(NN2Error):
            reader(save(data[: rng.choice([None, None, None, rng.randrange(len(data))])]))
            results += 1
    assert 0 < results < attempts


def test_a_spreadsheets_total_is_no_position(save, caplog):
    positions = read_positions(save("```\nname,x,y\nA,1.5,2\nB,3,4\nTotal,4.5,6\n```\n"))
    assert positions.names == ("A", "B") and "line 5 is taken for a spreadsheet's total" in caplog.text


@pytest.mark.parametrize(
    "content",
    [
        "RA (J2000),Dec (J2000)\n01:00:00,-30:30:00",
        "RA (deg; ICRS),Dec (°)\n15,-30.5",
        "ra [hh:mm:ss.ss],dec [+dd:mm:ss]\n01:00:00,-30:30:00",
        "ra (d:m:s),dec (deg)\n15:00:00,-30:30:00",
        "ra (hours) (J2000),dec,equinox\n1,-30.5,J2000.0",
    ],
)
def test_units_and_frames_in_the_headings_of_positions(save, content):
    assert_allclose(read_positions(save(content)).sky, [[15, -30.5]])


@pytest.mark.parametrize("delimiter", ", \t;")
def test_names_may_start_with_a_number_sign(save, delimiter, caplog):
    text = "name,x,y\n#1,10,20\n# a comment\nSN,30,40\n#2,50,60\n".replace(",", delimiter)
    assert read_positions(save(text)).names == ("#1", "SN", "#2") and not caplog.text


@pytest.mark.parametrize("text", ["id,x,y\n1,10,20\n#2,30,40\n", "name,x,y\nA,10,20\n#B,30,40\n", "x,y\n10,20\n#30,40"])
def test_a_row_that_is_switched_off_is_reported(save, text, caplog):
    assert read_positions(save(text)).pixel.tolist() == [[10, 20]] and "skipped 1 row with #" in caplog.text


TWO_BANDS = "mjd,template_mjd,flux,error,{}\n2,1,10,1,g\n2,1,30,1,r\n"


def test_bands_of_pairs_are_never_averaged(save):
    assert [(each.band, each.differences[0, 1]) for each in read_pairs(save(TWO_BANDS.format("filt")))] == [
        ("g", 10),
        ("r", 30),
    ]
    with pytest.raises(InputError, match="'colour' seems to hold bands"):
        read_pairs(save(TWO_BANDS.format("colour")))


def test_an_unknown_column_of_pairs_is_reported_if_it_may_be_a_missing_one(save, caplog):
    read_pairs(save("mjd,template_mjd,flux,error,band,zp_ab\n2,1,10,1,g,27\n"))
    assert "no column zeropoint" in caplog.text and "zp_ab" in caplog.text


@pytest.mark.parametrize(
    ("headings", "cause"),
    [("flux (mag),error", "only fluxes"), ("flux,error (%)", "only fluxes"), ("flux (uJy),error (mJy)", "one unit")],
)
def test_pairs_in_units_that_cannot_be_added_are_refused(save, headings, cause):
    with pytest.raises(InputError, match=cause):
        read_pairs(save(f"mjd,template_mjd,{headings}\n2,1,10,1\n"))
