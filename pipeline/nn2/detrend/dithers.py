"""Tell what is fixed on the sky from what is fixed on the chip, by the dithers that the stars themselves show.

What the dithers cannot tell apart is given to the sky. So a galaxy larger than they are never passes for a fringe.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import fft, ndimage

from nn2.detrend.night_sky import BIN_PX, BinnedSky
from nn2.detrend.smooth import grow, large_scale, level_and_scatter

MIN_CORRELATION = 0.5
"""Of two maps of stars. It takes more than half a frame in common, so the shift is not one that wraps around."""
MIN_POINTINGS, MIN_DITHER_BINS = 3, 3
"""So many pointings, this far apart, move a star off its own place and outvote it there."""
BRIGHT_SIGMAS, BRIGHT_MARGIN_BINS = 4.0, 2
"""What stands this high in the coadd would not cancel well enough, with whole-bin shifts, and is masked."""
ROUNDS = 6
"""Each moves to the chip a share of the fringes that the coadd still holds: most, if the dithers span a period."""


@dataclass(frozen=True)
class _Exposure:
    sky: BinnedSky
    shift: np.ndarray
    """Of its stars from those of the field's first exposure, in bins (y, x)."""
    scale: float
    """Their flux over that in the first exposure."""


def without_the_field(skies: list[BinnedSky]) -> list[BinnedSky]:
    """The skies of the dithered fields, less their stars and galaxies. Those of other fields are left out."""
    return [sky for field in _fields(skies) if _pointings(field) >= MIN_POINTINGS for sky in _blank_skies(field)]


def _fields(skies: list[BinnedSky]) -> list[list[_Exposure]]:
    fields: list[tuple[np.ndarray, list[_Exposure]]] = []
    for sky in skies:
        stars = _star_spectrum(sky)
        for first_stars, field in fields:
            correlation = fft.irfft2(stars * first_stars.conj(), sky.ripple.shape)
            if correlation.max() < MIN_CORRELATION:
                continue
            size = np.array(correlation.shape)
            shift = (np.unravel_index(correlation.argmax(), correlation.shape) + size // 2) % size - size // 2
            if (scale := _flux_ratio(sky, field[0].sky, shift)) > 0:
                field.append(_Exposure(sky, shift, scale))
                break
        else:
            fields.append((stars, [_Exposure(sky, np.zeros(2, int), 1.0)]))
    return [field for _, field in fields]


def _star_spectrum(sky: BinnedSky) -> np.ndarray:
    """The transform of a map of compact sources with unit norm. The root keeps one star from deciding."""
    sharp = sky.ripple * sky.cover - ndimage.median_filter(sky.ripple * sky.cover, 5)
    stars = ndimage.gaussian_filter(np.sqrt(np.maximum(sharp, 0)) * ~sky.clear, 1)
    stars -= stars.mean()
    return fft.rfft2(stars / (np.linalg.norm(stars) or 1))


def _flux_ratio(sky: BinnedSky, first: BinnedSky, shift: np.ndarray) -> float:
    sources = ndimage.shift(~sky.clear & (sky.cover == 1), -shift, order=0) & ~first.clear & (first.cover == 1)
    first_flux = first.ripple[sources].sum()
    return float(ndimage.shift(sky.ripple, -shift, order=0)[sources].sum() / first_flux) if first_flux > 0 else 0.0


def _pointings(field: list[_Exposure]) -> int:
    distinct: list[np.ndarray] = []
    for exposure in field:
        if all(np.hypot(*(exposure.shift - other)) >= MIN_DITHER_BINS for other in distinct):
            distinct.append(exposure.shift)
    return len(distinct)


def _blank_skies(field: list[_Exposure]) -> list[BinnedSky]:
    """Fit ``ripple / scale = fringes(chip) + coadd(sky)`` by turns, the coadd first, and subtract the coadd."""
    shifts = np.array([each.shift for each in field])
    scales = np.array([each.scale for each in field], np.float32)[:, None, None]
    corners = shifts.max(axis=0) - shifts  # of each exposure in the coadd
    skies = [each.sky for each in field]
    # A bright galaxy lifts the smooth sky around it, which hides its own outskirts until it is masked.
    for _ in range(2):
        ripples, weights = _stacked(skies, scales)
        coadds = _coadds(ripples, weights, corners)
        skies = [_without_bright(sky, coadd) for sky, coadd in zip(skies, coadds, strict=True)]
    ripples, weights = _stacked(skies, scales)
    fringes = np.zeros_like(ripples[0])
    for _ in range(ROUNDS):
        coadds = _coadds(ripples - fringes, weights, corners)
        fringes = _ratio(np.sum(weights * (ripples - coadds), axis=0), weights.sum(axis=0))
    return [replace(sky, ripple=ripple) for sky, ripple in zip(skies, scales * (ripples - coadds), strict=True)]


def _stacked(skies: list[BinnedSky], scales: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The ripples (exposure, y, x) on one flux scale, and their weights."""
    weights = np.array([sky.cover * sky.clear / np.float32(sky.noise**2) for sky in skies])
    return np.array([sky.ripple for sky in skies]) / scales, weights * scales**2


def _coadds(images: np.ndarray, weights: np.ndarray, corners: np.ndarray) -> np.ndarray:
    """The mean of the aligned images, as it falls on each of them."""
    height, width = images.shape[1:]
    windows = [np.s_[y : y + height, x : x + width] for y, x in corners]
    total, weight = np.zeros((2, *(corners.max(axis=0) + images.shape[1:])), np.float32)
    for window, image, own_weight in zip(windows, images, weights, strict=True):
        total[window] += own_weight * image
        weight[window] += own_weight
    mean = _ratio(total, weight)
    return np.array([mean[window] for window in windows])


def _without_bright(sky: BinnedSky, coadd: np.ndarray) -> BinnedSky:
    level, scatter = level_and_scatter(coadd, sky.clear)
    bright = grow(coadd > level + BRIGHT_SIGMAS * scatter, BRIGHT_MARGIN_BINS, BRIGHT_MARGIN_BINS)
    clear, means = sky.clear & ~bright, sky.ripple + sky.smooth
    smooth = large_scale(means, clear, BIN_PX)
    return replace(sky, ripple=means - smooth, smooth=smooth, clear=clear)


def _ratio(total: np.ndarray, weight: np.ndarray) -> np.ndarray:
    return np.divide(total, weight, out=np.zeros_like(total), where=weight > 0)
