import re
import socket

import numpy as np
import pytest
from astropy.table import Table

from catalog_server import ERROR, apass, reply_of, serving
from nn2.calibrate.standards import standards_for
from nn2.config import CATALOG_NAMES
from nn2.errors import NN2Error
from nn2.read.catalogs.catalog import read_catalog
from nn2.read.catalogs.server import TABLES, Cone, fetch_stars

CONE = Cone(14.2, -37.0, 0.1)
STARS = apass([14.2, 14.21], [-37.0, -37.01], B=[16.32, 17.16], V=[15.62, 16.46])
# The Sun at B = 16.45, under the names that VizieR gives the columns.
MAGNITUDES = {
    "gaia": {"Gmag": 15.66, "BPmag": 15.99, "RPmag": 15.17},
    "ps1": {"gmag": 16.03, "rmag": 15.64, "imag": 15.52},
    "skymapper": {"gPSF": 15.94, "rPSF": 15.66, "iPSF": 15.52},
    "apass": {"Vmag": 15.81, "Bmag": 16.45},
    "refcat2": {"Gmag": 15.66, "gmag": 16.03, "rmag": 15.64},
}


@pytest.mark.parametrize("name", CATALOG_NAMES)
def test_each_catalogue_is_asked_for_its_cone_and_gives_magnitudes(name, tmp_path):
    served = TABLES[name]
    table = Table(rows=[{served.ra: 14.2, served.dec: -37.0, **MAGNITUDES[name]}])
    with serving(reply_of(table)) as server:
        (tmp_path / "reply.vot").write_bytes(fetch_stars(name, CONE, server.address, 5))
    (request,) = server.requests
    assert (request["path"], request["LANG"]) == ("/tap/sync", "ADQL")
    assert f'FROM "{served.name}"' in request["QUERY"] and "14.2000, -37.0000, 0.1000" in request["QUERY"]
    assert re.search(r"ORDER BY (\w+)", request["QUERY"])[1] in table.colnames
    catalog = read_catalog(tmp_path / "reply.vot", served.system)
    assert standards_for(catalog, "B").magnitudes == pytest.approx([16.45], abs=0.05)


def test_an_empty_reply_is_no_catalogue():
    with serving(reply_of(STARS[:0])) as server:
        assert fetch_stars("apass", CONE, server.address, 5) is None


@pytest.mark.parametrize(
    ("answer", "cause"),
    [
        ({"reply": reply_of(STARS)[:-120]}, "cut off"),
        ({"reply": reply_of(STARS)[:-120], "missing_bytes": 120}, "cut off"),
        ({"reply": b""}, "cut off"),
        ({"reply": b"<html>Down for maintenance</html>"}, "no VOTable"),
        ({"reply": reply_of(STARS, then="ERROR")}, "out of memory"),
        ({"reply": ERROR}, "Unknown table"),
        ({"reply": ERROR, "status": 400}, "Unknown table"),
        ({"reply": b"busy", "status": 503}, "503"),
        ({"reply": None}, "silent for 0.5 s"),
    ],
)
def test_a_bad_reply_is_an_error_that_names_the_server(answer, cause):
    with serving(**answer) as server, pytest.raises(NN2Error, match=cause) as error:
        fetch_stars("apass", CONE, server.address, 0.5 if answer["reply"] is None else 10)
    assert server.address in str(error.value)


def test_a_server_that_does_not_listen():
    with socket.socket() as own, pytest.raises(NN2Error, match="no connection"):
        own.bind(("127.0.0.1", 0))
        fetch_stars("apass", CONE, f"http://127.0.0.1:{own.getsockname()[1]}/tap", 5)


def test_a_reply_that_the_server_limited_is_used_with_a_warning(caplog, tmp_path):
    with serving(reply_of(STARS, then="OVERFLOW")) as server:
        (tmp_path / "reply.vot").write_bytes(fetch_stars("apass", CONE, server.address, 5))
    assert "only the 2 brightest" in caplog.text
    assert np.array_equal(read_catalog(tmp_path / "reply.vot").magnitudes("B"), [16.32, 17.16])
