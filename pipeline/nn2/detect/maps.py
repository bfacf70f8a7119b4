"""From the sums of differences to maps of how much each epoch, and the whole series, varies."""

from dataclasses import dataclass

import numpy as np
import sep
from scipy import ndimage

from nn2.detect.sums import WINGS, valid_boxes
from nn2.model.grid import Box
from nn2.numerics.statistics import FWHM_PER_SIGMA, median, robust_sigma
from nn2.subtraction.basis import gaussian_taps
from nn2.subtraction.difference import smoothed, whole_strips
from nn2.subtraction.series import Series
from nn2_kernels.variation import add_epoch, sum_weights

SAMPLE_FWHM = 0.8
"""Spacing of the pixels from which a map's sky and noise are taken."""
_SKY_MESH = 20
_LEAST_SAMPLES, _ENOUGH_SAMPLES = 200, 4000
_LEAST_WEIGHT = np.float32(1e-20)
SKY_FILTER_FWHM = 1.0
"""Sigma of the Gaussian that is taken out, twice over, where the sky has fringes or ghosts."""
ROUGH_SKY = 0.5
"""White noise leaves a correlation of under 0.2 between samples 1.6 FWHM apart. A sky with more is tried filtered."""
SMOOTH_FWHM = 6
"""Light that is even over this width counts as a smooth host."""
MOST_FLOOR = 0.05
"""The maps cannot tell a host, or a source's own light, from a star. Beyond this, the fit of the host decides."""
PHOTON_EXCESS = 1.4
"""A fitted flux has this many times the photon variance of a plain sum."""


@dataclass(frozen=True)
class Maps:
    """Of one band on one block. All but the first three are (y, x)."""

    pulls: np.ndarray
    """(epoch, y, x): the excess of its flux over that of its partners, in units of the error."""
    shares: np.ndarray
    """(epoch, y, x): of a degree of freedom, in units of 1 / `WHOLE_SHARE`; zero where it has no data."""
    depths: np.ndarray
    """(epoch,): the inverse variance of a flux on blank sky."""
    plain_chi2: np.ndarray
    """Against the noise of the sky alone."""
    chi2: np.ndarray
    """Against that, the photons, and what the kernels may leave of the constant light."""
    largest_chi2: np.ndarray
    """Of one epoch."""
    dof: np.ndarray


def variation_maps(sums: np.ndarray, valid: np.ndarray, series: Series, block: Box, floors: np.ndarray) -> Maps:
    """Compare each epoch with its partners, at every pixel of a block.

    Parameters
    ----------
    sums, valid : ndarray, shape (epoch, y, x)
        As `nn2.detect.sums.add_pairs` has them. ``sums`` becomes `Maps.pulls`.
    series, block
        The series, and the pixels of its patch that ``sums`` covers.
    floors : ndarray, shape (epoch,)
        The fraction of the constant light that each epoch's subtractions may leave behind.

    Returns
    -------
    Maps
    """
    weights, unit = series.depths.astype(np.float32), series.coadd.noise
    step = max(1, round(SAMPLE_FWHM * series.coadd.fwhm_px))
    sample = np.s_[step // 2 :: step, step // 2 :: step]
    coadd = _coadd_flux(series, block)
    # A smooth host leaves a smooth residual, which goes with the local sky.
    smooth = ndimage.grey_opening(coadd[sample], round(SMOOTH_FWHM / SAMPLE_FWHM))
    light = np.array([coadd, np.maximum(coadd - _enlarged(smooth, step, block), 0)])
    is_faint = coadd <= max(median(coadd[sample]), 3 / np.sqrt(median(weights)))

    shares, totals = np.zeros(sums.shape, np.uint16), np.zeros((4, *block.shape), np.float32)
    covered = valid_boxes(valid)
    edges = np.array([box.edges for box in covered])
    for n, (epoch, psf) in enumerate(zip(series.epochs, series.psfs, strict=True)):
        if not min(covered[n].shape):
            continue
        part = _in_whole_steps(covered[n], step, block)
        corner, own_sums, own_valid = (part.x0, part.y0), sums[n][part.slices], valid[n][part.slices]
        others = np.empty(part.shape, np.float32)
        sum_weights(valid, edges, np.flatnonzero(series.linked[n]), weights, corner, others)
        measured = (own_valid[sample] > 0) & (others[sample] > 0)
        if not measured.any():
            own_sums[:] = 0
            continue
        inverse = 1 / np.maximum(others[sample], _LEAST_WEIGHT)
        excess = own_sums[sample] * inverse
        sky = _sky_level(excess, measured, (part.x0 // step, part.y0 // step), smooth.shape)
        excess -= sky
        blank = measured & is_faint[part.slices][sample]
        has_samples = np.count_nonzero(blank) > _LEAST_SAMPLES
        if has_samples and _is_rough(excess, blank):
            whole = own_sums / np.maximum(others, _LEAST_WEIGHT) - _enlarged(sky, step, part)
            filtered = _without_smooth_part(whole, own_valid * others > 0, psf.fwhm_px)
            if robust_sigma(filtered[sample][blank]) < robust_sigma(excess[blank]):  # a source stands out better
                own_sums[:] = filtered * others
                excess, sky = filtered[sample], np.zeros_like(sky)
        variance = epoch.variance[part.moved(block.x0, block.y0).slices] * np.float32(psf.noise_area_px / unit**2)
        pulls = (excess / np.sqrt(variance[sample] + inverse))[blank]
        # Few samples, or identical images, must not make the noise look small.
        factor = max(float(robust_sigma(pulls)) ** 2, 0.6) if has_samples else 1.0
        photons = PHOTON_EXCESS / ((psf.gain or np.inf) * unit)
        figures = float(weights[n]), factor, float(photons), float(min(floors[n], MOST_FLOOR))
        planes = sums[n], valid[n], shares[n]
        add_epoch(planes, corner, others, _widened(sky, step, part), step, variance, light, figures, totals)
    plain_chi2, chi2, largest_chi2, dof = totals
    return Maps(sums, shares, weights, plain_chi2, chi2, largest_chi2, dof)


def _in_whole_steps(box: Box, step: int, block: Box) -> Box:
    """A part of a block, widened so that its samples are among the block's."""
    x0, y0 = (edge // step * step for edge in (box.x0, box.y0))
    x1, y1 = (-(-edge // step) * step for edge in (box.x1, box.y1))
    return Box(x0, y0, min(x1, block.shape[1]), min(y1, block.shape[0]))


def _sky_level(
    samples: np.ndarray, measured: np.ndarray, corner: tuple[int, int], block_shape: tuple[int, ...]
) -> np.ndarray:
    """Of some of a block's samples, from x and y of ``corner`` on. All epochs have the block's meshes."""
    own = Box(0, 0, *samples.shape[::-1]).moved(*corner).slices
    whole, is_masked = np.zeros(block_shape, np.float32), np.ones(block_shape, bool)
    whole[own], is_masked[own] = samples, ~measured
    return sep.Background(whole, mask=is_masked, bw=_SKY_MESH, bh=_SKY_MESH).back()[own]


def _is_rough(samples: np.ndarray, blank: np.ndarray) -> bool:
    """Whether the sky of a map is alike over distances at which noise is not."""
    values, stride = np.where(blank, samples, np.nan), max(np.count_nonzero(blank) // _ENOUGH_SAMPLES, 1)
    rows, columns = values[::stride], values[:, ::stride]
    steps = np.concatenate([(rows[:, 2:] - rows[:, :-2]).ravel(), (columns[2:] - columns[:-2]).ravel()])
    steps, scatter = steps[np.isfinite(steps)], robust_sigma(samples[blank][::stride])
    return bool(len(steps) and robust_sigma(steps) ** 2 < 2 * (1 - ROUGH_SKY) * scatter**2)


def _without_smooth_part(excess: np.ndarray, valid: np.ndarray, fwhm_px: float) -> np.ndarray:
    """A map without its fringes and ghosts, in which a point source keeps its height."""
    sigma_px, (height, width) = SKY_FILTER_FWHM * fwhm_px, excess.shape

    def blurred(image: np.ndarray) -> np.ndarray:
        return smoothed(image, whole_strips(Box(0, 0, width, height)), gaussian_taps(sigma_px**2))[:, :width]

    coverage = blurred(valid.astype(np.float32)) + np.float32(1e-6)
    filtered = excess * valid
    for _ in range(2):
        filtered = (filtered - blurred(filtered) / coverage) * valid
    source_variance = 2 * WINGS * (fwhm_px / FWHM_PER_SIGMA) ** 2  # of a point source on the map
    once, twice = (source_variance / (source_variance + n * sigma_px**2) for n in (1, 2))
    return filtered / np.float32(1 - 2 * once + twice)


def _coadd_flux(series: Series, block: Box) -> np.ndarray:
    """The constant light as the flux of a point source, spread a little to cover the residuals around stars."""
    variance = WINGS * (series.coadd.fwhm_px / FWHM_PER_SIGMA) ** 2
    taps = gaussian_taps(round(2 * variance, 1))
    light = smoothed(series.coadd.image, whole_strips(block), taps)[:, : block.shape[1]]
    return np.maximum(light, 0) * np.float32(6 * np.pi * variance / series.coadd.noise)


def _widened(sample: np.ndarray, step: int, block: Box) -> np.ndarray:
    return sample.take(np.arange(block.shape[1]) // step, axis=1, mode="clip")


def _enlarged(sample: np.ndarray, step: int, block: Box) -> np.ndarray:
    return _widened(sample, step, block).take(np.arange(block.shape[0]) // step, axis=0, mode="clip")
