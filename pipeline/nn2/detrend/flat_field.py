"""Divide one frame by its flat, if it still needs that."""

from dataclasses import replace
from typing import Literal

import numpy as np

from nn2.detrend.metadata import divided, lowered, noted
from nn2.detrend.recipes import Master
from nn2.detrend.setup import Setup
from nn2.detrend.sky_flat import fine_response
from nn2.detrend.smooth import block_mean, clipped_variance, level_and_scatter, sample
from nn2.model.flags import PixelFlag
from nn2.model.frame import Frame

CELL_PX, MIN_CELLS = 8, 100
ABSENT_SLOPE, LARGEST_SLOPE_ERROR = 0.2, 0.05
"""A sky that follows less than this share of the flat's pattern, measured this well, is flat already."""
DRIFT_SHARE = 0.2
"""Of the sky. A level that is further than this from what follows the flat has not had the right bias."""
DETAIL_SIGMAS = 5.0
"""Noise passes this once in a million: in a pixel it is a star or a hit, and in a fit it is real."""

ZeroLevel = Literal["own", "master's", "unknown"]
"""What has been taken off a frame: its own bias level, that of other frames, from which it may drift, or none."""


def divide_by_flat(frame: Frame, setup: Setup, flat: Master, zero_level: ZeroLevel) -> Frame | None:
    """None if the frame is flat already. A zero level that is unknown or has drifted is fitted with the flat."""
    response = flat.placed(flat.pixels, setup.layout, 1)
    mask = frame.mask | flat.placed(flat.mask, setup.layout, PixelFlag.NO_DATA)
    typical = float(np.median(sample(response)))
    response = np.where(mask & np.uint8(PixelFlag.NO_DATA), np.float32(1), response)
    pixels, variance = frame.pixels, frame.variance
    if not setup.is_surely_raw:
        good = mask == 0
        sky, _ = level_and_scatter(pixels, good)
        slope, error = _sky_slope(pixels, response, good)
        is_measured = error < LARGEST_SLOPE_ERROR * abs(sky)
        least_slope = 3 * error if zero_level == "unknown" else max(ABSENT_SLOPE * sky, 3 * error)
        if is_measured and abs(slope) < least_slope:
            return None
        # An offset, once divided, would show the flat in negative.
        lacks_bias = zero_level == "unknown" and is_measured and 0 < slope < sky
        is_slope_precise = error < LARGEST_SLOPE_ERROR * slope
        may_have_drifted = zero_level == "master's" and is_slope_precise and abs(sky - slope) > DRIFT_SHARE * slope
        if lacks_bias or (may_have_drifted and _detail_favours(slope, sky, pixels, response, good)):
            offset, sky = sky - slope, slope
            pixels = pixels - np.float32(offset)
            cause = (
                "There is no bias, dark or overscan" if lacks_bias else "The sky's level does not fit the bias frames"
            )
            frame = noted(lowered(frame, offset), f"{cause}, so the zero level was fitted with the flat.")
        if variance is None:
            variance = _sky_variance(pixels, good, response, sky, frame.meta.gain)
    if flat.sums:
        pixels = pixels / fine_response(flat.sums, frame)
    meta = divided(frame.meta, typical)
    variance = None if variance is None else variance / response**2
    return Frame(frame.name, pixels / response, mask, replace(meta, surface_brightness=True), variance)


def _sky_slope(pixels: np.ndarray, flat: np.ndarray, good: np.ndarray) -> tuple[float, float]:
    """How much of the sky's level follows the flat, in the frame's unit, and the error of that."""
    sky, share = block_mean(pixels, good, CELL_PX)
    response, _ = block_mean(flat, good, CELL_PX)
    y, x = np.nonzero(share > 0.9)
    if y.size < MIN_CELLS:
        return 0.0, np.inf
    # The plane stands for moonlight.
    terms, values = np.column_stack([response[y, x], np.ones(y.size), x / x.max(), y / y.max()]), sky[y, x]
    kept = values < np.quantile(values, 0.9)
    for _ in range(4):
        fit = np.linalg.lstsq(terms[kept], values[kept])[0]
        misses = values - terms @ fit
        centre, scatter = level_and_scatter(misses, kept)
        kept = np.abs(misses - centre) <= 3 * scatter
    covariance = np.linalg.pinv(terms[kept].T @ terms[kept], rcond=1e-14) * scatter**2
    return float(fit[0]), float(np.sqrt(covariance[0, 0])) if np.ptp(response[y, x]) > 0 else np.inf


def _detail_favours(slope: float, sky: float, pixels: np.ndarray, flat: np.ndarray, good: np.ndarray) -> bool:
    """Whether the flat's pixel-to-pixel pattern is printed with a strength like `slope`, and surely not like `sky`.

    A large galaxy can mimic vignetting, but not that.
    """
    all_good = good[:, 4:] & good[:, 2:-2] & good[:, :-4]
    sky_detail, flat_detail = _detail(pixels)[all_good], _detail(flat)[all_good]
    centre, scatter = level_and_scatter(sky_detail)
    on_sky = np.abs(sky_detail - centre) <= DETAIL_SIGMAS * scatter
    power = np.sum(flat_detail[on_sky] ** 2, dtype=float)
    if not power:
        return False
    strength = np.sum(sky_detail[on_sky] * flat_detail[on_sky], dtype=float) / power
    error = scatter / np.sqrt(power)
    return bool(abs(strength - sky) > max(abs(strength - slope), DETAIL_SIGMAS * error))


def _detail(image: np.ndarray) -> np.ndarray:
    """Second differences along rows, of pixels two apart, which in a Bayer mosaic have one colour."""
    return image[:, 4:] - 2 * image[:, 2:-2] + image[:, :-4]


def _sky_variance(pixels: np.ndarray, good: np.ndarray, flat: np.ndarray, sky: float, gain: float | None) -> np.ndarray:
    """Before the division: the sky's photons follow the flat, and the read noise does not."""
    variance = clipped_variance(pixels[:, 2:] - pixels[:, :-2], good[:, 2:] & good[:, :-2]) / 2 or 1.0
    photons = np.float32(np.clip(sky / gain / variance, 0, 1) if gain else 0.5)
    return np.float32(variance) * (1 - photons + photons * flat)
