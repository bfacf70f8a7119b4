"""Pixels to pictures: sheets of stamps, the deep image of a patch, and colour cut-outs."""

import io
import zlib

import numpy as np
from PIL import Image

from nn2.numerics.statistics import SIGMA_PER_MAD

_GREYS = 64
"""The eye sees no more, and fewer compress better."""
_NO_DATA_COLOUR = 62, 84, 128
_PALETTE = bytes([*np.repeat(np.linspace(0, 255, _GREYS).astype(int), 3), *_NO_DATA_COLOUR])
_BLACK_SIGMAS = 2.0
"""An image is black this far below the sky."""
_LINEAR_SIGMAS = 3.0
"""The stretch is linear up to here, and logarithmic beyond."""
_LEAST_WHITE_SIGMAS = 5.0
"""Keeps an empty stamp from showing its noise at full contrast."""
_CLEAR_PEAK = 5.0
"""Times the mean size of a stamp's pixels: four sigmas, if they are noise."""
_FIELD_WHITE_SIGMAS = 150.0
_FIELD_SAMPLES = 20_000
_COLOUR_WHITE_SIGMAS = 30.0, 300.0
"""The brightest pixel of a cut-out is white, within these: noise stays dark, and a star does not hide a faint host."""


def stamp_sheet(images: np.ndarray, differences: np.ndarray) -> bytes:
    """A PNG with a row for each epoch: its image, then its difference.

    All epochs share one stretch, so that blinking shows what changed. It is set by the middle of the stamps, so
    that a bright neighbour does not hide the source.
    """
    sky, noise = _level_and_noise(images)
    white = max(_source_peak(images - sky) / noise, 2 * _LEAST_WHITE_SIGMAS)
    left = _stretch((images - sky) / noise, -_BLACK_SIGMAS, white)
    noise = _level_and_noise(differences)[1]
    white = max(_source_peak(differences) / noise, _LEAST_WHITE_SIGMAS)
    right = _stretch(differences / noise, -white, white)
    levels = np.concatenate([left, right], 2)[:, ::-1].reshape(-1, 2 * images.shape[2])
    sheet = Image.fromarray(np.where(np.isnan(levels), _GREYS, np.rint(levels * (_GREYS - 1))).astype(np.uint8))
    sheet.putpalette(_PALETTE)
    # Noise has no repeats, and to search for them is most of the cost of a PNG.
    sheet.save(png := io.BytesIO(), "PNG", compress_type=zlib.Z_HUFFMAN_ONLY)
    return png.getvalue()


def strongest_difference(differences: np.ndarray) -> int:
    """The index of the stamp whose middle stands out most from the whole of it."""
    power = np.sum(np.nan_to_num(differences) ** 2, (1, 2), float)
    return int(np.argmax(np.sum(_middles(differences) ** 2, (1, 2)) / np.where(power > 0, power, np.inf)))


def field_picture(image: np.ndarray, binning: int) -> bytes:
    """A JPEG of a deep image, with y upwards. Pixels that are exactly zero hold no data, and are black."""
    binned = np.asarray(Image.fromarray(np.asarray(image[::-1], np.float32)).reduce(binning))
    sample = binned.ravel()[:: binned.size // _FIELD_SAMPLES | 1]
    sky, noise = _level_and_noise(sample[sample != 0])
    levels = _stretch((binned - sky) / noise, -_BLACK_SIGMAS, _FIELD_WHITE_SIGMAS) * (binned != 0)
    Image.fromarray((255 * np.nan_to_num(levels)).astype(np.uint8)).save(jpeg := io.BytesIO(), "JPEG", quality=85)
    return jpeg.getvalue()


def colour_picture(planes: np.ndarray, noise: np.ndarray) -> bytes:
    """A JPEG with y upwards, in which a source's colour does not depend on its brightness (Lupton et al. 2004).

    Parameters
    ----------
    planes : ndarray, shape (band, y, x)
        One, two or three, from blue to red, with the sky at zero. Equal values are grey.
    noise : ndarray, shape (band,)
        Of their pixels.
    """
    blue, red = planes[0], planes[-1]
    green = planes[1] if len(planes) == 3 else (blue + red) / 2
    sigmas = np.dstack([red, green, blue])[::-1] / np.sqrt(np.mean(noise**2))
    intensity = np.maximum(sigmas.mean(2, keepdims=True), 1)
    white = np.clip(intensity.max(), *_COLOUR_WHITE_SIGMAS)
    levels = sigmas * _stretch(intensity, 0, white) / intensity
    levels = levels.clip(0) / np.maximum(levels.max(2, keepdims=True), 1)
    Image.fromarray((255 * levels).astype(np.uint8)).save(jpeg := io.BytesIO(), "JPEG", quality=85, optimize=True)
    return jpeg.getvalue()


def _level_and_noise(pixels: np.ndarray) -> tuple[float, float]:
    """From the darker half of the pixels, which sources spare."""
    known = np.sort(pixels[np.isfinite(pixels)])
    if not len(known):
        return 0.0, 1.0
    quartile, median = known[len(known) // 4], known[len(known) // 2]
    return float(median), float(SIGMA_PER_MAD * (median - quartile)) or 1.0


def _source_peak(stamps: np.ndarray) -> float:
    """The highest middle of any stamp, but for those that are only the noise of a bad night."""
    peaks = np.abs(_middles(stamps)).max((1, 2))
    clear = peaks > _CLEAR_PEAK * np.nan_to_num(np.abs(stamps)).mean((1, 2))
    return float(peaks.max(where=clear, initial=np.sort(peaks)[len(peaks) // 2]))


def _middles(stamps: np.ndarray) -> np.ndarray:
    centre, reach = stamps.shape[1] // 2, stamps.shape[1] // 10 + 1
    middle = slice(centre - reach, centre + reach + 1)
    return np.nan_to_num(stamps[:, middle, middle])


def _stretch(sigmas: np.ndarray, black: float, white: float) -> np.ndarray:
    low, high = (float(np.arcsinh(limit / _LINEAR_SIGMAS)) for limit in (black, white))
    return np.clip((_arcsinh(sigmas / _LINEAR_SIGMAS) - low) / (high - low), 0, 1)


def _arcsinh(values: np.ndarray) -> np.ndarray:
    """The same but for rounding. numpy's own is not vectorised, and took half the time of a picture."""
    with np.errstate(over="ignore"):
        size = np.log(np.abs(values) + np.sqrt(values**2 + 1))
    return np.copysign(size, values)
