"""Fit an epoch's PSF to its stars."""

from dataclasses import dataclass, replace

import numpy as np

from nn2.errors import FitError
from nn2.model.cover import has_data
from nn2.model.flags import FILLED, UNUSABLE
from nn2.model.frame import Epoch
from nn2.model.grid import Box
from nn2.numerics.polynomial import fit_smooth, spatial_terms, term_count, term_degrees
from nn2.numerics.statistics import median, robust_sigma, weighted_median
from nn2.psf.model import MODEL_ERROR, MODES, Psf, deformations, pixel_radii, shift_images
from nn2.psf.profile import Moffat, half_maximum_ellipse, smooth_profile
from nn2.psf.reach import HALO_FWHM
from nn2_kernels.crowding import crowded_weights

FIRST_RADIUS_FWHM = 2.5
ROUNDS = 4
MODE_SCATTER = np.array([0.01, 0.01, 0.003, 0.003, 0.003])
"""Irreducible scatter of a star's shifts (pixels), dilation and shears about any smooth model."""
MODE_VARIATION = np.array([0.05, 0.05, 0.03, 0.02, 0.02])
"""Their expected change from the centre of the field to its edge."""
LEAST_SIGNAL_TO_NOISE = 7.0
OUTLIER_SIGMAS = 4.0
NEIGHBOUR_CHI2, NEIGHBOUR_SHARE = 6.0, 0.1
"""Residuals are a neighbour's if their mean over a FWHM is beyond this χ², and this share of the star's light."""
WRONG_GAIN_NOISE = 0.3
"""Flanks with less than this share of their claimed variance refute a gain. Chance gives 0.6 on the fewest pixels."""
RIDGE = 1e-14
"""Of the diagonal. It keeps a star's equations regular where its weights leave a mode open."""
_TERM_PAIRS = np.triu_indices(MODES + 1)


@dataclass(frozen=True)
class _Stars:
    """Cut-outs centred on the stars' common positions, so that an epoch's misregistration is part of its PSF."""

    positions: np.ndarray
    pixels: np.ndarray
    sky_variance: np.ndarray
    valid: np.ndarray


def fit_psf(epoch: Epoch, positions: np.ndarray, most: int | None = None) -> Psf:
    """Fit an epoch's PSF: each star is fitted with its modes, the stars are averaged into a better one, and so on.

    Parameters
    ----------
    epoch
        On the grid, without its sky.
    positions : ndarray, shape (star, 2)
        x and y of the point sources of the coadd, brightest first.
    most
        Limits the fit to the first so many stars that are usable in this epoch.

    Returns
    -------
    Psf
        Of unit flux, wings included.
    """
    size = 2 * int(min(np.ceil(HALO_FWHM * epoch.fwhm_px), max(min(epoch.pixels.shape) / 6, 2 * epoch.fwhm_px))) + 1
    stars = _cut_stars(epoch, positions, size, most)
    x, y = stars.positions.T
    terms = spatial_terms(x, y, epoch.pixels.shape, term_count(2 if len(stars.pixels) >= 25 else 1))
    moffat = Moffat(epoch.fwhm_px)
    modes = deformations(moffat.image(size))
    # Until a first fit shows where the neighbours are, only the pixels near each star count.
    is_near = pixel_radii(size) < FIRST_RADIUS_FWHM * epoch.fwhm_px
    weights = is_near * stars.valid / stars.sky_variance
    for _ in range(ROUNDS):
        amounts, errors, residuals = _fit_stars(stars, modes, weights)
        flux = amounts[:, 0]
        variation, good = _fit_variation(amounts, errors, terms)
        weights = _pixel_weights(stars, flux, modes[0], residuals, epoch.gain, moffat.fwhm_px)
        precision = np.tensordot(good * flux**2, weights, 1) + 1e-30
        correction = np.einsum("s,syx,syx->yx", good * flux, weights, residuals) / precision
        mean = np.tensordot(variation[0], modes, 1) + correction
        image, moffat = smooth_profile(mean, 1 / precision, moffat)
        if not np.isfinite(image).all() or image.max() <= -image.min():
            raise FitError("its stars do not add up to a PSF")
        modes = deformations(image)
    amounts, errors, residuals = _fit_stars(stars, modes, weights)
    variation, good = _fit_variation(amounts, errors, terms)
    fwhm, moments = half_maximum_ellipse(modes[0], moffat)
    psf = Psf(modes.astype(np.float32), variation, epoch.pixels.shape, fwhm, moments, int(good.sum()), epoch.gain)
    flux = amounts[good, 0, None, None]
    # The PSF's own detail holds part of the noise of the brightest stars, so it is put back.
    rough = residuals[good] + flux * (modes[0] - moffat.image(size))
    return replace(psf, gain=_checked_gain(epoch.gain, flux * modes[0], rough, stars.sky_variance[good]))


def _cut_stars(epoch: Epoch, positions: np.ndarray, size: int, most: int | None) -> _Stars:
    radius = pixel_radii(size)
    positions = positions[has_data([epoch], positions)[0]]
    boxes = [Box.around(x, y, size) for x, y in positions]
    masks = np.array([box.cut(epoch.mask, UNUSABLE) for box in boxes], np.uint8).reshape(-1, size, size)
    whole = ~np.any(masks[:, radius < 2 * epoch.fwhm_px] & UNUSABLE, 1)
    unfilled = whole & ~np.any(masks[:, radius < epoch.fwhm_px] & FILLED, 1)
    chosen = np.flatnonzero(unfilled if unfilled.sum() >= 3 else whole)[:most]
    if not len(chosen):
        raise FitError("it has no unsaturated star to measure the PSF on")
    positions = positions[chosen]
    pixels = np.array([boxes[n].cut(epoch.pixels) for n in chosen], float)
    columns, rows = np.round(positions).astype(int).T
    return _Stars(
        positions,
        shift_images(pixels, columns - positions[:, 0], rows - positions[:, 1]),
        epoch.variance[rows, columns].astype(float)[:, None, None],
        (masks[chosen] & UNUSABLE) == 0,
    )


def _fit_stars(stars: _Stars, modes: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each star's amount of each mode over a level sky, the errors of those, and what is left."""
    design = np.concatenate([modes.reshape(MODES, -1), np.full((1, modes[0].size), modes[0].max())])
    pixels, weights = stars.pixels.reshape(len(weights), -1), weights.reshape(len(weights), -1)
    first, second = _TERM_PAIRS
    normal = np.empty((len(weights), MODES + 1, MODES + 1))  # (star, term, term)
    normal[:, first, second] = normal[:, second, first] = weights @ (design[first] * design[second]).T
    diagonal = np.einsum("saa->sa", normal)  # a view
    diagonal += RIDGE * diagonal + 1e-100
    covariance = np.linalg.inv(normal)
    amounts = np.einsum("sab,sb->sa", covariance, (weights * pixels) @ design.T)
    errors = np.sqrt(np.abs(np.einsum("saa->sa", covariance)))
    model = amounts @ design
    residuals = np.subtract(pixels, model, out=model)
    return amounts[:, :MODES], errors[:, :MODES], residuals.reshape(stars.pixels.shape)


def _fit_variation(amounts: np.ndarray, errors: np.ndarray, terms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Polynomials for the modes, and the stars that follow them: galaxies and doubles do not."""
    signal_to_noise = amounts[:, 0] / np.maximum(errors[:, 0], 1e-30)
    if signal_to_noise.max() < LEAST_SIGNAL_TO_NOISE / 2:
        raise FitError("its stars are too faint to measure the PSF on")
    bright = signal_to_noise >= min(LEAST_SIGNAL_TO_NOISE, signal_to_noise.max())
    flux = np.where(bright, amounts[:, 0], 1)[:, None]
    values, variance = amounts[:, 1:] / flux, (errors[:, 1:] / flux) ** 2 + MODE_SCATTER**2
    of_degree = np.array([100, 1, 0.3])[term_degrees(terms.shape[1])]
    prior = np.outer(MODE_VARIATION, of_degree)  # (mode, term)
    variation = np.zeros((terms.shape[1], MODES))
    variation[0] = 1, *median(values[bright][:15], 0)
    good = bright
    for step in range(4):
        deviation = values - terms @ variation[:, 1:]
        spread = np.maximum(robust_sigma(deviation[bright] / np.sqrt(variance[bright]), 0), 1)
        allowed = variance * spread**2 + (step == 0) * MODE_VARIATION**2 / 4
        # A star that has moved still has the right shape.
        follows = bright & np.all(deviation[:, 2:] ** 2 < OUTLIER_SIGMAS**2 * allowed[:, 2:], 1)
        good = follows if follows.any() else good
        weights = good[:, None] / (allowed + deviation**2 / OUTLIER_SIGMAS)
        variation[:, 1:] = fit_smooth(terms, values.T, weights.T, prior).T
    return variation, good


def _pixel_weights(
    stars: _Stars, flux: np.ndarray, psf: np.ndarray, residuals: np.ndarray, gain: float | None, fwhm: float
) -> np.ndarray:
    """Inverse variances, in which a neighbour's light counts as noise."""
    return crowded_weights(
        residuals,
        stars.valid,
        stars.sky_variance.ravel(),
        np.abs(flux),
        np.maximum(psf, 0),
        side=2 * round(fwhm / 2) + 1,
        own_noise=(1 / (gain or np.inf), MODEL_ERROR**2),
        allowed=(NEIGHBOUR_CHI2, NEIGHBOUR_SHARE**2),
    )


def _checked_gain(
    claimed: float | None, light: np.ndarray, residuals: np.ndarray, sky_variance: np.ndarray
) -> float | None:
    """The gain from how the finest noise grows on the flanks of stars, where errors of the PSF are smooth.

    A claimed gain stands unless the stars are far quieter than it allows, as when it was guessed from a dark sky.
    """
    fine = np.diff(np.diff(residuals, 2, axis=1), 2, axis=2) ** 2 / sky_variance
    height = (light / np.sqrt(sky_variance))[:, 1:-1, 1:-1]
    on_sky, on_flank = height < 1, (height > 3) & (height < 300)
    if on_sky.sum() < 100 or on_flank.sum() < 100 or not (sky_level := median(fine[on_sky])) > 0:
        return claimed
    ratio = fine[on_flank] / sky_level
    excess = (light / sky_variance)[:, 1:-1, 1:-1][on_flank]
    # The inverse gain is the one that leaves half of the flank pixels above the sky's median.
    inverse_gain = weighted_median((ratio - 1) / excess, np.sqrt(excess))
    measured = float(1 / inverse_gain) if inverse_gain > 0 else None
    if claimed is None:
        return measured
    noise_over_claimed = median(ratio / (1 + excess / claimed))
    return measured if noise_over_claimed < WRONG_GAIN_NOISE else claimed
