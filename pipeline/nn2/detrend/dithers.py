"""Tell what is fixed on the sky from what is fixed on the chip, by the dithers that the stars themselves show.

What the dithers cannot tell apart is given to the sky. So a galaxy larger than they are never passes for a fringe.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
from scipy import fft, ndimage

from nn2.detrend.night_sky import BIN_PX, WING_SIGMA_BINS, BinnedSky, short_waves
from nn2.detrend.smooth import large_scale, level_and_scatter

MIN_CORRELATION = 0.5
"""Of two maps of stars. It takes more than half a frame in common, so the shift is not one that wraps around."""
MIN_POINTINGS = 3
"""The fewest that can outvote a source in one of them."""
MIN_DITHER_BINS = 3
"""It moves a star off its own place."""
BRIGHT_SIGMAS = 10.0
"""Of fringes and noise. What is brighter is masked: the few per cent of it that do not cancel would rival them."""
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
    dithered = [field for field in _fields(skies) if is_dithered((each.shift for each in field), MIN_DITHER_BINS)]
    return [sky for field in dithered for sky in _blank_skies(field)]


def is_dithered(pointings: Iterable[np.ndarray], least_step: float) -> bool:
    """Whether enough of these positions lie a step apart."""
    distinct: list[np.ndarray] = []
    for pointing in pointings:
        if all(np.linalg.norm(pointing - other) >= least_step for other in distinct):
            distinct.append(pointing)
        if len(distinct) == MIN_POINTINGS:
            return True
    return False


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
    sharp = sky.ripple * sky.cover - ndimage.gaussian_filter(sky.ripple * sky.cover, WING_SIGMA_BINS)
    stars = ndimage.gaussian_filter(np.sqrt(np.maximum(sharp, 0)) * ~sky.clear, 1)
    stars -= stars.mean()
    return fft.rfft2(stars / (np.linalg.norm(stars) or 1))


def _flux_ratio(sky: BinnedSky, first: BinnedSky, shift: np.ndarray) -> float:
    sources = ndimage.shift(~sky.clear & (sky.cover == 1), -shift, order=0) & ~first.clear & (first.cover == 1)
    first_flux = first.ripple[sources].sum()
    return float(ndimage.shift(sky.ripple, -shift, order=0)[sources].sum() / first_flux) if first_flux > 0 else 0.0


def _blank_skies(field: list[_Exposure]) -> list[BinnedSky]:
    """Fit ``image / scale = coadd(sky) + smooth(exposure) + fringes(chip)`` by turns, in that order."""
    skies = [each.sky for each in field]
    shifts = np.array([each.shift for each in field])
    corners = shifts.max(axis=0) - shifts  # of each exposure in the coadd
    scales = np.array([each.scale for each in field], np.float32)[:, None, None]
    # Each frame's own smooth sky is put back: it holds some of any large galaxy, and does not move with it.
    images = np.array([sky.ripple + sky.smooth - sky.level for sky in skies]) / scales  # (exposure, y, x)
    weights = np.array([sky.cover * sky.clear / np.float32(sky.noise**2) for sky in skies]) * scales**2
    coadds = _coadds(images, weights, corners)
    _, scatter = level_and_scatter(short_waves(images[0], skies[0].clear), skies[0].clear)
    is_bright = coadds > np.median(coadds[0]) + BRIGHT_SIGMAS * scatter
    weights[is_bright] = 0
    fringes, smooth = np.zeros_like(images[0]), np.zeros_like(images)
    for _ in range(ROUNDS):
        rests = images - _coadds(images - smooth - fringes, weights, corners)
        smooth = np.array([large_scale(rest - fringes, w > 0, BIN_PX) for rest, w in zip(rests, weights, strict=True)])
        fringes = _ratio(np.sum(weights * (rests - smooth), axis=0), weights.sum(axis=0))
    ripples = scales * (rests - smooth)
    return [replace(sky, ripple=ripples[n], clear=weights[n] > 0) for n, sky in enumerate(skies)]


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


def _ratio(total: np.ndarray, weight: np.ndarray) -> np.ndarray:
    return np.divide(total, weight, out=np.zeros_like(total), where=weight > 0)
