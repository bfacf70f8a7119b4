"""Flat fields from dome or twilight frames, their defects, and the scale that the chips share."""

from collections.abc import Iterable
from dataclasses import replace
from itertools import product

import numpy as np
import sep
from scipy import ndimage

from nn2.detrend.combine import Layer, clipped_mean
from nn2.detrend.recipes import Master
from nn2.detrend.smooth import block_mean, grow, level_and_scatter, pixel_variance, sample
from nn2.model.flags import PixelFlag
from nn2.model.frame import Frame

MIN_LEVEL = 1000.0
"""Electrons. A fainter flat has 3% of noise, more than the differences between pixels that it should remove."""
READY_ELECTRONS = 1e5
"""What a ready-made master is taken to hold, whatever its scale."""
SHADOW_CELL_PX = 8
MAX_SATURATED_SHARE = 0.05
MESH_PX = 64
STAR_MARGIN_PX = 2
"""Left out around a star of a twilight flat, for its wings."""
PIXEL_RESPONSE_RANGE = (0.7, 1.3)
"""Relative to its surroundings. Dust and gain steps stay within it; a pixel beyond it is seldom linear."""
COLUMN_TOLERANCE = 0.08
COLUMN_PIECE_ROWS = 64
"""A piece of column that differs from its neighbours by the tolerance lies behind a charge trap."""
MIN_ILLUMINATION = 0.25
"""Of the chip's median. Where vignetting is deeper, the PSF is cut and the flat cannot be trusted."""
MIN_RESPONSE = 0.05
"""A pixel below this is dead, and is not divided by its response."""


def combine_flats(
    name: str, frames: Iterable[Frame], notes: list[str], ready: bool = False, in_electrons: bool = True
) -> Master:
    """A flat near 1. Unless the frames are `in_electrons` or a `ready` master, their noise tells their depth.

    Each frame is split into illumination and detail, so that twilight's changing gradients are not outliers.
    """
    light = Illumination()
    layers = (_layer(frame, light, notes, ready, in_electrons) for frame in frames)
    combined = clipped_mean(filter(None, layers), STAR_MARGIN_PX)
    if combined is None:
        return Master(name, "flat", None)
    detail, _ = combined
    response = light.mean() * np.where(detail < MIN_RESPONSE, 1, detail)
    mask = find_defects(detail, light.mean())
    mask[_shadow(response)] = PixelFlag.NO_DATA
    return Master(name, "flat", response, mask, light.levels)


class Illumination:
    """The mean large-scale shape of some frames, near 1, and the level of each."""

    def __init__(self) -> None:
        self.levels: dict[str, float] = {}
        self._total: np.ndarray | float = 0.0
        self._level = 0.0

    def add(self, frame: Frame, smooth: np.ndarray, electrons_per_unit: float = 1.0) -> None:
        level = float(np.median(sample(smooth)))
        self.levels[frame.meta.exposure or frame.name] = level
        self._total += smooth * np.float32(electrons_per_unit)
        self._level += level * electrons_per_unit

    def mean(self) -> np.ndarray:
        return np.asarray(self._total / self._level)


def _layer(frame: Frame, light: Illumination, notes: list[str], ready: bool, in_electrons: bool) -> Layer | None:
    good = frame.mask == 0
    level, _ = level_and_scatter(frame.pixels, good)
    pixels = _white(frame.pixels, good, level) if frame.meta.bayer and level > 0 else frame.pixels
    electrons = level
    if level > 0 and (ready or not in_electrons):
        variance = 0.0 if ready else pixel_variance(pixels, good)
        electrons = level**2 / variance if variance else READY_ELECTRONS
    saturated = np.mean(sample(frame.mask) & np.uint8(PixelFlag.SATURATED) > 0)
    if saturated > MAX_SATURATED_SHARE:
        notes.append(f"{frame.name} is left out of the flat: {saturated:.0%} is saturated")
        return None
    if electrons < MIN_LEVEL:
        notes.append(f"{frame.name} is left out of the flat: only {electrons:.0f} electrons")
        return None
    smooth = sep.Background(pixels, mask=~good, bw=MESH_PX, bh=MESH_PX).back()
    np.maximum(smooth, MIN_RESPONSE * level, out=smooth)
    light.add(frame, smooth, electrons / level)
    return Layer(pixels / smooth, good, electrons**-0.5)


def _white(bayer: np.ndarray, good: np.ndarray, level: float) -> np.ndarray:
    """A colour camera's frame with each colour brought to one level."""
    pixels = bayer.copy()
    for y, x in product((0, 1), repeat=2):
        own_level, _ = level_and_scatter(pixels[y::2, x::2], good[y::2, x::2])
        pixels[y::2, x::2] *= level / max(own_level, 1e-3 * level)
    return pixels


def _shadow(response: np.ndarray) -> np.ndarray:
    """A field stop's edge is too steep for the mesh of the illumination, so its shadow is found in the response."""
    cells, _ = block_mean(response, np.ones(response.shape, bool), SHADOW_CELL_PX)
    shadow = (cells < MIN_ILLUMINATION).repeat(SHADOW_CELL_PX, 0).repeat(SHADOW_CELL_PX, 1)
    return grow(shadow[: len(response), : response.shape[1]], SHADOW_CELL_PX // 2, SHADOW_CELL_PX // 2)


def find_defects(detail: np.ndarray, illumination: np.ndarray) -> np.ndarray:
    """The mask of a flat, from its response relative to the surroundings and its large-scale shape."""
    bad = (detail < PIXEL_RESPONSE_RANGE[0]) | (detail > PIXEL_RESPONSE_RANGE[1])
    starts = np.arange(0, max(1, len(detail) - COLUMN_PIECE_ROWS // 2), COLUMN_PIECE_ROWS)
    lengths = np.diff(starts, append=len(detail))
    pieces = np.add.reduceat(np.clip(detail, *PIXEL_RESPONSE_RANGE), starts) / lengths[:, None]
    odd = np.abs(pieces - ndimage.median_filter(pieces, (1, 9), mode="mirror")) > COLUMN_TOLERANCE
    mask = (bad | np.repeat(odd, lengths, axis=0)) * np.uint8(PixelFlag.BAD)
    mask[illumination < MIN_ILLUMINATION] = PixelFlag.NO_DATA
    return mask


def share_scale(flat: Master, reference: Master | None, notes: list[str]) -> Master:
    """Rescale a flat by the light that its chip and the reference chip had in the same exposures."""
    if flat.pixels is None:
        return flat
    theirs = reference.levels if reference else {}
    ratios = [level / theirs[exposure] for exposure, level in flat.levels.items() if exposure in theirs]
    if not ratios:
        notes.append("this flat shares no usable exposure with the other chips' flats; only stars tie its scale")
        return flat
    ratio = float(np.median(ratios))
    levels = {exposure: level / ratio for exposure, level in flat.levels.items()}
    return replace(flat, pixels=flat.pixels * ratio, levels=levels)
