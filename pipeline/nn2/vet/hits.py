"""Judge a detection of one epoch in its own frame's pixels, where a hit is still sharp: a flare, or a cosmic ray?

The warp and the kernels make a faint hit look much like a star. Before them it is a few lit pixels among dark ones.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import ndimage, special

from nn2.model.cover import has_data
from nn2.model.flags import PixelFlag
from nn2.model.frame import CleanFrame, Epoch
from nn2.model.grid import Box
from nn2.psf.model import MODEL_ERROR, Psf
from nn2.psf.reach import CORE_FWHM
from nn2.register.placement import Placement
from nn2.subtraction.series import Series
from nn2.warp.chip_defects import Exposure

HIT_SIZE_SHARES = 0.35, 0.3, 0.2, 0.15
"""Of faint hits of one to four pixels. Larger ones are bright enough to be flagged in their frame."""
CORNER_WEIGHT = 0.2
"""A shape whose pixels meet only at a corner is this much rarer than a solid one."""
PIXEL_SIGMAS, FLARE_SIGMAS = 5.0, 10.0
"""The median height of a hit's pixel, and the median significance of a flare. Both priors fall as 1/x² above."""
STAR_ERROR = 0.2
"""Of each pixel of the sharp constant light. It is taken from other epochs without a kernel."""
PSF_ERROR = 0.05
"""Of each pixel of a flare."""
BRIGHT_SCENE = 2.0
"""Under sharp constant light this many times the change, only the differences can tell its shape."""
SCENE_EPOCHS = 4
SPECK_SHAPES = (0.6, 0.6), (0.8, 0.8), (1.4, 0.7)
"""Lengths and widths, over a star's. In a frame that was resampled or stacked, hits and hot pixels are smeared thus."""
KINDS_OF_HIT = 1 + len(SPECK_SHAPES)


@dataclass(frozen=True)
class OwnFrame:
    """An epoch that is one frame, and the other epochs of its series."""

    frame: CleanFrame
    placement: Placement
    patch: Box
    psf: Psf
    """Of the epoch, on the patch."""
    others: Sequence[Epoch]
    """Those with the most similar seeing first."""


@dataclass(frozen=True)
class _Stamp:
    """Pixels of a frame around a detection, less the constant light, on the band's flux scale. All are (y, x)."""

    change: np.ndarray
    compact: np.ndarray
    """The part of the constant light that is as sharp as a star."""
    sigma: np.ndarray
    """Infinite where a pixel is flagged."""
    dx: np.ndarray
    """Of each pixel's centre from the detection, on the grid."""
    dy: np.ndarray
    near_hit: bool


def flare_evidence(own: OwnFrame, x: float, y: float) -> np.ndarray:
    """Weigh the frame's PSF against hits of one to four pixels, and against specks.

    Parameters
    ----------
    own
        The epoch that holds the detection.
    x, y
        Its position on the patch.

    Returns
    -------
    ndarray, shape (kind of hit,)
        The natural logarithm of the Bayes factor for a flare against each; NaN if the frame cannot tell.
    """
    stamp = _stamp(own, x, y)
    if stamp is None:
        return np.full(KINDS_OF_HIT, np.nan)
    step_px = CORE_FWHM * own.psf.fwhm_px / 2
    psf, pulls = own.psf.image(x, y), stamp.change / stamp.sigma
    stars = _filters(psf, stamp, step_px)
    significance = np.sum(stars * pulls, axis=(1, 2))
    constant_sigmas = np.sum(stars[np.argmax(significance)] * stamp.compact / stamp.sigma)
    if constant_sigmas > BRIGHT_SCENE * max(significance.max(), 2):
        return np.full(KINDS_OF_HIT, np.nan)
    area_px = (5 * step_px / own.placement.mapping.magnification) ** 2  # of the frame, in which it may lie
    as_flare, *as_specks = (
        special.logsumexp(_log_evidence(np.sum(filters * pulls, axis=(1, 2)), FLARE_SIGMAS), b=area_px / len(filters))
        for filters in (stars, *(_filters(psf, stamp, step_px, *shape) for shape in SPECK_SHAPES))
    )
    as_hit = _hit_evidence(_log_evidence(pulls, PIXEL_SIGMAS))
    if stamp.near_hit:  # the unflagged rim of a hit is as likely there as a new hit on all the rest of the frame
        as_hit -= np.log(_share_near_hits(own.frame))
    return as_flare - np.array([as_hit, *as_specks])


def _stamp(own: OwnFrame, x: float, y: float) -> _Stamp | None:
    frame, placement = own.frame, own.placement
    zoom = placement.mapping.magnification
    centre = placement.to_frame(x + own.patch.x0, y + own.patch.y0)
    fwhm_px = own.psf.fwhm_px / zoom
    box = Box.around(float(centre[0]), float(centre[1]), 2 * int(np.ceil(1.5 * fwhm_px + 1)) + 1)
    mask = box.cut(frame.mask, PixelFlag.NO_DATA)
    rows, columns = np.mgrid[box.y0 : box.y1, box.x0 : box.x1]
    grid_x, grid_y = placement.to_grid(columns, rows)
    grid_x, grid_y = grid_x - own.patch.x0, grid_y - own.patch.y0
    constant = _scene(own.others, x, y, grid_x, grid_y)
    if constant is None or np.mean(mask == 0) < 0.5:
        return None
    scene, scene_variance = constant[0] * zoom**2, constant[1] * zoom**2
    pixels = box.cut(frame.pixels) * placement.scale
    change = pixels - scene
    is_rim = np.ones(mask.shape, bool)
    is_rim[1:-1, 1:-1] = False
    change -= np.median(change[is_rim])
    gain = (frame.summary.gain or np.inf) / placement.scale
    variance = box.cut(frame.variance, 1) * placement.scale**2 + scene_variance + np.maximum(pixels, 0) / gain
    compact = scene - ndimage.gaussian_filter(scene, fwhm_px / 2, mode="nearest")
    host = scene - np.median(scene[is_rim])
    variance += (STAR_ERROR * compact) ** 2 + (MODEL_ERROR * host) ** 2 + (PSF_ERROR * change) ** 2
    sigma = np.where(mask == 0, np.sqrt(variance), np.inf)
    is_core = np.hypot(columns - centre[0], rows - centre[1]) < _rim_px(frame)
    near_hit = bool(np.any(mask[is_core] & PixelFlag.COSMIC_RAY))
    return _Stamp(change, compact, sigma, grid_x - x, grid_y - y, near_hit)


def _scene(
    others: Sequence[Epoch], x: float, y: float, grid_x: np.ndarray, grid_y: np.ndarray
) -> tuple[np.ndarray, float] | None:
    """The constant light at these places of the patch, and its variance. On blank sky it is zero, and adds no noise."""
    box = Box.around(x, y, 2 * int(np.ceil(max(np.abs(grid_x - x).max(), np.abs(grid_y - y).max()))) + 7)
    images: list[np.ndarray] = []
    weights = []
    middle = box.shape[0] // 2
    for epoch in others:
        has_data = box.cut(epoch.mask, PixelFlag.NO_DATA) & PixelFlag.NO_DATA == 0
        if has_data[middle, middle]:
            images.append(box.cut(epoch.pixels))
            weights.append(has_data / float(np.median(box.cut(epoch.variance, np.inf)[has_data])))
        if len(images) == SCENE_EPOCHS:
            break
    if not images:
        return None
    total = np.sum(weights, axis=0)
    mean = np.sum(np.multiply(images, weights), axis=0) / np.where(total > 0, total, 1)
    variance = 1 / float(total[middle, middle])
    # The mean of nine pixels has a third of the noise of one, and on blank sky these span 6 of their sigmas at most.
    if np.ptp(ndimage.uniform_filter(mean, 3)[1:-1, 1:-1]) < 6 / 3 * np.sqrt(variance):
        return np.zeros(grid_x.shape), 0.0
    return ndimage.map_coordinates(mean, [grid_y - box.y0, grid_x - box.x0], mode="nearest"), variance


def _filters(psf: np.ndarray, stamp: _Stamp, step_px: float, length: float = 1, width: float = 1) -> np.ndarray:
    """(trial, y, x): the PSF over the noise, of unit norm, at 5 × 5 positions; if it is stretched, at four angles."""
    shifts_y, shifts_x = step_px * np.mgrid[-2:3, -2:3].reshape(2, -1, 1, 1)
    offsets = stamp.dx - shifts_x + 1j * (stamp.dy - shifts_y)
    turns = np.exp(1j * np.pi / 4 * np.arange(1 if length == width else 4))[:, None, None, None]
    turned = offsets / turns
    on_psf = ((turned.real / length + 1j * turned.imag / width) * turns).reshape(-1, *stamp.sigma.shape)
    filters = ndimage.map_coordinates(psf.astype(float), np.array([on_psf.imag, on_psf.real]) + len(psf) // 2)
    filters /= stamp.sigma
    return filters / np.sqrt(np.maximum(np.sum(filters**2, axis=(1, 2), keepdims=True), 1e-300))


def _log_evidence(sigmas: np.ndarray, median: float) -> np.ndarray:
    """The likelihood of a positive amplitude over that of none, averaged over the prior m / (a + m)²."""
    prior = median / (np.maximum(sigmas, 0) + median) ** 2
    return sigmas**2 / 2 + special.log_ndtr(sigmas) + np.log(np.sqrt(2 * np.pi) * prior)


def _hit_evidence(of_pixels: np.ndarray) -> float:
    """Sum over all shapes of hits at all places, given the log evidence (y, x) that each pixel is lit."""
    height, width = of_pixels.shape
    padded = np.pad(of_pixels, len(HIT_SIZE_SHARES), constant_values=-np.inf)
    windows = np.lib.stride_tricks.sliding_window_view(padded, (height, width))
    terms = []
    for cells, log_shares in _hit_shapes():
        dy, dx = np.moveaxis(cells, -1, 0) + len(HIT_SIZE_SHARES)
        terms.append(special.logsumexp(windows[dy, dx].sum(axis=1) + log_shares[:, None, None]))
    return float(special.logsumexp(terms))


@cache
def _hit_shapes() -> list[tuple[np.ndarray, np.ndarray]]:
    """For each size, the connected shapes (shape, pixel, 2) as offsets from their first pixel, and their log priors."""
    steps = [(dy, dx) for dy in (-1, 0, 1) for dx in (-1, 0, 1) if dy or dx]
    shapes: set[tuple[tuple[int, int], ...]] = {((0, 0),)}
    sizes = []
    for share in HIT_SIZE_SHARES:
        cells = np.array(sorted(shapes))
        distances = np.abs(cells[:, :, None] - cells[:, None]).sum(axis=3)
        shared_edges = np.count_nonzero(distances == 1, axis=(1, 2)) // 2
        weights = CORNER_WEIGHT ** (cells.shape[1] - 1.0 - shared_edges)
        sizes.append((cells, np.log(share * weights / weights.sum())))
        grown = (sorted({*shape, (y + dy, x + dx)}) for shape in shapes for y, x in shape for dy, dx in steps)
        larger = (each for each in grown if len(each) > cells.shape[1])
        shapes = {tuple((y - each[0][0], x - each[0][1]) for y, x in each) for each in larger}
    return sizes


def _rim_px(frame: CleanFrame) -> float:
    return max(frame.summary.fwhm_px, 2.0)


def _share_near_hits(frame: CleanFrame) -> float:
    flagged = 1 if frame.hits is None else max(frame.hits.at.size, 1)
    return min(flagged * np.pi * _rim_px(frame) ** 2 / frame.mask.size, 1.0)


def weigh_in_epoch(series: Series, epoch: int, frames: Sequence[Exposure], box: Box, xy: np.ndarray) -> np.ndarray:
    """`flare_evidence` at positions (point, 2) of a patch, each in the one frame of an epoch that covers it.

    It is NaN where several do: a stack has outvoted its hits already.
    """
    psf = series.psfs[epoch]
    by_seeing = np.argsort([abs(other.fwhm_px - psf.fwhm_px) for other in series.psfs], kind="stable")
    by_seeing = by_seeing[by_seeing != epoch]
    has_others = has_data([series.epochs[n] for n in by_seeing], xy)
    on_grid = xy + np.array([box.x0, box.y0])
    covers = np.array([frame.placement.mapping.covers(on_grid) for frame in frames]).reshape(-1, len(xy))
    values = np.full((len(xy), KINDS_OF_HIT), np.nan)
    for frame, is_alone in zip(frames, covers & (covers.sum(axis=0) == 1), strict=True):
        if not is_alone.any():
            continue
        pixels = frame.load()
        for point in np.flatnonzero(is_alone):
            others = [series.epochs[n] for n in by_seeing[has_others[:, point]]]
            values[point] = flare_evidence(OwnFrame(pixels, frame.placement, box, psf, others), *xy[point])
    return values
