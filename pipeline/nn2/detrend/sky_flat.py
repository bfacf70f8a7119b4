"""A flat field from dithered science frames.

A frame that is divided by a flat it went into loses part of every source too faint to be masked: an eighth,
among eight frames. So the fine structure is kept as sums, and each frame's own share is taken out before use.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from nn2.detrend.dithers import MIN_POINTINGS
from nn2.detrend.flats import MIN_RESPONSE, Illumination, find_defects
from nn2.detrend.night_sky import BIN_PX, BinnedSky, bin_sky, find_sources, local_sky
from nn2.detrend.recipes import Master, PixelSums
from nn2.detrend.smooth import clipped_variance, enlarge, level_and_scatter, sample
from nn2.model.frame import Frame

MIN_SKY = 100.0
"""Electrons. Below it, what the overscan leaves of the bias would pass for the flat."""
FRINGE_SIGMA_BINS = 1.5
"""In a fringed band, what is wider than this is left to the fringe pattern: fringes add, and must not divide."""
MIN_RESPONSE_SCATTER = 1e-3
OUTLIER_SIGMA = 4.0
MAX_NOISE_FOR_DEFECTS = 0.05
"""A pixel whose response is known less well than this cannot be called bad."""


@dataclass(frozen=True)
class _Share:
    weighted: np.ndarray
    weight: np.ndarray


def combine_sky_flat(name: str, frames: Iterable[Frame], fringed: bool, notes: list[str]) -> Master:
    light, members = Illumination(), []
    total: _Share | None = None
    for frame in frames:
        sky, dark = _sky(frame)
        if sky.level < MIN_SKY:
            notes.append(f"{frame.name} is left out of the flat: only {sky.level:.0f} electrons of sky")
            continue
        members.append(frame.name)
        light.add(frame, sky.smooth)
        share = _share(frame, sky, dark, fringed)
        total = _Share(total.weighted + share.weighted, total.weight + share.weight) if total else share
    if total is None or len(members) < MIN_POINTINGS:
        return Master(name, "sky_flat", None)
    smooth = enlarge(light.mean(), BIN_PX, total.weight.shape)
    measured = total.weight > MAX_NOISE_FOR_DEFECTS**-2
    detail = np.divide(total.weighted, total.weight, out=np.zeros_like(smooth), where=total.weight > 0)
    seen = total.weight > np.median(sample(total.weight)) / 2
    signal = clipped_variance(detail, seen) - float(np.mean(1 / sample(total.weight, seen)))
    sums = PixelSums(total.weighted, total.weight, max(signal, MIN_RESPONSE_SCATTER**2) ** -1, tuple(members), fringed)
    mask = find_defects(1 + detail * measured, smooth)
    return Master(name, "sky_flat", np.maximum(smooth, MIN_RESPONSE), mask, light.levels, sums)


def fine_response(sums: PixelSums, frame: Frame) -> np.ndarray:
    """The pixel-to-pixel response according to all frames but this one."""
    weighted, weight = sums.weighted, sums.weight
    if frame.name in sums.members:
        own = _share(frame, *_sky(frame), sums.fringed)
        weighted, weight = weighted - own.weighted, np.maximum(weight - own.weight, 0)
    return np.maximum(1 + weighted / (weight + np.float32(sums.prior_weight)), MIN_RESPONSE)


def _sky(frame: Frame) -> tuple[BinnedSky, np.ndarray]:
    """The sky, and the insensitive pixels, which are no part of it."""
    good = frame.mask == 0
    smooth = enlarge(bin_sky(frame.pixels, good).smooth, BIN_PX, good.shape)
    _, scatter = level_and_scatter(frame.pixels - smooth, good)
    dark = good & (frame.pixels < smooth - OUTLIER_SIGMA * scatter)
    return bin_sky(frame.pixels, good & ~dark), dark


def _share(frame: Frame, sky: BinnedSky, dark: np.ndarray, fringed: bool) -> _Share:
    shape = frame.pixels.shape
    model = local_sky(sky, FRINGE_SIGMA_BINS) if fringed else sky.smooth
    clear = sky.clear & ~find_sources(sky.ripple + sky.smooth - model, sky.cover > 0)
    good = (frame.mask == 0) & clear.repeat(BIN_PX, 0).repeat(BIN_PX, 1)[: shape[0], : shape[1]]
    relative = frame.pixels / enlarge(np.maximum(model, MIN_RESPONSE * sky.level), BIN_PX, shape) - 1
    _, scatter = level_and_scatter(relative, good)
    good = good & (relative < OUTLIER_SIGMA * scatter) | dark
    # The pixels are electrons, so the sky's level is the inverse of their relative variance.
    weight = good * np.float32(sky.level)
    return _Share(relative * weight, weight)
