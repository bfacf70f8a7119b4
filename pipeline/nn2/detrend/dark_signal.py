"""Take the bias and the dark current out of one frame."""

import logging
from dataclasses import replace

import numpy as np

from nn2.detrend.darks import HOT_PIXEL_NOISE
from nn2.detrend.geometry import ChipGeometry
from nn2.detrend.metadata import lowered, noted
from nn2.detrend.recipes import Master
from nn2.detrend.saturation import FULL_SCALES
from nn2.detrend.setup import Setup
from nn2.detrend.smooth import level_and_scatter, neighbours, pixel_variance
from nn2.model.flags import UNUSABLE, PixelFlag
from nn2.model.frame import Frame
from nn2.numerics.statistics import weighted_median

log = logging.getLogger(__name__)

DOUBLING_C = 6.3
"""Silicon's dark current doubles over about so many degrees. Hot pixels, if there are any, give a better scale."""
BELOW_BIAS_SIGMAS, BELOW_BIAS_SHARE = 2.0, 0.8
"""No raw frame lies this far below its bias, in the noise of one pixel, and at under this share of it."""
THERMAL_ONLY_SHARE = 0.5
"""A master dark below this share of the master bias has had the bias taken off."""
WITNESS_SIGMAS, LEAST_WITNESSES, MOST_WITNESSES = 8.0, 10, 5000
"""The hot pixels that tell a dark's scale stand this high in it, and there must be so many."""
LARGEST_SCALE_ERROR = 0.1
"""Of the expected scale, or of 1. A measured scale that is less certain is not used."""
ABSENT_SHARE = 0.15
"""A frame whose hot pixels are lower than this share of what the dark foretells has had a dark already."""
UNSTEADY_SIGMAS = 50.0
"""A hot pixel repeats to a few per cent, so one higher than this in a frame's noise is filled, not corrected."""


def subtract_dark_signal(
    frame: Frame, setup: Setup, bias: Master | None, dark: Master | None, had_overscan: bool
) -> Frame:
    """Subtract what the frame would hold with the shutter closed. One of the two masters may be missing."""
    good = frame.mask == 0
    zero, thermal = _zero_and_thermal(frame, setup, bias, dark, had_overscan)
    zero_level, _ = level_and_scatter(zero, good)
    sky, _ = level_and_scatter(frame.pixels, good)
    noise = np.sqrt(pixel_variance(frame.pixels, good))
    is_below_bias = not had_overscan and sky < min(
        zero_level - BELOW_BIAS_SIGMAS * noise, BELOW_BIAS_SHARE * zero_level
    )
    if is_below_bias and not dark:
        return noted(frame, "It is darker than the bias frames, so it is taken to have had its bias already.")
    if is_below_bias or "bias" in setup.done:
        zero, zero_level = np.zeros_like(zero), 0.0
    pixels, mask = frame.pixels - zero, frame.mask
    if dark and thermal is not None:
        usable = frame.mask & np.uint8(UNUSABLE) == 0
        scale = _measured_scale(pixels, thermal, usable, noise, _expected_scale(setup, dark))
        log.info("%s: the dark current is %.3g times that of %s", frame.name, scale, dark.name)
        if not scale and not setup.is_surely_raw:
            return noted(frame, "It lacks the darks' hot pixels, so it is taken to have had its dark already.")
        if not scale:
            frame = noted(frame, "It lacks the darks' hot pixels, so no dark current is subtracted.")
        pixels -= np.float32(scale) * thermal
        is_bad = _unsteady(scale * thermal, usable, noise) | (dark.placed(dark.mask, setup.layout, 0) != 0)
        mask = np.where(good & is_bad, np.uint8(PixelFlag.BAD), mask)
    return lowered(replace(frame, pixels=pixels, mask=mask), zero_level)


def _zero_and_thermal(
    frame: Frame, setup: Setup, bias: Master | None, dark: Master | None, had_overscan: bool
) -> tuple[np.ndarray, np.ndarray | None]:
    """The parts of the dark signal that do not and that do grow with the exposure."""
    layout, good = setup.layout, frame.mask == 0
    zero = _in_frame_unit(bias, setup, frame) if bias else np.zeros_like(frame.pixels)
    # The frame's overscan has taken a level that a master without one still holds.
    has_excess = had_overscan and bias and not bias.facts["overscan"]
    excess = _amplifier_levels(zero, layout, good) if has_excess else np.float32(0)
    if dark is None:
        return zero - excess, None
    total = _in_frame_unit(dark, setup, frame)
    if had_overscan and dark.facts["overscan"]:
        zero, excess = zero - excess, np.float32(0)
    least_with_bias = THERMAL_ONLY_SHARE * level_and_scatter(zero, good)[0]
    lies_below_bias = least_with_bias > 1 and level_and_scatter(total, good)[0] < least_with_bias
    if dark.facts["without_bias"] or lies_below_bias:
        return zero - excess, total
    if bias and (has_excess or dark.facts["overscan"] or not had_overscan):
        return zero - excess, total - zero
    # No bias tells the dark's own zero. Its level is taken for that, and only what stands above it is scaled.
    level = _amplifier_levels(total, layout, good)
    keeps_level = not bias and (dark.facts["overscan"] or not had_overscan)
    return level if keeps_level else zero, total - level - zero


def _amplifier_levels(image: np.ndarray, layout: ChipGeometry, good: np.ndarray) -> np.ndarray:
    levels = np.zeros_like(image)
    for place in layout.places:
        levels[place.index], _ = level_and_scatter(image[place.index], good[place.index])
    return levels


def _in_frame_unit(master: Master, setup: Setup, frame: Frame) -> np.ndarray:
    """PixInsight and Siril write the masters of a single chip's 16-bit frames from 0 to 1."""
    plane = master.placed(master.pixels, setup.layout, 0)
    may_be_normalised = master.facts["ready"] and setup.camera is None
    is_normalised = may_be_normalised and 0 < plane.max() <= 1 and frame.pixels.max() > FULL_SCALES[0] / 16
    return plane * np.float32(FULL_SCALES[-1]) if is_normalised else plane


def _expected_scale(setup: Setup, dark: Master) -> float:
    own_s, dark_s = setup.file.meta.exptime_s, dark.facts.get("exptime_s")
    dark_c = dark.facts.get("temperature_c")
    warmer_c = 0.0 if setup.temperature_c is None or dark_c is None else setup.temperature_c - dark_c
    return (own_s / dark_s if own_s and dark_s else 1.0) * 2 ** (warmer_c / DOUBLING_C)


def _unsteady(current: np.ndarray, good: np.ndarray, noise: float) -> np.ndarray:
    """The pixels that are too hot to be corrected. A glow is high too, but steady."""
    level, _ = level_and_scatter(current, good)
    unsteady = np.zeros(good.shape, bool)
    y, x = np.nonzero(current - level > UNSTEADY_SIGMAS * noise)
    unsteady[y, x] = _heights(current, y, x) > UNSTEADY_SIGMAS * noise
    return unsteady


def _measured_scale(pixels: np.ndarray, thermal: np.ndarray, good: np.ndarray, noise: float, expected: float) -> float:
    """The heights of the hot pixels in a frame over those in the dark, if they can tell; else what was expected."""
    level, scatter = level_and_scatter(thermal, good)
    y, x = np.nonzero(good & (thermal > level + max(WITNESS_SIGMAS * scatter, noise)))
    in_dark = _heights(thermal, y, x)
    clear = np.flatnonzero(in_dark > max(WITNESS_SIGMAS * scatter, noise))
    clear = clear[np.argsort(-in_dark[clear], kind="stable")[:MOST_WITNESSES]]
    if clear.size < LEAST_WITNESSES:
        return expected
    ratios = _heights(pixels, y[clear], x[clear]) / in_dark[clear]
    weights = 1 / ((noise / in_dark[clear]) ** 2 + (HOT_PIXEL_NOISE * expected) ** 2)
    scale = weighted_median(ratios, np.sqrt(weights))
    error = 1.25 * weighted_median(np.abs(ratios - scale), np.sqrt(weights)) * 1.48 / np.sqrt(clear.size)
    if error > LARGEST_SCALE_ERROR * min(expected, 1) or abs(scale - expected) < 3 * error:
        return expected
    return 0.0 if scale < ABSENT_SHARE * expected else scale


def _heights(image: np.ndarray, y: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Of pixels over the median of four others two steps away, which in a colour mosaic have the same colour."""
    return image[y, x] - np.median(neighbours(image, y, x, 2), axis=1)
