"""From the sums of differences to a list of places that may vary."""

import numpy as np
import sep
from scipy import ndimage

from nn2.detect.sums import WINGS
from nn2.errors import FitError
from nn2.model.grid import Box
from nn2.numerics.statistics import FWHM_PER_SIGMA, best_of_sigmas, chi2_sigmas, robust_sigma
from nn2.subtraction.basis import gaussian_taps
from nn2.subtraction.difference import smoothed, whole_strips
from nn2.subtraction.series import Series
from nn2_kernels.variation import add_epoch, sum_weights

MARGIN_SIGMAS = 0.8
"""The maps use Gaussian filters at whole pixels. They are cut this much lower, and the exact filter decides."""
SAMPLE_FWHM = 0.8
"""Spacing of the pixels from which a map's sky and noise are taken."""
_SKY_MESH = 20
_LEAST_SAMPLES, _ENOUGH_SAMPLES = 200, 4000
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
STANDOUT_CHI2, MOST_STANDOUTS = 16.0, 6
"""Noise makes one epoch in 16,000 stand out so far."""
REST_SIGMAS, STANDOUTS = 3, slice(4, None)
"""Columns of the list of peaks."""
NO_PEAKS = np.zeros((0, 4 + MOST_STANDOUTS))


def find_peaks(
    sums: np.ndarray, valid: np.ndarray, series: Series, block: Box, floors: np.ndarray, threshold: float
) -> np.ndarray:
    """Search one block for places whose flux varies, of either sign.

    Parameters
    ----------
    sums, valid : ndarray, shape (epoch, y, x)
        As `nn2.detect.sums.add_pairs` has them. ``sums`` is overwritten.
    series, block
        The series, and the pixels of its patch that ``sums`` covers.
    floors : ndarray, shape (epoch,)
        The fraction of the constant light that each epoch's subtractions may leave behind.
    threshold
        Least significance of a candidate, in Gaussian sigmas.

    Returns
    -------
    ndarray, shape (peak, 4 + MOST_STANDOUTS)
        x and y on the patch; the χ² of variation against sky noise; the significance without the epochs that stand
        out; and the indices of those, padded with −1.
    """
    plain, guarded, largest, freedom = _statistics(sums, valid, series, block, floors)
    least = threshold - MARGIN_SIGMAS
    # Either test needs at least this χ², so the logarithms are taken of few pixels.
    near = np.nonzero((guarded > freedom + least * np.sqrt(2 * freedom)) | (largest > least**2))
    sigmas = np.maximum(chi2_sigmas(guarded[near], freedom[near]), best_of_sigmas(largest[near], freedom[near] + 1))
    # The floor flattens the top of a bright variable, so its peak is taken from the plain statistic.
    image = np.zeros(block.shape, np.float32)
    image[near] = np.where(sigmas > least, np.sqrt(plain[near]), 0)
    if not image.any():
        return NO_PEAKS
    sep.set_extract_pixstack(max(300_000, image.size + 1))
    sep.set_sub_object_limit(4096)
    try:
        found = sep.extract(image, 1.0, minarea=1, filter_kernel=None, deblend_cont=1e-3, clean=False)
    except Exception as error:  # sep has no class for its overflows
        raise FitError(f"the differences near ({block.x0}, {block.y0}) are too ragged to search: {error}") from None
    x, y = found["xpeak"], found["ypeak"]
    rest_sigmas, standouts = _standouts(sums[:, y, x].T, guarded[y, x], freedom[y, x])
    return np.c_[x + block.x0, y + block.y0, found["peak"] ** 2, rest_sigmas, standouts]


def _standouts(chi2: np.ndarray, total_chi2: np.ndarray, freedom: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From each (peak, epoch)'s χ²: the significance without the epochs that stand out, and those epochs."""
    padded = np.pad(chi2, ((0, 0), (0, MOST_STANDOUTS)))
    largest = np.argsort(-padded, axis=1, kind="stable")[:, :MOST_STANDOUTS]
    largest_chi2 = np.take_along_axis(padded, largest, 1)
    stands_out = largest_chi2 > STANDOUT_CHI2
    rest_chi2 = total_chi2 - np.sum(largest_chi2 * stands_out, 1)
    return chi2_sigmas(rest_chi2, freedom - stands_out.sum(1)), np.where(stands_out, largest, -1)


def _statistics(sums: np.ndarray, valid: np.ndarray, series: Series, block: Box, floors: np.ndarray) -> np.ndarray:
    """The four maps of `add_epoch`. Each epoch's sum is replaced by its own term of the second."""
    weights, unit = series.depths.astype(np.float32), series.coadd.noise
    coadd, step = _coadd_flux(series, block), max(1, round(SAMPLE_FWHM * series.coadd.fwhm_px))
    sample = np.s_[step // 2 :: step, step // 2 :: step]
    # A smooth host leaves a smooth residual, which goes with the local sky.
    smooth = ndimage.grey_opening(coadd[sample], round(SMOOTH_FWHM / SAMPLE_FWHM))
    light = np.array([coadd, np.maximum(coadd - _enlarged(smooth, step, block), 0)])
    faint = coadd[sample] <= max(np.median(coadd[sample]), 3 / np.sqrt(np.median(weights)))
    totals, others = np.zeros((4, *block.shape), np.float32), np.empty(block.shape, np.float32)
    for n, (epoch, psf) in enumerate(zip(series.epochs, series.psfs, strict=True)):
        measured = valid[n][sample] > 0
        if measured.any():
            sum_weights(valid, np.flatnonzero(series.linked[n]), weights, others)
            measured &= others[sample] > 0
        if not measured.any():
            sums[n] = 0
            continue
        inverse, blank = 1 / np.maximum(others[sample], np.float32(1e-20)), measured & faint
        excess = sums[n][sample] * inverse
        sky = sep.Background(excess, mask=~measured, bw=_SKY_MESH, bh=_SKY_MESH).back()
        excess -= sky
        has_samples = np.count_nonzero(blank) > _LEAST_SAMPLES
        if has_samples and _is_rough(excess, blank):
            whole = sums[n] / np.maximum(others, np.float32(1e-20)) - _enlarged(sky, step, block)
            filtered = _without_smooth_part(whole, valid[n] * others > 0, psf.fwhm_px)
            if robust_sigma(filtered[sample][blank]) < robust_sigma(excess[blank]):  # a source stands out better
                sums[n], excess, sky = filtered * others, filtered[sample], np.zeros_like(sky)
        variance = epoch.variance[block.slices] * np.float32(psf.noise_area_px / unit**2)
        pulls = (excess / np.sqrt(variance[sample] + inverse))[blank]
        # Few samples, or identical images, must not make the noise look small.
        factor = max(float(robust_sigma(pulls)) ** 2, 0.6) if has_samples else 1.0
        photons = PHOTON_EXCESS / ((psf.gain or np.inf) * unit)
        figures = float(weights[n]), factor, float(photons), float(min(floors[n], MOST_FLOOR))
        add_epoch(sums[n], valid[n], others, _widened(sky, step, block), step, variance, light, figures, totals)
    return totals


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
