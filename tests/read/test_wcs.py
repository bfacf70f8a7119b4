import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS

from fits_samples import TAN, metadata
from nn2.read.headers.wcs import clean_wcs, parse_wcs

X, Y = np.array([[0.0, 900.0, 40.0], [0.0, 20.0, 700.0]])
NO_MATRIX = {key: value for key, value in TAN.items() if not key.startswith("CD")}
SIP = {"A_ORDER": 2, "B_ORDER": 2, "A_2_0": 1e-5, "B_1_1": -2e-5}
PV = {"PV1_1": 1.01, "PV2_1": 0.99, "PV1_4": 0.1, "PV2_7": -0.5}
AS_SIP = TAN | {"CTYPE1": "RA---TAN-SIP", "CTYPE2": "DEC--TAN-SIP"}
AS_TPV = TAN | {"CTYPE1": "RA---TPV", "CTYPE2": "DEC--TPV"}
STEPS = {"CDELT1": -1e-4, "CDELT2": 1e-4}
OLD_PC = {"PC001001": 0.8, "PC001002": -0.6, "PC002001": 0.6, "PC002002": 0.8}
SWAPPED = {"CTYPE1": "DEC--TAN", "CTYPE2": "RA---TAN", "CRVAL1": 2.0, "CRVAL2": 150.0}


def error_arcsec(cards, truth):
    found = parse_wcs(clean_wcs(fits.Header(cards))).pixel_to_world(X, Y)
    return found.separation(WCS(fits.Header(truth), fix=False).pixel_to_world(X, Y).icrs).arcsec.max()


@pytest.mark.parametrize(
    ("cards", "truth"),
    [
        (TAN | {"PC001001": 1.0, "PC002002": 1.0}, TAN),
        (TAN | STEPS | {"PC1_1": 0.0, "PC1_2": 1.0, "PC2_1": 1.0, "PC2_2": 0.0, "CROTA2": 5.0}, TAN),
        (NO_MATRIX | STEPS | OLD_PC, TAN),
        (NO_MATRIX | STEPS | {"CROTA2": -36.86989765}, TAN),
        (NO_MATRIX | STEPS | {"CD1_1": 0.0, "CD2_2": 0.0}, NO_MATRIX | STEPS),
        (TAN | {"CRVAL1": "150.0", "CUNIT1": "degree", "RADECSYS": "ICRS", "WCSAXES": 3, "CTYPE3": "FREQ"}, TAN),
        (TAN | SWAPPED | {"CD1_1": 6e-5, "CD1_2": 8e-5, "CD2_1": -8e-5, "CD2_2": 6e-5}, TAN),
        (TAN | {"CTYPE1": "RA---TNX", "CTYPE2": "DEC--TNX"}, TAN),
        (AS_SIP | SIP | PV, AS_SIP | SIP),
        (AS_TPV | SIP | PV, AS_TPV | PV),
        (AS_SIP | PV, AS_TPV | PV),
        (TAN | PV, AS_TPV | PV),
        (TAN | SIP, TAN),
        (AS_SIP, TAN),
        (AS_TPV, TAN),
        (TAN | {"PV2_1": 1.0, "PV2_3": 42.0}, TAN),
    ],
)
def test_mixtures_are_read_as_their_clean_form(cards, truth):
    assert error_arcsec(cards, truth) < 1e-4


@pytest.mark.parametrize(
    "changes",
    [
        {"CRVAL1": 0.0},
        {"CRVAL1": -0.001},
        {"CRVAL2": 90.0},
        {"CRVAL2": -90.0, "LONPOLE": 30.0},
        {"CTYPE1": "RA---ZPN", "CTYPE2": "DEC--ZPN", "PV2_1": 1.0, "PV2_3": 42.0},
        {"CTYPE1": "RA---CAR", "CTYPE2": "DEC--CAR"},
        {"CTYPE1": "GLON-TAN", "CTYPE2": "GLAT-TAN"},
        {"RADESYS": "FK4", "EQUINOX": 1950.0},
        {"RADESYS": "FK5", "EQUINOX": 2015.5, "CRVAL2": 80.0},
    ],
    ids=str,
)
def test_poles_projections_and_frames_agree_with_astropy(changes):
    assert error_arcsec(TAN | changes, TAN | changes) < 0.01


@pytest.mark.parametrize(
    "cards",
    [
        NO_MATRIX,
        TAN | {"CRVAL2": 95.0},
        TAN | {"CTYPE1": "RA---T  -SIP"},
        TAN | {"CRPIX1": "centre"},
        TAN | {"CD2_1": -8e-5, "CD2_2": 6e-5},
        TAN | {"CTYPE1": "LINEAR", "CTYPE2": "LINEAR"},
        TAN | {"CTYPE1": "RA---XYZ", "CTYPE2": "DEC--XYZ"},
    ],
)
def test_an_unusable_wcs_is_none_with_a_note(cards):
    meta = metadata(*map(str, fits.Header(cards).cards))
    assert meta.wcs is None and "WCS is not used" in meta.notes[-1]


def test_cleaning_twice_changes_nothing():
    once = clean_wcs(fits.Header(AS_SIP | SIP | PV))
    assert clean_wcs(fits.Header.fromstring(once)) == once
    assert clean_wcs(fits.Header()) is None
