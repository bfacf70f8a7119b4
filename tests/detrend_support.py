"""What the detrending tests share: small Suprime-Cam files, and the stage run from end to end."""

import numpy as np
from astropy.io import fits

from nn2.config import Config
from nn2.detrend.apply import detrend
from nn2.detrend.cameras import load_cameras
from nn2.detrend.masters import build_master
from nn2.detrend.plan import plan_detrending
from nn2.detrend.recipes import select
from nn2.detrend.recognise import recognise, recognise_all
from nn2.read.images.pixels import read_frame
from nn2.read.inputs import find_frames

CAMERAS = load_cameras()
STRIP, ROWS = 64, 200
HAMAMATSU_GAINS = (3.0, 3.4, 3.1, 3.8)


def recognised(*inputs, cameras=CAMERAS, config=None):
    config = config or Config()
    files, refused = find_frames(inputs, config)
    assert not refused
    return [recognise(file, cameras, config.keywords.values()) for file in files]


def reduce_folder(folder, cameras=CAMERAS):
    """The plan, its masters, and the detrended science frames."""
    found, errors = find_frames([folder], Config())
    files, refused = recognise_all(found, cameras)
    assert not errors and not refused
    plan, masters = plan_detrending(files, cameras), {}
    for recipe in plan.recipes:
        needs = {name: masters[name] for name in recipe.needs}
        masters[recipe.name] = build_master(recipe, map(read_frame, recipe.inputs), needs, cameras)
    science = [file for file in files if file.meta.kind == "science"]
    return plan, masters, [detrend(read_frame(f), f, select(masters, plan.uses[f.name]), cameras) for f in science]


def suprime_cards(number=100, chip=0, kind="OBJECT", mjd=53415.4, band="W-C-IC", dither_deg=0.0):
    cards = {"INSTRUME": "SuprimeCam", "DETECTOR": "w67c1", "DET-ID": chip, "DATA-TYP": kind, "FILTER01": band}
    cards |= {"EXP-ID": f"SUPE{number:07d}0", "FRAMEID": f"SUPA{number:07d}{chip}", "MJD-STR": mjd, "EXPTIME": 100.0}
    cards |= {"EFP-MIN1": 33, "EFP-RNG1": 96, "EFP-MIN2": 1, "EFP-RNG2": ROWS, "S_AG-X": 120.0}
    cards |= {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": 150 + dither_deg, "CRVAL2": 2.0}
    return cards | {"CRPIX1": 1000.0, "CRPIX2": -35.0, "CD1_1": -5.611e-5, "CD2_2": 5.611e-5}


def write_mit(folder, electrons=1000.0, changes=None, **identity):
    """A raw chip 0 (gain 3.13) of 96 columns after 32 of overscan. A change to None removes the card."""
    cards = {key: value for key, value in (suprime_cards(**identity) | (changes or {})).items() if value is not None}
    pixels = np.random.default_rng(identity.get("number", 0)).normal(10000, 4, (ROWS, 128))
    pixels[:, 32:] += electrons / 3.13
    path = folder / f"{suprime_cards(**identity)['FRAMEID']}.fits"
    fits.writeto(path, pixels.round().astype(np.uint16), fits.Header(cards))
    return path


def write_hamamatsu(folder, electrons, bias_rows=0.0, changes=None):
    """A raw chip of the lower row, whose channel 1 is at high x. The gains are in order of x."""
    cards = suprime_cards(chip=3, mjd=55000.4) | {"DETECTOR": "sophie"}
    pixels = np.random.default_rng(0).normal(0, 3, (ROWS + 16, 4 * (STRIP + 20))) + bias_rows
    for k, gain in enumerate(HAMAMATSU_GAINS):
        n, left = 4 - k, k * (STRIP + 20)
        data, overscan = (left + 16, left) if k % 2 else (left + 4, left + 4 + STRIP)
        pixels[:, left : left + STRIP + 20] += 400 + 50 * k
        pixels[:ROWS, data : data + STRIP] += electrons[:, k * STRIP : (k + 1) * STRIP] / gain
        cards |= {f"S_EFMN{n}1": data + 1, f"S_EFMX{n}1": data + STRIP, f"S_EFMN{n}2": 1, f"S_EFMX{n}2": ROWS}
        cards |= {f"S_OSMN{n}1": overscan + 1, f"S_OSMX{n}1": overscan + 16, f"S_GAIN{n}": gain}
        cards |= {f"S_OSMN{n}2": ROWS + 1, f"S_OSMX{n}2": ROWS + 16}
    path = folder / "SUPA00001003.fits"
    fits.writeto(path, np.clip(pixels, 1, 65535).round().astype(np.uint16), fits.Header(cards | (changes or {})))
    return path


def detrended(path):
    (file,) = recognised(path)
    return detrend(read_frame(file), file, {}, CAMERAS)
