"""Suprime-Cam with its MIT chips, and CFH12K, in miniature: optics, chips, read-out and files.

The chips keep their pixel scales, numbers, order and flips, but may be fewer and smaller. Places in the focal plane are
complex numbers, east + i north, in pixels from the optical axis.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from astropy.io import fits
from astropy.time import Time
from astropy.wcs import WCS
from numpy.polynomial import Polynomial

FULL_WIDTH_PX = 2048
OVERSCAN_PX = 32
DISTORTION_EXCESS = 1.03
"""The optics distort this much more than the published formulae, so that only the stars tell the true mapping."""
SUPRIME_GAINS = (3.13, 2.49, 2.56, 2.42, 2.43, 2.51, 2.37, 2.52, 2.53, 2.50)
SUPRIME_FULL_ADU = (40456, 49021, 48004, 47742, 48332, 47833, 49107, 48117, 48262, 47876)
SUPRIME_KINDS = {"science": "OBJECT", "bias": "BIAS", "flat": "DOMEFLAT"}
CFH12K_KINDS = {"science": ("OBJECT", "o"), "bias": ("BIAS", "b"), "flat": ("FLAT", "f")}


@dataclass(frozen=True)
class Camera:
    """What the real camera is like. The tuples have an entry for each chip number."""

    name: str
    rows: tuple  # the chip numbers of the northern and the southern row, each from west to east
    directions: tuple  # 1 where x runs east, and where y runs north; else -1
    first_pixels: tuple  # the 0-based (x, y) in the raw array at which the data start
    gains: tuple  # electrons per ADU
    full_adu: tuple
    efficiencies: tuple
    bias_adu: float
    read_noise: float  # electrons
    gaps_px: complex
    pixel_arcsec: float
    distortion: Polynomial  # the radius on the detector over the ideal one, less 1, by the ideal one in pixels
    zero_point: float  # the magnitude in I of one electron a second
    colour_term: float  # magnitudes for each of R - I
    write: Callable


@dataclass(frozen=True)
class Chip:
    number: int
    direction: np.ndarray
    nominal_centre: complex  # as the headers have it
    centre: complex
    twist: complex  # of modulus 1
    response: np.ndarray  # to a star
    pixel_area: np.ndarray  # over that on the axis. The sky and the flats scale with it; stars do not


@dataclass(frozen=True)
class Mosaic:
    camera: Camera
    chips: list
    shape: tuple  # of a trimmed chip
    centre: complex
    extent: complex
    gaps: complex

    @property
    def middle_pixel(self):
        return (np.array(self.shape[::-1]) - 1) / 2


@dataclass(frozen=True)
class Shot:
    """What the headers say of one exposure."""

    folder: str
    number: int
    kind: str  # science, bias or flat
    start_mjd: float
    exptime_s: float
    pointing: tuple  # RA and Dec of the optical axis


def tangent_plane(centre, pixel_arcsec):
    """Its 0-based pixels count east and north of `centre`."""
    wcs = WCS(naxis=2)
    wcs.wcs.ctype = ["RA---TAN", "DEC--TAN"]
    wcs.wcs.crval = centre
    wcs.wcs.crpix = [1, 1]
    wcs.wcs.cdelt = [pixel_arcsec / 3600] * 2
    return wcs


def magnification(camera, radius_px):
    return 1 + DISTORTION_EXCESS * camera.distortion(radius_px)


def build_mosaic(rng, camera, chip_count, width):
    """The middle `chip_count` chips, each of `width` by twice as many pixels.

    A mosaic smaller than the real one lies off the axis, half way to the real one's corner, where there is distortion.
    """
    all_columns = len(camera.rows[0])
    columns = chip_count // 2
    if chip_count % 2 or not 1 <= columns <= all_columns:
        raise ValueError(f"{camera.name} takes an even number of chips, from 2 to {2 * all_columns}, not {chip_count}.")
    gaps = camera.gaps_px * np.sqrt(width / FULL_WIDTH_PX)
    pitch = complex(width, 2 * width) + gaps
    extent = complex(columns * pitch.real, 2 * pitch.imag) - gaps
    full_extent = complex(all_columns * FULL_WIDTH_PX, 4 * FULL_WIDTH_PX)
    centre = (full_extent - extent) / 4
    first_column = (all_columns - columns) // 2
    chips = []
    for row, column in np.ndindex(2, columns):
        place = complex((column - (columns - 1) / 2) * pitch.real, (0.5 - row) * pitch.imag)
        number = camera.rows[row][first_column + column]
        chips.append(_build_chip(rng, camera, number, centre + place, (2 * width, width)))
    chips.sort(key=lambda chip: chip.number)
    return Mosaic(camera, chips, (2 * width, width), centre, extent, gaps)


def _build_chip(rng, camera, number, nominal_centre, shape):
    """It lies a few pixels from where its header says, is vignetted, and has one dim column."""
    direction = np.array(camera.directions[number])
    y, x = np.ogrid[: shape[0], : shape[1]]
    east = nominal_centre.real + direction[0] * (x - shape[1] / 2)
    north = nominal_centre.imag + direction[1] * (y - shape[0] / 2)
    radius = np.hypot(east, north)
    tangential = magnification(camera, radius)
    radial = tangential + DISTORTION_EXCESS * radius * camera.distortion.deriv()(radius)

    vignetting = 1 - 0.2 * (radius / 6500) ** 2
    ripple = 1 + 0.02 * np.sin(x / 90 + rng.uniform(0, 6)) * np.sin(y / 140 + rng.uniform(0, 6))
    response = camera.efficiencies[number] * vignetting * ripple * rng.normal(1, 0.01, shape)
    response[:, rng.integers(shape[1])] *= 0.2
    return Chip(
        number=number,
        direction=direction,
        nominal_centre=nominal_centre,
        centre=nominal_centre + complex(*rng.normal(0, 2, 2)),
        twist=np.exp(1j * np.radians(rng.normal(0, 0.03))),
        response=response.astype("f4"),
        pixel_area=(1 / (tangential * radial)).astype("f4"),
    )


def to_pixels(mosaic, chip, ideal):
    """The 0-based (x, y) on a trimmed chip of the places that perfect optics would give."""
    in_focal_plane = ideal * magnification(mosaic.camera, np.abs(ideal))
    on_chip = (in_focal_plane - chip.centre) / chip.twist
    return mosaic.middle_pixel + chip.direction * np.c_[on_chip.real, on_chip.imag]


def read_out(rng, camera, chip, electrons):
    """The raw 16-bit array of a chip that expects these electrons."""
    height, width = electrons.shape
    x0, y0 = camera.first_pixels[chip.number]
    gain = camera.gains[chip.number]
    raw = rng.standard_normal((height + y0, width + OVERSCAN_PX), np.float32) * (camera.read_noise / gain)
    level = camera.bias_adu + 40 * chip.number + rng.normal(0, 5)
    drift = 3 * np.sin(np.arange(len(raw)) / 300 + rng.uniform(0, 6))
    raw += level + drift[:, None]
    # The sky has thousands of electrons a pixel, so its photon noise is Gaussian.
    counted = electrons + np.sqrt(electrons) * rng.standard_normal(electrons.shape, np.float32)
    # The bias falls along the row, which only bias frames can tell.
    bias_pattern = 6 * np.exp(-np.arange(width) / 40)
    raw[y0:, x0 : x0 + width] += counted / gain + bias_pattern
    return np.clip(raw, 1, camera.full_adu[chip.number]).round().astype(np.uint16)


def _wcs_cards(mosaic, chip, shot):
    """As in raw headers: no distortion, and the chip at its nominal place."""
    centre = np.array([chip.nominal_centre.real, chip.nominal_centre.imag])
    axis = mosaic.middle_pixel - chip.direction * centre
    crpix = axis + mosaic.camera.first_pixels[chip.number] + 1
    steps = chip.direction * mosaic.camera.pixel_arcsec / 3600
    cards = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "EQUINOX": 2000.0}
    cards |= {"CRVAL1": shot.pointing[0], "CRVAL2": shot.pointing[1], "CRPIX1": crpix[0], "CRPIX2": crpix[1]}
    return cards | {"CD1_1": steps[0], "CD1_2": 0.0, "CD2_1": 0.0, "CD2_2": steps[1]}


def _write_suprime(folder, mosaic, shot, arrays):
    """One file for each chip."""
    date, time = Time(shot.start_mjd, format="mjd").isot.split("T")
    common = {"TELESCOP": "Subaru", "INSTRUME": "SuprimeCam", "EXP-ID": f"SUPE{shot.number:07d}0"}
    common |= {"DATA-TYP": SUPRIME_KINDS[shot.kind], "FILTER01": "W-C-IC", "GAIN": 2.5, "S_AG-X": 120.0}
    common |= {"DATE-OBS": date, "UT-STR": time, "MJD-STR": shot.start_mjd, "EXPTIME": shot.exptime_s}
    height, width = mosaic.shape
    for chip, pixels in zip(mosaic.chips, arrays, strict=True):
        name = f"SUPA{shot.number:07d}{chip.number}"
        x0, y0 = mosaic.camera.first_pixels[chip.number]
        cards = {"FRAMEID": name, "DET-ID": chip.number}
        cards |= {"EFP-MIN1": x0 + 1, "EFP-RNG1": width, "EFP-MIN2": y0 + 1, "EFP-RNG2": height}
        header = fits.Header(common | cards | _wcs_cards(mosaic, chip, shot))
        fits.writeto(folder / f"{name}.fits", pixels, header, overwrite=True)


def _write_cfh12k(folder, mosaic, shot, arrays):
    """One file, with an extension for each chip."""
    kind, suffix = CFH12K_KINDS[shot.kind]
    common = {"TELESCOP": "CFHT 3.6m", "INSTRUME": "CFH12K Mosaic", "DETECTOR": "CFH12K", "EXPNUM": shot.number}
    common |= {"OBSTYPE": kind, "FILTER": "I", "MJD-OBS": shot.start_mjd, "EXPTIME": shot.exptime_s}
    hdus = fits.HDUList(fits.PrimaryHDU(header=fits.Header(common)))
    camera = mosaic.camera
    height, width = mosaic.shape
    for chip, pixels in zip(mosaic.chips, arrays, strict=True):
        x0, y0 = camera.first_pixels[chip.number]
        cards = {"EXTNAME": f"chip{chip.number:02d}", "IMAGEID": chip.number}
        cards |= {"GAIN": camera.gains[chip.number], "SATURATE": camera.full_adu[chip.number]}
        cards["DATASEC"] = f"[{x0 + 1}:{x0 + width},{y0 + 1}:{y0 + height}]"
        cards["BIASSEC"] = f"[{x0 + width + 1}:{pixels.shape[1]},2:{pixels.shape[0]}]"
        hdus.append(fits.ImageHDU(pixels, fits.Header(cards | _wcs_cards(mosaic, chip, shot))))
    hdus.writeto(folder / f"{shot.number}{suffix}.fits", overwrite=True)


SUPRIME = Camera(
    name="suprime",
    rows=((9, 4, 5, 1, 0), (8, 3, 2, 7, 6)),
    directions=((-1, 1),) * 10,
    first_pixels=tuple((0, 0) if chip in (5, 6, 7, 8) else (OVERSCAN_PX, 0) for chip in range(10)),
    gains=SUPRIME_GAINS,
    full_adu=SUPRIME_FULL_ADU,
    efficiencies=(0.7, 0.95, 1.0, 1.03, 0.98, 1.0, 0.92, 0.96, 0.94, 0.97),
    bias_adu=10000,
    read_noise=13,
    gaps_px=80 + 16j,
    pixel_arcsec=0.202,
    distortion=Polynomial([0, 7.16417e-8, 3.03146e-10, 5.69338e-14, -6.61572e-18]),
    zero_point=27.5,
    colour_term=0.0,
    write=_write_suprime,
)
CFH12K = Camera(
    name="cfh12k",
    rows=(tuple(range(6)), tuple(range(6, 12))),
    directions=tuple((-1 if chip in (2, 3) else 1, -1 if chip < 6 else 1) for chip in range(12)),
    first_pixels=((5, 4),) * 12,
    gains=tuple(np.linspace(1.5, 2.2, 12).round(2).tolist()),
    full_adu=(60000,) * 12,
    efficiencies=tuple(percent / 70 for percent in (57, 55, 52, 80, 70, 70, 52, 54, 51, 53, 54, 51)),
    bias_adu=900,
    read_noise=5,
    gaps_px=38 + 30j,
    pixel_arcsec=0.2056,
    distortion=Polynomial([0, 0, 2.15e-10]),
    zero_point=26.8,
    colour_term=0.04,
    write=_write_cfh12k,
)
