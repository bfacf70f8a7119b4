"""Saturated pixels, whatever the header says of them."""

import logging
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np
from scipy import ndimage

from nn2.model.flags import PixelFlag
from nn2_kernels.defects import flood

log = logging.getLogger(__name__)

LEAST_LEVEL_SIGMAS = 30.0
"""No detector saturates this close to its sky."""
NEAR_FULL = 0.98
"""Of a level: a clipped plateau is not quite even once the bias is subtracted."""
BLEED_SHARE = 0.75
"""Pixels this high that touch a saturated one belong to its bleed, which may lie below the core's level."""
BLEED_ELONGATION, BLEED_RIM = 3, 0.02
"""A bleed is so many times as long as wide, and beside it the light is under this share of the level."""
CONVERTER_LIMITS = (32767, 65535)
LEAST_TIES = 4
"""So many pixels that share the frame's highest value have been clipped."""
TOP_SHARE = 0.9
FLAT_RATIO, FLAT_EXTRA_PX = 0.27, 4
"""A star has 15% as many pixels above `TOP_SHARE` of its height as above half of it; a sharp one up to 4 more."""
LEVEL_RANGE = 0.6
"""Flat-fielding spreads one full well over levels down to this share of the highest."""
STARS_EXAMINED = 30
STAR_RADIUS_PX = 24
HOLE_SHARE = 0.2
"""Of `LEAST_LEVEL_SIGMAS`: how far below the sky a wrapped core must reach."""
MOST_WRAPPED = 2000


@dataclass(frozen=True)
class Top:
    """The top of one bright source."""

    height: float
    level: float
    """The typical raw value of its highest pixels."""
    is_flat: bool


def flag_saturation(
    name: str, raw: np.ndarray, pixels: np.ndarray, mask: np.ndarray, declared: float | None, sky: float, noise: float
) -> float | None:
    """Flag saturated pixels and bleeds in `mask`, and return the raw level, if any is known.

    `pixels` is `raw` without its sky. Cores that wrapped round are raised in it to the height of their rims.
    """
    least = LEAST_LEVEL_SIGMAS * noise
    if declared is not None and declared < sky + least:
        log.info("%s: the declared saturation, %.5g, is within the sky's noise and was ignored", name, declared)
        declared = None
    wrapped_at = _flag_wrapped(raw, pixels, mask, least)
    bright = np.flatnonzero(pixels > least)
    values = raw.ravel()[bright]
    unflagged = bright[(mask.ravel()[bright] == 0) & (values < NEAR_FULL * (declared or np.inf))]
    measured = [_clipped_level(values, sky + 3 * least), _plateau_level(raw, pixels, mask, unflagged, sky)]
    level = min((each for each in (declared, *measured) if each is not None), default=None)
    if level is None:
        return wrapped_at
    if level < NEAR_FULL * (declared or np.inf):
        log.info("%s: stars saturate at %.5g (header: %s)", name, level, declared)
    seeds = bright[values >= sky + NEAR_FULL * (level - sky)]
    seeds = seeds[_is_supported(pixels, seeds)]
    flood(pixels, seeds, BLEED_SHARE * (level - sky), mask, int(PixelFlag.SATURATED))
    _flag_bleed_ends(mask, bright)
    mask.ravel()[_bleeds(pixels, bright[mask.ravel()[bright] == PixelFlag.SATURATED], level - sky)] = PixelFlag.BAD
    return level


def _bleeds(pixels: np.ndarray, saturated: np.ndarray, height: float) -> np.ndarray:
    """Those of the flat indices that hold spilled charge and no star. They can be filled, like a bad column."""
    y, x = np.divmod(saturated, pixels.shape[1])
    is_bleed = np.zeros(len(saturated), bool)
    for image, along, across in ((pixels, y, x), (pixels.T, x, y)):
        _, top, bottom = _runs(along, across)
        run, first, last = _runs(across, along)
        longest = ndimage.maximum(bottom - top + 1, run, run) if len(run) else run
        rims = image[along, np.clip([first - 1, last + 1], 0, image.shape[1] - 1)]
        is_narrow = longest >= BLEED_ELONGATION * np.maximum(last - first + 1, BLEED_ELONGATION)
        is_bleed |= is_narrow & (rims.min(axis=0) < BLEED_RIM * height)
    return saturated[is_bleed]


def _runs(position: np.ndarray, line: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each pixel: a number for its unbroken run along its line, and that run's first and last positions."""
    order = np.lexsort((position, line))
    ordered = position[order]
    is_first = (np.diff(ordered, prepend=-2) != 1) | (np.diff(line[order], prepend=-1) != 0)
    run = np.empty(len(order), int)
    run[order] = np.cumsum(is_first) - 1
    return run, ordered[is_first][run], ordered[np.roll(is_first, -1)][run]


def _is_supported(pixels: np.ndarray, at: np.ndarray) -> np.ndarray:
    """A hot pixel may be at full scale too, but its neighbours are dark: it is left to be filled."""
    flat, width = pixels.ravel(), pixels.shape[1]
    neighbours = flat.take(at[:, None] + [-1, 1, -width, width], mode="clip")
    return neighbours.max(axis=1) > 0.1 * flat[at]


def _flag_bleed_ends(mask: np.ndarray, bright: np.ndarray) -> None:
    """The last pixel of a bleed is only partly full. Flag every bright pixel that touches a saturated one."""
    flat, width = mask.ravel(), mask.shape[1]
    touching = np.zeros(bright.size, np.uint8)
    for step in (-1, 1, -width, width):
        touching |= flat.take(bright + step, mode="clip")
    flat[bright] |= touching & np.uint8(PixelFlag.SATURATED)


def _clipped_level(values: np.ndarray, least: float) -> float | None:
    top = float(values.max(initial=-np.inf))
    return top if top > least and (top in CONVERTER_LIMITS or np.sum(values == top) >= LEAST_TIES) else None


def _plateau_level(
    raw: np.ndarray, pixels: np.ndarray, mask: np.ndarray, bright: np.ndarray, sky: float
) -> float | None:
    """The level at which the brightest stars have flat tops, unless fainter ones have them too, as out of focus."""
    tops: list[Top] = []
    for top in islice(_tops(raw, pixels, mask, bright), STARS_EXAMINED):
        if tops and top.height <= LEVEL_RANGE * tops[0].height and not any(each.is_flat for each in tops):
            return None  # as in most frames, whose fainter stars need no look
        tops.append(top)
    highest = tops[0].height if tops else 0
    flat = [top for top in tops if top.is_flat and top.height > LEVEL_RANGE * highest]
    fainter = [top.is_flat for top in tops if top.height <= LEVEL_RANGE * highest]
    if not flat or sum(fainter) > len(fainter) / 2:
        return None
    return sky + NEAR_FULL * (min(top.level for top in flat) - sky)


def _tops(raw: np.ndarray, pixels: np.ndarray, mask: np.ndarray, bright: np.ndarray) -> Iterator[Top]:
    """The sources from the highest down, leaving out hot pixels, cosmic rays and what is flagged already."""
    flat, width = pixels.ravel(), pixels.shape[1]
    for step in (1, width):
        bright = bright[flat[bright] >= np.maximum(*(flat.take(bright + s, mode="clip") for s in (step, -step)))]
    across = [flat.take(bright[:, None] + [-s, s], mode="clip").max(axis=1) for s in (1, width, width - 1, width + 1)]
    bright = bright[np.min(across, axis=0) > 0.1 * flat[bright]]
    y, x = np.divmod(bright[np.argsort(-flat[bright])], width)
    while y.size:
        y0, x0, height = max(y[0] - STAR_RADIUS_PX, 0), max(x[0] - STAR_RADIUS_PX, 0), pixels[y[0], x[0]]
        window = np.s_[y0 : y[0] + STAR_RADIUS_PX + 1, x0 : x[0] + STAR_RADIUS_PX + 1]
        labels, _ = ndimage.label(pixels[window] > height / 2)
        body = labels == labels[y[0] - y0, x[0] - x0]
        if pixels[window][body].max() <= height and not np.any(mask[window][body] & np.uint8(PixelFlag.SATURATED)):
            top = body & (pixels[window] > TOP_SHARE * height)
            is_whole = not (body[[0, -1]].any() and body[:, [0, -1]].any())  # else a galaxy, or a step in the sky
            is_flat = is_whole and top.sum() > FLAT_RATIO * body.sum() + FLAT_EXTRA_PX
            yield Top(float(height), float(np.median(raw[window][top])), bool(is_flat))
        far = np.maximum(abs(y - y[0]), abs(x - x[0])) > STAR_RADIUS_PX / 2
        y, x = y[far], x[far]


def _flag_wrapped(raw: np.ndarray, pixels: np.ndarray, mask: np.ndarray, least: float) -> float | None:
    """Flag the holes in bright stars where values wrapped round or were zeroed. Return the highest value on a rim."""
    y, x = np.divmod(np.flatnonzero(pixels < -HOLE_SHARE * least), pixels.shape[1])
    beside = pixels.ravel().take((y * pixels.shape[1] + x)[:, None] + [-1, 1], mode="clip").max(axis=1)
    steep = np.flatnonzero((beside > least) & (beside > -pixels[y, x] / 4))
    levels, highest = [], pixels.max() if steep.size else 0.0
    for k in steep[np.argsort(-beside[steep])[:MOST_WRAPPED]]:
        if pixels[y[k], x[k]] > 0:
            continue
        y0, x0 = max(y[k] - 2 * STAR_RADIUS_PX, 0), max(x[k] - 2 * STAR_RADIUS_PX, 0)
        window = np.s_[y0 : y[k] + 2 * STAR_RADIUS_PX + 1, x0 : x[k] + 2 * STAR_RADIUS_PX + 1]
        values = pixels[window]
        labels, _ = ndimage.label(values < least)
        hole = ndimage.binary_fill_holes(labels == labels[y[k] - y0, x[k] - x0])
        rim, depth = ndimage.binary_dilation(hole) & ~hole, -values[hole].min()
        if hole.mean() > 0.5:  # open to the sky, as a dead column is
            continue
        if depth > max(least, values[rim].max() / 4) or (hole.sum() > 1 and values[rim].max() > LEVEL_RANGE * highest):
            levels.append(float(raw[window][rim].max()))
            values[hole] = values[rim].max()
            mask[window][hole] |= np.uint8(PixelFlag.SATURATED)
    return max(levels, default=None)
