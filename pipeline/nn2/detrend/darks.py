"""Master biases and darks."""

from collections.abc import Iterable, Iterator
from itertools import chain, islice

import numpy as np
from scipy import ndimage

from nn2.detrend.recipes import Master, MasterKind
from nn2.detrend.smooth import block_mean, clipped_variance, enlarge, level_and_scatter, pixel_variance, sample, shrink
from nn2.model.flags import PixelFlag
from nn2.model.frame import Frame

LIT_BIAS_SIGMAS = 10.0
"""A bias frame this far above its overscan, in units of its noise, has seen light."""
MIN_NOISE = 0.1
"""Electrons; it stands for the noise of a frame of constant pixels."""
LIT_RATIO = 2.0
"""A frame that scatters this many times as much as the quietest of the first three has seen light."""
HIT_SIGMAS = 5.0
HOT_PIXEL_NOISE = 0.15
"""Of its height: from one dark to the next, a hot pixel changes by less, and a hit by all of it."""
GLOW_CELLS_PX = 64, 8
"""Amplifier glow and other patterns are kept on each of these scales as far as they exceed the noise."""


def combine_darks(
    name: str, kind: MasterKind, frames: Iterable[Frame], notes: list[str], ready: bool = False, at_zero: bool = False
) -> Master:
    """Average biases or darks without their hits, and keep what exceeds the noise.

    A `ready` master is kept whole. Frames that should lie `at_zero` are left out if they do not.
    """
    stream = _unexposed(frames, kind, notes, at_zero)
    first = list(islice(stream, 3))
    if not first:
        return Master(name, kind, None)
    least_scatter = min(_scatter(frame) for frame in first)
    good = first[0].mask & np.uint8(PixelFlag.NO_DATA) == 0
    total, highest = np.zeros(good.shape, np.float32), np.full(good.shape, -np.inf, np.float32)
    levels, variances, previous = [], [], None
    saturated = np.zeros(good.shape, np.uint8)
    for frame in chain(first, stream):
        if _scatter(frame) > LIT_RATIO * least_scatter:
            notes.append(f"{frame.name} is left out of the {kind}: it scatters far more than the others, as if lit")
            continue
        levels.append(level_and_scatter(frame.pixels, good)[0])
        values = frame.pixels - np.float32(levels[-1])
        total += values
        np.maximum(highest, values, out=highest)
        saturated += frame.mask != 0
        if previous is not None:
            variances.append(clipped_variance(values - previous, good) / 2)
        previous = values
    count = len(levels)
    variance = float(np.median(variances)) if variances else pixel_variance(total, good)
    mean = total / count
    if count > 1:
        others = (total - highest) / (count - 1)
        allowed = np.sqrt(variance * count / (count - 1) + (HOT_PIXEL_NOISE * others) ** 2)
        is_hit = highest - others > HIT_SIGMAS * allowed
        mean[is_hit] = others[is_hit]
    pixels = (mean if ready else _without_noise(mean, good, variance / count)) + np.float32(np.median(levels))
    mask = (good & (2 * saturated > count)) * np.uint8(PixelFlag.BAD)
    return Master(name, kind, (pixels * good).astype(np.float32), mask)


def _unexposed(frames: Iterable[Frame], kind: MasterKind, notes: list[str], at_zero: bool) -> Iterator[Frame]:
    for frame in frames:
        level, _ = level_and_scatter(frame.pixels, frame.mask == 0)
        is_lit = at_zero and abs(level) > LIT_BIAS_SIGMAS * max(_scatter(frame), MIN_NOISE)
        flags = sample(frame.mask, frame.mask != PixelFlag.NO_DATA)
        if is_lit or np.count_nonzero(flags == 0) <= flags.size / 2:
            notes.append(f"{frame.name} is left out of the {kind}: it is lit, saturated or blank")
        else:
            yield frame


def _scatter(frame: Frame) -> float:
    return max(clipped_variance(frame.pixels, frame.mask == 0) ** 0.5, 1e-30)


def _without_noise(mean: np.ndarray, good: np.ndarray, variance: float) -> np.ndarray:
    """A plain mean of three frames would add 15% to the read noise."""
    if not variance:
        return mean
    model, rest = np.zeros_like(mean), mean * good
    limit = np.float32(HIT_SIGMAS * np.sqrt(max(variance, pixel_variance(rest, good))))

    def without_hot_pixels() -> np.ndarray:
        typical = ndimage.median_filter(rest[::4, ::4], 3).repeat(4, 0).repeat(4, 1)[: len(rest), : rest.shape[1]]
        return np.where(np.abs(rest - typical) > limit, typical, rest)

    for size in GLOW_CELLS_PX:
        if min(mean.shape) > 3 * size:
            cells, _ = block_mean(without_hot_pixels(), good, size)
            model += enlarge(shrink(cells, variance / size**2), size, mean.shape)
            rest = (mean - model) * good
    for axis in (0, 1):
        count = np.maximum(good.sum(axis, keepdims=True), 1)
        profile = np.clip(rest, -limit, limit).sum(axis, keepdims=True) / count
        model += shrink(profile, variance / count.max()).astype(np.float32)
        rest = (mean - model) * good
    return model + shrink(rest, variance)
