"""The deep image of a patch, and the places on it that later stages use."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain

import numpy as np
import sep
from numpy.lib.stride_tricks import sliding_window_view
from scipy.spatial import KDTree

from nn2.errors import FitError
from nn2.model.cover import breadth, sampled_cover
from nn2.model.flags import PixelFlag
from nn2.model.frame import Epoch
from nn2.numerics.statistics import FWHM_PER_SIGMA
from nn2.psf.model import Psf
from nn2.psf.stars import find_stars

MAX_PSF_STARS = 120
EMPTY_SPACING_FWHM = 3.0
"""Fake sources this far apart have independent noise."""
LEAST_EMPTY_SHARE = 0.4
"""In a crowded field nothing is empty, and the faintest places serve."""
LEAST_CLEAR_PLACES = 100
MOST_GROWTH = 1.3
"""A series that starts afresh at each such growth does, night by night, less than three times the work of one run."""
MOST_NEW_SKY = 0.02
"""Of a patch. More needs stamps of its own; less is the corner that a dither fills."""
_BAND_ROWS = 64
_SAMPLE_STEP_PX = 8


@dataclass(frozen=True)
class Coadd:
    """What does not change on a patch."""

    image: np.ndarray
    """The weighted mean of the epochs."""
    noise: float
    """Per pixel of a typical single epoch."""
    fwhm_px: float
    sources: np.ndarray
    """(source, 3): x, y and S/N in a typical single epoch, brightest first."""
    stars: np.ndarray
    """(star, 2): those that are points."""
    empty: np.ndarray
    """(place, 2): positions with no source, at multiples of ``empty_step_px``."""
    empty_step_px: int


def typical_variance(epoch: Epoch) -> float:
    """Median sky variance of the pixels that hold data."""
    step = max(1, round(np.sqrt(math.prod(epoch.pixels.shape) / 4000)))
    variance = epoch.variance[::step, ::step]
    covered = (epoch.mask[::step, ::step] & PixelFlag.NO_DATA) == 0
    return float(np.median(variance[covered] if covered.any() else variance))


def epoch_depths(epochs: Sequence[Epoch], psfs: Sequence[Psf]) -> np.ndarray:
    """(epoch,): the inverse variance of a faint point source's flux."""
    return 1 / np.array([typical_variance(epoch) * psf.noise_area_px for epoch, psf in zip(epochs, psfs, strict=True)])


def make_coadd(epochs: Sequence[Epoch]) -> Coadd:
    """Average the epochs of a series, and list the sources, stars and blank sky of the result.

    Parameters
    ----------
    epochs
        On one patch, and near one flux scale.

    Returns
    -------
    Coadd
        Positions are in pixels of the patch.
    """
    variances = np.array([typical_variance(epoch) for epoch in epochs])
    seeings = np.array([epoch.fwhm_px for epoch in epochs])
    weights = 1 / (variances * seeings**2)
    weights /= weights.sum()
    image, coverage = _weighted_mean(epochs, weights)
    fwhm = float(weights @ seeings)
    deep_noise, noise = float(np.sqrt(weights**2 @ variances)), float(np.sqrt(np.median(variances)))
    # Where only some epochs have data, the mean is the noisier. That noise is for the typical place.
    sampled = coverage[::_SAMPLE_STEP_PX, ::_SAMPLE_STEP_PX]
    typical_coverage = float(np.median(sampled[sampled > 0])) if sampled.any() else 1.0
    deep_noise, coverage = deep_noise / math.sqrt(typical_coverage), coverage / np.float32(typical_coverage)
    x, y = _find_sources(image, coverage, deep_noise, fwhm)
    core, body = (sep.sum_circle(image, x, y, radius * fwhm, subpix=0)[0] for radius in (0.5, 1.2))
    signal_to_noise = core / (noise * np.sqrt(np.pi) * fwhm / 2)
    order = np.argsort(-signal_to_noise)
    order = order[(signal_to_noise[order] > 2) & (body[order] > 0)]
    sources = np.c_[x, y, signal_to_noise][order]
    is_star = find_stars(image, deep_noise, fwhm, sources[:, :2], epochs, weights)
    most_stars = round(MAX_PSF_STARS * breadth(sampled_cover(epochs)))
    stars = sources[is_star][spread_over_field(sources[is_star], image.shape, most_stars), :2]
    step = max(4, round(EMPTY_SPACING_FWHM * fwhm))
    empty = _clear_of(_empty_places(image, coverage, deep_noise, fwhm, step), sources, fwhm)
    return Coadd(image, noise, fwhm, sources, stars, empty, step)


def is_outgrown(template_epochs: Sequence[Epoch], all_epochs: Sequence[Epoch]) -> bool:
    """Whether a series has grown so much, in number, in depth or in sky, that it needs a new coadd."""

    def depth(epochs: Sequence[Epoch]) -> float:
        return sum(1 / (typical_variance(epoch) * epoch.fwhm_px**2) for epoch in epochs)

    growth = max(len(all_epochs) / len(template_epochs), depth(all_epochs) / depth(template_epochs))
    was_searched, is_searched = (sampled_cover(epochs).sum(0) > 1 for epochs in (template_epochs, all_epochs))
    return bool(growth > MOST_GROWTH or np.mean(is_searched & ~was_searched) > MOST_NEW_SKY)


def _weighted_mean(epochs: Sequence[Epoch], weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    image, coverage = np.zeros((2, *epochs[0].pixels.shape), np.float32)
    for top in range(0, len(image), _BAND_ROWS):  # bands of rows stay in the cache
        rows = slice(top, top + _BAND_ROWS)
        for epoch, weight in zip(epochs, weights.astype(np.float32), strict=True):
            has_data = epoch.mask[rows, :] & np.uint8(PixelFlag.NO_DATA) == 0
            if has_data.any():
                image[rows] += weight * epoch.pixels[rows, :]
                coverage[rows] += weight * has_data
    image /= np.maximum(coverage, 1e-6)
    return image, coverage


def _find_sources(image: np.ndarray, coverage: np.ndarray, noise: float, fwhm: float) -> tuple[np.ndarray, np.ndarray]:
    # Pixels much finer than the seeing add nothing to a detection but its cost.
    binning = max(1, int(fwhm / 1.6))
    height, width = (size // binning * binning for size in image.shape)
    parts = [np.s_[row:height:binning, column:width:binning] for row, column in np.ndindex(binning, binning)]
    flat, outside = np.zeros(image[parts[0]].shape, np.float32), np.ascontiguousarray(coverage[parts[0]] == 0)
    for part in parts:
        flat += image[part]
    # A mesh of a few seeing discs takes out hosts and confusion, which would join the stars into one object.
    mesh = max(8, round(8 * fwhm / binning))
    sep.Background(flat, mask=outside, bw=mesh, bh=mesh).subfrom(flat)
    flat *= np.sqrt(coverage[parts[0]])
    sep.set_extract_pixstack(max(300_000, flat.size // 3))
    sep.set_sub_object_limit(4096)
    for sigmas in (5, 20, 80, 320):
        try:
            found = sep.extract(flat, sigmas * noise * binning, mask=outside, minarea=2, filter_kernel=None,
                                deblend_nthresh=16, deblend_cont=0.002, clean=False)  # fmt: skip
        except Exception:  # sep has no class for "too many pixels above the threshold"
            continue
        first_x, first_y = ((found[axis] + 0.5) * binning - 0.5 for axis in "xy")
        x, y, _ = sep.winpos(image, first_x, first_y, fwhm / FWHM_PER_SIGMA)
        settled = np.hypot(x - first_x, y - first_y) < fwhm
        return np.where(settled, x, first_x), np.where(settled, y, first_y)
    raise FitError("the mean of the epochs cannot be split into sources")


def spread_over_field(sources: np.ndarray, shape: tuple[int, ...], count: int) -> np.ndarray:
    """Indices of at most ``count`` of the sources (brightest first), taken from all parts of the field in turn."""
    side = np.sqrt(shape[0] * shape[1] / max(count / 5, 1))
    cell = (sources[:, 1] // side * 10_000 + sources[:, 0] // side).astype(int)
    rank = np.empty(len(sources), int)
    for members in (np.flatnonzero(cell == label) for label in np.unique(cell)):
        rank[members] = np.arange(len(members))
    return np.sort(np.argsort(rank, kind="stable")[:count])


def _clear_of(places: np.ndarray, sources: np.ndarray, fwhm: float) -> np.ndarray:
    """The places beyond the wings of all sources, any of which may vary; all of them, if few are."""
    radii = fwhm * (2 + 1.5 * np.cbrt(sources[:, 2] / 100))
    clear = np.ones(len(places), bool)
    near = KDTree(places, balanced_tree=False).query_ball_point(sources[:, :2], radii, return_sorted=False)
    clear[np.fromiter(chain.from_iterable(near), int)] = False
    return places[clear] if clear.sum() > max(LEAST_CLEAR_PLACES, 0.1 * len(places)) else places


def _empty_places(image: np.ndarray, coverage: np.ndarray, noise: float, fwhm: float, step: int) -> np.ndarray:
    side = 2 * round(fwhm) + 1
    y, x = np.mgrid[step : image.shape[0] - step : step, step : image.shape[1] - step : step].reshape(2, -1)
    keep = coverage[y, x] > 0
    x, y = x[keep], y[keep]
    if not len(x):
        return np.zeros((0, 2), np.int32)
    light = sliding_window_view(image, (side, side))[y - side // 2, x - side // 2].mean((1, 2))
    light = (light - np.median(light)) * np.sqrt(coverage[y, x])
    # The cut is well above the noise: one within it would pick places for their noise, and bias the copies.
    limit = max(8 * noise / side, np.quantile(light, LEAST_EMPTY_SHARE))
    return np.c_[x, y][light <= limit].astype(np.int32)
