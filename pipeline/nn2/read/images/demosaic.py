"""One colour of a Bayer mosaic, as an image on the mosaic's own pixel grid.

Each pixel of that colour is spread over its 3×3 neighbourhood with weights that sum to 1. That is bilinear
interpolation: it is linear, keeps the counts and so the gain, and gives all three colours one PSF. The demosaicing of
photographs is sharper because it borrows from the other colours, which would mix the bands.
"""

import math
from dataclasses import replace

import numpy as np
from scipy import ndimage

from nn2.model.flags import PixelFlag
from nn2.model.frame import Frame
from nn2.numerics.statistics import robust_sigma
from nn2.read.headers.colour import ROW_ORDER, shifted_pattern

SITES = tuple(np.s_[row::2, column::2] for row in (0, 1) for column in (0, 1))
"""The four interleaved images of a mosaic, in the order of its pattern's letters."""

HIT_SIGMAS = 5.0
"""Noise passes this in one pixel of three million."""
HIT_ADJACENT_SHARE = 0.15
"""The pixels beside a star's peak stand out by 0.57 of the peak at a FWHM of 3 px, and 0.22 at 1.5. Beside a hit, 0."""
HIT_RING_SHARE = 0.05
"""Two pixels from a star's peak there is 0.1 of it at a FWHM of 2 px. This keeps a star that shines in one colour."""
STAR_SIGMAS = 20.0
"""Pixels this bright give the field's typical colour, free of the sky's."""
GREEN_MISMATCH_SIGMAS = 0.3
"""The two green sites see one sky, to far better than this share of a pixel's noise."""
SOURCE_SIGMAS = 3.0
"""Noise passes this in one cell of 700."""
SOURCE_MARGIN_CELLS = 2
"""For a source's wings. A cell is the 2×2 pixels of the pattern."""
CLIP_SIGMAS = 4.0
"""Leaves out warm pixels, and 0.1% of the sky's variance."""
LEAST_GAIN_PIXELS = 5000
"""They give a variance to 2.5%,"""
LEAST_VARIANCE_RATIO = 1.15
"""and so colours that differ by this much give the gain to a quarter."""
CEILING_PIXELS = 3
"""So many pixels at a frame's highest value are no accident."""

_TENT = np.array([0.25, 0.5, 0.25], np.float32)
_CROSS = np.array([[0, 1, 0], [1, 0, 1], [0, 1, 0]], np.float32) / 4
_SAMPLE_PIXELS = 100_000


def flag_ceiling(pixels: np.ndarray, mask: np.ndarray, saturation: float | None) -> None:
    """Flag a raw mosaic's saturated pixels in `mask`, while they share one value: interpolation will round them off."""
    top = float(pixels.max())
    if np.count_nonzero(pixels == top) >= CEILING_PIXELS:
        saturation = min(saturation or top, top)
    if saturation:
        mask[pixels >= saturation] |= np.uint8(PixelFlag.SATURATED)


def colour_plane(frame: Frame, colour: str | None) -> Frame:
    """Take one colour from a Bayer mosaic. Any other frame is returned as it is.

    Parameters
    ----------
    frame
        Detrended, while it was still a mosaic.
    colour
        R, G or B.

    Returns
    -------
    Frame
        Of the same shape (y, x) and unit, with the counts of that colour's pixels alone.
    """
    meta = frame.meta
    if meta.bayer is None or colour is None:
        return frame
    seen, notes = _pattern_in_sky(frame.pixels, meta.bayer), meta.notes
    pattern = seen or meta.bayer
    if seen is None and ROW_ORDER not in meta.origins.get("bayer", ""):
        notes += (
            f"Neither the sky nor {ROW_ORDER} tells at which end the Bayer pattern starts; the first row is taken.",
        )
    if pattern != meta.bayer:
        notes += (f"The pixels show that the Bayer pattern is {pattern}: the header's is for rows in the other order.",)
    own = np.zeros(frame.pixels.shape, bool)
    for site, letter in zip(SITES, pattern, strict=True):
        own[site] = letter == colour
    mosaic, mask = _without_hits(frame.pixels, frame.mask)
    pixels = _spread(np.where(own, mosaic, np.float32(0)))
    plane_mask = _plane_mask(np.where(own, mask, mask & np.uint8(PixelFlag.NO_DATA)))
    pixels[(plane_mask & np.uint8(PixelFlag.NO_DATA)) > 0] = 0
    zero_point = meta.zero_point
    if zero_point is not None:
        zero_point += 2.5 * math.log10(_share_of_starlight(mosaic, mask, own))
        notes += ("The zero point is for the whole mosaic, and was shared among the colours as the starlight is.",)
    variance = None if frame.variance is None else _spread(np.where(own, frame.variance, np.float32(0)))
    gain = meta.gain or _gain_from_colours(mosaic, mask)
    plane_meta = replace(meta, bayer=None, colour=colour, zero_point=zero_point, gain=gain, saturation=None)
    return Frame(frame.name, pixels, plane_mask, replace(plane_meta, notes=notes), variance)


def _gain_from_colours(mosaic: np.ndarray, mask: np.ndarray) -> float | None:
    """The sky's variance grows with its level from one colour to the next, whatever the offset and the read noise."""
    sites, on_sky = _sampled_sites(mosaic), ~np.any(_sampled_sites(mask), axis=0)
    # A star's slopes would add to the variance as the square of a colour's response, and pass for a lower gain.
    grey = ndimage.uniform_filter1d(np.sum(sites, axis=0), 3, axis=1)
    on_source = grey > np.median(grey) + SOURCE_SIGMAS * robust_sigma(grey.ravel())
    on_sky &= ~ndimage.maximum_filter1d(on_source, 2 * SOURCE_MARGIN_CELLS + 1, axis=1)
    both_on_sky = on_sky[:, 1:] & on_sky[:, :-1]
    if both_on_sky.sum() < LEAST_GAIN_PIXELS:
        return None
    levels, variances = [], []
    for values in sites:
        steps = np.diff(values, axis=1)[both_on_sky].astype(float)
        steps = steps[np.abs(steps) <= CLIP_SIGMAS * robust_sigma(steps)]
        levels.append(values[on_sky].mean(dtype=float))
        variances.append(np.mean(steps**2) / 2)
    if max(variances) <= LEAST_VARIANCE_RATIO * min(variances) or np.ptp(levels) == 0:
        return None
    variance_per_count = np.polyfit(np.subtract(levels, min(levels)), variances, 1)[0]
    return float(1 / variance_per_count) if variance_per_count > 0 else None


def _spread(sparse: np.ndarray) -> np.ndarray:
    """Mirroring about the edge pixel continues the pattern."""
    rows = ndimage.correlate1d(sparse, _TENT, axis=0, mode="mirror")
    return ndimage.correlate1d(rows, _TENT, axis=1, mode="mirror")


def _plane_mask(mask: np.ndarray) -> np.ndarray:
    """What cannot be mended reaches as far as its pixel is spread."""
    for flag in (PixelFlag.NO_DATA, PixelFlag.SATURATED):
        if (flagged := (mask & np.uint8(flag)) > 0).any():
            mask[ndimage.maximum_filter(flagged, 3)] |= np.uint8(flag)
    return mask


def _sample(values: np.ndarray) -> np.ndarray:
    return values[:: 1 + values.size // _SAMPLE_PIXELS]


def _sampled_sites(mosaic: np.ndarray) -> list[np.ndarray]:
    """The same rows of each of the four sites, all of one shape."""
    height, width = (side // 2 for side in mosaic.shape)
    return [_sample(mosaic[site][:height, :width]) for site in SITES]


def _pattern_in_sky(pixels: np.ndarray, pattern: str) -> str | None:
    """Programs disagree on whether the pattern starts at the first row or the last.

    The two greens see one sky, so they tell; None if red and blue do too.
    """
    sites = _sampled_sites(pixels)
    greens = [site for site, letter in zip(sites, pattern, strict=True) if letter == "G"]
    others = [site for site, letter in zip(sites, pattern, strict=True) if letter != "G"]

    def differ(pair: list[np.ndarray]) -> bool:
        difference = (pair[0] - pair[1]).ravel()
        middle_half = np.sort(difference)[difference.size // 4 : -(difference.size // 4)]
        return bool(abs(middle_half.mean()) > GREEN_MISMATCH_SIGMAS * robust_sigma(difference) / math.sqrt(2))

    if differ(others):
        return pattern
    return shifted_pattern(pattern, 0, 1) if differ(greens) else None


def _without_hits(pixels: np.ndarray, mask: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Copies with the hot pixels, hits and flagged defects filled. Once spread, they would look like small stars."""
    excess = np.empty_like(pixels)  # over the four nearest pixels of the same site, in units of its noise
    ring = np.empty_like(pixels)  # of those four over the four beyond them
    fill = np.empty_like(pixels)
    for site in SITES:
        values = pixels[site]
        padded = np.pad(values, 2, mode="reflect")
        near, far = (_middle_of_four(padded, step) for step in (1, 2))
        noise = robust_sigma(_sample(values - near).ravel()) or np.inf
        excess[site], ring[site], fill[site] = (values - near) / noise, (near - far) / noise, near
    adjacent = ndimage.correlate(excess, _CROSS, mode="mirror")
    # Both means of four have a noise of about a half, so 1 is twice that.
    hits = (excess > HIT_SIGMAS) & (adjacent < HIT_ADJACENT_SHARE * excess + 1) & (ring < HIT_RING_SHARE * excess + 1)
    defects = hits | ((mask & np.uint8(PixelFlag.BAD | PixelFlag.COSMIC_RAY)) > 0)
    cleaned_mask = np.where(hits & ((mask & np.uint8(PixelFlag.NO_DATA)) == 0), np.uint8(PixelFlag.BAD), mask)
    return np.where(defects, fill, pixels), cleaned_mask


def _middle_of_four(padded: np.ndarray, step: int) -> np.ndarray:
    """The median of the pixels at `step` along the axes, in an image that was padded by two."""
    height, width = padded.shape[0] - 4, padded.shape[1] - 4
    offsets = ((0, step), (0, -step), (step, 0), (-step, 0))
    a, b, c, d = (padded[2 + dy : 2 + dy + height, 2 + dx : 2 + dx + width] for dy, dx in offsets)
    lower = np.maximum(np.minimum(a, b), np.minimum(c, d))
    upper = np.minimum(np.maximum(a, b), np.maximum(c, d))
    return (lower + upper) / 2


def _share_of_starlight(mosaic: np.ndarray, mask: np.ndarray, own: np.ndarray) -> float:
    """Of the counts of unsaturated stars, the share in the pixels `own`. Without stars, those pixels' share."""
    light = np.empty_like(mosaic)
    for site in SITES:
        light[site] = mosaic[site] - np.median(_sample(mosaic[site]))
    grey = _spread(light)
    stars, _ = ndimage.label(ndimage.maximum_filter(grey > STAR_SIGMAS * robust_sigma(_sample(grey).ravel()), 5))
    spoiled = np.unique(stars[(mask & np.uint8(PixelFlag.SATURATED | PixelFlag.NO_DATA)) > 0])
    good = (stars > 0) & ~np.isin(stars, spoiled)
    in_colour, in_all = _spread(np.where(own, light, np.float32(0)))[good].sum(dtype=float), grey[good].sum(dtype=float)
    return float(in_colour / in_all) if 0 < in_colour < in_all else float(own.mean())
