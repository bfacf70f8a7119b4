"""Whatever is done to a file, reading it gives a sound frame or an InputError."""

import gzip
import io
import random

import numpy as np
import pytest
from astropy.io import fits

from fits_samples import SHAPE, TAN, find, header, sky, write
from nn2.errors import InputError
from nn2.read.headers.describe import describe_frame
from nn2.read.headers.wcs import parse_wcs
from nn2.read.images.pixels import read_frame

CARDS = TAN | {"CTYPE1": "RA---TAN-SIP", "CTYPE2": "DEC--TAN-SIP", "A_ORDER": 2, "B_ORDER": 2, "A_2_0": 1e-6}
CARDS |= {"DATE-OBS": "2014-12-09", "UT": "02:57:46", "TIMESYS": "TAI", "GAIN": 2.0, "SATURATE": 6e4, "MAGZPT": 25.0}
CARDS |= {"BUNIT": "adu", "PV1_1": 1.0, "PV2_1": 1.0, "EQUINOX": 2000.0, "SITELONG": 20.0, "LONPOLE": 180.0}
VALUES = ["", "0", "-1", "1", "3", "16", "1950", "1e308", "-1e999", "1e-320", "NaN", "9" * 30, "T", "'", "''", "'a"]
VALUES += ["'0000-00-00'", "'99:99'", "(1,2)", "'RA---SIN'", "'MASK'", "'WHT'", "2,5", "'\xe9\x00'", "/", "'e/s'"]
KEYS = ["BSCALE", "BZERO", "BLANK", "NAXIS", "NAXIS3", "PCOUNT", "END", "CONTINUE", "HIERARCH", "EXTNAME", "ZIMAGE"]
KEYS += ["CDELT1", "CROTA2", "PC1_1", "FLUXMAG0", "JD", "HJD", "MP_SAT", "EXPTIME", "XTENSION", "GROUPS", "a.b c"]


def originals():
    mask = fits.ImageHDU((sky() > 300).astype("u2"), fits.Header({"MP_SAT": 0}), name="MASK")
    for hdus in (
        [fits.PrimaryHDU(sky().astype("u2"), header(**CARDS))],
        [fits.PrimaryHDU(header=header(**CARDS)), fits.ImageHDU(sky()), mask, fits.ImageHDU(sky(1), name="WHT")],
        [fits.PrimaryHDU(), fits.CompImageHDU(sky(), header(**CARDS), dither_seed=1)],
    ):
        fits.HDUList(hdus).writeto(stream := io.BytesIO())
        yield stream.getvalue()


def mangle(original, rng):
    data = bytearray(original)
    cards = [start for start in range(0, len(data), 80) if data[start + 8 : start + 10] == b"= "]
    for _ in range(rng.randint(1, 4)):
        start, action = rng.choice(cards), rng.random()
        if action < 0.75:
            key = data[start : start + 8].decode("latin-1") if action < 0.5 else rng.choice(KEYS)
            data[start : start + 80] = f"{key:8}= {rng.choice(VALUES):70}".encode("latin-1")
        else:
            start = start + rng.randrange(30) if action < 0.85 else rng.randrange(len(data) - 8)
            data[start : start + 8] = rng.randbytes(8)
    packed = gzip.compress(data, 1) if rng.random() < 0.15 else data
    return packed[: rng.randrange(len(packed))] if rng.random() < 0.1 else packed


def check(file):
    dict(fits.Header.fromstring(file.header))
    assert describe_frame(file).startswith(file.name)
    meta = file.meta
    assert all(np.isfinite(v) for v in (meta.mjd, meta.gain, meta.zero_point, meta.saturation) if v is not None)
    assert meta.wcs is None or parse_wcs(meta.wcs).has_celestial
    frame = read_frame(file)
    assert frame.pixels.shape == frame.mask.shape == file.shape and np.isfinite(frame.pixels).all()
    assert frame.variance is None or (np.isfinite(frame.variance).all() and frame.variance.min() > 0)


@pytest.mark.parametrize("seed", range(3))
def test_mangled_files_give_a_frame_or_a_clear_error(tmp_path, seed):
    rng, files, read, refused = random.Random(seed), list(originals()), 0, []
    for _ in range(200):
        (tmp_path / "a.fits").write_bytes(mangle(rng.choice(files), rng))
        found, errors = find(tmp_path)
        assert found or errors
        refused += errors
        for file in found:
            try:
                check(file)
                read += 1
            except InputError as error:
                refused.append(error)
    assert read > 50 and len(refused) > 20
    assert all(error.name.startswith("a.fits") and error.cause.endswith(".") for error in refused)


def test_mangled_manifests_give_frames_or_a_clear_error(tmp_path):
    rng, outcomes = random.Random(0), set()
    write(tmp_path / "a.fits", np.ones(SHAPE))
    for _ in range(300):
        cells = ["file", "mjd", "exptime", "zp_per_second", "mask\na.fits", "58000", "10", "25", ""]
        cells[rng.randrange(len(cells))] = rng.choice([*VALUES, "date", "a.fits[1]", "..", "x" * 5000, "\n"])
        (tmp_path / "m.csv").write_text(rng.choice(",;\t").join(cells), encoding="utf-8")
        try:
            files, errors = find(tmp_path, manifest=tmp_path / "m.csv")
            outcomes.add("read" if files and describe_frame(files[0]) else errors[0].name)
        except InputError as error:
            outcomes.add(error.name)
    assert {"read", str(tmp_path / "m.csv")} <= outcomes
