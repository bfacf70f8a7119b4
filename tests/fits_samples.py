"""Small FITS files for the tests of the readers."""

import numpy as np
from astropy.io import fits

from nn2.config import Config
from nn2.read.fits.cards import parse_cards
from nn2.read.headers.keywords import read_metadata
from nn2.read.headers.vocabulary import check_keywords
from nn2.read.images.pixels import read_frame
from nn2.read.inputs import find_frames

SHAPE = (48, 64)
TAN = {
    **{"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": 150.0, "CRVAL2": 2.0, "CRPIX1": 30.0, "CRPIX2": 20.0},
    **{"CD1_1": -8e-5, "CD1_2": 6e-5, "CD2_1": 6e-5, "CD2_2": 8e-5},
}


def sky(seed=0, level=100.0, noise=5.0):
    """Noise and one star."""
    y, x = np.indices(SHAPE)
    star = 100 * noise * np.exp(-((x - 40) ** 2 + (y - 20) ** 2) / 8)
    return (np.random.default_rng(seed).normal(level, noise, SHAPE) + star).astype(np.float32)


def header(**cards):
    return fits.Header({"MJD-OBS": 57000.123456, "EXPTIME": 60.0, "FILTER": "r"} | cards)


def write(path, pixels=None, **cards):
    path.parent.mkdir(parents=True, exist_ok=True)
    fits.PrimaryHDU(sky() if pixels is None else pixels, header(**cards)).writeto(path)
    return path


def block(lines):
    """A header of these lines exactly as given, valid or not."""
    text = "".join(line[:80].ljust(80) for line in [*lines, "END"])
    return (text + " " * (-len(text) % 2880)).encode("latin-1")


def raw_file(path, lines, pixels=None):
    data = (sky() if pixels is None else pixels).astype(">f4").tobytes()
    start = {"SIMPLE": "T", "BITPIX": -32, "NAXIS": 2, "NAXIS1": SHAPE[1], "NAXIS2": SHAPE[0]}
    given = {line[:8].strip() for line in lines[:5]}
    cards = [f"{key:8}= {value:>20}" for key, value in start.items() if key not in given]
    path.write_bytes(block([*cards, *lines]) + data + bytes(-len(data) % 2880))
    return path


def metadata(*lines, **keywords):
    return read_metadata(parse_cards(block(lines).decode("latin-1")), check_keywords(keywords))


def find(*paths, **settings):
    return find_frames(paths, Config(**settings))


def read_one(*paths, **settings):
    (file,), errors = find(*paths, **settings)
    assert not errors
    return read_frame(file)


def refusal(path):
    files, (error,) = find(path)
    assert not files
    return str(error)
