"""Catalogues in the formats of the archives, and with their names for the columns."""

import gzip

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import MaskedColumn, Table

from nn2.errors import InputError, UsageError
from nn2.read.catalogs.catalog import read_catalog
from nn2.read.passbands import magnitude_system, passband_of
from nn2.read.tables.positions import parse_target, read_positions

VIZIER_TEXT = """#RESOURCE=yCat_2336
#Column\tBmag\t(F6.3)\tJohnson B

_r\t_RAJ2000\t_DEJ2000\tRAJ2000\tDEJ2000\tB-V\tBmag\te_Bmag
arcmin\tdeg\tdeg\tdeg\tdeg\tmag\tmag\tmag
-----\t-----\t-----\t-----\t-----\t-----\t------\t-----
0.1\t014.25\t-37.5\t014.25\t-37.5\t0.7\t16.5\t0.03
0.2\t200.50\t+01.0\t200.50\t+01.0\t0.7\t      \t

"""


@pytest.fixture
def table_of(tmp_path):
    def read(headings, *values):
        (tmp_path / "stars.csv").write_text(f"{headings}\n{','.join(map(str, values))}\n")
        return read_catalog(tmp_path / "stars.csv")

    return read


@pytest.mark.parametrize("zipped", [False, True])
@pytest.mark.parametrize("form", ["votable", "fits", "ascii.ecsv", "ascii.ipac", "ascii.csv", "\t", ";", "|"])
def test_formats_are_told_by_their_content(form, zipped, tmp_path):
    path = tmp_path / "download"
    if len(form) == 1:
        path.write_text(VIZIER_TEXT.replace("\t", form))
    else:
        magnitudes = MaskedColumn([16.5, 0], mask=[False, True])
        Table({"RAJ2000": [14.25, 200.5], "DEJ2000": [-37.5, 1.0], "Bmag": magnitudes}).write(path, format=form)
    if zipped:
        path.write_bytes(gzip.compress(path.read_bytes()))
    catalog = read_catalog(path)
    np.testing.assert_array_equal([catalog.ra, catalog.dec], [[14.25, 200.5], [-37.5, 1.0]])
    np.testing.assert_array_equal(catalog.magnitudes("B"), [16.5, np.nan])
    assert catalog.magnitudes("r") is None
    assert read_positions(path).sky.tolist() == [[14.25, -37.5], [200.5, 1.0]]


@pytest.mark.parametrize("form", ["votable", "fits", "gzip"])
def test_a_download_that_broke_off_is_refused(form, tmp_path):
    path = tmp_path / "download"
    Table({"ra": np.linspace(1, 2, 500), "dec": np.zeros(500)}).write(path, format=form.replace("gzip", "fits"))
    data = gzip.compress(path.read_bytes()) if form == "gzip" else path.read_bytes()
    path.write_bytes(data[: 3 * len(data) // 5])
    with pytest.raises(InputError, match=r"download.*(whole|again)"):
        read_catalog(path)


@pytest.mark.parametrize(
    ("headings", "band", "column"),
    [
        ("radeg,decdeg,Johnson_B,B_err", "B", "Johnson_B"),
        ("RAJ2000,DEJ2000,e_r'mag,r'mag", "rp", "r'mag"),
        ("raMean,decMean,gMeanKronMag,gMeanPSFMag", "g.00000", "gMeanPSFMag"),
        ("ra,dec,g_sdss_mag,b_jkc_mag", "Bessell_B", "b_jkc_mag"),
        ("ra,dec,r,R", "Rc", "R"),
        ("ra,dec,Gmag,mag", "g", "mag"),
        ("RA_ICRS,DE_ICRS,Gmag,FG", "g", None),
        ("RA_ICRS,DE_ICRS,BPmag,RPmag", "rp", None),
        ("raMean,decMean,rMeanPSFMag,iMeanPSFMag", "I", None),
        ("raj2000,dej2000,g_psf,v_psf", "V", None),
        ("ra,dec,l,b", "B", None),
        ("ra,dec,mag (B),mag (V)", "V", "mag (V)"),
        ("ra,dec,mag (B),n", "V", None),
        ("ra,dec,r (SDSS),R (Cousins)", "R", "R (Cousins)"),
        ("ra,dec,V (err),V (Vega mag)", "V", "V (Vega mag)"),
        ("ra,dec,V (APASS),n", "V", "V (APASS)"),
        ("ra,dec,g (mJy),n", "g", None),
        ("ra,dec,Hmag,rmag", "Ha", None),
        ("ra,dec,gmag,Vmag", "TG", "Vmag"),
        ("ra,dec,V,TG", "TG", "TG"),
        ("ra,dec,TG,B", "V", None),
    ],
)
def test_a_column_serves_only_its_own_band(table_of, headings, band, column):
    found = table_of(headings, 1, 2, 15, 16).column(band)
    assert (found and found.heading) == column


@pytest.mark.parametrize(
    ("band", "passband", "system"),
    [
        ("B", "Johnson–Cousins B", "vega"),
        ("W-C-RC", "Johnson–Cousins R", "vega"),
        ("W-S-I+", "SDSS i", "ab"),
        ("HSC-I", "i", "ab"),
        ("g.00000", "Pan-STARRS g", "ab"),
        ("r DECam SDSS c0002 6415.0 1480.0", "r", "ab"),
        ("Ks", "K", "vega"),
        ("HSC-R2", "r", "ab"),
        ("HSC-I2", "i", "ab"),
        ("SZ", "SDSS z", "ab"),
        ("zs", "Pan-STARRS z", "ab"),
        ("TG", "Johnson–Cousins V", "vega"),
        ("Green", "Johnson–Cousins V", "vega"),
        ("CV", "Johnson–Cousins V", "vega"),
        *((name, "None", "ab") for name in ("clear", "Ha", "H-alpha", "H_alpha", "Hα", "H beta", "Ca K", "He I")),
        *((name, "None", "ab") for name in ("I-A-L427", "N-B-L816", "Stromgren y", "r narrow")),
    ],
)
def test_filters_name_their_passbands(band, passband, system):
    assert (str(passband_of(band)), magnitude_system(band)) == (passband, system)


@pytest.mark.parametrize(
    ("headings", "last", "years"),
    [
        ("RA_ICRS,DE_ICRS,pmRA,pmDE,Gmag", 12, 10),
        ("ra,dec,pmra,pmdec,ref_epoch", 2021, 5),
        ("RAJ2000,DEJ2000,pmRA,pmDE,V", 9, 26),
    ],
)
def test_stars_move_from_the_epoch_of_their_table(table_of, headings, last, years):
    moved = table_of(headings, 10, 60, 360, -720, last).at_year(2026)
    assert [moved.ra[0] - 10, moved.dec[0] - 60] == pytest.approx([2e-4 * years, -2e-4 * years])


def test_rows_without_a_position_are_left_out(tmp_path, caplog):
    (tmp_path / "stars.csv").write_text("raMean,decMean,gMeanPSFMag\n-999.0,-999.0,15\n1,2,16\n,3,17\n")
    catalog = read_catalog(tmp_path / "stars.csv")
    assert (catalog.ra.tolist(), catalog.magnitudes("g").tolist()) == ([1], [16])
    assert "left out 2 rows" in caplog.text


def test_a_target_may_have_a_name_but_needs_a_position():
    assert parse_target("AT 2015cx=00:57:03.19,-37:02:23.6") == (
        "AT 2015cx",
        pytest.approx(14.2632917),
        pytest.approx(-37.0398889),
    )
    assert parse_target("14.25 -37.5") == ("", 14.25, -37.5)
    with pytest.raises(UsageError, match="does not look names up"):
        parse_target("SN 2011fe")


def test_proper_motions_are_converted_or_refused(table_of):
    assert table_of("RAJ2000,DEJ2000,pmRA (arcsec/yr),pmDE [mas.yr**-1]", 1, 2, 0.5, 3).motion[0, :2].tolist() == [
        500,
        3,
    ]
    with pytest.raises(InputError, match="mas/yr"):
        table_of("RAJ2000,DEJ2000,pmRA (s/yr),pmDE", 1, 2, 0.5, 3)


def test_a_column_of_one_band_says_what_mag_is(table_of):
    catalog = table_of("ra,dec,mag,filt", 1, 2, 15, "V")
    assert catalog.magnitudes("V").tolist() == [15] and catalog.magnitudes("B") is None


def test_a_table_of_pan_starrs_stacks(tmp_path):
    rows = ["1.0001,2,1,2,15,14.5,1", "3,4,-999.0,-999.0,16,-999,1", "3,4,-999.0,-999.0,16.1,-999,0"]
    (tmp_path / "t.csv").write_text(
        "\n".join(["raStack,decStack,raMean,decMean,gPSFMag,rPSFMag,primaryDetection", *rows])
    )
    catalog = read_catalog(tmp_path / "t.csv")
    assert (catalog.ra.tolist(), catalog.dec.tolist(), catalog.magnitudes("g").tolist()) == ([1, 3], [2, 4], [15, 16])
    assert str(catalog.column("r").passband) == "Pan-STARRS r"


SEXTRACTOR = """#   1 NUMBER                 Running object number
#   2 MAG_APER               Fixed aperture magnitude vector                            [mag]
#   4 MAG_AUTO               Kron-like elliptical aperture magnitude                    [mag]
#   5 MAG_BEST               Best of MAG_AUTO and MAG_ISOCOR                            [mag]
#   6 ALPHA_J2000            Right ascension of barycenter (J2000)                      [deg]
#   7 DELTA_J2000            Declination of barycenter (J2000)                          [deg]
         1  16.9 16.7  16.5000 16.4  14.2500000 -37.5000000
         2  99.0 99.0  99.0000 99.0 200.5000000  +1.0000000
"""


@pytest.mark.parametrize("name", ["ASCII_HEAD", "FITS_LDAC"])
def test_a_sextractor_catalogue(tmp_path, name, caplog):
    (tmp_path / "ASCII_HEAD").write_text(SEXTRACTOR)
    objects = fits.BinTableHDU(Table.read(SEXTRACTOR, format="ascii.sextractor"), name="LDAC_OBJECTS")
    header = fits.BinTableHDU(Table({"Field Header Card": ["SIMPLE = T"]}), name="LDAC_IMHEAD")
    fits.HDUList([fits.PrimaryHDU(), header, objects]).writeto(tmp_path / "FITS_LDAC")
    catalog = read_catalog(tmp_path / name)
    np.testing.assert_array_equal([catalog.ra, catalog.magnitudes("V")], [[14.25, 200.5], [16.5, np.nan]])
    assert "MAG_AUTO is taken as calibrated" in caplog.text
